//! Every key of an endpoint, in the order of the form. A row gives its name, its type, who may set it, and who takes
//! it from `[defaults]`. Tenants read the labels and the help too, so those name no key.

use std::time::Duration;

use serde_json::{Value, json};

use super::Defaults::{ForAll, ForFiles, ForOperator, Never, Only};
use super::Section::{Address, Body, Credentials, Events, Limits, Narrowing, Pace};
use super::SetBy::{Anyone, Operator, TenantTurnsOn};
use super::{Key, Kind};
use crate::config::Endpoint;
use crate::json::Style;
use crate::routing::Subscription;
use crate::transport::{HIDDEN, OAuth2};

/// Declares a constant for each key, by which the code reads it, and lists them in `ALL`.
macro_rules! keys {
    ($($constant:ident = $key:expr;)*) => {
        $(pub const $constant: &Key = &$key.checked();)*
        pub const ALL: &[&Key] = &[$($constant),*];
    };
}

keys! {
    URL = Key::new("url", Kind::Url, Anyone, Never).or_file_or_env()
        .text("URL", "Where the requests go. Private addresses are blocked, unless this service allows them.")
        .in_form(Address, "https://example.com/hooks");
    DESCRIPTION = Key::new("description", Kind::Prose, Anyone, Never)
        .text("Description", "")
        .in_form(Address, "what it is for");
    NAME = Key::new("name", Kind::Label, Operator, Never).outliving_put()
        .text("Name", "")
        .in_form(Address, "generated");
    TENANT = Key::new("tenant", Kind::Label, Operator, ForOperator)
        .text("Tenant", "")
        .in_form(Address, "none, or * for all");
    SELF_SERVICE = Key::new("self_service", Kind::Boolean, Operator, Never).outliving_put()
        .text("Who chose the address", "An address that a customer chose gets no default header or certificate.")
        .in_form(Address, "")
        .listed(|endpoint| json!(endpoint.is_self_service));
    EDITED_BY_TENANT = Key::new("edited_by_tenant", Kind::Boolean, Operator, Never).outliving_put()
        .text("Edited by its tenant", "Set by the daemon. A config that makes it invalid then stops no start.");
    METADATA = Key::new("metadata", Kind::Metadata, Anyone, Never)
        .text("Metadata", "Your own names and values, which are not sent. Up to 50, and 4 KiB in all.")
        .listed(|endpoint| endpoint.metadata.iter().cloned().collect());

    FORMAT = Key::new("format", Kind::Format, Anyone, ForAll).outliving_put()
        .text("Format", "The envelope and the signature. With raw, the payload is the whole body.")
        .in_form(Events, "");
    EVENTS = Key::new("events", Kind::Subscriptions, Anyone, ForAll)
        .text("Events", "With no event chosen, the endpoint gets all.")
        .in_form(Events, "order.*, invoice.paid")
        .listed(|endpoint| endpoint.interest.events.iter().map(subscription).collect());
    KEYWORDS = Key::new("keywords", Kind::Scalars, Anyone, ForAll)
        .text("Keywords", "A message is sent only if its text has one of them.")
        .in_form(Narrowing, "refund, urgent")
        .listed(|endpoint| json!(endpoint.interest.keywords));
    WHEN = Key::new("when", Kind::Condition, Anyone, ForAll).or_off()
        .text("Condition", "An event is sent only if this holds.")
        .in_form(Narrowing, "payload.total > 100")
        .listed(|endpoint| json!(endpoint.wire.when.as_ref().map(|when| when.source())));

    BATCH = Key::new("batch", Kind::Table, Anyone, ForAll).or_off()
        .text("Send in batches", "The body is then an array of events.")
        .in_form(Pace, "")
        .listed(|endpoint| in_use(endpoint.policy.batch.is_some()));
    BATCH_ENABLED = Key::new("enabled", Kind::Boolean, Operator, ForAll).within(BATCH)
        .text("Batches are on", "False turns batches off, and keeps their settings.");
    BATCH_MAX_EVENTS = Key::new("max_events", Kind::Integer(1, 500), Anyone, ForAll).within(BATCH)
        .text("Most events in a batch", "")
        .in_form(Pace, "the default, or 1 to 500")
        .listed(|endpoint| json!(endpoint.policy.batch.map(|batch| batch.max_events)));
    BATCH_TIMEOUT = Key::new("timeout", Kind::Duration, Anyone, ForAll).within(BATCH)
        .text("Longest wait", "")
        .in_form(Pace, "the default, or 1s to 60s")
        .listed(|endpoint| json!(endpoint.policy.batch.map(|batch| duration(batch.timeout))));
    BATCH_MAX_SIZE = Key::new("max_size", Kind::Size, Operator, ForAll).within(BATCH)
        .text("Largest batch", "")
        .listed(|endpoint| json!(endpoint.policy.batch.map(|batch| batch.max_size)));
    BATCH_SPLIT = Key::new("split", Kind::Boolean, Operator, ForAll).within(BATCH)
        .text("Split failing batches", "A batch that keeps failing is halved until its bad events stand alone.")
        .listed(|endpoint| json!(endpoint.policy.batch.map(|batch| batch.split)));
    ORDERED = Key::new("ordered", Kind::Choice(ORDERS), Anyone, ForAll)
        .text("Order", "")
        .in_form(Pace, "")
        .listed(|Endpoint { queue_settings, policy, .. }| {
            if queue_settings.ordered_by_key { json!("key") } else { json!(policy.ordered) }
        });

    SECRET = Key::new("secret", Kind::Text, Anyone, ForFiles).secret().or_file_or_env()
        .text("Signing secret", "")
        .in_form(Credentials, "generated");
    PREVIOUS_SECRET = Key::new("previous_secret", Kind::Text, Operator, ForFiles).secret().or_file_or_env()
        .text("Previous secret", "It signs too, where the format has room.");
    PREVIOUS_SECRET_UNTIL = Key::new("previous_secret_until", Kind::Time, Operator, ForFiles).outliving_put()
        .text("End of the previous secret", "")
        .listed(|endpoint| json!(endpoint.wire.keys.previous_until));
    EARLIER_SECRETS = Key::new("earlier_secrets", Kind::ExpiringSecrets, Operator, Never).secret()
        .text("Earlier secrets", "Those before the previous one that still sign. A rotation sets them.");
    HEADERS = Key::new("headers", Kind::Headers, Anyone, ForOperator).credential(&[URL])
        .text("Headers", "Sent with each request. A saved value shows as … and stays unless you replace it.")
        .in_form(Credentials, "X-Api-Key: 5f2c9a")
        .listed(|endpoint| {
            let given = endpoint.target.headers.iter().filter(|(_, value)| value.is_sensitive());
            given.map(|(name, _)| (name, HIDDEN)).collect()
        });
    PUBLIC_HEADERS = Key::new("public_headers", Kind::Scalars, Operator, Only)
        .text("Public headers", "The default headers that tenants' endpoints get too.");
    OAUTH2 = Key::new("oauth2", Kind::Table, Anyone, ForFiles).or_off()
        .text("OAuth2", "")
        .listed(|endpoint| in_use(endpoint.target.oauth2.is_some()));
    OAUTH2_TOKEN_URL = Key::new("token_url", Kind::Url, Anyone, ForFiles).within(OAUTH2).or_file_or_env()
        .text("OAuth2 token URL", "With this, each request carries a token got by client credentials.")
        .in_form(Credentials, "https://example.com/oauth/token")
        .listed(|endpoint| json!(oauth2(endpoint).map(|oauth2| oauth2.token_url.to_string())));
    OAUTH2_CLIENT_ID = Key::new("client_id", Kind::Text, Anyone, ForFiles).within(OAUTH2).or_file_or_env()
        .text("Client id", "")
        .in_form(Credentials, "")
        .listed(|endpoint| json!(oauth2(endpoint).map(|oauth2| &oauth2.client_id)));
    OAUTH2_CLIENT_SECRET = Key::new("client_secret", Kind::Text, Anyone, ForFiles).within(OAUTH2).or_file_or_env()
        .credential(&[URL, OAUTH2_TOKEN_URL])
        .text("Client secret", "")
        .in_form(Credentials, "")
        .listed(|_| json!(HIDDEN));
    OAUTH2_SCOPE = Key::new("scope", Kind::Scalars, Anyone, ForFiles).within(OAUTH2)
        .text("Scope", "")
        .in_form(Credentials, "none")
        .listed(|endpoint| json!(oauth2(endpoint).map(|oauth2| &oauth2.scope)));
    OAUTH2_AUDIENCE = Key::new("audience", Kind::Label, Anyone, ForFiles).within(OAUTH2)
        .text("Audience", "")
        .in_form(Credentials, "none")
        .listed(|endpoint| json!(oauth2(endpoint).map(|oauth2| &oauth2.audience)));
    OAUTH2_RESOURCE = Key::new("resource", Kind::Scalar, Anyone, ForFiles).within(OAUTH2)
        .text("Resource", "")
        .in_form(Credentials, "none")
        .listed(|endpoint| json!(oauth2(endpoint).map(|oauth2| &oauth2.resource)));
    TLS = Key::new("tls", Kind::Table, Operator, ForAll).text("TLS", "");
    TLS_CA_FILE = Key::new("ca_file", Kind::Path, Operator, ForAll).within(TLS)
        .text("Certificate authorities", "");
    TLS_CERT_FILE = Key::new("cert_file", Kind::Path, Operator, ForOperator).within(TLS)
        .text("Client certificate", "");
    TLS_KEY_FILE = Key::new("key_file", Kind::Path, Operator, ForOperator).within(TLS).secret()
        .text("Key of the client certificate", "");

    TEMPLATE = Key::new("template", Kind::Template, Anyone, ForAll).or_off().or_file()
        .text(
            "Template",
            "Jinja, which sees type, id, timestamp, payload and context. In JSON, {{ x }} writes a whole value, \
             quotes included. The format then puts the result in its envelope, if it has one.",
        )
        .in_form(Body, r#"{"text": {{ "Paid: " ~ payload.total }}}"#)
        .listed(|endpoint| json!(endpoint.wire.template.as_ref().map(|template| template.source())));
    CONTENT_TYPE = Key::new("content_type", Kind::Text, Anyone, ForAll)
        .text("Content type", "")
        .in_form(Body, "application/json")
        .listed(|endpoint| json!(endpoint.wire.content_type.to_str().ok()));
    CONTEXT = Key::new("context", Kind::Object, Operator, ForAll)
        .text("Context", "What an event's context is merged over.")
        .listed(|endpoint| json!(endpoint.wire.context.as_deref().and_then(|text| text.parse::<Value>().ok())));
    JSON_STYLE = Key::new("json_style", Kind::Text, Operator, ForAll)
        .text("JSON style", "The language whose way of writing JSON is copied.")
        .listed(|endpoint| json!(Style::name(endpoint.wire.json_style)));
    HEADER_PREFIX = Key::new("header_prefix", Kind::Text, Operator, ForAll)
        .text("Header prefix", "It replaces the prefix of the format's own headers.")
        .listed(|endpoint| json!(endpoint.wire.header_prefix));

    TIMEOUT = Key::new("timeout", Kind::Duration, Operator, ForAll)
        .text("Timeout", "")
        .in_form(Limits, "the default, or like 15s")
        .listed(|endpoint| json!(duration(endpoint.target.timeout)));
    CONCURRENCY = Key::new("concurrency", Kind::Integer(1, 4096), Operator, ForAll)
        .text("Requests at a time", "")
        .in_form(Limits, "the default, or like 8")
        .listed(|endpoint| json!(endpoint.policy.concurrency));
    RATE_LIMIT = Key::new("rate_limit", Kind::Text, Operator, ForAll).or_off()
        .text("Rate limit", "")
        .in_form(Limits, "the default, or like 50/s")
        .listed(|endpoint| json!(endpoint.policy.rate_limit.map(|limit| limit.to_string())));
    MAX_BACKLOG = Key::new("max_backlog", Kind::Size, Operator, ForAll).or_off()
        .text("Largest backlog", "")
        .in_form(Limits, "the default, or like 1GiB")
        .listed(|endpoint| json!(endpoint.queue_settings.quota.map(|quota| quota.max_bytes)));
    WHEN_FULL = Key::new("when_full", Kind::Choice(WHEN_FULL_CHOICES), Operator, ForAll)
        .text("When the backlog is full", "")
        .listed(|endpoint| json!(endpoint.queue_settings.quota.map(|quota| quota.when_full)));
    // The operator may want every address to prove that it expects the events.
    VERIFY = Key::new("verify", Kind::Boolean, TenantTurnsOn, ForAll)
        .text("Verify first", "Hold events until the receiver answers a handshake.")
        .in_form(Limits, "")
        .listed(|endpoint| json!(endpoint.policy.verify));
    PAUSED = Key::new("paused", Kind::Boolean, Anyone, ForAll).text("Paused", "Its events are held.");
    DISABLE_AFTER = Key::new("disable_after", Kind::Integer(0, u32::MAX), Operator, ForAll)
        .text("Disable after", "Failed requests in a row, or 0 for never.")
        .listed(|endpoint| json!(endpoint.policy.disable_after));
    HTTP_VERSION = Key::new("http_version", Kind::Choice(HTTP_VERSIONS), Anyone, ForAll)
        .text("HTTP version", "")
        .listed(|endpoint| json!(endpoint.target.http_version.name()));
    GUARD = Key::new("guard", Kind::Boolean, Operator, ForOperator)
        .text("Address guard", "Always true for a registered endpoint.")
        .listed(|endpoint| json!(endpoint.target.guard));
    ALLOW_HTTP = Key::new("allow_http", Kind::Boolean, Operator, ForAll)
        .text("Allow plain HTTP", "For a format that otherwise needs HTTPS.");

    RETRY = Key::new("retry", Kind::Table, Anyone, ForAll).text("Retries", "").listed(|_| in_use(true));
    RETRY_SCHEDULE = Key::new("schedule", Kind::Durations, Operator, ForAll).within(RETRY)
        .text("Waits between attempts", "")
        .listed(|endpoint| endpoint.policy.retry.schedule.iter().copied().map(duration).collect());
    RETRY_JITTER = Key::new("jitter", Kind::Fraction, Operator, ForAll).within(RETRY)
        .text("Jitter", "Each wait is lengthened at random by up to this share of it.")
        .listed(|endpoint| json!(endpoint.policy.retry.jitter));
    RETRY_SUCCESS_ON = Key::new("success_on", Kind::Scalars, Anyone, ForAll).within(RETRY)
        .text("Statuses that count as delivered", "Besides 2xx.")
        .listed(|endpoint| json!(endpoint.policy.retry.success_on));
    RETRY_NEVER_ON = Key::new("never_on", Kind::Scalars, Operator, ForAll).within(RETRY)
        .text("Statuses that are not retried", "")
        .listed(|endpoint| json!(endpoint.policy.retry.never_on));
    RETRY_DISABLE_ON = Key::new("disable_on", Kind::Scalars, Operator, ForAll).within(RETRY)
        .text("Statuses that disable the endpoint", "")
        .listed(|endpoint| json!(endpoint.policy.retry.disable_on));
}

const ORDERS: &[(&str, &str)] = &[
    ("false", "Any order, which is the fastest"),
    ("key", "In order among the events of one key"),
    ("true", "All in order, one request at a time"),
];

const WHEN_FULL_CHOICES: &[(&str, &str)] = &[("refuse", "Refuse new events"), ("skip", "Skip new events")];

const HTTP_VERSIONS: &[(&str, &str)] =
    &[("auto", "HTTP/2 where it is offered"), ("1.1", "HTTP/1.1"), ("2", "HTTP/2")];

fn in_use(is_used: bool) -> Value {
    if is_used { json!({}) } else { Value::Null }
}

fn duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

fn oauth2(endpoint: &Endpoint) -> Option<&OAuth2> {
    endpoint.target.oauth2.as_deref()
}

fn subscription(Subscription { pattern, filters }: &Subscription) -> Value {
    match filters.len() {
        0 => json!(pattern),
        _ => json!({ "type": pattern, "filters": filters.iter().cloned().collect::<Value>() }),
    }
}
