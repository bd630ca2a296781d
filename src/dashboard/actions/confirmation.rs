//! Asks before an action that is hard to undo, and holds the action to what was asked.

use axum::response::Response;
use maud::{Markup, html};

use crate::basics::text::count;
use crate::basics::time::WallTime;
use crate::dashboard::layout::Question;
use crate::dashboard::posted::Form;
use crate::dashboard::visit::Visit;
use crate::dashboard::widgets::{Severity, note};
use crate::event::{Code, Refusal};
use crate::operations::bulk::{Count, Upto};

pub const DROPPED: &str = "They will not be sent, unless somebody sends them again from the history.";

pub struct Confirmation {
    verb: &'static str,
    object: String,
    consequence: String,
    is_destructive: bool,
}

impl Confirmation {
    pub fn new(verb: &'static str, object: String, consequence: impl Into<String>) -> Self {
        Self { verb, object, consequence: consequence.into(), is_destructive: false }
    }

    pub fn destructive(self) -> Self {
        Self { is_destructive: true, ..self }
    }

    /// For the events that a dry run has just counted. The form then stands for those alone.
    pub fn of_counted(mut self, Count { upto, warnings, .. }: Count, form: &mut Form) -> Self {
        upto.iter().for_each(|upto| form.add("upto", upto));
        self.consequence +=
            &format!(" They were counted at {}, and any that come later are left alone.", WallTime::now());
        warnings
            .iter()
            .for_each(|warning| self.consequence += &format!(" Note that {}.", warning.replace('`', "")));
        self
    }

    pub fn ask(self, visit: &Visit, form: &Form, back: &str) -> Response {
        let Self { verb, object, consequence, is_destructive } = self;
        let title = format!("{verb} {object}?");
        visit.ask(&Question { title, consequence: &consequence, button: verb, is_destructive, back }, form)
    }
}

pub fn upto(form: &Form) -> Result<Option<Upto>, Refusal> {
    form.get("upto").map(str::parse).transpose().map_err(|why: &str| Code::InvalidField.because(why))
}

pub fn dropped(purged: &Count) -> Markup {
    note(Severity::Good, &format!("Dropped {}.", count(purged.count, "event")))
}

pub fn queued(Count { count: events, warnings, .. }: &Count) -> Markup {
    let severity = if warnings.is_empty() { Severity::Good } else { Severity::Held };
    html! {
        (note(severity, &format!("Queued {} again.", count(*events, "event"))))
        @for warning in warnings { (note(Severity::Held, &format!("{warning}."))) }
    }
}
