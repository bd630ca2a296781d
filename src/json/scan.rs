//! Checks JSON text and finds where its values end, without converting any of them.
//!
//! Every accepted byte passes through here, and serde_json takes over twice as long over the same
//! work. The two accept the same texts, so serde_json can say what is wrong with a refused one.
//!
//! Each function gives `None` for text that is invalid, or nested more than `depth` levels deep.

/// Visits the keys (still quoted) and values of the object that `text` starts with, and gives its length.
/// The object itself does not count towards `depth`.
pub fn object<'a>(text: &'a str, depth: usize, mut visit: impl FnMut(&'a str, &'a str)) -> Option<usize> {
    let bytes = text.as_bytes();
    list_end(bytes, 0, *b"{}", |key| {
        let (key_end, value) = key_and_colon(bytes, key)?;
        value_end(bytes, value, depth).inspect(|&end| visit(&text[key..key_end], &text[value..end]))
    })
}

/// As [`object`], for the elements of an array.
pub fn array<'a>(text: &'a str, depth: usize, mut visit: impl FnMut(&'a str)) -> Option<usize> {
    let bytes = text.as_bytes();
    list_end(bytes, 0, *b"[]", |at| value_end(bytes, at, depth).inspect(|&end| visit(&text[at..end])))
}

/// Where the value that starts at `at` ends.
#[inline(always)]
pub fn value_end(text: &[u8], at: usize, depth: usize) -> Option<usize> {
    let word = |word: &[u8]| text[at..].starts_with(word).then_some(at + word.len());
    match text.get(at)? {
        b'"' => string_end(text, at),
        b'{' => object_end(text, at, depth.checked_sub(1)?),
        b'[' => array_end(text, at, depth.checked_sub(1)?),
        b't' => word(b"true"),
        b'f' => word(b"false"),
        b'n' => word(b"null"),
        _ => number_end(text, at),
    }
}

fn object_end(text: &[u8], at: usize, depth: usize) -> Option<usize> {
    list_end(text, at, *b"{}", |key| value_end(text, key_and_colon(text, key)?.1, depth))
}

fn array_end(text: &[u8], at: usize, depth: usize) -> Option<usize> {
    list_end(text, at, *b"[]", |element| value_end(text, element, depth))
}

#[inline(always)]
fn list_end(
    text: &[u8],
    at: usize,
    [open, close]: [u8; 2],
    mut item_end: impl FnMut(usize) -> Option<usize>,
) -> Option<usize> {
    let (mut at, first) = next_token(text, past(text, at, open)?)?;
    if first == close {
        return Some(at + 1);
    }
    loop {
        at = match next_token(text, item_end(at)?)? {
            (comma, b',') => next_token(text, comma + 1)?.0,
            (last, byte) => return (byte == close).then_some(last + 1),
        };
    }
}

/// Where the key ends, and where its value starts.
#[inline(always)]
fn key_and_colon(text: &[u8], at: usize) -> Option<(usize, usize)> {
    let key_end = string_end(text, at)?;
    let (colon, b':') = next_token(text, key_end)? else { return None };
    Some((key_end, next_token(text, colon + 1)?.0))
}

#[inline(always)]
fn next_token(text: &[u8], mut at: usize) -> Option<(usize, u8)> {
    loop {
        match *text.get(at)? {
            b' ' | b'\t' | b'\r' | b'\n' => at += 1,
            byte => return Some((at, byte)),
        }
    }
}

fn past(text: &[u8], at: usize, expected: u8) -> Option<usize> {
    (text.get(at) == Some(&expected)).then_some(at + 1)
}

fn number_end(text: &[u8], at: usize) -> Option<usize> {
    let digits_end = |at: usize| {
        let count = text[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count > 0).then_some(at + count)
    };
    let unsigned = past(text, at, b'-').unwrap_or(at);
    let whole = past(text, unsigned, b'0').or_else(|| digits_end(unsigned))?;
    let fraction = past(text, whole, b'.').map_or(Some(whole), digits_end)?;
    match text[fraction..] {
        [b'e' | b'E', b'+' | b'-', ..] => digits_end(fraction + 2),
        [b'e' | b'E', ..] => digits_end(fraction + 1),
        _ => Some(fraction),
    }
}

#[inline(always)]
fn string_end(text: &[u8], at: usize) -> Option<usize> {
    let mut at = past(text, at, b'"')?;
    loop {
        at = plain_end(text, at);
        at += match &text[at..] {
            [b'"', ..] => return Some(at + 1),
            [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
            [b'\\', b'u', rest @ ..] if rest.get(..4)?.iter().all(u8::is_ascii_hexdigit) => 6,
            _ => return None,
        };
    }
}

/// The first place from `at` on with a byte that a string can hold only escaped, or else the end.
#[inline(always)]
pub fn plain_end(text: &[u8], mut at: usize) -> usize {
    const EACH_BYTE: u64 = u64::MAX / 0xff;
    // Sets the top bit of the first byte that is less than `limit`, and of none before it.
    let below = |bytes: u64, limit: u64| bytes.wrapping_sub(EACH_BYTE * limit) & !bytes & (EACH_BYTE << 7);
    let equal = |bytes: u64, byte: u8| below(bytes ^ (EACH_BYTE * u64::from(byte)), 1);
    while let Some(bytes) = text[at..].first_chunk().copied().map(u64::from_le_bytes) {
        match below(bytes, 0x20) | equal(bytes, b'"') | equal(bytes, b'\\') {
            0 => at += 8,
            found => return at + found.trailing_zeros() as usize / 8,
        }
    }
    at + text[at..].iter().take_while(|byte| !matches!(byte, ..0x20 | b'"' | b'\\')).count()
}

#[cfg(test)]
mod tests {
    use serde_json::value::RawValue;

    use super::*;

    const SAMPLE: &str =
        r#"{"a" : [ -0.5e+10,1E2, 0 ,true,false,null,{ },[ ]],"é\u00E9\ud800\\\"\/\n":"a longer text"}"#;

    fn assert_agrees(text: &str) {
        let text = text.trim_matches([' ', '\t', '\r', '\n']);
        let is_valid = value_end(text.as_bytes(), 0, 99) == Some(text.len());
        assert_eq!(is_valid, serde_json::from_str::<&RawValue>(text).is_ok(), "{text:?}");
    }

    #[test]
    fn it_agrees_with_serde_json_on_every_cut_and_every_wrong_character() {
        assert_eq!(value_end(SAMPLE.as_bytes(), 0, 3), Some(SAMPLE.len()));
        for (at, character) in SAMPLE.char_indices() {
            let (before, from, after) = (&SAMPLE[..at], &SAMPLE[at..], &SAMPLE[at + character.len_utf8()..]);
            [before, from, &format!("{before}{after}")].into_iter().for_each(assert_agrees);
            for wrong in '\0'..'\u{a3}' {
                assert_agrees(&format!("{before}{wrong}{from}"));
                assert_agrees(&format!("{before}{wrong}{after}"));
            }
        }
    }

    #[test]
    fn depth_counts_brackets_outside_strings() {
        assert_eq!(value_end(br#"[["[[[\"[[["],{},[]]"#, 0, 2), Some(20));
        assert_eq!(value_end(br#"[{"a":[]}]"#, 0, 2), None);
    }
}
