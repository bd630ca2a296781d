//! What surrounds every page.

use axum::response::{Html, IntoResponse, Response};
use http::StatusCode;
use maud::{DOCTYPE, Markup, html};

use super::session::Visit;
use super::widgets::{Severity, note};
use crate::event::Refusal;

const SECTIONS: [(&str, &str); 3] = [("/", "Overview"), ("/attempts", "Attempts"), ("/dead", "Dead queue")];

pub fn document(status: StatusCode, title: &str, body: Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · hookspool" }
                link rel="stylesheet" href="/style.css";
                link rel="icon" href="/icon.svg";
            }
            body { (body) }
        }
    };
    (status, Html(page.into_string())).into_response()
}

impl Visit {
    pub fn page(&self, title: &str, content: Result<Markup, Refusal>) -> Response {
        let (status, content) = match content {
            Ok(content) => (StatusCode::OK, content),
            Err(refusal) => {
                (refusal.code.status(), html! { h1 { (title) } (note(Severity::Bad, &refusal.message)) })
            }
        };
        let body = html! {
            a.skip href="#content" { "Skip to the content" }
            header.top {
                a.brand href="/" { img src="/icon.svg" alt="" width="24" height="24"; "hookspool" }
                nav aria-label="Sections" {
                    @for (path, name) in SECTIONS {
                        a href=(path) aria-current=[(self.path == path).then_some("page")] { (name) }
                    }
                }
                form.find role="search" action="/find" {
                    input type="search" name="id" placeholder="Find an event by id" aria-label="Event id" required;
                }
                (self.form("/logout", html! { button.quiet { "Sign out" } }))
            }
            main #content { (self.take_flash().unwrap_or_default()) (content) }
        };
        document(status, title, body)
    }

    pub fn form(&self, action: &str, fields: Markup) -> Markup {
        html! { form method="post" action=(action) { input type="hidden" name="csrf" value=(self.csrf); (fields) } }
    }
}
