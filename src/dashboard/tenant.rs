//! The admin's buttons for one tenant's portal.

use axum::response::Response;
use maud::{Markup, html};

use super::layout::Question;
use super::posted::Posted;
use super::visit::Visit;
use super::widgets::{Severity, copyable, hidden, link_to, note};
use crate::event::Refusal;
use crate::operations::links::{self, LinkRequest};

pub fn buttons(visit: &Visit, tenant: &str) -> Markup {
    let fields = html! { div.buttons {
        (hidden("tenant", Some(tenant)))
        button name="action" value="link" { "Make a portal link" }
        button name="action" value="revoke" { "Revoke links" }
    } };
    html! { @if visit.site.service.portal_address.is_some() { (visit.form("tenant", fields)) } }
}

pub async fn act(Posted(visit, form): Posted) -> Response {
    let tenant = form.untrimmed("tenant").unwrap_or_default();
    let back = link_to("./", &[("tenant", &tenant)]);
    let outcome = match form.get("action") {
        Some("revoke") if form.is_confirmed() => revoke(&visit, &tenant).await,
        Some("revoke") => {
            let question = Question {
                title: format!("Revoke all links of {tenant:?}?"),
                consequence: "Its tokens stop working, and whoever has its portal open needs a new link.",
                button: "Revoke",
                is_destructive: true,
                back: &back,
            };
            return visit.ask(&question, &form);
        }
        _ => links::link(&visit.caller, tenant, LinkRequest::default()).await.map(|link| {
            let introduction = html! {
                "For an hour, whoever has " a href=(link.url) target="_blank" { "this link" }
                " can manage the tenant's endpoints."
            };
            copyable(introduction, &link.url)
        }),
    };
    visit.go_to(&back, outcome)
}

/// A tenant that has only links is possible, but a misspelt one is likelier.
async fn revoke(visit: &Visit, tenant: &str) -> Result<Markup, Refusal> {
    links::revoke(&visit.caller, tenant.into()).await?;
    Ok(if links::is_known_tenant(&visit.caller, tenant).await? {
        note(Severity::Good, "Revoked.")
    } else {
        let text = format!(
            "There is no such tenant as {tenant:?} in any endpoint or event, so check its spelling. \
             Only links for exactly that name have stopped working."
        );
        note(Severity::Held, &text)
    })
}
