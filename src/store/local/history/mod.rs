//! The record of attempts. It is written without syncing, since no promise rests on it.
//!
//! Successes and failures go to separate files, so that a flood of successes evicts no failure.

mod log;
mod tenants;

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::path::Path;

use parking_lot::Mutex;
use rangemap::RangeSet;

pub use log::Entry;
use log::{Log, Page};

use crate::basics::files;
use crate::basics::name::{QueueId, Tenant};
use crate::event::Seq;
use crate::store::runs::overlap;
use crate::store::{Attempt, Found, LastAttempts, Search, Verdict};

const MOST_BUFFERED: usize = 64 << 10;

pub struct History {
    logs: Mutex<Logs>,
}

struct Logs {
    successes: Log,
    failures: Log,
    next_serial: u64,
    page_size: u64,
}

impl History {
    pub fn open(dir: &Path, budget: u64) -> io::Result<Self> {
        let (successes, failures) = (Log::open(dir, "ok")?, Log::open(dir, "failed")?);
        let next_serial = successes.unused_serial()?.max(failures.unused_serial()?);
        Ok(Self { logs: Mutex::new(Logs { successes, failures, next_serial, page_size: page_size(budget) }) })
    }

    pub fn record<'a>(&self, queue: &QueueId, attempts: impl IntoIterator<Item = &'a Attempt>) {
        let logs = &mut *self.logs.lock();
        for attempt in attempts {
            let log =
                if attempt.verdict == Verdict::Delivered { &mut logs.successes } else { &mut logs.failures };
            if log.push(logs.next_serial, queue, attempt) >= MOST_BUFFERED.min(logs.page_size as usize) {
                logs.flush();
            }
            logs.next_serial += 1;
        }
    }

    pub fn flush(&self) {
        self.logs.lock().flush();
    }

    pub fn bytes(&self) -> u64 {
        self.logs.lock().bytes()
    }

    /// Deletes the oldest files until the rest fit. Successes go first, down to a quarter of the budget.
    pub fn trim(&self, budget: u64) -> io::Result<()> {
        let mut logs = self.logs.lock();
        logs.page_size = page_size(budget);
        let mut evicted = Vec::new();
        while logs.bytes() > budget {
            let oldest = |log: &Log| log.pages.front().map_or(u64::MAX, |page| page.first_serial);
            let success_first =
                logs.successes.bytes() > budget / 4 || oldest(&logs.successes) < oldest(&logs.failures);
            evicted.extend(if success_first { logs.successes.evict() } else { logs.failures.evict() });
        }
        drop(logs);
        evicted.iter().try_for_each(|path| files::remove(path))
    }

    /// The newest matches, newest first.
    pub fn search(&self, search: &Search, is_visible: &dyn Fn(&Entry) -> bool) -> io::Result<Vec<Found>> {
        let (successes, failures) = self.pages(search.tenant.as_deref());
        let mut found = Vec::new();
        if search.verdicts.contains(&Verdict::Delivered) {
            found.extend(search.newest_in(&successes, is_visible)?);
        }
        if search.verdicts.iter().any(|verdict| *verdict != Verdict::Delivered) {
            found.extend(search.newest_in(&failures, is_visible)?);
        }
        found.sort_by_key(|found| std::cmp::Reverse(found.serial));
        found.truncate(search.limit);
        Ok(found)
    }

    /// Reads each log backwards, and only those files that may have a queue that is still sought.
    pub fn last_attempts(&self, queues: &[QueueId]) -> io::Result<Vec<LastAttempts>> {
        let mut last = vec![LastAttempts::default(); queues.len()];
        let (successes, failures) = self.pages(None);
        for (pages, are_successes) in [(successes, true), (failures, false)] {
            let is_found = |last: &LastAttempts| {
                if are_successes { last.success.is_some() } else { last.failure.is_some() }
            };
            let mut sought: HashMap<&str, usize> =
                queues.iter().enumerate().map(|(at, queue)| (&**queue.endpoint(), at)).collect();
            for page in pages.iter().rev() {
                if !sought
                    .keys()
                    .any(|name| page.summary.get().is_none_or(|summary| summary.may_mention(name)))
                {
                    continue;
                }
                page.read(|entry| {
                    if let Some(&at) = sought.get(entry.endpoint) {
                        last[at].include(&queues[at], entry.tenant.as_ref(), entry.attempt);
                    }
                })?;
                sought.retain(|_, at| !is_found(&last[*at]));
            }
        }
        Ok(last)
    }

    /// Up to a page from each log, oldest first, and the serial to go on from if there are more pages.
    pub fn oldest_from(&self, from: u64) -> io::Result<(Vec<Found>, Option<u64>)> {
        let (successes, failures) = self.pages(None);
        let logs = [successes, failures];
        let end = logs.iter().flatten().map(|page| page.first_serial).filter(|first| *first > from).min();
        let mut found = Vec::new();
        for page in logs.iter().filter_map(|pages| pages.iter().rfind(|page| page.first_serial <= from)) {
            page.read(|entry| {
                if (from..end.unwrap_or(u64::MAX)).contains(&entry.serial) {
                    found.push(entry.into());
                }
            })?;
        }
        found.sort_by_key(|found: &Found| found.serial);
        Ok((found, end))
    }

    /// The events in `within` that each endpoint is known to be done with.
    pub fn settled(&self, within: &Range<Seq>) -> io::Result<HashMap<String, RangeSet<Seq>>> {
        let mut settled = HashMap::<String, RangeSet<Seq>>::new();
        self.read_settlements(within, |Entry { endpoint, attempt, .. }| {
            let mut runs = attempt.events.within(within).peekable();
            if runs.peek().is_some() {
                settled.entry(endpoint.to_owned()).or_default().extend(runs);
            }
        })?;
        Ok(settled)
    }

    /// One past the last event that is known to have been settled.
    pub fn settled_end(&self) -> io::Result<Seq> {
        let mut end = 0;
        self.read_settlements(&(0..Seq::MAX), |entry| end = end.max(entry.attempt.events.span().end))?;
        Ok(end)
    }

    fn read_settlements(&self, within: &Range<Seq>, mut visit: impl FnMut(Entry)) -> io::Result<()> {
        let (successes, failures) = self.pages(None);
        for page in successes.iter().chain(&failures) {
            if page.summary.get().is_none_or(|summary| !overlap(&summary.events, within).is_empty()) {
                page.read(|entry| {
                    if entry.attempt.verdict != Verdict::Failed {
                        visit(entry);
                    }
                })?;
            }
        }
        Ok(())
    }

    fn pages(&self, of_tenant: Option<&str>) -> (Vec<Page>, Vec<Page>) {
        let mut logs = self.logs.lock();
        logs.flush();
        let pages =
            |log: &Log| of_tenant.map_or_else(|| log.pages.clone().into(), |tenant| log.pages_of(tenant));
        (pages(&logs.successes), pages(&logs.failures))
    }
}

