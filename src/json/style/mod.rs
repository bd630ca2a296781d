//! Rewrites JSON as an interpreter would after parsing it, for receivers that hash their own copy.

mod number;
mod string;

use indexmap::IndexMap;

use super::outline::{Outline, Part};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// `JSON.stringify(JSON.parse(b))`
    JavaScript,
    /// `json.dumps(json.loads(b), separators=(',', ':'))`
    Python,
    /// `json_encode(json_decode(b, true))`
    Php,
    /// `JsonSerializer.Serialize(JsonSerializer.Deserialize<JsonElement>(b))`
    DotNet,
}

impl Style {
    /// The values of `json_style`.
    pub const CHOICES: [(&str, Option<Self>); 5] = [
        ("verbatim", None),
        ("javascript", Some(Self::JavaScript)),
        ("python", Some(Self::Python)),
        ("php", Some(Self::Php)),
        ("dotnet", Some(Self::DotNet)),
    ];

    pub fn name(style: Option<Self>) -> &'static str {
        Self::CHOICES.iter().find(|(_, choice)| *choice == style).map_or("", |(name, _)| name)
    }

    /// `json` must be valid, and no deeper than an event may be.
    pub fn rewrite(self, json: &str) -> Result<String, String> {
        let mut out = String::with_capacity(json.len());
        let written = match Outline::of(json) {
            Some(outline) => Rewriter { style: self, json, outline }.write(Part::whole(json), &mut out),
            None => Err("JSON that is nested so deeply".into()),
        };
        written
            .map(|()| out)
            .map_err(|what| format!("json_style `{}` cannot express {what}", Self::name(Some(self))))
    }
}

struct Rewriter<'a> {
    style: Style,
    json: &'a str,
    outline: Outline,
}

impl<'a> Rewriter<'a> {
    fn write(&self, value: Part, out: &mut String) -> Result<(), String> {
        match value {
            Part::Container(object) if self.outline.text(self.json, object).starts_with('{') => {
                self.write_object(object, out)
            }
            Part::Container(array) => self.write_array(self.outline.parts(self.json, array), out),
            Part::Scalar(json) if json.starts_with('"') => string::write(self.style, json, out),
            Part::Scalar(word @ ("true" | "false" | "null")) => {
                out.push_str(word);
                Ok(())
            }
            Part::Scalar(json) => number::write(self.style, json, out),
        }
    }

    fn write_array(&self, elements: impl Iterator<Item = Part<'a>>, out: &mut String) -> Result<(), String> {
        out.push('[');
        for (at, element) in elements.enumerate() {
            if at > 0 {
                out.push(',');
            }
            self.write(element, out)?;
        }
        out.push(']');
        Ok(())
    }

    fn write_object(&self, container: usize, out: &mut String) -> Result<(), String> {
        let mut object = Vec::new();
        for (key, value) in self.outline.members(self.json, container) {
            let mut styled = String::with_capacity(key.len());
            string::write(self.style, key, &mut styled)?;
            object.push((styled, value));
        }
        if self.style != Style::DotNet && object.len() > 1 {
            // A repeated key keeps its first place and takes its last value.
            object = IndexMap::<_, _>::from_iter(object).into_iter().collect();
        }
        match self.style {
            Style::JavaScript => object.sort_by_cached_key(|(key, _)| array_index(key).unwrap_or(u32::MAX)),
            Style::Php if object.iter().zip(0..).all(|((key, _), at)| array_index(key) == Some(at)) => {
                return self.write_array(object.into_iter().map(|(_, value)| value), out);
            }
            Style::Php | Style::Python | Style::DotNet => {}
        }
        out.push('{');
        for (at, (key, value)) in object.into_iter().enumerate() {
            if at > 0 {
                out.push(',');
            }
            out.push_str(&key);
            out.push(':');
            self.write(value, out)?;
        }
        out.push('}');
        Ok(())
    }
}

