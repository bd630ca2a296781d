//! Questions about what the store holds.

use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering;

use foldhash::HashMap;
use rangemap::RangeMap;

use super::columns::{bigint, tenant_text, unsigned};
use super::connection::Connection;
use super::entries::{self, DEAD, Entry, PENDING};
use super::ids::{self, Origin};
use super::operate::{is_chosen, next_seq};
use super::{PostgresStore, events, history, reports};
use crate::basics::name::{QueueId, Tenant};
use crate::event::{Event, Seq};
use crate::store::record::StoredEvent;
use crate::store::runs::overlap;
use crate::store::visibility::{Namesakes, Routed, former_queue, may_see_attempt};
use crate::store::{
    Among, DeadChoice, Death, Delivery, Found, Inspect, LastAttempts, Place, QueueReport, Runs, Search,
    StorageReport,
};

impl Inspect for PostgresStore {
    fn queue_names(&self) -> io::Result<Vec<String>> {
        Ok(self.queue_reports()?.into_iter().map(|report| report.name).collect())
    }

    fn queue_report(&self, name: &str) -> io::Result<Option<QueueReport>> {
        self.block_on(async |connection| reports::find(connection, name).await)
    }

    fn queue_reports(&self) -> io::Result<Vec<QueueReport>> {
        self.block_on(reports::all)
    }

    fn pending_and_dead(&self) -> io::Result<(u64, u64)> {
        self.block_on(reports::pending_and_dead)
    }

    fn storage_report(&self) -> io::Result<StorageReport> {
        self.block_on(async |connection| {
            reports::storage(connection, self.lost_events.load(Ordering::Relaxed)).await
        })
    }

    fn read_events(&self, events: &Runs, visit: &mut dyn FnMut(&Event)) -> io::Result<()> {
        self.block_on(async |connection| {
            events::visit_all(connection, events, |stored, _| visit(&stored.event)).await
        })
    }

    fn events_with_id(&self, id: &str) -> io::Result<Runs> {
        self.block_on(async |connection| {
            ids::events_with_id(connection, Origin::group(self.salt, next_seq(connection).await?), id).await
        })
    }

