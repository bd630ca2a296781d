//! When an endpoint's requests leave, and when they are tried again.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::StatusCode;

use super::{Checked, Table, Value, keys};
use crate::basics::units::parse_duration;
use crate::format::Conventions;

const USUAL_WAITS: [u64; 17] =
    [5, 5, 30, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14_400, 14_400, 14_400, 14_400, 14_400];

/// One copy for thousands of endpoints.
static USUAL_SCHEDULE: LazyLock<Arc<[Duration]>> =
    LazyLock::new(|| USUAL_WAITS.map(Duration::from_secs).into());

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub concurrency: usize,
    /// One request at a time, in order. Order by key needs nothing here: the store sees to it.
    pub ordered: bool,
    pub rate_limit: Option<RateLimit>,
    pub verify: bool,
    pub paused: bool,
    /// Nothing may be sent, whatever commands say, because the config has made the endpoint's keys invalid.
    pub is_held: bool,
    /// 0 means never.
    pub disable_after: u32,
    pub batch: Option<Batch>,
    pub retry: Retry,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Batch {
    pub max_events: usize,
    pub timeout: Duration,
    pub max_size: usize,
    /// Whether a batch that keeps failing is halved until its bad members stand alone.
    pub split: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Retry {
    pub schedule: Arc<[Duration]>,
    /// Each wait is lengthened at random by up to this share of it.
    pub jitter: f64,
    /// Statuses that count as delivered, besides 2xx.
    pub success_on: Vec<u16>,
    pub never_on: Vec<u16>,
    pub disable_on: Vec<u16>,
}

impl Retry {
    pub fn is_success(&self, status: StatusCode) -> bool {
        status.is_success() || self.success_on.contains(&status.as_u16())
    }

    pub fn span(&self) -> Duration {
        self.schedule.iter().sum()
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            concurrency: 32,
            ordered: false,
            rate_limit: None,
            verify: false,
            paused: false,
            is_held: false,
            disable_after: 0,
            batch: None,
            retry: Retry {
                schedule: USUAL_SCHEDULE.clone(),
                jitter: 0.0,
                success_on: Vec::new(),
                never_on: vec![400],
                disable_on: vec![410],
            },
        }
    }
}

impl Default for Batch {
    fn default() -> Self {
        Self { max_events: 50, timeout: Duration::from_secs(30), max_size: 1 << 20, split: true }
    }
}

impl Policy {
    pub(super) fn read(keys: &Table, format: &Conventions) -> Checked<Self> {
        let usual = Self::default();
        Ok(Self {
            concurrency: keys.integer(keys::CONCURRENCY)?.map_or(usual.concurrency, |most| most as usize),
            ordered: Order::read(keys)? == Order::Total,
            rate_limit: keys.read(keys::RATE_LIMIT, |value| unless_off(value, Value::parsed))?.flatten(),
            verify: keys.read(keys::VERIFY, Value::boolean)?.unwrap_or(format.verify),
            paused: keys.read(keys::PAUSED, Value::boolean)?.unwrap_or(usual.paused),
            is_held: false,
            disable_after: keys.integer(keys::DISABLE_AFTER)?.unwrap_or(format.disable_after),
            batch: keys.read(keys::BATCH, |value| batch(keys, value, format))?.flatten(),
            retry: retry(
                &keys.table_of(keys::RETRY)?,
                Retry {
                    never_on: format.never_on.into(),
                    disable_on: format.disable_on.into(),
                    ..usual.retry
                },
            )?,
        })
    }
}

/// The values of `ordered`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    None,
    Total,
    ByKey,
}

