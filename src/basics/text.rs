//! Text that comes from people: decoding it, and showing it back safely.

use std::borrow::Cow;
use std::fmt::Write;

use aho_corasick::{AhoCorasick, AhoCorasickKind, MatchKind};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// Enough to guess an encoding from.
const SAMPLE_SIZE: usize = 4 << 10;

/// The encoding of text that starts with `head`, and the length of its byte-order mark.
pub fn sniff_encoding(head: &[u8]) -> (&'static Encoding, usize) {
    // JSON and TOML start with an ASCII character, so a zero byte beside it gives UTF-16 away.
    Encoding::for_bom(head).unwrap_or(match head {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    })
}

/// Decodes UTF-8 or UTF-16. Anything else is an error, because a guess could alter a payload.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let (encoding, mark) = sniff_encoding(bytes);
    let bytes = &bytes[mark..];
    match encoding.decode_without_bom_handling_and_without_replacement(bytes) {
        Some(text) if encoding == UTF_8 || !text.contains('\0') => Ok(text),
        _ if encoding == UTF_8 => {
            let valid = Encoding::utf8_valid_up_to(bytes);
            Err(format!("line {} is {}", line_at(bytes, valid), not_utf8(bytes, valid)))
        }
        _ => Err("the text is neither UTF-8 nor UTF-16; save it as UTF-8".into()),
    }
}

/// Names the likely encoding of text that is UTF-8 only up to the offset `valid`.
pub fn not_utf8(bytes: &[u8], valid: usize) -> String {
    let start = bytes[..valid].iter().rposition(u8::is_ascii).unwrap_or(0);
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&bytes[start..bytes.len().min(start + SAMPLE_SIZE)], false);
    let guess = detector.guess(None, Utf8Detection::Deny).name();
    format!("not valid UTF-8, and may be {guess}; save the text as UTF-8")
}

/// The line, counted from 1, that holds byte `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    memchr::memchr_iter(b'\n', &text[..offset.min(text.len())]).count() + 1
}

/// `text` with every character that could steer a terminal or forge a log line escaped.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return text.into();
    }
    let mut shown = String::new();
    for c in text.chars() {
        match c {
            '\n' | '\r' | '\t' => shown.extend(c.escape_default()),
            _ if steers(c) => _ = write!(shown, "\\u{:04x}", u32::from(c)),
            _ => shown.push(c),
        }
    }
    shown.into()
}

/// At most `limit` characters of `text`, made printable.
pub fn excerpt(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", printable(&text[..end])),
        None => printable(text).into_owned(),
    }
}

/// A reason, made printable and short enough for a row of the queues.
pub fn clipped(reason: &str) -> std::sync::Arc<str> {
    let reason = printable(reason);
    reason[..reason.floor_char_boundary(400)].into()
}

/// Someone's word as it appears in a message.
pub fn quoted(text: &str) -> String {
    format!("`{}`", excerpt(text, 130))
}

/// The one of `known` that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(256).flat_map(char::to_lowercase).collect();
    let (length, farthest) = (word.chars().count(), (word.len() / 3).clamp(1, 3));
    let distance = |name: &str| {
        // The distance takes quadratic time, and most names are ruled out by their length.
        let name =
            Some(name.to_lowercase()).filter(|name| name.chars().count().abs_diff(length) <= farthest)?;
        Some(strsim::damerau_levenshtein(&word, &name)).filter(|distance| *distance <= farthest)
    };
    known.into_iter().filter_map(|name| Some((distance(name)?, name))).min().map(|(_, name)| name)
}

/// The second half of an "unknown name" error.
pub fn suggestion(word: &str, known: &[&str]) -> String {
    match nearest(word, known.iter().copied()) {
        Some(name) => format!("did you mean `{name}`?"),
        None => format!("use one of {}", known.join(", ")),
    }
}

/// Finds the leftmost and longest of many words. Its size is linear in theirs, whatever they are.
/// Its patterns are numbered in sorted order. `None` if they take gigabytes.
pub fn automaton(words: impl IntoIterator<Item = impl AsRef<[u8]> + Ord>) -> Option<AhoCorasick> {
    // Repeats, dense states and the default kind of match would each let the words multiply its size.
    AhoCorasick::builder()
        .match_kind(MatchKind::LeftmostLongest)
        .kind(Some(AhoCorasickKind::ContiguousNFA))
        .dense_depth(1)
        .prefilter(false)
        .build(std::collections::BTreeSet::from_iter(words))
        .ok()
}

/// `text` as one segment of a URL's path, or one value in its query.
pub fn url_encoded(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// A header's value, which may be one of HTTP's quoted strings.
pub fn unquoted(value: &[u8]) -> Vec<u8> {
    let [b'"', inner @ .., b'"'] = value else { return value.to_vec() };
    let (mut bytes, mut plain) = (inner.iter(), Vec::with_capacity(inner.len()));
    while let Some(byte) = bytes.next() {
        plain.push(*if *byte == b'\\' { bytes.next().unwrap_or(byte) } else { byte });
    }
    plain
}

/// `1,234,567`
pub fn grouped(number: u64) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        format!("{},{:03}", grouped(number / 1000), number % 1000)
    }
}

/// `1 event`, `2 events`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" })
}

/// A path with a query made from `params`.
pub fn link_to(path: &str, params: &impl serde::Serialize) -> String {
    let link = format!("{path}?{}", serde_urlencoded::to_string(params).unwrap_or_default());
    link.trim_end_matches('?').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf16_reads_with_or_without_a_mark() {
        for text in ["\u{feff}{\"é\":\"😀\"}", "{\"é\":\"😀\"}"] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "{\"é\":\"😀\"}");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert!(decode(b"one\ncaf\xe9").unwrap_err().starts_with("line 2 is not valid UTF-8"));
    }

    #[test]
    fn control_characters_are_shown_not_obeyed() {
        assert_eq!(printable("é\x1b[2J\n\u{9b}\u{202e}"), r"é\u001b[2J\n\u009b\u202e");
    }

    #[test]
    fn only_close_names_are_suggested() {
        assert_eq!(suggestion("Secert", &["url", "secret"]), "did you mean `secret`?");
        assert_eq!(suggestion("colour", &["url", "secret"]), "use one of url, secret");
    }
}