    fn events_before(&self, among: &Among, before: Seq, most: u64) -> io::Result<Runs> {
        let (before, most) = (bigint(before), bigint(most));
        let rows = self.block_on(async |connection| {
            let held = "SELECT DISTINCT seq FROM unnest($3::int8[]) wanted_queue, unnest($4::int2[]) wanted_state, LATERAL (
                            SELECT first_seq, last_seq FROM entries
                            WHERE queue = wanted_queue AND state = wanted_state AND first_seq < $1
                                AND last_seq < least($1, 1::int8 << 62) + 128 ORDER BY last_seq DESC LIMIT $2
                        ) run, generate_series(first_seq, least(last_seq, $1 - 1)) seq ORDER BY seq DESC LIMIT $2";
            match among {
                Among::All => {
                    connection.query("SELECT seq FROM events WHERE seq < $1 ORDER BY seq DESC LIMIT $2", &[&before, &most]).await
                }
                Among::OfTenant(tenant) => {
                    let select = "SELECT seq FROM events WHERE tenant = $3 AND seq < $1 ORDER BY seq DESC LIMIT $2";
                    connection.query(select, &[&before, &most, &tenant_text(tenant)]).await
                }
                Among::PendingIn(queues) => connection.query(held, &[&before, &most, &self.queue_numbers(queues), &PENDING]).await,
                Among::DeadIn(queues) => connection.query(held, &[&before, &most, &self.queue_numbers(queues), &&[DEAD][..]]).await,
            }
        })?;
        Ok(rows.iter().rev().map(|row| unsigned(row, 0)).collect())
    }

    fn events_from(&self, tenant: Option<&str>, from: Seq, most: u64) -> io::Result<Runs> {
        let (from, most) = (bigint(from), bigint(most));
        let rows = self.block_on(async |connection| match tenant {
            None => {
                let select = "SELECT seq FROM events WHERE seq >= $1 ORDER BY seq LIMIT $2";
                connection.query(select, &[&from, &most]).await
            }
            Some(tenant) => {
                let select = "SELECT seq FROM events WHERE tenant = $3 AND seq >= $1 ORDER BY seq LIMIT $2";
                connection.query(select, &[&from, &most, &tenant_text(tenant)]).await
            }
        })?;
        Ok(rows.iter().map(|row| unsigned(row, 0)).collect())
    }

    fn routed_to(&self, name: &str, events: &Runs) -> io::Result<Runs> {
        self.block_on(async |connection| {
            let (queue, mut routed) = (queue_called(connection, name).await?, Vec::new());
            let (endpoint, tenant) =
                queue.as_ref().map_or((name, &Tenant::Any), |queue| (queue.endpoint(), queue.tenant()));
            events::visit_all(connection, events, |StoredEvent { event, listed, .. }, _| {
                routed
                    .extend((tenant.admits(event.tenant) && listed.includes(endpoint)).then_some(event.seq));
            })
            .await?;
            Ok(routed.into_iter().collect())
        })
    }

    fn all_deliveries(&self, events: &Runs) -> io::Result<Vec<(Seq, Vec<Delivery>)>> {
        self.block_on(async |connection| {
            let mut routed = Routed::default();
            events::visit_all(connection, events, |StoredEvent { event, listed, .. }, _| {
                routed.push(event, listed.queues(event.tenant));
            })
            .await?;
            let names = Vec::from_iter(routed.by_endpoint().keys().map(|name| &**name));
            let queues = reports::of_endpoints(connection, &names).await?;
            let places = self.places_in(connection, &queues, &routed).await?;
            let mut namesakes = HashMap::<_, Namesakes>::default();
            for (queue, places) in queues.into_iter().zip(places) {
                // The queue that the plain name stands for comes first.
                let Namesakes { current, held } = namesakes.entry(queue.id.endpoint().clone()).or_default();
                current.get_or_insert_with(|| queue.id.tenant().clone());
                held.push((queue.name, places));
            }
            Ok(routed.deliveries(&namesakes))
        })
    }

    fn pending_events(
        &self,
        queue: &QueueId,
        from: Seq,
        visit: &mut dyn FnMut(&Event) -> ControlFlow<()>,
    ) -> io::Result<Option<Seq>> {
        self.visit_queue(queue, PENDING, from..Seq::MAX, |_| true, |event, _| visit(event))
    }

    fn dead_events(
        &self,
        queue: &QueueId,
        choice: &DeadChoice,
        from: Seq,
        visit: &mut dyn FnMut(&Event, &Death) -> ControlFlow<()>,
    ) -> io::Result<Option<Seq>> {
        let mut visit = |event: &Event, entry: &Entry| {
            entry.state.death().map_or(ControlFlow::Continue(()), |death| visit(event, death))
        };
        for within in choice.runs().iter().map(|run| overlap(run, &(from..Seq::MAX))) {
            let stopped_at = self.visit_queue(
                queue,
                &[DEAD],
                within,
                |entry| is_chosen(choice, &entry.state),
                &mut visit,
            )?;
            if stopped_at.is_some() {
                return Ok(stopped_at);
            }
        }
        Ok(None)
    }

    fn attempts(&self, search: &Search) -> io::Result<Vec<Found>> {
        if search.endpoint.as_ref().is_some_and(|name| name.contains('\0')) {
            return Ok(Vec::new());
        }
        let queue = match &search.endpoint {
            Some(name) => self.block_on(async |connection| queue_called(connection, name).await)?,
            None => None,
        };
        let mut page = Search { limit: search.limit.clamp(16, 1024), ..search.clone() };
        if let Some(queue) = &queue {
            page.endpoint = Some(queue.endpoint().to_string());
        }
        if search.after_serial.is_some() {
            let unsettled = self.block_on(history::first_unsettled_serial)?;
            page.before_serial = Some(unsettled.min(search.before_serial.unwrap_or(u64::MAX)));
        }
        let is_match = |Found { attempt, tenant, .. }: &Found| {
            let has_event =
                |events: &Runs| attempt.events.runs().iter().any(|run| events.within(run).next().is_some());
            search.events.as_ref().is_none_or(has_event)
                && queue
                    .as_ref()
                    .is_none_or(|queue| may_see_attempt(self, queue.tenant(), tenant.as_ref(), attempt))
        };
        let mut found = Vec::new();
        while found.len() < search.limit {
            let candidates =
                self.block_on(async |connection| history::candidates(connection, &page).await)?;
            let last_of_full_page = candidates.get(page.limit - 1).map(|last| last.serial);
            found.extend(candidates.into_iter().filter(is_match).take(search.limit - found.len()));
            let Some(last) = last_of_full_page else { break };
            page.before_serial = Some(last);
        }
        Ok(found)
    }

    fn last_attempts(&self, queues: &[QueueId]) -> io::Result<Vec<LastAttempts>> {
        self.block_on(async |connection| history::last_attempts(connection, queues).await)
    }
}