impl Order {
    pub fn read(keys: &Table) -> Checked<Self> {
        let order = |value: &Value| match value.boolean() {
            Ok(true) => Ok(Self::Total),
            Ok(false) => Ok(Self::None),
            Err(_) if value.string().is_ok_and(|word| word.eq_ignore_ascii_case("key")) => Ok(Self::ByKey),
            Err(_) => Err(value.error(r#"it must be true, false or "key""#)),
        };
        Ok(keys.read(keys::ORDERED, order)?.unwrap_or(Self::None))
    }
}

/// `false` lets one endpoint opt out of a default.
pub(super) fn unless_off<'a, T>(
    value: &Value<'a>,
    read: impl FnOnce(&Value<'a>) -> Checked<T>,
) -> Checked<Option<T>> {
    if value.scalar().is_ok_and(|text| text == "false") { Ok(None) } else { read(value).map(Some) }
}

fn batch(endpoint: &Table, value: &Value, format: &Conventions) -> Checked<Option<Batch>> {
    let usual = Batch { split: format.split_batches, ..Batch::default() };
    if unless_off(value, |_| Ok(()))?.is_none() {
        return Ok(None);
    }
    if !value.is_table() && value.boolean().is_ok() {
        return Ok(Some(usual));
    }
    let keys = endpoint.table_of(keys::BATCH)?;
    let timeout = |value: &Value| {
        let allowed = Duration::from_secs(1)..=Duration::from_secs(60);
        value.check(
            Some(value.duration()?)
                .filter(|timeout| allowed.contains(timeout))
                .ok_or("it must be 1 to 60 seconds"),
        )
    };
    let batch = Batch {
        max_events: keys.integer(keys::BATCH_MAX_EVENTS)?.map_or(usual.max_events, |most| most as usize),
        timeout: keys.read(keys::BATCH_TIMEOUT, timeout)?.unwrap_or(usual.timeout),
        max_size: keys
            .read(keys::BATCH_MAX_SIZE, |value| Ok(value.size(1..=1 << 30)? as usize))?
            .unwrap_or(usual.max_size),
        split: keys.read(keys::BATCH_SPLIT, Value::boolean)?.unwrap_or(usual.split),
    };
    // Only the topmost table counts, so that `batch = {}` turns batches on whatever the defaults say.
    Ok(value.table()?.read(keys::BATCH_ENABLED, Value::boolean)?.unwrap_or(true).then_some(batch))
}

fn retry(keys: &Table, usual: Retry) -> Checked<Retry> {
    let success_on = Statuses::read(keys, keys::RETRY_SUCCESS_ON, usual.success_on)?;
    let never_on = Statuses::read(keys, keys::RETRY_NEVER_ON, usual.never_on)?;
    let disable_on = Statuses::read(keys, keys::RETRY_DISABLE_ON, usual.disable_on)?;
    for (name, other) in [(keys::RETRY_NEVER_ON.name, &never_on), (keys::RETRY_DISABLE_ON.name, &disable_on)]
    {
        let shared = success_on.list.iter().find(|status| other.list.contains(status));
        if let Some(status) = shared.filter(|_| other.layer == success_on.layer) {
            let why = format!("{status} is in `retry.{name}` too; keep it in one of them");
            return Err(keys.require(keys::RETRY_SUCCESS_ON)?.error(why));
        }
    }
    let all = [&success_on, &never_on, &disable_on];
    Ok(Retry {
        schedule: keys
            .read(keys::RETRY_SCHEDULE, |list| list.list()?.iter().map(Value::duration).collect())?
            .unwrap_or(usual.schedule),
        jitter: keys.read(keys::RETRY_JITTER, |value| value.number(0.0..=1.0))?.unwrap_or(usual.jitter),
        success_on: success_on.not_overridden_by(all),
        never_on: never_on.not_overridden_by(all),
        disable_on: disable_on.not_overridden_by(all),
    })
}

/// One of the lists in `retry`.
struct Statuses {
    list: BTreeSet<u16>,
    /// Where it is set: the endpoint's own keys come first, then `[defaults]`, then the format's conventions.
    layer: usize,
}

impl Statuses {
    fn read(keys: &Table, key: &keys::Key, usual: Vec<u16>) -> Checked<Self> {
        let Some((layer, value)) =
            keys.layers().enumerate().find_map(|(at, keys)| Some((at, keys.get(key)?)))
        else {
            return Ok(Self { list: usual.into_iter().collect(), layer: usize::MAX });
        };
        // Naming a 2xx as a success changes nothing, but it is a natural thing to write.
        let lowest = if key == keys::RETRY_SUCCESS_ON { 200 } else { 300 };
        let list =
            value.one_or_list().iter().map(|status| status.number(lowest..=599)).collect::<Checked<_>>()?;
        Ok(Self { list, layer })
    }

    /// A status means what the nearest layer says, so `disable_on = [400]` needs no `never_on = []` beside it.
    fn not_overridden_by(&self, all: [&Self; 3]) -> Vec<u16> {
        let is_overridden =
            |status: &u16| all.iter().any(|other| other.layer < self.layer && other.list.contains(status));
        self.list.iter().copied().filter(|status| !is_overridden(status)).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateLimit {
    requests: u32,
    per: Duration,
}

impl RateLimit {
    pub fn interval(self) -> Duration {
        self.per / self.requests
    }
}

impl FromStr for RateLimit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let (requests, per) = text.split_once('/')?;
            let per = parse_duration(&format!("1{}", per.trim()))
                .ok()
                .filter(|_| per.trim().starts_with(char::is_alphabetic));
            Some(Self { requests: requests.trim().parse().ok().filter(|requests| *requests > 0)?, per: per? })
        };
        read().ok_or(r#"write a number of requests like "50/s", "600/m" or "1000/h""#)
    }
}

impl fmt::Display for RateLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let length = |unit: &str| parse_duration(&format!("1{unit}")).unwrap_or_default();
        let units = ["year", "month", "week", "d", "h", "m", "s", "ms", "us"];
        let unit = units.into_iter().find(|unit| length(unit) <= self.per).unwrap_or("ns");
        write!(f, "{}/{unit}", self.requests)?;
        match self.per.saturating_sub(length(unit)) {
            Duration::ZERO => Ok(()),
            rest => write!(f, " {}", humantime::format_duration(rest)),
        }
    }
}
