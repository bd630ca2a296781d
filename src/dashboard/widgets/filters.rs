//! The filters of a list. Their boxes show what was typed, so that a bad value can be mended in place.

use std::fmt::Display;

use axum::response::Response;
use http::StatusCode;
use maud::{Markup, html};
use serde::de::DeserializeOwned;

use super::Visit;
use crate::basics::text::{excerpt, quoted};
use crate::event::{Code, Refusal};
use crate::operations::endpoints;

/// Parameters that choose a page of a list, and not what is in it.
const PAGING: [&str; 3] = ["cursor", "limit", "skip"];

/// Spaces around these come from pasting. Those around an id or a key may belong to it.
const TRIMMED: [&str; 3] = ["endpoint", "q", "status"];

impl Visit {
    /// Without the blank ones.
    fn parameters(&self) -> impl Iterator<Item = (String, String)> {
        let query = self.here.split_once('?').map_or("", |(_, query)| query);
        url::form_urlencoded::parse(query.as_bytes()).filter_map(|(key, value)| {
            let value = if TRIMMED.contains(&&*key) { value.trim() } else { &value };
            (!value.is_empty()).then(|| (key.to_string(), value.to_owned()))
        })
    }

    fn typed(&self, name: &str) -> Option<String> {
        self.parameters().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    /// The refusal names the box that is wrong. Every field of `T` must be optional.
    pub fn filters<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let read = |pairs: &[(String, String)], place: &str| {
            let query = serde_urlencoded::to_string(pairs).unwrap_or_default();
            serde_urlencoded::from_str::<T>(&query).map_err(|why| {
                Code::InvalidField.because(format!("{place}: {}", excerpt(&why.to_string(), 300)))
            })
        };
        let pairs = Vec::from_iter(self.parameters());
        for pair in pairs.chunks(1) {
            read(pair, &format!("the filter {}", quoted(&pair[0].0)))?;
        }
        read(&pairs, "the filters")
    }

    /// `head` has the filters' form, which stays if there is a refusal in place of the list.
    pub fn list_page(&self, title: &str, head: Markup, list: Result<Markup, Refusal>) -> Response {
        let (status, list) = match list {
            Ok(list) => (StatusCode::OK, html! { div #list data-live { (list) } }),
            Err(refusal) => (refusal.code.status(), self.explain(&refusal)),
        };
        self.page_with_status(status, title, html! { (head) (list) })
    }

    /// Stands in for a list with no rows. `if_unfiltered` is said only if it holds for the whole list.
    pub fn empty_list(&self, if_unfiltered: &str) -> Markup {
        html! { p.card.empty {
            @if self.typed("cursor").is_some() { "There are no more." }
            @else if self.parameters().any(|(key, _)| !PAGING.contains(&&*key)) { "None match these filters." }
            @else { (if_unfiltered) }
        } }
    }

    pub fn filter(&self, label: &str, name: &str, placeholder: &str) -> Markup {
        html! { label.field { (label) input name=(name) value=[self.typed(name)] placeholder=(placeholder); } }
    }

    pub fn choice_filter(&self, label: &str, name: &str, all: &[impl Display]) -> Markup {
        self.select(label, name, all.iter().map(|each| (each.to_string(), each.to_string())).collect())
    }

    /// The admin chooses a tenant and types an endpoint's name. A tenant has few enough to pick from.
    pub fn owner_filters(&self) -> Markup {
        let Some(own) = self.caller.tenant() else {
            return html! { (self.filter("Tenant", "tenant", "any")) (self.filter("Endpoint", "endpoint", "any")) };
        };
        let names = endpoints::names(&self.caller, own);
        self.select(
            "Endpoint",
            "endpoint",
            names.iter().map(|name| (name.clone(), self.label(name))).collect(),
        )
    }

    /// Each option is a value and its text. A value that the link has is offered too, such as a deleted endpoint.
    fn select(&self, label: &str, name: &str, mut options: Vec<(String, String)>) -> Markup {
        let chosen = self.typed(name);
        if let Some(chosen) =
            chosen.as_ref().filter(|chosen| options.iter().all(|(value, _)| value != *chosen))
        {
            options.push((chosen.clone(), chosen.clone()));
        }
        html! { label.field { (label) select name=(name) {
            option value="" { "any" }
            @for (value, text) in &options { option value=(value) selected[chosen.as_ref() == Some(value)] { (text) } }
        } } }
    }
}