async fn queue_called(connection: &Connection, name: &str) -> io::Result<Option<QueueId>> {
    Ok(reports::find(connection, name).await?.map(|report| report.id).or_else(|| former_queue(name)))
}

impl PostgresStore {
    /// Takes a page from the front of `within`, without a lock.
    pub(super) async fn read_page(
        &self,
        connection: &Connection,
        queue: &QueueId,
        states: &'static [i16],
        within: &mut Range<Seq>,
    ) -> io::Result<Vec<Entry>> {
        let rows =
            connection.run(&[entries::select_page(self.queue_number(queue), states, within)]).await?.concat();
        let (stretch, mut page) = (entries::advance(within, &rows), entries::in_rows(&rows)?);
        page.retain(|entry| stretch.contains(&entry.seq));
        Ok(page)
    }

    /// Gives the event at which `visit` broke.
    fn visit_queue(
        &self,
        queue: &QueueId,
        states: &'static [i16],
        mut within: Range<Seq>,
        is_wanted: impl Fn(&Entry) -> bool,
        mut visit: impl FnMut(&Event, &Entry) -> ControlFlow<()>,
    ) -> io::Result<Option<Seq>> {
        self.block_on(async |connection| {
            let mut stopped_at = None;
            while !within.is_empty() && stopped_at.is_none() {
                let page = self.read_page(connection, queue, states, &mut within).await?;
                let wanted = page.iter().filter(|entry| is_wanted(entry)).map(|entry| entry.seq).collect();
                stopped_at = events::visit(connection, &wanted, |StoredEvent { event, .. }, _| {
                    match page.binary_search_by_key(&event.seq, |entry| entry.seq) {
                        Ok(at) if queue.tenant().admits(event.tenant) => visit(event, &page[at]),
                        _ => ControlFlow::Continue(()),
                    }
                })
                .await?;
            }
            Ok(stopped_at)
        })
    }

    /// Where each of the queues has the events that were routed to its name.
    async fn places_in(
        &self,
        connection: &Connection,
        queues: &[QueueReport],
        routed: &Routed,
    ) -> io::Result<Vec<RangeMap<Seq, Place>>> {
        let select = "SELECT body, place FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int8[])
                          wanted (id, place, start, stop), generate_series(0, 3) wanted_state, LATERAL (
                          SELECT body, first_seq FROM entries
                          WHERE queue = id AND state = wanted_state::int2 AND last_seq >= start AND last_seq < stop + 128
                          ORDER BY last_seq LIMIT stop - start
                      ) found WHERE first_seq < stop";
        let [mut numbers, mut places, mut starts, mut stops]: [Vec<i64>; 4] = Default::default();
        for (place, queue) in (0..).zip(queues) {
            for stretch in routed.by_endpoint().get(queue.id.endpoint()).into_iter().flat_map(Runs::stretches)
            {
                numbers.push(self.queue_number(&queue.id));
                places.push(place);
                starts.push(bigint(stretch.start));
                stops.push(bigint(stretch.end));
            }
        }
        let mut held = vec![RangeMap::new(); queues.len()];
        for row in connection.query(select, &[&numbers, &places, &starts, &stops]).await? {
            let run = entries::Run::of(&row)?;
            let place =
                run.entries().next().map(|first| (first.seq..run.last_seq() + 1, first.state.place()));
            held[unsigned(&row, 1) as usize].extend(place);
        }
        Ok(held)
    }
}
