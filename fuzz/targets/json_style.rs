//! Any valid JSON is refused with a reason, or rewritten to valid JSON that is a fixed point.

#![no_main]

use hookspool::event::MAX_NESTING;
use hookspool::json::{self, Style};
use serde_json::value::RawValue;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(value) = serde_json::from_str::<&RawValue>(text) else { return };
    if json::nests_deeper_than(value.get(), MAX_NESTING) {
        return;
    }
    for style in [Style::JavaScript, Style::Python, Style::Php] {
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
