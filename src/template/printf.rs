//! `format` and `round`, whose cost depends on how many digits they are asked for.

use minijinja::value::{Kwargs, Rest, ValueKind, ValueOrKwargs};
use minijinja::{State, Value, filters};

use super::document::plain;
use super::meter::{BYTES_PER_VALUE, Meter, Purpose, check_room, pay_for_digits};
use super::text::as_text;
use super::{Outcome, invalid};
use crate::basics::text::quoted;

const USUAL_DECIMALS: usize = 6;

/// Gives minijinja's `format` one argument for each field: text for `%s`, and a plain number for the others.
pub fn format(state: &mut State, pattern: &Value, given: Rest<ValueOrKwargs>) -> Outcome {
    let mut rest =
        pattern.as_str().ok_or_else(|| invalid("`format` takes a pattern, as in \"%.2f\"|format(x)"))?;
    let (given, mut meter) = (given.into_values(), Meter::new(state));
    let (mut positional, mut arguments, mut unnamed, mut size) =
        (given.iter(), Vec::new(), String::new(), rest.len());
    while let Some((before, field)) = rest.split_once('%') {
        meter.charge(BYTES_PER_VALUE)?;
        unnamed.extend([before, "%"]);
        if let Some(after) = field.strip_prefix('%') {
            unnamed.push('%');
            rest = after;
            continue;
        }
        let argument;
        (argument, rest) = match field.strip_prefix('(').and_then(|field| field.split_once(')')) {
            Some((name, after)) => (Some(named(given.first(), name)?), after),
            None => (positional.next().cloned(), field),
        };
        // minijinja says what is wrong with a field that has no argument.
        let Some(argument) = argument else { break };
        let conversion = rest.trim_start_matches(|character: char| "#+- .0123456789hlL".contains(character));
        let options = &rest[..rest.len() - conversion.len()];
        let (width, precision) =
            options.split_once('.').map_or((options, None), |(a, b)| (a, Some(number_in(b))));
        let argument = if conversion.starts_with('s') {
            let text = as_text(state, &Meter::new(state).copy(&argument, Purpose::Keep)?)?.into_owned();
            size = size.saturating_add(text.len());
            text.into()
        } else {
            pay_for_digits(state, &plain(&argument), precision.unwrap_or(USUAL_DECIMALS))?;
            plain(&argument)
        };
        size = size.saturating_add(number_in(width)).saturating_add(precision.unwrap_or(0));
        check_room(state, size)?;
        // `%g` makes its zeros and then drops them, so the result does not pay for them.
        meter.charge(precision.unwrap_or(0))?;
        arguments.push(ValueOrKwargs::from(argument));
    }
    filters::format(state, &Value::from(unnamed + rest), Rest(arguments))
}

fn named(map: Option<&Value>, name: &str) -> Outcome {
    let found = map.filter(|map| map.kind() == ValueKind::Map).and_then(|map| map.get_attr(name).ok());
    found
        .filter(|value| !value.is_undefined())
        .ok_or_else(|| invalid(format!("`format` has no {}", quoted(name))))
}

fn number_in(options: &str) -> usize {
    options
        .trim_start_matches(['#', '+', '-', ' ', '0'])
        .trim_end_matches(['h', 'l', 'L'])
        .parse()
        .unwrap_or(0)
}

pub fn round(
    state: &State,
    value: Value,
    precision: Option<i32>,
    method: Option<&str>,
    options: Kwargs,
) -> Outcome {
    let precision = precision.or(options.get("precision")?).unwrap_or(0);
    // To round to tens, minijinja first writes out every digit.
    pay_for_digits(state, &value, precision.try_into().unwrap_or(usize::MAX))?;
    filters::round(value, Some(precision), method, options)
}
