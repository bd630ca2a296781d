//! The scanner accepts exactly what serde_json does. Any valid JSON is then refused with a reason, or
//! rewritten to valid JSON that is a fixed point.

#![no_main]

use hookspool::json::{self, MAX_NESTING, Style};
use serde_json::value::RawValue;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let text = text.trim_matches([' ', '\t', '\r', '\n']);
    let parsed = serde_json::from_str::<&RawValue>(text);
    assert_eq!(json::scan::value_end(text.as_bytes(), 0, text.len()) == Some(text.len()), parsed.is_ok());
    let Ok(value) = parsed else { return };
    if json::nests_deeper_than(value.get(), MAX_NESTING) {
        return;
    }
    for style in [Style::JavaScript, Style::Python, Style::Php, Style::DotNet] {
        match style.rewrite(value.get()) {
            Ok(once) => {
                serde_json::from_str::<&RawValue>(&once).unwrap();
                assert_eq!(style.rewrite(&once).unwrap(), once);
                assert_eq!(style.rewrite(&json::indented(value.get())).unwrap(), once);
            }
            Err(why) => assert!(why.contains("the number") || why.contains("surrogate"), "{why}"),
        }
    }
});
