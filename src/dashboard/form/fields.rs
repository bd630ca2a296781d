//! The form's boxes, one for each key that the table puts there. What few need is folded away, unless it is in use.

use maud::{Markup, html};

use super::values::{field_name, is_checkbox};
use super::{Editor, chat, subscriptions};
use crate::config::keys::{self, Key, Kind, Section};
use crate::dashboard::posted::Form;

const WHO_CHOSE: [(&str, &str); 3] = [
    ("", "The customer, if the endpoint is given a tenant"),
    ("true", "The customer, so leave the defaults' credentials out"),
    ("false", "We did, so send them"),
];

fn help(text: &str) -> Markup {
    html! { @if !text.is_empty() { small { (text) } } }
}

fn lines(name: &str, label: &str, text: &str, placeholder: &str, hint: &str) -> Markup {
    html! { label.field {
        (label)
        // A browser drops the first line break in the element.
        textarea name=(name) rows=(text.lines().count().clamp(3, 14)) placeholder=(placeholder)
            spellcheck="false" { "\n" (text) }
        (help(hint))
    } }
}

fn choice(key: &Key, choices: &[(&str, &str)], chosen: &str, hint: &str) -> Markup {
    html! { label.field {
        (key.label)
        select name=(field_name(key)) {
            @for (value, label) in choices { option value=(value) selected[chosen == *value] { (label) } }
        }
        (help(hint))
    } }
}

impl Editor<'_> {
    pub(super) fn fields(&self, form: &Form, preview: Option<Markup>) -> Markup {
        let folded = |section, title: &str, summary: &str, more: Markup| {
            let is_in_use = |key: &Key| form.get(&field_name(key)).is_some_and(|value| value != "false");
            let is_open =
                self.keys_in(section).any(is_in_use) || (section == Section::Body && preview.is_some());
            html! { @if self.keys_in(section).next().is_some() { details.card.folded open[is_open] {
                summary { (title) small { (summary) } }
                div.fields { (self.section(section, form)) (more) }
            } } }
        };
        html! {
            div.card.fields { (self.section(Section::Address, form)) }
            div.card.fields { (self.events(form)) }
            (folded(Section::Narrowing, "Narrow it further", "Keywords, or a condition of your own", html! {}))
            (folded(Section::Pace, "Batches and order", "Several events in one request, or one after another", html! {}))
            (folded(Section::Credentials, "Authentication", "Your own secret, headers or OAuth2", html! {}))
            (folded(Section::Body, "Template and preview", "Shape the body, or post to a chat service",
                self.trial(form, preview.as_ref())))
            (folded(Section::Limits, "Limits", "A tenant cannot change these", html! {}))
        }
    }

    fn keys_in(&self, section: Section) -> impl Iterator<Item = &'static Key> {
        self.offered().filter(move |key| key.section == Some(section))
    }

    /// Short boxes with no help stand side by side.
    fn section(&self, section: Section, form: &Form) -> Markup {
        let keys: Vec<_> = self.keys_in(section).collect();
        let is_short = |key: &Key| key.help.is_empty() && !matches!(key.kind, Kind::Prose | Kind::Choice(_));
        html! { @for row in keys.chunk_by(|one, next| is_short(one) && is_short(next)) {
            @if let [key] = row { (self.field(key, form)) }
            @else { div.pair { @for key in row { (self.field(key, form)) } } }
        } }
    }

    fn field(&self, key: &Key, form: &Form) -> Markup {
        let name = field_name(key);
        let text = form.untrimmed(&name).unwrap_or_default();
        match key.kind {
            _ if key == keys::SELF_SERVICE => {
                let hint = match &*self.settings.private_defaults {
                    [] => key.help.into(),
                    private => {
                        format!("{} The defaults have {}.", key.help, private.join(" and ").replace('`', ""))
                    }
                };
                choice(key, &WHO_CHOSE, &text, &hint)
            }
            _ if is_checkbox(key) => html! { label.choice {
                input type="checkbox" name=(name) checked[!text.is_empty()];
                span { (key.label) (help(key.help)) }
            } },
            Kind::Choice(choices) => choice(key, choices, &text, key.help),
            Kind::Template | Kind::Headers => lines(&name, key.label, &text, key.placeholder, key.help),
            // A box of one line would drop the line breaks.
            _ if text.contains(['\n', '\r']) => lines(&name, key.label, &text, key.placeholder, key.help),
            kind => {
                let is_stored = key.is_secret && key.value_in(&self.settings.own).is_some();
                let input_type = if key.is_secret {
                    "password"
                } else if key == keys::URL {
                    "url"
                } else {
                    "text"
                };
                html! { label.field {
                    (key.label)
                    input type=(input_type) name=(name) value=(text) required[key == keys::URL] spellcheck="false"
                        placeholder=(if is_stored { "unchanged" } else { key.placeholder })
                        inputmode=[matches!(kind, Kind::Integer(..)).then_some("numeric")]
                        autocomplete=(if key.is_secret { "new-password" } else { "off" });
                    (help(key.help))
                } }
            }
        }
    }

    fn events(&self, form: &Form) -> Markup {
        let (formats, format_key, events_key) = (&self.settings.formats, keys::FORMAT, keys::EVENTS);
        let chosen = form.get(format_key.name).unwrap_or(self.settings.format.name());
        html! {
            fieldset {
                legend {
                    @if formats.len() > 1 { "Format and events" small { (format_key.help) " " (events_key.help) } }
                    @else { (events_key.label) small { (events_key.help) } }
                }
                @if formats.len() > 1 { div.formats { @for format in formats { div.format {
                    label.choice {
                        input type="radio" name=(format_key.name) value=(format.name()) checked[chosen == format.name()];
                        span { (format.name()) }
                    }
                    (subscriptions::picker(form, &self.catalogue, Some(*format)))
                } } } }
                (subscriptions::picker(form, &self.catalogue, None))
                @if let [format] = **formats { (subscriptions::picker(form, &self.catalogue, Some(format))) }
                (subscriptions::kept(form))
            }
            label.field {
                "Other event types"
                input type="text" name=(subscriptions::PATTERNS) value=[form.get(subscriptions::PATTERNS)]
                    placeholder=(events_key.placeholder) spellcheck="false" autocomplete="off";
                small { "A * stands for any run of characters." }
            }
        }
    }

    pub(super) fn offers_chat(&self) -> bool {
        self.settings.formats.iter().any(|format| format.name() == chat::FORMAT)
    }

    fn trial(&self, form: &Form, preview: Option<&Markup>) -> Markup {
        html! {
            @if self.offers_chat() { div {
                p.muted {
                    "A chat service needs the format " code { (chat::FORMAT) } ", and a body of its own kind. "
                    "These buttons choose that format, and replace the template."
                }
                div.inline { @for service in &chat::SERVICES {
                    button name="chat" value=(service.name) formnovalidate { "Start from " (service.name) }
                } }
            } }
            (lines("sample", "An event to try it on", form.get("sample").unwrap_or_default(), "", "Nothing is saved or sent."))
            div { button name="action" value="preview" formnovalidate { "Preview" } }
            @if let Some(preview) = preview { div #preview tabindex="-1" autofocus { (preview) } }
        }
    }
}
