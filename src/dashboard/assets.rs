//! What a page loads: its styles, its scripts and the logo, which need no token, and the script's ping.

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::CONTENT_TYPE;
use maud::Markup;

use super::Shared;
use super::visit::Visit;

/// What script.js imports.
pub const MODULES: [(&str, &str); 3] = [
    ("link.js", include_str!("link.js")),
    ("live.js", include_str!("live.js")),
    ("notice.js", include_str!("notice.js")),
];

pub fn router() -> Router<Shared> {
    let mut router =
        Router::new().route("/style.css", get(style)).route("/logo", get(logo)).route("/ping", get(ping));
    for (name, text) in MODULES.into_iter().chain([("script.js", include_str!("script.js"))]) {
        let script = async move || ([(CONTENT_TYPE, "text/javascript; charset=utf-8")], text);
        router = router.route(&format!("/{name}"), get(script));
    }
    router
}

/// An empty page, by which the script learns whether the daemon answers and the visit still holds.
async fn ping(visit: Visit) -> Response {
    visit.page("Ping", Ok(Markup::default()))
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
