//! What surrounds every page, and the pages that have no content of their own.

use axum::response::{Html, IntoResponse, Response};
use http::header::PRAGMA;
use http::{HeaderMap, StatusCode};
use maud::{DOCTYPE, Markup, html};

use super::Site;
use super::assets::MODULES;
use super::posted::{FORM_KEY, Form};
use super::visit::Visit;
use super::widgets::{Severity, hidden, note};
use crate::event::{Code, Refusal};

const SECTIONS: [(&str, &str); 4] =
    [("events", "Events"), ("attempts", "Attempts"), ("dead", "Dead queue"), ("event-types", "Types")];

/// What is asked before something that cannot be undone, or that touches many events.
pub struct Question<'a> {
    pub title: String,
    pub consequence: &'a str,
    pub button: &'a str,
    pub is_destructive: bool,
    /// Where cancelling leads.
    pub back: &'a str,
}

impl Site {
    fn name(&self) -> String {
        self.portal().map_or_else(|| "hookspool".into(), |portal| portal.title.clone())
    }

    /// A portal with no logo of its own shows none.
    pub fn brand(&self) -> Markup {
        let has_logo = self.portal().is_none_or(|portal| portal.logo.is_some());
        html! { @if has_logo { img src="logo" alt=""; } span { (self.name()) } }
    }

    pub fn document(&self, status: StatusCode, title: &str, body: Markup) -> Response {
        let page = html! {
            (DOCTYPE)
            html lang="en" data-portal[self.is_portal] {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (title) " · " (self.name()) }
                    base href=(self.base());
                    link rel="stylesheet" href="style.css";
                    link rel="icon" href="logo";
                    script type="module" src="script.js" {}
                    @for (name, _) in MODULES { link rel="modulepreload" href=(name); }
                }
                // The script loads such a page again until it works.
                body data-retry[status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS] { (body) }
            }
        };
        (status, Html(page.into_string())).into_response()
    }

    /// What a browser gets first. The script then asks for the real page, with the token of the link.
    pub fn entrance(&self, request: &HeaderMap) -> Response {
        let is_forced_reload = request.get(PRAGMA).is_some_and(|pragma| pragma == "no-cache");
        let text = html! {
            @if is_forced_reload { template #forced-reload {} }
            noscript { p { "These pages need JavaScript." } }
            p #no-link hidden {
                "This page opens only through a link from your application. Open it again from there."
            }
        };
        self.document(StatusCode::OK, "Welcome", self.notice(text))
    }

    pub fn turn_away(&self, refusal: &Refusal) -> Response {
        let text = match refusal.code {
            Code::Unauthorized => html! { div #expired {
                (note(Severity::Held, "This link has expired. Go back to your application, and open this page again."))
            } },
            _ => note(Severity::Held, refusal.public_message()),
        };
        self.document(refusal.code.status(), "Refused", self.notice(text))
    }

    fn notice(&self, text: Markup) -> Markup {
        html! { main.login tabindex="-1" { div.card.fields { h1.brand { (self.brand()) } (text) } } }
    }
}

impl Visit {
    pub fn page(&self, title: &str, content: Result<Markup, Refusal>) -> Response {
        let (status, content) = match content {
            Ok(content) => (StatusCode::OK, content),
            Err(refusal) => {
                (refusal.code.status(), html! { div.title { h1 { (title) } } (self.explain(&refusal)) })
            }
        };
        self.page_with_status(status, title, content)
    }

    pub fn page_with_status(&self, status: StatusCode, title: &str, content: Markup) -> Response {
        let section = self.here.trim_start_matches("./").split(['/', '?']).next().unwrap_or_default();
        let body = html! {
            a.skip href={ (self.here) "#content" } { "Skip to the content" }
            header.top {
                a.brand href="./" { (self.site.brand()) }
                @if let Some(tenant) = self.caller.tenant() { span.tenant title=(tenant) { (tenant) } }
                nav aria-label="Sections" {
                    @let is_home = matches!(section, "" | "add" | "endpoints");
                    a href="./" aria-current=[is_home.then_some("page")] { (self.home_title()) }
                    @for (link, name) in SECTIONS {
                        a href=(link) aria-current=[(section == link).then_some("page")] { (name) }
                    }
                }
                form.find role="search" aria-label="Events" action="find" {
                    input type="search" name="id" placeholder="Find an event by id" aria-label="Event id" required;
                }
                @if self.caller.is_operator() { (self.form("logout", html! { button.quiet { "Sign out" } })) }
                @if !self.caller.may_manage() { span.badge.plain { "read only" } }
            }
            main #content tabindex="-1" { @if let Some(flash) = &self.flash { (flash) } (content) }
        };
        self.site.document(status, title, body)
    }

    pub fn explain(&self, refusal: &Refusal) -> Markup {
        note(
            Severity::Bad,
            if self.caller.is_operator() { &refusal.message } else { refusal.public_message() },
        )
    }

    pub fn home_title(&self) -> &'static str {
        if self.caller.is_operator() { "Overview" } else { "Endpoints" }
    }

    /// Left out for someone who may only read.
    pub fn form(&self, action: &str, fields: Markup) -> Markup {
        html! { @if self.caller.may_manage() {
            form method="post" action=(action) {
                (hidden("csrf", self.csrf.as_deref())) (hidden(FORM_KEY, Some(&self.form_key))) (fields)
            }
        } }
    }

    /// Sends `form` again if the answer is yes.
    pub fn ask(&self, question: &Question, form: &Form) -> Response {
        let fields = html! { div.card.fields {
            h1 { (question.title) }
            p { (question.consequence) }
            @for (name, value) in form.0.iter().filter(|(name, _)| name != "csrf" && name != FORM_KEY) { (hidden(name, Some(value))) }
            div.buttons {
                button.(if question.is_destructive { "destructive" } else { "primary" })
                    name="confirmed" value="yes" { (question.button) }
                a.button href=(question.back) { "Cancel" }
            }
        } };
        self.page(&question.title, Ok(html! { div.question { (self.form(&self.here, fields)) } }))
    }
}
