//! `events` and `attempt`.

use clap::Args;

use super::client::{Client, parse};
use super::output::{self, bold};
use super::{Globals, Outcome, flag_values};
use crate::basics::text::{excerpt, printable};
use crate::operations::event_list::{EventFilter, Routing, StateFilter};
use crate::operations::event_walk::Order;
use crate::operations::events::EventBody;
use crate::operations::exchange::Exchange;
use crate::operations::paging::When;

const MOST_RECIPIENTS: usize = 3;

/// List stored events, with the newest at the bottom
#[derive(Args)]
#[command(after_help = "\
Examples:
  hookspool events --tenant acme --since 2h
  hookspool events --tenant acme --search 'order 1042'
  hookspool events --state unrouted    What was queued for no endpoint")]
pub struct Events {
    /// Only this tenant's events
    #[arg(long)]
    tenant: Option<String>,
    /// Only those with this id
    #[arg(long)]
    id: Option<String>,
    /// Only those of this type, in which * matches anything
    #[arg(long = "type", value_name = "PATTERN")]
    kind: Option<String>,
    /// Only those that went to this endpoint
    #[arg(short, long, value_name = "NAME")]
    endpoint: Option<String>,
    /// Only those in this state
    #[arg(long)]
    state: Option<StateFilter>,
    /// Only those accepted since a time, or a duration ago such as 2h
    #[arg(long, value_name = "WHEN", value_parser = flag_values::when)]
    since: Option<When>,
    /// Only those accepted before then
    #[arg(long, value_name = "WHEN", value_parser = flag_values::when)]
    until: Option<When>,
    /// Only those with this ordering key
    #[arg(long)]
    key: Option<String>,
    /// Only those with this text in their payload, in any case
    #[arg(short = 'q', long, value_name = "TEXT", allow_hyphen_values = true)]
    search: Option<String>,
    /// Whether to take the newest that match, or the oldest
    #[arg(long)]
    order: Option<Order>,
    /// How many to list
    #[arg(short = 'n', long, default_value_t = 50, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
}

impl Events {
    pub fn run(self, globals: &Globals) -> Outcome {
        let Self { tenant, id, kind, endpoint, state, since, until, key, search, order, limit } = self;
        let is_filtered = [&tenant, &id, &kind, &endpoint, &key, &search].iter().any(|text| text.is_some())
            || state.is_some()
            || since.or(until).is_some();
        let (limit, mut items) = (limit as usize, Vec::new());
        let filter = EventFilter {
            tenant,
            id,
            kind,
            endpoint,
            state,
            since,
            until,
            key,
            q: search,
            order,
            limit: Some(limit),
            cursor: None,
        };
        let mut next = Client::admin(globals)?.each_item("/v1/events", &filter, |item| {
            items.push(item.to_owned());
            Ok(items.len() < limit)
        })?;
        let order = order.unwrap_or_default();
        if let Some(first_left_out) = items.get(limit) {
            next = Some(order.cursor_at(parse::<Routing>(first_left_out)?.sequence).to_string());
            items.truncate(limit);
        }
        if globals.json {
            return output::json(&format!(
                r#"{{"items":[{}],"next":{}}}"#,
                items.join(","),
                serde_json::json!(next)
            ));
        }
        if items.is_empty() {
            return output::line(if is_filtered { "No events match these filters." } else { "No events." });
        }
        if order == Order::Newest {
            items.reverse();
        }
        let mut rows = Vec::new();
        for item in &items {
            rows.push(row(parse(item)?, &parse(item)?));
        }
        output::table(["ACCEPTED", "EVENT", "TYPE", "TENANT", "WENT TO"], rows)
    }
}

fn row(event: EventBody, Routing { accepted_at, recipients, .. }: &Routing) -> [String; 5] {
    let shown = recipients.iter().take(MOST_RECIPIENTS);
    let mut went: Vec<_> =
        shown.map(|to| format!("{} {}", printable(&to.endpoint), output::state(to.state))).collect();
    match recipients.len() {
        0 => went.push("unrouted".into()),
        all if all > MOST_RECIPIENTS => went.push(format!("and {} more", all - MOST_RECIPIENTS)),
        _ => {}
    }
    let tenant = excerpt(event.tenant.as_deref().unwrap_or("-"), 40);
    [accepted_at.relative(), printable(&event.id).into(), excerpt(&event.kind, 40), tenant, went.join(", ")]
}

/// Show the request and response of one delivery attempt
#[derive(Args)]
#[command(after_help = "Example:\n  hookspool attempt 1042")]
pub struct Attempt {
    /// The attempt's number: `serial` in the output of `log --json`
    serial: u64,
}

impl Attempt {
    pub fn run(self, globals: &Globals) -> Outcome {
        let reply = Client::admin(globals)?.get(&format!("/v1/attempts/{}", self.serial), &())?;
        reply.show(|Exchange { attempt, response_headers, request, request_note }| {
            let text = |text: &str| text.lines().try_for_each(|line| output::line(printable(line)));
            let outcome = output::state(attempt.outcome);
            output::line(format!("{}  {outcome}, {}", bold(&attempt.endpoint), attempt.time.relative()))?;
            text(&request_note)?;
            if let Some(request) = request {
                output::line(format!("\n{}", bold(format!("{} {}", request.method, request.url))))?;
                for (name, value) in &request.headers {
                    text(&format!("{name}: {}", value.as_str().unwrap_or_default()))?;
                }
                text(&format!("\n{}", request.body))?;
            }
            output::line(format!("\n{}", bold(attempt.result())))?;
            for (name, value) in response_headers {
                text(&format!("{name}: {value}"))?;
            }
            text(&format!("\n{}", attempt.response))
        })
    }
}
