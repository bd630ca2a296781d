//! Deliveries and failures of the last hour, as stacked bars.

use maud::{Markup, html};

use crate::daemon::Daemon;
use crate::delivery::{CHART_MINUTES, Tally};
use crate::text::grouped;

const HEIGHT: f64 = 100.0;
const STEP: usize = 10;
const WIDTH: usize = CHART_MINUTES * STEP;

pub fn of<'a>(daemon: &Daemon, endpoints: impl IntoIterator<Item = &'a str>) -> Markup {
    let mut minutes = [Tally::default(); CHART_MINUTES];
    for name in endpoints {
        daemon.drivers.stats(name).add_to(&mut minutes, daemon.store.clock.now());
    }
    let top = round_up(minutes.iter().map(|tally| tally.delivered + tally.failed).max().unwrap_or(0));
    // One failure among a million must still show.
    let height = |events: u64| if events == 0 { 0.0 } else { (events as f64 * HEIGHT / top as f64).max(1.5) };
    let sum = |part: fn(&Tally) -> u64| grouped(minutes.iter().map(part).sum());
    html! {
        figure.card.chart {
            figcaption {
                h2 { "Events per minute" }
                span.key.good { (sum(|tally| tally.delivered)) " delivered" }
                span.key.bad { (sum(|tally| tally.failed)) " failed" }
            }
            div.scale aria-hidden="true" { span { (grouped(top)) } span { (grouped(top / 2)) } span { "0" } }
            svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } preserveAspectRatio="none" role="img"
                aria-label="Bar chart of delivered and failed events in each of the last 60 minutes" {
                path d={ "M0 0H" (WIDTH) "M0 50H" (WIDTH) "M0 100H" (WIDTH) } {}
                @for (at, tally) in minutes.iter().enumerate().filter(|(_, tally)| **tally != Tally::default()) {
                    @let (good, bad) = (height(tally.delivered), height(tally.failed));
                    g {
                        title {
                            (CHART_MINUTES - 1 - at) " min ago: "
                            (tally.delivered) " delivered, " (tally.failed) " failed"
                        }
                        rect.good x=(at * STEP + 1) width=(STEP - 2) y=(HEIGHT - good) height=(good) {}
                        rect.bad x=(at * STEP + 1) width=(STEP - 2) y=(HEIGHT - good - bad) height=(bad) {}
                    }
                }
            }
            div.axis aria-hidden="true" { span { "1 hour ago" } span { "30 min ago" } span { "now" } }
        }
    }
}

/// The next figure that looks round, and whose half does too.
fn round_up(most: u64) -> u64 {
    let steps = (0..18).flat_map(|power| [2, 4, 6, 10].map(|step| step * 10u64.pow(power)));
    steps.into_iter().find(|step| *step >= most).unwrap_or(most)
}
