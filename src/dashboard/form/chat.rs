//! Starting points for posting to chat services. Each template suits any event, and keeps its text from calling
//! anybody or becoming markup.

use crate::config::keys;
use crate::dashboard::posted::Form;

/// Chat services take the template's result alone, with no envelope.
pub const FORMAT: &str = "raw";

pub struct Service {
    pub name: &'static str,
    /// The endings of the hosts of its webhooks.
    hosts: &'static [&'static str],
    template: &'static str,
}

pub const SERVICES: [Service; 3] = [
    Service {
        name: "Slack",
        hosts: &["hooks.slack.com"],
        template: r#"{"text": "*{{ type | escape(quotes=false) }}*\n{{ payload | truncate(2000) | escape(quotes=false) }}"}"#,
    },
    Service {
        name: "Discord",
        hosts: &["discord.com", "discordapp.com"],
        template: r#"{
  "content": {{ (type ~ ": " ~ payload) | truncate(2000) | escape_markdown | truncate(2000) }},
  "allowed_mentions": {"parse": []}
}"#,
    },
    Service {
        name: "Teams",
        hosts: &["webhook.office.com"],
        template: r#"{
  "type": "message",
  "attachments": [{
    "contentType": "application/vnd.microsoft.card.adaptive",
    "content": {"type": "AdaptiveCard", "version": "1.2", "body": [
      {"type": "RichTextBlock", "inlines": [{"type": "TextRun", "weight": "Bolder", "text": "{{ type }}"}]},
      {"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": "{{ payload | truncate(2000) }}"}]}
    ]}
  }]
}"#,
    },
];

impl Service {
    pub fn named(name: &str) -> Option<&'static Self> {
        SERVICES.iter().find(|service| service.name == name)
    }

    pub fn at(url: &str) -> Option<&'static Self> {
        let host = format!(".{}", url::Url::parse(url).ok()?.host_str()?);
        SERVICES.iter().find(|service| service.hosts.iter().any(|end| host.ends_with(&format!(".{end}"))))
    }

    /// Sets the boxes that shape the body, and leaves the others as they are.
    pub fn fill(&self, form: &mut Form) {
        let values = [
            (keys::FORMAT, FORMAT),
            (keys::TEMPLATE, self.template),
            (keys::CONTENT_TYPE, "application/json"),
        ];
        form.0
            .retain(|(name, _)| name != keys::BATCH.name && !values.iter().any(|(key, _)| key.name == name));
        values.into_iter().for_each(|(key, value)| form.add(key.name, value));
    }
}
