//! Deliveries and failures of the last day or hour, as stacked bars.

use maud::{Markup, html};

use crate::basics::text::grouped;
use crate::basics::units::show_duration;
use crate::delivery::{Span, Tally};

const HEIGHT: f64 = 100.0;
const STEP: usize = 10;

/// `link` gives this page with another span.
pub fn of(bars: &[Tally], span: Span, link: impl Fn(Span) -> String) -> Markup {
    let top = round_up(bars.iter().map(|tally| tally.delivered + tally.failed).max().unwrap_or(0));
    // One failure among a million must still show.
    let height = |events: u64| if events == 0 { 0.0 } else { (events as f64 * HEIGHT / top as f64).max(1.5) };
    let sum = |part: fn(&Tally) -> u64| grouped(bars.iter().map(part).sum());
    let width = bars.len() * STEP;
    let (title, start, middle) = match span {
        Span::Day => ("Events per half hour", "24 hours ago", "12 hours ago"),
        Span::Hour => ("Events per minute", "1 hour ago", "30 min ago"),
    };
    html! {
        figure.card.chart #chart data-live {
            figcaption {
                h2 { (title) }
                span.key.good { (sum(|tally| tally.delivered)) " delivered" }
                span.key.bad { (sum(|tally| tally.failed)) " failed" }
                span.switch { @for (other, name) in [(Span::Day, "Day"), (Span::Hour, "Hour")] {
                    a href=(link(other)) aria-current=[(other == span).then_some("true")] { (name) }
                } }
            }
            div.scale aria-hidden="true" { span { (grouped(top)) } span { (grouped(top / 2)) } span { "0" } }
            svg viewBox={ "0 0 " (width) " " (HEIGHT) } preserveAspectRatio="none" role="img"
                aria-label={ "Bar chart of delivered and failed events since " (start) } {
                path d={ "M0 0H" (width) "M0 50H" (width) "M0 100H" (width) } {}
                @for (at, tally) in bars.iter().enumerate().filter(|(_, tally)| **tally != Tally::default()) {
                    @let (good, bad) = (height(tally.delivered), height(tally.failed));
                    g {
                        title {
                            @match bars.len() - 1 - at {
                                0 => "now",
                                age => { (show_duration(span.step() * age as u32)) " ago" },
                            }
                            ": " (tally.delivered) " delivered, " (tally.failed) " failed"
                        }
                        rect.good x=(at * STEP + 1) width=(STEP - 2) y=(HEIGHT - good) height=(good) {}
                        rect.bad x=(at * STEP + 1) width=(STEP - 2) y=(HEIGHT - good - bad) height=(bad) {}
                    }
                }
            }
            div.axis aria-hidden="true" { span { (start) } span { (middle) } span { "now" } }
        }
    }
}

/// The next figure that looks round, and whose half does too.
fn round_up(most: u64) -> u64 {
    let steps = (0..18).flat_map(|power| [2, 4, 6, 10].map(|step| step * 10u64.pow(power)));
    steps.into_iter().find(|step| *step >= most).unwrap_or(most)
}
