//! The filters, tests and functions that a template may use.

use std::sync::LazyLock;

use minijinja::value::Kwargs;
use minijinja::{Environment, Error, Value};

use super::{meter, output};

#[rustfmt::skip]
pub const FILTERS: &[&str] = &[
    "abs", "attr", "bool", "capitalize", "count", "d", "default", "dictsort", "e", "escape", "first", "float",
    "format", "indent", "int", "items", "join", "last", "length", "lines", "list", "lower", "map", "max",
    "min", "reject", "rejectattr", "replace", "reverse", "round", "select", "selectattr", "sort", "split",
    "string", "sum", "title", "tojson", "trim", "truncate", "unique", "upper", "urlencode",
];

#[rustfmt::skip]
pub const TESTS: &[&str] = &[
    "boolean", "defined", "divisibleby", "endingwith", "eq", "equalto", "even", "false", "float", "ge", "gt",
    "in", "integer", "iterable", "le", "lower", "lt", "mapping", "ne", "none", "number", "odd", "sequence",
    "startingwith", "string", "true", "undefined", "upper",
];

/// Without `namespace`, through which a value could come to contain itself.
pub const FUNCTIONS: &[&str] = &["dict", "range"];

/// Those of `loop`.
pub const METHODS: &[&str] = &["changed", "cycle"];

/// `map` finds filters by name as it runs, so these must be gone and not only unlisted.
const LEFT_OUT: [&str; 7] = ["batch", "chain", "groupby", "pprint", "safe", "slice", "zip"];

static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    LEFT_OUT.into_iter().for_each(|filter| environment.remove_filter(filter));
    environment.add_filter("e", escape);
    environment.add_filter("escape", escape);
    environment.add_filter("tojson", to_json);
    environment.add_filter("trim", |value: Value| text_of(&value).map(|text| text.trim().to_owned()));
    environment.add_filter("truncate", truncate);
    meter::add_functions(&mut environment);
    environment
});

/// Cheap, since its tables are shared.
pub fn environment() -> Environment<'static> {
    ENVIRONMENT.clone()
}

fn text_of(value: &Value) -> Result<String, Error> {
    output::as_text(value).map(String::from)
}

/// For HTML and XML, and for Slack, which undoes only the first three.
fn escape(value: Value, quotes: Kwargs) -> Result<String, Error> {
    let text = text_of(&value)?.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let with_quotes = quotes.get::<Option<bool>>("quotes")?.unwrap_or(true);
    quotes.assert_all_used()?;
    Ok(if with_quotes { text.replace('"', "&quot;").replace('\'', "&#39;") } else { text })
}

/// Marked, so that it is not turned into JSON a second time.
fn to_json(value: Value) -> Result<Value, Error> {
    output::as_json(&value).map(Value::from_safe_string)
}

/// To at most `length` characters, of which the last is then an ellipsis.
fn truncate(value: Value, length: usize) -> Result<String, Error> {
    let text = text_of(&value)?;
    if text.chars().nth(length).is_none() {
        return Ok(text);
    }
    Ok(text.chars().take(length.saturating_sub(1)).chain(['…']).take(length).collect())
}
