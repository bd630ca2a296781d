//! Two kinds of time: the wall clock, which is shown, and the daemon's clock, which decides.

use std::fmt;
use std::ops::{Add, Range, Sub};
use std::str::FromStr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use bincode::{Decode, Encode};
use compact_str::CompactString;
use jiff::tz::Offset;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::basics::units::{DAY, show_duration};

/// A point on the daemon's [`Clock`], in microseconds.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize, Deserialize,
)]
pub struct Moment(u64);

impl Moment {
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub const fn as_micros(self) -> u64 {
        self.0
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    pub fn round_up_to(self, step: Duration) -> Self {
        Self(self.0.next_multiple_of(micros(step)))
    }

    /// The earlier of two moments, where `None` means never.
    pub fn earliest(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        one.into_iter().chain(other).min()
    }
}

fn micros(duration: Duration) -> u64 {
    u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)
}

fn millis(duration: Duration) -> i64 {
    (micros(duration) / 1000) as i64
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for Moment {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

/// Both clocks, read together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Reading {
    pub moment: Moment,
    pub wall: WallTime,
}

/// A clock that never steps while the daemon runs, and never goes back across restarts.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: Instant,
    at_origin: Moment,
}

impl Clock {
    /// Continues from the last stored reading. Only the wall clock knows how long ago that was.
    pub fn resume(last: Option<Reading>) -> Self {
        let last = last.unwrap_or(Reading { moment: Moment(0), wall: WallTime(0) });
        Self { origin: Instant::now(), at_origin: last.moment + WallTime::now().since(last.wall) }
    }

    pub fn now(&self) -> Moment {
        self.at_origin + self.origin.elapsed()
    }

    pub fn read(&self) -> Reading {
        Reading { moment: self.now(), wall: WallTime::now() }
    }

    pub fn instant(&self, moment: Moment) -> Instant {
        self.origin + moment.since(self.at_origin)
    }

    /// What the wall clock, as it is set now, shows at `moment`.
    pub fn wall(&self, moment: Moment) -> WallTime {
        let now = self.read();
        WallTime(now.wall.0 + (moment.0 / 1000) as i64 - (now.moment.0 / 1000) as i64)
    }
}

/// Unix time in milliseconds, written as `2026-01-31T09:30:00.000Z`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, utoipa::ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct WallTime(i64);

impl WallTime {
    /// As seconds this is the year 5138, as milliseconds 1973: larger numbers are milliseconds.
    const LEAST_MILLIS: f64 = 1e11;
    const YEARS_0_TO_9999: Range<i64> = -62_167_219_200_000..253_402_207_200_000;

    pub fn now() -> Self {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_millis() as i64)
    }

    pub const fn from_millis(millis: i64) -> Self {
        Self(millis)
    }

    pub const fn as_millis(self) -> i64 {
        self.0
    }

    pub const fn as_seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }

    /// Written digit by digit, since nearly every envelope has one.
    pub fn text(self) -> CompactString {
        let millis = self.0.clamp(Self::YEARS_0_TO_9999.start, Self::YEARS_0_TO_9999.end - 1);
        let time = Offset::UTC.to_datetime(jiff::Timestamp::from_millisecond(millis).unwrap_or_default());
        let mut text = *b"0000-00-00T00:00:00.000Z";
        let mut put = |places: Range<usize>, mut number: i16| {
            for digit in text[places].iter_mut().rev() {
                (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
            }
        };
        put(0..4, time.year());
        put(5..7, time.month().into());
        put(8..10, time.day().into());
        put(11..13, time.hour().into());
        put(14..16, time.minute().into());
        put(17..19, time.second().into());
        put(20..23, time.millisecond());
        CompactString::from_utf8(text).unwrap_or_default()
    }

    /// As [`Self::relative`], for something that has yet to happen however late it is.
    pub fn awaited(self) -> String {
        if self.since(Self::now()).as_secs() > 0 { self.relative() } else { "now".into() }
    }

    /// `5m 3s ago`, `just now`, `in 2h`.
    pub fn relative(self) -> String {
        let now = Self::now();
        match [now.since(self), self.since(now)].map(|gap| gap.as_secs()) {
            [0, 0] => "just now".into(),
            [0, ahead] => format!("in {}", show_duration(Duration::from_secs(ahead))),
            [behind, _] => format!("{} ago", show_duration(Duration::from_secs(behind))),
        }
    }
}

impl Add<Duration> for WallTime {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

impl Sub<Duration> for WallTime {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

impl FromStr for WallTime {
    type Err = &'static str;

