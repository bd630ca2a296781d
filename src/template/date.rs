//! The `date` filter.

use std::sync::LazyLock;

use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::{TimeZone, TimeZoneDatabase};
use jiff::{Timestamp, ZonedDateTime, civil};
use minijinja::State;
use minijinja::value::Kwargs;

use super::meter::check_room;
use super::{Outcome, invalid};
use crate::basics::text::quoted;
use crate::basics::time::WallTime;

const USUAL_FORMAT: &str = "%Y-%m-%d %H:%M %Z";
const FUEL_FOR_A_DATE: u64 = 16;

/// A directive such as `%255Y` makes at most this much from each of its bytes.
const MOST_GROWTH: usize = 64;

/// The system's would mean reading files in the midst of a template, and nodes that disagree.
static ZONES: LazyLock<TimeZoneDatabase> = LazyLock::new(TimeZoneDatabase::bundled);

pub fn date(
    state: &State,
    time: &str,
    format: Option<&str>,
    zone: Option<&str>,
    options: Kwargs,
) -> Outcome<String> {
    let format = format.or(options.get("format")?).unwrap_or(USUAL_FORMAT);
    let zone = zone_named(zone.or(options.get("tz")?).unwrap_or_default()).map_err(invalid)?;
    options.assert_all_used()?;
    state.consume_fuel(FUEL_FOR_A_DATE + format.len() as u64)?;
    check_room(state, MOST_GROWTH * format.len())?;
    if time.is_empty() {
        return Ok(String::new());
    }
    let not_a_time = || {
        invalid(format!(
            "{} is not a time like 2026-01-31T09:30:00Z, or Unix seconds or milliseconds",
            quoted(time)
        ))
    };
    let time = time_in(time.trim(), zone).ok_or_else(not_a_time)?;
    jiff::fmt::strtime::format(format, &time)
        .map_err(|why| invalid(format!("the date's format is wrong: {why}")))
}

/// An empty name means UTC.
pub fn zone_named(name: &str) -> Result<TimeZone, String> {
    let zone = match name.as_bytes().first() {
        None => Ok(TimeZone::UTC),
        Some(b'+' | b'-') => DateTimeParser::new().parse_time_zone_with(&ZONES, name),
        Some(_) => ZONES.get(name),
    };
    zone.map_err(|_| format!("unknown time zone {}; write it like Europe/Berlin or +02:00", quoted(name)))
}

/// A date or a time with no offset is in `zone` already, so that a due date does not become the day before.
fn time_in(text: &str, zone: TimeZone) -> Option<ZonedDateTime> {
    if let Ok(instant) = text.parse::<Timestamp>() {
        return Some(instant.to_zoned_datetime(zone));
    }
    if let Ok(local) = text.parse::<civil::DateTime>() {
        return local.to_zoned_datetime(zone).ok();
    }
    Some(
        Timestamp::from_millisecond(text.parse::<WallTime>().ok()?.as_millis()).ok()?.to_zoned_datetime(zone),
    )
}
