//! Styles, the scripts and the logo, which need no token.

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::CONTENT_TYPE;

use super::Shared;

pub fn router() -> Router<Shared> {
    let script =
        |text: &'static str| get(async move || ([(CONTENT_TYPE, "text/javascript; charset=utf-8")], text));
    Router::new()
        .route("/style.css", get(style))
        .route("/script.js", script(include_str!("script.js")))
        .route("/link.js", script(include_str!("link.js")))
        .route("/logo", get(logo))
}

async fn style(State(site): State<Shared>) -> Response {
    let mut css = String::from(include_str!("style.css"));
    if let Some(accent) = site.portal().and_then(|portal| portal.accent) {
        css += &format!(":root {{ --brand: #{}; --on-brand: {}; }}\n", hex::encode(accent), text_on(accent));
    }
    ([(CONTENT_TYPE, "text/css; charset=utf-8")], css).into_response()
}

/// Whichever of white and black has the greater contrast, as WCAG reckons it.
fn text_on(colour: [u8; 3]) -> &'static str {
    let [red, green, blue] = colour.map(|channel| match f64::from(channel) / 255.0 {
        dark if dark <= 0.04045 => dark / 12.92,
        light => ((light + 0.055) / 1.055).powf(2.4),
    });
    if 0.2126 * red + 0.7152 * green + 0.0722 * blue > 0.179 { "#000" } else { "#fff" }
}

async fn logo(State(site): State<Shared>) -> Response {
    match site.portal().and_then(|portal| portal.logo.clone()) {
        Some(logo) => ([(CONTENT_TYPE, logo.content_type)], logo.bytes).into_response(),
        None => ([(CONTENT_TYPE, "image/svg+xml")], include_str!("icon.svg")).into_response(),
    }
}
