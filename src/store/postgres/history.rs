//! The table of attempts. Successes and failures are indexed apart, so that a flood of one hides no other.

use std::cmp::Reverse;
use std::io;

use bincode::{Decode, Encode};

use super::columns::{bigint, bounds, decode, tenant_text, unsigned};
use super::connection::{Connection, Durability, Lock, Statement, only_row, sql};
use super::reclaim::Released;
use crate::basics::name::{QueueId, Tenant};
use crate::store::{Attempt, Found, LastAttempts, Search, Verdict, codec};

/// A row's header and its entries in the indexes.
const ROW_OVERHEAD: usize = 200;

/// The body of a row.
#[derive(Encode, Decode)]
pub struct Record {
    pub endpoint: String,
    /// The endpoint's at the time, if that is known.
    pub tenant: Option<Tenant>,
    pub attempt: Attempt,
    response_headers: String,
}

impl Record {
    pub fn new(queue: &QueueId, attempt: &Attempt) -> Self {
        Self::of(queue.endpoint().to_string(), Some(queue.tenant().clone()), attempt.clone())
    }

    pub fn of(endpoint: String, tenant: Option<Tenant>, mut attempt: Attempt) -> Self {
        Self { endpoint, tenant, response_headers: std::mem::take(&mut attempt.response_headers), attempt }
    }

    fn only_tenant(&self) -> Option<String> {
        if let Some(Tenant::One(tenant)) = &self.tenant { Some(tenant_text(tenant)) } else { None }
    }
}

/// Their bytes are counted in `released`.
pub fn insert<'a>(records: impl IntoIterator<Item = Record>, released: &mut Released) -> Vec<Statement<'a>> {
    fn column<T>(records: &[Record], value: impl Fn(&Record) -> T) -> Vec<T> {
        records.iter().map(value).collect()
    }
    let records = Vec::from_iter(records);
    if records.is_empty() {
        return Vec::new();
    }
    let bodies = column(&records, codec::encode);
    let sizes = Vec::from_iter(bodies.iter().map(|body| (body.len() + ROW_OVERHEAD) as i32));
    for (record, size) in records.iter().zip(&sizes) {
        released.add_attempt(record.attempt.verdict == Verdict::Delivered, *size as u64);
    }
    let span = |record: &Record| Some(record.attempt.events.span()).filter(|span| !span.is_empty());
    let insert = sql!(
        "INSERT INTO attempts (at, first_seq, last_seq, size, verdict, endpoint, tenant, delivery_id, body, is_success)
         SELECT *, verdict = 0 FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int4[], $5::int2[], $6::text[],
                                           $7::text[], $8::bytea[], $9::bytea[]) new (at, first, last, size, verdict)",
        column(&records, |record| record.attempt.at.as_millis()),
        column(&records, |record| span(record).map(|span| bigint(span.start))),
        column(&records, |record| span(record).map(|span| bigint(span.end - 1))),
        sizes,
        column(&records, |record| record.attempt.verdict as i16),
        column(&records, |record| record.endpoint.clone()),
        column(&records, Record::only_tenant),
        column(&records, |record| record.attempt.delivery_id.clone().into_bytes()),
        bodies,
    );
    vec![Lock::AttemptSerials.shared(), insert]
}

/// Serials commit out of order, so somebody who follows the history would skip some. This waits for the
/// transactions that hold one, and gives the first serial that may still be uncommitted.
pub async fn first_unsettled_serial(connection: &Connection) -> io::Result<u64> {
    let next = sql!("SELECT last_value + is_called::int4 FROM attempts_serial_seq");
    let rows = connection.begin_with(Durability::Lazy, vec![Lock::AttemptSerials.exclusive(), next]).await?;
    connection.commit().await?;
    Ok(unsigned(&only_row(rows)?, 0))
}

