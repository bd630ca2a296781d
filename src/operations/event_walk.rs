//! Steps through the stored events in either order, from a cursor or a time.

use std::io;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::basics::time::WallTime;
use crate::event::Seq;
use crate::store::{Among, Runs, Store};

/// Times of acceptance rise with the sequence only roughly, since clocks are adjusted and nodes differ.
const CLOCK_SKEW: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    #[default]
    Newest,
    Oldest,
}

impl Order {
    /// The cursor of a page that begins with this event.
    pub fn cursor_at(self, seq: Seq) -> Seq {
        match self {
            Self::Newest => seq + 1,
            Self::Oldest => seq,
        }
    }
}

/// Times of acceptance, from `since` to just before `until`.
#[derive(Clone, Copy)]
pub(super) struct Period {
    pub since: Option<WallTime>,
    pub until: Option<WallTime>,
}

impl Period {
    pub fn contains(&self, time: WallTime) -> bool {
        self.since.is_none_or(|since| time >= since) && self.until.is_none_or(|until| time < until)
    }

    fn starts_well_after(&self, time: WallTime) -> bool {
        self.since.is_some_and(|since| time < since - CLOCK_SKEW)
    }

    fn ends_well_before(&self, time: WallTime) -> bool {
        self.until.is_some_and(|until| time - CLOCK_SKEW > until)
    }
}

/// Oldest first, a cursor keeps its period. A time such as `2h` would move on between two polls, and past events.
pub(super) struct Cursor {
    pub seq: Seq,
    pub period: Option<Period>,
}

impl FromStr for Cursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let time = |text: &str| {
            (!text.is_empty()).then(|| text.parse().map(WallTime::from_millis)).transpose().map_err(drop)
        };
        let (seq, period) = match Vec::from_iter(text.split('_'))[..] {
            [seq] => (seq, None),
            [seq, since, until] => (seq, Some(Period { since: time(since)?, until: time(until)? })),
            _ => return Err(()),
        };
        Ok(Self { seq: seq.parse().map_err(drop)?, period })
    }
}

pub(super) struct Walk<'a> {
    pub store: &'a dyn Store,
    pub order: Order,
    pub period: Period,
    pub among: Among,
    /// Takes the place of `among`.
    pub with_id: Option<Runs>,
}

impl Walk<'_> {
    /// The cursor of the first page, which is past the events that are too old or too new.
    pub fn first_cursor(&self) -> io::Result<Seq> {
        let period = self.period;
        match self.order {
            Order::Newest if period.until.is_none() => Ok(Seq::MAX),
            Order::Newest => self.bisect(|time| time.is_some_and(|time| period.ends_well_before(time))),
            Order::Oldest if period.since.is_none() => Ok(0),
            Order::Oldest => self.bisect(|time| time.is_none_or(|time| !period.starts_well_after(time))),
        }
    }

    /// Where events begin to be late. `is_late` gets `None` for one that is no longer kept.
    fn bisect(&self, is_late: impl Fn(Option<WallTime>) -> bool) -> io::Result<Seq> {
        let (mut low, mut high) = (0, self.store.events_before(&Among::All, Seq::MAX, 1)?.span().end);
        while low < high {
            let (middle, mut time) = (low.midpoint(high), None);
            let probe = self.store.events_from(None, middle, 1)?;
            self.store.read_events(&probe, &mut |event| time = Some(event.accepted_at))?;
            if is_late(time) { high = middle } else { low = middle + 1 }
        }
        Ok(low)
    }

    /// Up to `most` of the events that come next, and none only if there are no more.
    pub fn step(&self, cursor: Seq, most: u64) -> io::Result<Runs> {
        match (self.order, &self.with_id, &self.among) {
            (Order::Newest, Some(events), _) => Ok(Runs::from_iter(events.within(&(0..cursor))).last(most)),
            (Order::Oldest, Some(events), _) => {
                Ok(Runs::from_iter(events.within(&(cursor..Seq::MAX))).first(most))
            }
            (Order::Newest, None, among) => self.store.events_before(among, cursor, most),
            (Order::Oldest, None, Among::OfTenant(tenant)) => {
                self.store.events_from(Some(tenant), cursor, most)
            }
            (Order::Oldest, None, _) => self.store.events_from(None, cursor, most),
        }
    }

    pub fn cursor_after(&self, step: &Runs) -> Seq {
        match self.order {
            Order::Newest => step.span().start,
            Order::Oldest => step.span().end,
        }
    }

    /// Whether no event that comes after one of this time can be in the period.
    pub fn ends_at(&self, time: WallTime) -> bool {
        match self.order {
            Order::Newest => self.period.starts_well_after(time),
            Order::Oldest => self.period.ends_well_before(time),
        }
    }

    /// As [`Cursor`] reads it.
    pub fn cursor_text(&self, seq: Seq) -> String {
        let Period { since, until } = self.period;
        if self.order == Order::Newest || since.or(until).is_none() {
            return seq.to_string();
        }
        let [since, until] =
            [since, until].map(|time| time.map(|time| time.as_millis().to_string()).unwrap_or_default());
        format!("{seq}_{since}_{until}")
    }
}
