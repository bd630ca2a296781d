//! `endpoint`

use std::path::PathBuf;

use clap::{Args, Subcommand};
use http::Method;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::client::{Client, parse};
use super::preview::Sample;
use super::{Exit, Failure, Globals, Outcome, bulk, flag_values, output};
use crate::basics::text::{excerpt, printable, url_encoded};
use crate::config::{Origin, read_secret};
use crate::operations::attempts::{self, AttemptView};
use crate::operations::commands::TestRequest;
use crate::operations::endpoints::{EndpointView, Listing, Secret, WholeUrl, shows_secret};
use crate::operations::registration::Rotation;

/// List, add, change, test and pause endpoints
#[derive(Subcommand)]
#[command(after_help = "\
A registered endpoint is one added with `endpoint add`, the API, the dashboard or the portal. An endpoint \
in the config file is changed by editing that file.

Examples:
  hookspool endpoint add crm https://crm.example/hooks --events 'order.*'
  hookspool endpoint update crm --set 'batch.max_events = 100'
  hookspool endpoint test crm
  hookspool endpoint preview crm order.paid '{\"total\": 1250}'
  hookspool endpoint replay crm --since 2h")]
pub enum Command {
    /// List the endpoints
    List {
        /// Only this tenant's endpoints
        #[arg(long)]
        tenant: Option<String>,
    },
    /// Show an endpoint's settings
    Show(Name),
    /// Register an endpoint, and print its secret
    Add {
        /// Its name, which is generated if only a URL is given
        #[arg(required_unless_present = "url", value_parser = clap::builder::NonEmptyStringValueParser::new())]
        name: Option<String>,
        /// The receiver's URL
        address: Option<String>,
        #[command(flatten)]
        keys: Keys,
    },
    /// Register an endpoint, or replace all its keys. A secret or a format that is not given stays
    Put {
        #[command(flatten)]
        name: Name,
        /// The receiver's URL
        #[arg(required_unless_present = "url", conflicts_with = "url")]
        address: Option<String>,
        #[command(flatten)]
        keys: Keys,
        #[command(flatten)]
        version: Version,
    },
    /// Change a registered endpoint
    Update {
        #[command(flatten)]
        name: Name,
        #[command(flatten)]
        keys: Keys,
        /// Remove a key, so that its default applies. Can be repeated
        #[arg(long, value_name = "KEY")]
        unset: Vec<String>,
        #[command(flatten)]
        version: Version,
    },
    /// Remove a registered endpoint. Its backlog stays until it is purged
    Remove {
        #[command(flatten)]
        name: Name,
        #[command(flatten)]
        version: Version,
    },
    /// Stop sending to an endpoint. Its events are queued until it is resumed
    Pause(Name),
    /// Start sending to a paused or disabled endpoint again
    Resume(Name),
    /// Send the verification handshake now
    Verify(Name),
    /// Send a test event now
    Test {
        #[command(flatten)]
        name: Name,
        /// The event's type [default: webhook.test]
        #[arg(value_name = "TYPE")]
        kind: Option<String>,
        /// Any JSON value [default: a short message]
        #[arg(value_parser = |text: &str| serde_json::from_str::<Box<RawValue>>(text))]
        payload: Option<Box<RawValue>>,
    },
    /// Show the request that an event would make, and send nothing
    Preview {
        #[command(flatten)]
        name: Name,
        #[command(flatten)]
        sample: Sample,
    },
    /// Make all retries due now
    RetryNow(Name),
    /// Print a registered endpoint's secret
    Secret(Name),
    /// Print a registered endpoint's whole URL
    Url(Name),
    /// Give a registered endpoint a new secret, and print it
    RotateSecret {
        #[command(flatten)]
        name: Name,
        /// How long requests are signed with the old secret too
        #[arg(long, default_value = "24h", value_name = "DURATION", value_parser = flag_values::lifetime)]
        overlap: String,
        #[command(flatten)]
        version: Version,
    },
    /// Send delivered and purged events again
    Replay {
        #[command(flatten)]
        name: Name,
        #[command(flatten)]
        events: bulk::Settled,
    },
    /// Write an endpoint's pending events as JSON Lines, which `send --file` reads
    Export(Name),
    /// Drop an endpoint's pending events
    Purge {
        #[command(flatten)]
        name: Name,
        #[command(flatten)]
        events: bulk::Pending,
    },
}

#[derive(Args)]
#[group(skip)]
pub struct Name {
    /// The endpoint's name
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
}

impl Name {
    fn path(&self, action: &str) -> String {
        format!("/v1/endpoints/{}{action}", url_encoded(&self.name))
    }
}

#[derive(Args)]
pub struct Version {
    /// Do nothing unless the endpoint still has this etag, which `endpoint show` prints
    #[arg(long, value_name = "ETAG")]
    if_match: Option<String>,
}