/// The newest matches, newest first. With `events`, some may only lie among them.
pub async fn candidates(connection: &Connection, search: &Search) -> io::Result<Vec<Found>> {
    let is_wanted = |is_success: &bool| {
        search.verdicts.iter().any(|verdict| (*verdict == Verdict::Delivered) == *is_success)
    };
    let statements: Vec<_> =
        [true, false].into_iter().filter(is_wanted).map(|kind| select(search, kind)).collect();
    let mut rows = connection.run(&statements).await?.concat();
    rows.sort_by_key(|row| Reverse(unsigned(row, 0)));
    rows.truncate(search.limit);
    let found = |row: &tokio_postgres::Row| {
        let Record { endpoint, tenant, attempt, response_headers } = decode(row.get(1))?;
        Ok(Found {
            serial: unsigned(row, 0),
            endpoint,
            tenant,
            attempt: Attempt { response_headers, ..attempt },
        })
    };
    rows.iter().map(found).collect()
}

/// One for each queue, in order.
pub async fn last_attempts(connection: &Connection, queues: &[QueueId]) -> io::Result<Vec<LastAttempts>> {
    let select = "SELECT place - 1, body FROM unnest($1::text[]) WITH ORDINALITY wanted (name, place),
                      generate_series(0, 1) wanted_verdict, LATERAL (
                      SELECT body FROM attempts
                      WHERE endpoint = name AND is_success = (wanted_verdict = 0) AND verdict = wanted_verdict
                          AND first_seq IS NOT NULL
                      ORDER BY serial DESC LIMIT 1
                  ) found";
    let names = Vec::from_iter(queues.iter().map(|queue| &**queue.endpoint()));
    let mut last = vec![LastAttempts::default(); queues.len()];
    for row in connection.query(select, &[&names]).await? {
        let (at, Record { tenant, attempt, .. }) = (unsigned(&row, 0) as usize, decode(row.get(1))?);
        last[at].include(&queues[at], tenant.as_ref(), attempt);
    }
    Ok(last)
}

/// There is a statement for each index, since a plan is made before the parameters are known.
fn select(search: &Search, is_success: bool) -> Statement<'_> {
    macro_rules! from {
        ($source:literal) => {
            concat!(
                "SELECT serial, body FROM ",
                $source,
                " AND is_success = $1 AND serial < $2 AND serial > $3 AND verdict = ANY ($4) AND at >= $5 AND at < $10
                  AND ($6::text IS NULL OR endpoint = $6) AND ($7::text IS NULL OR tenant = $7)
                  AND ($8::bytea IS NULL OR delivery_id = $8) ORDER BY serial DESC LIMIT $9"
            )
        };
    }
    let text = match search {
        Search { events: Some(_), .. } => from!(
            "(SELECT DISTINCT ON (serial) found.* FROM unnest($11::int8[], $12::int8[]) run (start, stop), LATERAL (
                  SELECT * FROM attempts WHERE first_seq = last_seq AND first_seq >= start AND first_seq < stop
                  UNION ALL SELECT * FROM attempts
                  WHERE first_seq < last_seq AND int8range(first_seq, last_seq, '[]') && int8range(start, stop)
                  OFFSET 0
             ) found) attempts WHERE true"
        ),
        Search { endpoint: Some(_), .. } => from!("attempts WHERE endpoint = $6::text"),
        Search { tenant: Some(_), .. } => from!("attempts WHERE tenant = $7::text"),
        Search { .. } => from!("attempts WHERE true"),
    };
    let mut statement = sql!(
        text,
        is_success,
        search.before_serial.map_or(i64::MAX, bigint),
        search.after_serial.map_or(-1, bigint),
        Vec::from_iter(search.verdicts.iter().map(|verdict| *verdict as i16)),
        search.since.map_or(i64::MIN, |since| since.as_millis()),
        search.endpoint.as_deref(),
        search.tenant.as_deref().map(tenant_text),
        search.delivery_id.as_deref().map(str::as_bytes),
        bigint(search.limit as u64),
        search.until.map_or(i64::MAX, |until| until.as_millis()),
    );
    if let Some(events) = &search.events {
        let (starts, ends) = bounds(events.runs());
        statement.parameters.extend([Box::new(starts) as _, Box::new(ends) as _]);
    }
    statement
}
