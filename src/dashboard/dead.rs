//! The dead queue, and replaying or dropping what is in it.

use axum::response::Response;
use maud::{Markup, html};

use super::actions::confirmation::{self, Confirmation, DROPPED};
use super::posted::{Form, Posted};
use super::visit::Visit;
use super::widgets::{PAGE_SIZE, Severity, event_link, hidden, link_to, note, pager, tenant_link, time};
use crate::basics::text::count;
use crate::event::{Code, Refusal, Seq};
use crate::operations::bulk::Count;
use crate::operations::dead::{self, DeadEvent, DeadQuery, Selection};
use crate::operations::paging::Page;

pub async fn page(visit: Visit) -> Response {
    let found = find(&visit).await;
    let shown = found.as_ref().ok().filter(|(_, found)| !found.items.is_empty()).map(|(query, _)| query);
    let head = html! {
        div.title #heading data-live {
            div {
                h1 { "Dead queue" }
                p.muted {
                    "Events that could not be delivered. A replayed one keeps its id, and starts its retries afresh."
                }
            }
            @if let Some(query) = shown { (visit.form("dead", html! { div.buttons {
                (hidden("endpoint", query.endpoint.as_deref()))
                (hidden("tenant", query.tenant.as_deref()))
                (hidden("since", query.since.map(|since| since.0.to_string()).as_deref()))
                (hidden("back", Some(&link(query, None))))
                button.primary { "Replay all" }
                button.danger name="action" value="purge" { "Drop all" }
            } })) }
        }
        form.filters action="dead" {
            (visit.owner_filters())
            (visit.filter("Died since", "since", "2h, or a time"))
            button { "Filter" }
        }
    };
    let list = found.map(|(query, Page { items, next })| html! {
        @if items.is_empty() { (visit.empty_list(if visit.caller.is_operator() { "Nothing is dead." } else { "Nothing is dead at your present endpoints." })) } @else { (table(&visit, &items)) }
        (pager(query.cursor.as_ref().map(|_| link(&query, None)), next.map(|next| link(&query, Some(next)))))
    });
    visit.list_page("Dead queue", head, list)
}

async fn find(visit: &Visit) -> Result<(DeadQuery, Page<DeadEvent>), Refusal> {
    let query = DeadQuery { limit: None, ..visit.filters()? };
    let found = dead::list(&visit.caller, DeadQuery { limit: Some(PAGE_SIZE), ..query.clone() }).await?;
    Ok((query, found))
}

fn link(query: &DeadQuery, cursor: Option<String>) -> String {
    link_to("dead", &DeadQuery { cursor, ..query.clone() })
}

fn table(visit: &Visit, events: &[DeadEvent]) -> Markup {
    let with_tenants = visit.shows_tenants(events.iter().map(|dead| &dead.event.tenant));
    html! { table.card {
        thead { tr {
            th { "Event" } th { "Endpoint" } @if with_tenants { th { "Tenant" } }
            th { "Died" } th.number { "Tries" } th { "Reason" } td {}
        } }
        tbody { @for DeadEvent { death, event } in events { tr {
            td.lead { (event.kind) small { (event_link(&event.id, death.sequence)) } }
            td { (visit.endpoint_link(&death.endpoint)) }
            @if with_tenants { td { (tenant_link(event.tenant.as_deref())) } }
            td { (time(death.died_at)) }
            td.number data-label="Tries" { (death.attempts) }
            td.wide { span.error { (death.reason) } }
            td.number { (replay_button(visit, &death.endpoint, &event.id, death.sequence)) }
        } } }
    } }
}

pub fn replay_button(visit: &Visit, endpoint: &str, id: &str, sequence: Seq) -> Markup {
    let fields = html! {
        (hidden("endpoint", Some(endpoint)))
        (hidden("sequence", Some(&sequence.to_string())))
        (hidden("back", Some(&visit.here)))
        button name="id" value=(id) aria-label={ "Replay " (id) } { "Replay" }
    };
    visit.form("dead", fields)
}

pub async fn act(Posted(visit, mut form): Posted) -> Response {
    let back = form.untrimmed("back").unwrap_or_else(|| "dead".into());
    let is_purge = form.get("action") == Some("purge");
    let must_ask = !form.is_confirmed() && (is_purge || form.untrimmed("id").is_none());
    let counted = match apply(&visit, &mut form, is_purge, must_ask).await {
        Ok(counted) => counted,
        Err(refusal) if refusal.code == Code::NotFound => return visit.page("Dead queue", Err(refusal)),
        Err(refusal) => return visit.go_to(&back, Err(refusal)),
    };
    if counted.count == 0 {
        return visit.go_to(&back, Ok(note(Severity::Held, "No such event is dead.")));
    }
    if !must_ask {
        let done = if is_purge { confirmation::dropped(&counted) } else { confirmation::queued(&counted) };
        return visit.go_to(&back, Ok(done));
    }
    let events = describe(&visit, &form, counted.count);
    let confirmation = if is_purge {
        Confirmation::new("Drop", events, DROPPED).destructive()
    } else {
        Confirmation::new("Replay", events, "They keep their ids, and start their retries afresh.")
    };
    confirmation.of_counted(counted, &mut form).ask(&visit, &form, &back)
}

/// Such as `70 dead events of crm that died since …`.
fn describe(visit: &Visit, form: &Form, events: u64) -> String {
    let owner = match (form.untrimmed("endpoint"), form.untrimmed("tenant")) {
        (Some(endpoint), _) => visit.label(&endpoint),
        (None, Some(tenant)) if visit.caller.is_operator() => format!("all endpoints of {tenant}"),
        (None, _) => "all endpoints".into(),
    };
    let since = form.get("since").map(|since| format!(" that died since {since}")).unwrap_or_default();
    format!("{} of {owner}{since}", count(events, "dead event"))
}

async fn apply(visit: &Visit, form: &mut Form, is_purge: bool, dry_run: bool) -> Result<Count, Refusal> {
    let selection = Selection {
        endpoint: form.untrimmed("endpoint"),
        ids: form.untrimmed("id").map(|id| vec![id]),
        tenant: form.untrimmed("tenant"),
        kind: form.untrimmed("type"),
        sequence: form.get("sequence").and_then(|number| number.parse().ok()),
        since: form.time("since")?,
        upto: confirmation::upto(form)?,
        all: true,
        dry_run,
        ..Selection::default()
    };
    if let Some(since) = selection.since {
        form.fix_time("since", since);
    }
    if is_purge {
        dead::purge(&visit.caller, selection).await
    } else {
        dead::replay(&visit.caller, selection).await
    }
}
