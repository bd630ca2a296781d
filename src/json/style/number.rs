//! Numbers as each interpreter prints them.

use std::fmt::Write;

use super::Style;
use crate::basics::text::excerpt;

/// Python refuses to parse a longer integer.
const MOST_PYTHON_DIGITS: usize = 4300;

pub fn write(style: Style, json: &str, out: &mut String) -> Result<(), String> {
    let whole = !json.contains(['.', 'e', 'E']);
    let stays_whole = match style {
        Style::DotNet => {
            out.push_str(json);
            return Ok(());
        }
        Style::JavaScript => false,
        Style::Python => whole && json.trim_start_matches('-').len() <= MOST_PYTHON_DIGITS,
        Style::Php => json.parse::<i64>().is_ok(),
    };
    if stays_whole {
        out.push_str(if json == "-0" { "0" } else { json });
        return Ok(());
    }
    let number = json.parse::<f64>().ok().filter(|number| number.is_finite());
    let number = number.ok_or_else(|| format!("the number `{}`", excerpt(json, 30)))?;
    let mut buffer = ryu_js::Buffer::new();
    let shortest = buffer.format_finite(number);
    if style == Style::JavaScript {
        out.push_str(shortest);
        return Ok(());
    }

    // PHP writes a negative zero as `-0`, but reads that as plain 0.
    if number < 0.0 || (number.is_sign_negative() && style == Style::Python) {
        out.push('-');
    }
    let shortest = shortest.trim_start_matches('-');
    let (digits, exponent) = scientific(shortest);
    let (first, rest) = digits.split_at(1);
    let _ = match (style, exponent) {
        (Style::Python, -4..16) if !shortest.contains('.') => write!(out, "{shortest}.0"),
        (Style::Python, -4..16) | (Style::Php, -4..17) => write!(out, "{shortest}"),
        (Style::Python, _) if rest.is_empty() => write!(out, "{first}e{exponent:+03}"),
        (Style::Python, _) => write!(out, "{first}.{rest}e{exponent:+03}"),
        _ => write!(out, "{first}.{rest:0<1}e{exponent:+}"),
    };
    Ok(())
}

/// The significant digits of an unsigned number, and the power of ten of the first one.
fn scientific(number: &str) -> (String, i32) {
    let (mantissa, exponent) = number.split_once('e').unwrap_or((number, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, fraction].concat();
    let Some(first) = digits.find(|digit| digit != '0') else { return ("0".into(), 0) };
    let exponent = exponent.parse().unwrap_or(0) + whole.len() as i32 - 1 - first as i32;
    (digits.trim_matches('0').into(), exponent)
}
