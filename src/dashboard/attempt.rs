//! One attempt: the request beside its answer.

use axum::response::Response;
use maud::{Markup, html};

use super::visit::Visit;
use super::widgets::{Severity, badge, event_link, note, time};
use crate::api::Named;
use crate::basics::text::{count, excerpt};
use crate::json;
use crate::operations::attempts::{AttemptView, Outcome};
use crate::operations::exchange::{self, Exchange};
use crate::operations::preview::ShownRequest;

/// The API gives the rest.
const MOST_SHOWN: usize = 100_000;

pub async fn page(visit: Visit, Named(serial): Named) -> Response {
    let found = exchange::show(&visit.caller, serial).await;
    visit.page("Attempt", found.map(|found| content(&visit, &found)))
}

fn content(
    visit: &Visit,
    Exchange { attempt, response_headers, request, request_note }: &Exchange,
) -> Markup {
    let is_purge = attempt.outcome == Outcome::Purged;
    html! {
        div.title { div {
            h1 {
                @if is_purge { (count(attempt.events, "event")) } @else { (attempt.kind) } " " (badge(attempt.outcome))
            }
            p.muted {
                "To " (visit.link_to_endpoint_of(attempt)) ", " (time(attempt.time))
                @if !is_purge { " · try " (attempt.attempt) " · took " (attempt.duration()) }
            }
        } }
        @if let Some(error) = &attempt.error {
            (note(if attempt.outcome == Outcome::Failed { Severity::Bad } else { Severity::Held }, error))
        }
        div.columns {
            section.card {
                h2 { "Request" }
                p.muted { (request_note) }
                @if let Some(request) = request { (self::request(request)) }
            }
            div {
                @if !is_purge { (answer(attempt, response_headers)) }
                @if !attempt.event_ids.is_empty() { section.card {
                    h2 { (count(attempt.events, "event")) }
                    ul.ids { @for (id, sequence) in attempt.event_ids.iter().zip(&attempt.event_sequences) {
                        li { (event_link(id, *sequence)) }
                    } }
                } }
            }
        }
    }
}

fn answer(attempt: &AttemptView, headers: &[(String, String)]) -> Markup {
    html! { section.card {
        h2 { "Answer" }
        @if let Some(status) = attempt.status {
            p.muted { "As it was recorded, with secrets hidden and up to 1 KiB of its body." }
            (head(&format!("HTTP {status}"), headers.iter().map(|(name, value)| (&**name, &**value))))
            @if !attempt.response.is_empty() { (body(&attempt.response)) }
        } @else { p.muted { "None came." } }
    } }
}

pub fn request(request: &ShownRequest) -> Markup {
    let headers = request.headers.iter().map(|(name, value)| (&**name, value.as_str().unwrap_or_default()));
    html! { (head(&format!("{} {}", request.method, request.url), headers)) (body(&request.body)) }
}

fn head<'a>(line: &str, headers: impl Iterator<Item = (&'a str, &'a str)>) -> Markup {
    html! { pre tabindex="0" {
        strong { (line) }
        @for (name, value) in headers { "\n" span.muted { (name) ": " } (value) }
    } }
}

pub fn body(text: &str) -> Markup {
    let is_json = serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
    let shown = if is_json && text.len() < MOST_SHOWN { json::indented(text) } else { text.into() };
    html! { pre tabindex="0" { @if text.len() < MOST_SHOWN { (shown) } @else { (excerpt(text, MOST_SHOWN)) } } }
}
