//! Any text is refused, or runs within its bounds of time, memory and stack. What it makes as JSON is JSON.

#![no_main]

use hookspool::event::Event;
use hookspool::template::{Condition, Template, Variables};
use serde_json::value::RawValue;

const PAYLOAD: &str =
    r#"{"name":"\",\"x\":[\\ é\ud83d","total":1250,"price":1.10,"items":[{"sku":"a"},null]}"#;

// libFuzzer's own hook would stop at a panic in minijinja, which the product turns into an error. One that
// gets out is still a finding.
libfuzzer_sys::fuzz_target!(init: drop(std::panic::take_hook()), |source: &str| {
    let event = Event::unstored("order.paid", PAYLOAD);
    let variables = Variables::of_event(&event);
    if let Ok(condition) = Condition::new(source, None) {
        let _ = condition.holds(&variables);
    }
    for is_json in [true, false] {
        let template = Template::new(source, is_json, Some(r#"{"shop":"north"}"#));
        let Ok(body) = template.and_then(|template| template.render(&variables)) else { continue };
        assert!(body.len() < 300 << 10);
        assert!(!is_json || serde_json::from_str::<&RawValue>(&body).is_ok(), "{body}");
    }
});
