//! Durations and sizes as people write and read them.

use std::ops::RangeInclusive;
use std::time::Duration;

pub const DAY: Duration = Duration::from_secs(86_400);

/// Long enough for "forever", and short enough that adding it to a time cannot overflow.
const LONGEST: Duration = Duration::from_secs(100 * 366 * 86_400);

/// Reads `250ms`, `1h 30m`, or a bare number of seconds.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim();
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // humantime reads `M` as months, which someone who means minutes would never notice.
        Err(_) => humantime::parse_duration(&text.to_lowercase()).ok(),
    };
    match duration {
        Some(duration) if duration <= LONGEST => Ok(duration),
        Some(_) => Err("the longest duration is 100 years"),
        None => Err(r#"write a duration like "250ms", "5s" or "1h 30m", or a number of seconds"#),
    }
}

/// Gives the reading of a duration that may mean something else: `M` is months in some tools, and a
/// bare number that is not `plausible` as seconds was probably meant in another unit.
pub fn doubt_about_duration(text: &str, plausible: RangeInclusive<Duration>) -> Option<String> {
    let (text, duration) = (text.trim(), parse_duration(text).ok().filter(|duration| !duration.is_zero())?);
    let reading = show_duration(duration);
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        Some(format!(r#"`M` is minutes, so this is {reading}; write "m" for minutes, or "30d" for a month"#))
    } else if text.parse::<f64>().is_ok() && !plausible.contains(&duration) {
        let units = if duration < *plausible.start() { ["h", "d"] } else { ["ms", "s"] };
        let [one, other] = units.map(|unit| format!(r#""{text}{unit}""#));
        Some(format!("a bare number is seconds, so this is {reading}; give a unit, as in {one} or {other}"))
    } else {
        None
    }
}

/// Reads `10MB`, `1MiB`, or a bare number of bytes.
pub fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.trim().parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| r#"write a size like "10MB" or "1MiB", or a number of bytes"#)
}

pub fn show_size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// The two largest units of a duration: `1h 30m`, `250ms`.
pub fn show_duration(duration: Duration) -> String {
    const UNITS: [(u128, &str); 4] = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
    let millis = duration.as_millis();
    let Some(largest) = UNITS.iter().position(|(length, _)| millis >= *length) else {
        return format!("{millis}ms");
    };
    let (length, unit) = UNITS[largest];
    match UNITS.get(largest + 1) {
        Some((shorter, shorter_unit)) if millis % length >= *shorter => {
            format!("{}{unit} {}{shorter_unit}", millis / length, millis % length / shorter)
        }
        Some(_) => format!("{}{unit}", millis / length),
        None => format!("{}s", (millis / 100) as f64 / 10.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_with_or_without_units() {
        for (text, millis) in [("250ms", 250), ("1h 30m", 5_400_000), ("5M", 300_000), ("1.5", 1500)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "-1", "soon", "1e300", "500 years"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_tell_decimal_from_binary() {
        assert_eq!(parse_size("10MB"), Ok(10_000_000));
        assert_eq!(parse_size("1 MiB"), Ok(1 << 20));
        assert_eq!(parse_size("512"), Ok(512));
        assert!(parse_size("-1").is_err());
    }

    #[test]
    fn durations_show_their_two_largest_units() {
        for (millis, text) in
            [(250, "250ms"), (1500, "1.5s"), (60_000, "1m"), (86_650_000, "1d"), (5_430_000, "1h 30m")]
        {
            assert_eq!(show_duration(Duration::from_millis(millis)), text);
        }
    }
}