fn array_index(quoted_key: &str) -> Option<u32> {
    let key = quoted_key.trim_matches('"');
    key.parse().ok().filter(|_| key == "0" || !key.starts_with(['0', '+']))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Style::{self, DotNet, JavaScript, Php, Python};

    fn in_each_style(json: &str) -> [String; 3] {
        [JavaScript, Python, Php].map(|style| style.rewrite(json).unwrap_or_else(|why| why))
    }

    #[test]
    fn numbers_are_written_as_each_interpreter_writes_them() {
        assert_eq!(
            in_each_style("[1.0, 1.10, -0, -0.0, 1e16, 1e21, 0.00001, 18446744073709551617]"),
            [
                "[1,1.1,0,0,10000000000000000,1e+21,0.00001,18446744073709552000]",
                "[1.0,1.1,0,-0.0,1e+16,1e+21,1e-05,18446744073709551617]",
                "[1,1.1,0,0,10000000000000000,1.0e+21,1.0e-5,1.8446744073709552e+19]",
            ]
        );
    }

    #[test]
    fn text_is_escaped_as_each_interpreter_escapes_it() {
        assert_eq!(
            in_each_style(r#""é😀\/\u0041\u000A\u007f\u0000""#),
            [
                "\"é😀/A\\n\u{7f}\\u0000\"",
                r#""\u00e9\ud83d\ude00/A\n\u007f\u0000""#,
                "\"\\u00e9\\ud83d\\ude00\\/A\\n\u{7f}\\u0000\"",
            ]
        );
    }

    #[test]
    fn objects_keep_each_interpreters_order_and_shape() {
        assert_eq!(
            in_each_style(r#"{"b":1,"2":{},"01":{"0":"x"},"1":2,"\u0062":3}"#),
            [
                r#"{"1":2,"2":{},"b":3,"01":{"0":"x"}}"#,
                r#"{"b":3,"2":{},"01":{"0":"x"},"1":2}"#,
                r#"{"b":3,"2":[],"01":["x"],"1":2}"#,
            ]
        );
    }

    #[test]
    fn dotnet_escapes_much_and_leaves_numbers_and_repeated_keys_alone() {
        assert_eq!(
            DotNet.rewrite(r#"{"a" : "What's + é > \"\/", "a": [1.0, -0, 1e400, "<"]}"#).unwrap(),
            r#"{"a":"What\u0027s \u002B \u00E9 \u003E \u0022/","a":[1.0,-0,1e400,"\u003C"]}"#
        );
        assert!(DotNet.rewrite(r#""\ud800""#).unwrap_err().contains("half a surrogate pair"));
    }

    #[test]
    fn what_cannot_be_expressed_is_named() {
        assert!(in_each_style("[1e400]").iter().all(|why| why.contains("cannot express the number `1e400`")));
        let [javascript, python, php] = in_each_style(r#""\uD800""#);
        assert_eq!([javascript, python], [r#""\ud800""#; 2]);
        assert!(php.contains("half a surrogate pair"), "{php}");
    }

    fn any_json() -> impl Strategy<Value = String> {
        let text = r#""([a-c0-2/é😀]|\\n|\\u00[0-9a-f]{2}|\\ud83d\\ude00){0,3}""#;
        let leaf = prop_oneof![text, r"-?(0|[1-9][0-9]{0,20})(\.[0-9]{1,20})?(e-?[0-9]{1,2})?", "true|null"];
        leaf.prop_recursive(4, 40, 5, move |inner| {
            let member = (text, inner.clone()).prop_map(|(key, value)| format!("{key} : {value}"));
            prop_oneof![
                prop::collection::vec(inner, 0..5).prop_map(|all| format!("[{}]", all.join(", "))),
                prop::collection::vec(member, 0..5).prop_map(|all| format!("{{{}}}", all.join(","))),
            ]
        })
    }

    proptest! {
        #![proptest_config(crate::basics::seeded(500))]

        #[test]
        fn rewriting_gives_valid_json_that_rewriting_leaves_alone(json in any_json()) {
            for style in Style::CHOICES.iter().filter_map(|(_, style)| *style) {
                let once = style.rewrite(&json).unwrap();
                prop_assert!(serde_json::from_str::<serde_json::Value>(&once).is_ok(), "{once}");
                prop_assert_eq!(style.rewrite(&once).unwrap(), once);
            }
        }
    }
}
