//! Signing in with the admin's token, and out again.

use axum::Extension;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;
use http::header::SET_COOKIE;
use maud::html;
use serde::Deserialize;

use super::posted::{Form, Posted};
use super::visit::is_local;
use super::widgets::{Severity, hidden, note};
use super::{ClientAddress, Shared, Site, cookie};
use crate::api::Params;
use crate::event::Refusal;

#[derive(Deserialize)]
pub struct Destination {
    next: Option<String>,
}

pub async fn page(State(site): State<Shared>, Params(Destination { next }): Params<Destination>) -> Response {
    form(&site, next.as_deref(), None)
}

fn form(site: &Site, next: Option<&str>, refusal: Option<Refusal>) -> Response {
    let body = html! {
        main.login {
            form.card.fields method="post" action="login" {
                h1.brand { (site.brand()) }
                @if let Some(refusal) = &refusal { (note(Severity::Bad, &refusal.message)) }
                (hidden("next", next.or(Some("/"))))
                label.field {
                    "Admin token"
                    input type="password" name="token" autocomplete="current-password" required autofocus;
                    small { "The " code { "token" } " in the config's " code { "[listen]" } " section." }
                }
                button.primary { "Sign in" }
            }
        }
    };
    site.document(refusal.map_or(StatusCode::OK, |refusal| refusal.code.status()), "Sign in", body)
}

pub async fn enter(
    State(site): State<Shared>,
    Extension(ClientAddress(client)): Extension<ClientAddress>,
    request: Request,
) -> Response {
    let behind_tls = cookie::is_behind_tls(request.headers());
    let given = match Form::read(request).await {
        Ok(given) => given,
        Err(refusal) => return form(&site, None, Some(refusal)),
    };
    let session = match site.service.sign_in(given.get("token").unwrap_or_default(), &client).await {
        Ok(session) => session,
        Err(refusal) => return form(&site, given.get("next"), Some(refusal)),
    };
    let cookie = cookie::set(&site, &session, behind_tls);
    ([(SET_COOKIE, cookie)], Redirect::to(given.get("next").filter(|next| is_local(next)).unwrap_or("/")))
        .into_response()
}

pub async fn leave(Posted(visit, _): Posted) -> Response {
    if let Err(refusal) = visit.site.service.sign_out(&visit.key).await {
        return visit.page("Still signed in", Err(refusal));
    }
    ([(SET_COOKIE, cookie::clear(&visit.site))], Redirect::to("/login")).into_response()
}
