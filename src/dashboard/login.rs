//! Signing in with the admin's token, and out again.

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;
use http::header::SET_COOKIE;
use maud::html;
use serde::Deserialize;

use super::session::{COOKIE_NAME, Form, Posted};
use super::widgets::{Severity, note};
use super::{Shared, layout};
use crate::admin::Params;

#[derive(Deserialize)]
pub struct Destination {
    next: Option<String>,
}

pub async fn page(Params(Destination { next }): Params<Destination>) -> Response {
    form(StatusCode::OK, next.as_deref(), None)
}

fn form(status: StatusCode, next: Option<&str>, complaint: Option<&str>) -> Response {
    let body = html! {
        main.login {
            form.card method="post" action="/login" {
                h1.brand { img src="/icon.svg" alt="" width="28" height="28"; "hookspool" }
                @if let Some(complaint) = complaint { (note(Severity::Bad, complaint)) }
                input type="hidden" name="next" value=[next];
                label.field {
                    "Admin token"
                    input type="password" name="token" autocomplete="current-password" required autofocus;
                    small { "The " code { "token" } " in the config's " code { "[listen]" } " section." }
                }
                button.primary { "Sign in" }
            }
        }
    };
    layout::document(status, "Sign in", body)
}

pub async fn enter(State(dashboard): State<Shared>, request: Request) -> Response {
    let behind_tls = request.headers().get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    let given = match Form::read(request).await {
        Ok(given) => given,
        Err(refusal) => return form(refusal.code.status(), None, Some(&refusal.message)),
    };
    let token = dashboard.daemon.config().listen.token.clone();
    let Some(token) = token.filter(|token| token.is(given.get("token").unwrap_or_default())) else {
        return form(StatusCode::FORBIDDEN, given.get("next"), Some("That is not the admin token."));
    };
    let secure = if behind_tls { "; Secure" } else { "" };
    let cookie = format!(
        "{COOKIE_NAME}={}; Path=/; HttpOnly; SameSite=Strict{secure}",
        dashboard.sessions.open(token)
    );
    ([(SET_COOKIE, cookie)], Redirect::to(given.get("next").filter(|next| is_local(next)).unwrap_or("/")))
        .into_response()
}

/// Browsers read `//host` and `/\host` as other sites.
pub fn is_local(path: &str) -> bool {
    path.starts_with('/')
        && !path.starts_with("//")
        && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
}

pub async fn leave(Posted(visit, _): Posted) -> Response {
    visit.sign_out();
    ([(SET_COOKIE, format!("{COOKIE_NAME}=; Path=/; Max-Age=0"))], Redirect::to("/login")).into_response()
}