fn page_size(budget: u64) -> u64 {
    (budget / 32).clamp(4 << 10, 1 << 20)
}

impl Logs {
    fn bytes(&self) -> u64 {
        self.successes.bytes() + self.failures.bytes()
    }

    fn flush(&mut self) {
        if let Err(error) = self.successes.flush(self.page_size).and(self.failures.flush(self.page_size)) {
            tracing::debug!(%error, "some attempts were left out of the history");
        }
    }
}

impl From<Entry<'_>> for Found {
    fn from(Entry { serial, endpoint, attempt, tenant }: Entry) -> Self {
        Self { serial, endpoint: endpoint.to_owned(), tenant, attempt }
    }
}

impl Search {
    fn newest_in(&self, pages: &[Page], is_visible: &dyn Fn(&Entry) -> bool) -> io::Result<Vec<Found>> {
        let mut found = Vec::new();
        for page in pages.iter().rev().filter(|page| self.may_match_in(page)) {
            page.read(|entry| {
                if self.matches(&entry) && is_visible(&entry) {
                    found.push(entry.into());
                }
            })?;
            if found.len() >= self.limit || self.after_serial.is_some_and(|after| page.first_serial <= after)
            {
                break;
            }
        }
        Ok(found)
    }

    fn may_match_in(&self, page: &Page) -> bool {
        self.before_serial.is_none_or(|before| page.first_serial < before)
            && page.summary.get().is_none_or(|summary| {
                self.since.is_none_or(|since| summary.latest >= since)
                    && self.endpoint.as_ref().is_none_or(|endpoint| summary.may_mention(endpoint))
                    && self
                        .events
                        .as_ref()
                        .is_none_or(|events| events.within(&summary.events).next().is_some())
            })
    }

    fn matches(&self, &Entry { serial, endpoint, ref attempt, ref tenant }: &Entry) -> bool {
        let is_of = |wanted: &String| matches!(tenant, Some(Tenant::One(own)) if own == wanted);
        self.before_serial.is_none_or(|before| serial < before)
            && self.after_serial.is_none_or(|after| serial > after)
            && self.endpoint.as_ref().is_none_or(|wanted| wanted == endpoint)
            && self.tenant.as_ref().is_none_or(is_of)
            && self.events.as_ref().is_none_or(|events| {
                attempt.events.runs().iter().any(|run| events.within(run).next().is_some())
            })
            && self.delivery_id.as_ref().is_none_or(|id| *id == attempt.delivery_id)
            && self.verdicts.contains(&attempt.verdict)
            && self.since.is_none_or(|since| attempt.at >= since)
            && self.until.is_none_or(|until| attempt.at < until)
    }
}