    /// Reads RFC 3339, Unix seconds or milliseconds, or a date, which starts at midnight in UTC.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let millis = match (calendar_millis(text), text.parse::<f64>()) {
            (Some(millis), _) => millis,
            (_, Ok(number)) if number.abs() >= Self::LEAST_MILLIS => number as i64,
            (_, Ok(seconds)) if seconds.is_finite() => (seconds * 1000.0).round() as i64,
            _ => match text.parse::<jiff::Timestamp>() {
                Ok(timestamp) => timestamp.as_millisecond(),
                Err(_) if text.parse::<jiff::civil::DateTime>().is_ok() => {
                    return Err("it lacks a time zone; write it like 2026-01-31T09:30:00Z");
                }
                Err(_) => {
                    return Err("write it like 2026-01-31T09:30:00Z, or as Unix seconds or milliseconds");
                }
            },
        };
        if !Self::YEARS_0_TO_9999.contains(&millis) {
            return Err("it is outside the years 0 to 9999; a number must be Unix seconds or milliseconds");
        }
        Ok(Self(millis))
    }
}

/// `2026-01-31`, `20260131` or `20260131093000`. As Unix time, nobody means those: 1970, or after 2500.
fn calendar_millis(text: &str) -> Option<i64> {
    let layout = match text.as_bytes() {
        [_, _, _, _, b'-', _, _, b'-', _, _] => "%Y-%m-%d",
        [b'1', b'9', ..] | [b'2', b'0', ..] if text.len() == 8 => "%Y%m%d",
        [b'1', b'9', ..] | [b'2', b'0', ..] if text.len() == 14 => "%Y%m%d%H%M%S",
        _ => return None,
    };
    let time = jiff::civil::DateTime::strptime(layout, text).ok()?;
    Some(Offset::UTC.to_timestamp(time).ok()?.as_millisecond())
}

/// Gives the reading of a time that has no zone, or is a number that is unlikely as Unix time.
pub fn doubt_about_time(text: &str) -> Option<String> {
    let (text, time) = (text.trim(), text.parse::<WallTime>().ok()?);
    let likely = WallTime(1_000_000_000_000)..WallTime::now() + 366 * DAY;
    if calendar_millis(text).is_some() {
        Some(format!("it has no time zone, and is read as {time}"))
    } else if text.parse::<f64>().is_ok_and(|number| number != 0.0) && !likely.contains(&time) {
        Some(format!("a bare number is Unix time, so this is {time}"))
    } else {
        None
    }
}

impl fmt::Display for WallTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())
    }
}

impl Serialize for WallTime {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for WallTime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_time_reads_the_same() {
        for text in [
            "2026-01-31T09:30:00Z",
            "2026-01-31t09:30:00.000z",
            "2026-01-31 10:30:00+01:00",
            "2026-01-31T04:30:00-0500",
            "1769851800",
            "1769851800.0",
            "1769851800000",
            "20260131093000",
        ] {
            let time: WallTime = text.parse().unwrap();
            assert_eq!(time.to_string(), "2026-01-31T09:30:00.000Z", "{text}");
        }
    }

    #[test]
    fn a_date_starts_at_midnight_in_utc() {
        for text in ["2026-12-20", "20261220"] {
            assert_eq!(text.parse::<WallTime>().unwrap().to_string(), "2026-12-20T00:00:00.000Z");
        }
        assert!("2026-02-30".parse::<WallTime>().is_err());
    }

    #[test]
    fn a_number_that_is_unlikely_as_unix_time_is_doubted() {
        for text in ["3600", "2026", "20261320", "202612200930"] {
            assert!(doubt_about_time(text).unwrap().contains("Unix time, so this is 197"), "{text}");
        }
        assert_eq!(["0", "1769851800", "1969-07-20T20:17:00Z"].map(doubt_about_time), [None, None, None]);
    }

    #[test]
    fn a_time_is_written_as_jiff_writes_it() {
        for millis in WallTime::YEARS_0_TO_9999.step_by(123_456_789_013).chain([-1, 0, 1]) {
            let expected = format!("{:.3}", jiff::Timestamp::from_millisecond(millis).unwrap());
            assert_eq!(WallTime(millis).text(), expected);
        }
    }

    #[test]
    fn ambiguous_times_are_refused_with_the_cause() {
        let cause = |text: &str| text.parse::<WallTime>().unwrap_err();
        assert!(cause("2026-01-31T09:30:00").contains("time zone"));
        assert!(cause("1769851800000000").contains("outside the years"));
        assert!(cause("01/02/2026").contains("write it like"));
        assert!(cause("NaN").contains("write it like"));
    }

    #[test]
    fn the_clock_counts_downtime_but_never_goes_back() {
        let moment = Moment::from_micros(5_000_000);
        let stopped_a_day_ago = Reading { moment, wall: WallTime::now() - DAY };
        assert!(Clock::resume(Some(stopped_a_day_ago)).now() >= moment + DAY);

        let tomorrow = WallTime::from_millis(WallTime::now().as_millis() + 86_400_000);
        let now = Clock::resume(Some(Reading { moment, wall: tomorrow })).now();
        assert!((moment..moment + DAY / 2).contains(&now));
    }
}