#[derive(Args)]
pub struct Keys {
    /// The receiver's URL
    #[arg(long)]
    url: Option<String>,
    /// The wire format: standard, comapi, channelx, solidscale, papercups, channelio, chatwoot, raw, stripe or github
    #[arg(long)]
    format: Option<String>,
    /// The event types that it gets, separated by commas; * matches anything
    #[arg(long, value_delimiter = ',', value_name = "PATTERNS")]
    events: Option<Vec<String>>,
    /// The tenant whose events it gets, or * for all
    #[arg(long)]
    tenant: Option<String>,
    /// Its secret, instead of a generated one
    #[arg(long, conflicts_with = "secret_file")]
    secret: Option<String>,
    /// Read the secret from a file, where other users cannot see it
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Any other key, as in the config file. Can be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Keys {
    fn into_json(self, name: Option<&str>) -> Result<Map<String, Value>, Failure> {
        let lines = self.set.iter().map(|line| match line.split_once('=') {
            // The shell has removed the quotes of `timeout="5s"`.
            Some((key, text)) if line.parse::<toml::Table>().is_err() || is_label(key, text) => {
                format!("{key} = {}", toml::Value::from(text.trim()))
            }
            _ => line.clone(),
        });
        let set = toml::from_str(&lines.collect::<Vec<_>>().join("\n"));
        let mut keys: Map<_, _> =
            set.map_err(|error| Exit::Usage.because(format!("--set takes KEY=VALUE: {}", error.message())))?;
        let from_file = self
            .secret_file
            .map(|path| read_secret(&path))
            .transpose()
            .map_err(|why| Exit::NoInput.because(why))?;
        let flags = [
            ("name", json!(name)),
            ("url", json!(self.url)),
            ("format", json!(self.format)),
            ("events", json!(self.events)),
            ("tenant", json!(self.tenant)),
            ("secret", json!(self.secret.or(from_file))),
        ];
        for (key, value) in flags.into_iter().filter(|(_, value)| !value.is_null()) {
            if keys.insert(key.into(), value.clone()).is_some_and(|set| set != value) {
                output::warning(&format!("`{key}` is given twice, and the one in --set is ignored"));
            }
        }
        Ok(keys)
    }
}

/// Digits that must keep their spelling, as `tenant=1.10` must.
fn is_label(key: &str, text: &str) -> bool {
    (key.trim() == "tenant" || key.starts_with("headers.") || key.starts_with("metadata."))
        && text.trim().starts_with(|c: char| c.is_ascii_digit())
}

/// Puts `null` at a dotted path, which removes that key.
fn unset_key(changes: &mut Map<String, Value>, dotted: &str) {
    let Some((table, rest)) = dotted.split_once('.') else {
        changes.insert(dotted.into(), Value::Null);
        return;
    };
    if let Some(inner) = changes.entry(table).or_insert(json!({})).as_object_mut() {
        unset_key(inner, rest);
    }
}

impl Command {
    pub fn run(self, globals: &Globals) -> Outcome {
        let client = Client::admin(globals)?;
        match self {
            Self::Secret(name) => client
                .get(&name.path("/secret"), &())?
                .show(|shown: Secret| output::line(printable(&shown.secret))),
            Self::Url(name) => client
                .get(&name.path("/url"), &())?
                .show(|whole: WholeUrl| output::line(printable(&whole.url))),
            Self::List { tenant } => list(&client, tenant, globals.json),
            Self::Show(name) => client.get(&name.path(""), &())?.show(settings),
            Self::Add { name, address, keys } => {
                // A name has no slash.
                let (name, address) = match name {
                    Some(url) if address.is_none() && url.contains("://") => (None, Some(url)),
                    name => (name, address),
                };
                if address.is_none() && keys.url.is_none() {
                    return Err(Exit::Usage.because("give the URL, after the name or with --url"));
                }
                if address.is_some() && keys.url.is_some() && address != keys.url {
                    output::warning("the URL is given twice, and the one after --url counts");
                }
                let keys = Keys { url: keys.url.clone().or(address), ..keys }.into_json(name.as_deref())?;
                client.post("/v1/endpoints", &keys)?.show(changed("Added"))
            }
            Self::Put { name, address, keys, version } => {
                let keys = Keys { url: keys.url.clone().or(address), ..keys }.into_json(None)?;
                client
                    .if_match(version.if_match)
                    .send(Method::PUT, &name.path(""), &keys)?
                    .show(changed("Saved"))
            }
            Self::Update { name, keys, unset, version } => {
                let mut changes = keys.into_json(Some(&name.name))?;
                unset.iter().for_each(|key| unset_key(&mut changes, key));
                if changes.len() == 1 {
                    output::warning(
                        "no change was given; `hookspool endpoint update --help` lists the flags",
                    );
                }
                client
                    .if_match(version.if_match)
                    .send(Method::PATCH, &name.path(""), &changes)?
                    .show(changed("Updated"))
            }
            Self::Remove { name, version } => {
                client.if_match(version.if_match).send(Method::DELETE, &name.path(""), &())?;
                if globals.json {
                    output::json("{}")
                } else {
                    output::line(format!("Removed {}", printable(&name.name)))
                }
            }
            Self::Pause(name) => client.post(&name.path("/pause"), &())?.show(changed("Paused")),
            Self::Resume(name) => client.post(&name.path("/resume"), &())?.show(changed("Resumed")),
            Self::RetryNow(name) => client.post(&name.path("/retry-now"), &())?.show(changed("Retrying")),
            Self::Verify(name) => check(&client, &name.path("/verify"), &(), "handshake"),
            Self::Test { name, kind, payload } => {
                check(&client, &name.path("/test"), &TestRequest { kind, payload }, "test")
            }
            Self::Preview { name, sample } => sample.preview(&client, &name.path("/preview")),
            Self::RotateSecret { name, overlap, version } => {
                let rotation = Rotation { secret: None, overlap: Some(overlap.into()) };
                client
                    .if_match(version.if_match)
                    .post(&name.path("/rotate-secret"), &rotation)?
                    .show(changed("Rotated the secret of"))
            }
            Self::Replay { name, events } => events.replay(&client, &name.path("/replay")),
            Self::Export(name) => {
                let write = |event: &str| output::json(&crate::json::on_one_line(event)).map(|()| true);
                client
                    .each_item(
                        &name.path("/pending"),
                        &Listing { limit: Some(1000), ..Listing::default() },
                        write,
                    )
                    .map(drop)
            }
            Self::Purge { name, events } => events.purge(&client, &name.path("/purge"), &name.name),
        }
    }
}

fn list(client: &Client, tenant: Option<String>, as_json: bool) -> Outcome {
    let mut all: Vec<EndpointView> = Vec::new();
    client.each_item("/v1/endpoints", &Listing { tenant, limit: Some(1000), cursor: None }, |item| {
        all.push(parse(item)?);
        Ok(true)
    })?;
    if as_json {
        return output::json(&json!({ "items": all, "next": null }).to_string());
    }
    let row = |EndpointView { status, keys, .. }: &EndpointView| {
        let events = keys.get("events").and_then(Value::as_array).into_iter().flatten();
        let events: Vec<_> = events.filter_map(|entry| entry.get("type").unwrap_or(entry).as_str()).collect();
        let source = status.source.map(|source| if source == Origin::Api { "api" } else { "config" });
        let [name, format, source, url] =
            [Some(&*status.name), status.format.as_deref(), source, status.url.as_deref()]
                .map(|text| printable(text.unwrap_or("-")).into());
        [name, output::state(status.state), format, source, url, excerpt(&events.join(", "), 50)]
    };
    output::table(["ENDPOINT", "STATE", "FORMAT", "SOURCE", "URL", "EVENTS"], all.iter().map(row))
}

fn settings(view: EndpointView) -> Outcome {
    let status = &view.status;
    output::line(format!("{}  {}", output::bold(&status.name), output::state(status.state)))?;
    let facts = [
        ("description", status.description.as_deref()),
        ("tenant", status.tenant.as_deref()),
        ("url", status.url.as_deref()),
        ("format", status.format.as_deref()),
        ("trouble", status.trouble()),
        ("etag", view.etag.as_deref()),
    ];
    let facts = facts.into_iter().filter_map(|(key, value)| Some((key, value?.to_owned())));
    let facts = facts.chain(status.slowed.as_ref().map(|slowed| ("pace", slowed.describe())));
    let facts = facts.chain(status.waiting_for.as_ref().map(|waiting| ("waits for", waiting.describe())));
    let times = [("created", view.created_at), ("updated", view.updated_at)];
    let facts = facts.chain(times.into_iter().filter_map(|(key, time)| Some((key, time?.to_string()))));
    output::table(
        ["", ""],
        facts.chain(view.settings()).map(|(key, value)| [format!("  {key}"), printable(&value).into()]),
    )
}

fn changed(done: &str) -> impl FnOnce(EndpointView) -> Outcome {
    move |EndpointView { status, secret, warnings, .. }| {
        warnings.iter().for_each(|warning| output::warning(warning));
        output::line(format!(
            "{done} {}: {}, {} pending",
            printable(&status.name),
            output::state(status.state),
            status.pending
        ))?;
        secret.map_or(Ok(()), |secret| {
            let is_kept = shows_secret(status.format.as_deref().unwrap_or_default());
            let which = if is_kept { "Its secret" } else { "Its secret, which is not shown again" };
            output::line(format!("{which}: {}", output::bold(secret)))
        })
    }
}

fn check(client: &Client, path: &str, body: &impl serde::Serialize, what: &str) -> Outcome {
    let reply = client.post(path, body)?;
    let attempt: AttemptView = parse(&reply.text)?;
    let passed = attempt.outcome == attempts::Outcome::Delivered;
    reply.show(|attempt: AttemptView| match passed {
        true => output::line(format!("The {what} passed: {} in {}", attempt.result(), attempt.duration())),
        false if attempt.response.is_empty() => Ok(()),
        false => output::line(format!("The receiver said: {}", excerpt(attempt.response.trim(), 300))),
    })?;
    if passed { Ok(()) } else { Err(Exit::No.because(format!("the {what} failed: {}", attempt.result()))) }
}
