//! What is checked and changed in a template's text before minijinja compiles it.

use minijinja::machinery::{Span, Token, tokenize};
use serde::de::IgnoredAny;

use super::Error;
use super::output::JsonPlace;
use super::program::Kind;
use crate::event::invalid_json;
use crate::units::show_size;

const LONGEST_TEMPLATE: usize = 60 << 10;
const LONGEST_EXPRESSION: usize = 4 << 10;

/// The compiler recurses once for each link of a chain such as `a + b + c` or `if`, `elif`, `elif`.
const MOST_OPERATORS_IN_A_TAG: usize = 300;
const MOST_ELIFS: usize = 200;

/// No fuel pays for hashing a name.
const LONGEST_NAME: usize = 256;

/// Gives the text to compile, which has the same meaning and the same lines.
pub fn prepare(source: &str, kind: Kind) -> Result<String, Error> {
    let longest = if kind == Kind::Template { LONGEST_TEMPLATE } else { LONGEST_EXPRESSION };
    if source.len() > longest {
        return Err(Error::at(None, format!("it is longer than {}", show_size(longest as u64))));
    }
    if source.trim().is_empty() {
        return Err(Error::at(None, "it is empty"));
    }
    let (mut prepared, mut copied) = (String::new(), 0);
    let (mut operators, mut elifs) = (0, 0);
    for token in tokenize(source, kind == Kind::Expression, Default::default()) {
        let (token, span) = token?;
        match token {
            Token::VariableStart | Token::BlockStart => operators = 0,
            Token::Ident("elif") => elifs += 1,
            Token::Ident(name) if name.len() > LONGEST_NAME => {
                return Err(Error::at(line(span), "a name is too long"));
            }
            _ if is_operator(&token) => operators += 1,
            _ => {}
        }
        if operators > MOST_OPERATORS_IN_A_TAG || elifs > MOST_ELIFS {
            return Err(Error::at(line(span), "it is too long a chain; split it with {% set %}"));
        }
        // Constants are folded while compiling, with no fuel, and `[1] * 99999999` is one. A factor of
        // 1 that is not seen as a constant puts that off until the template runs.
        if let Token::Mul = token {
            prepared += &source[copied..span.end_offset as usize];
            prepared += "[1][0]*";
            copied = span.end_offset as usize;
        }
    }
    Ok(prepared + &source[copied..])
}

fn is_operator(token: &Token) -> bool {
    use Token::*;
    match token {
        Ident(word) => ["and", "or", "not", "in", "is", "if"].contains(word),
        Str(_) | String(_) | Int(_) | Int128(_) | Float(_) | Comma | Colon | Assign => false,
        BraceOpen | BraceClose | BracketClose | ParenClose => false,
        _ => true,
    }
}

fn line(span: Span) -> Option<usize> {
    Some(span.start_line.into())
}

/// Refuses a template that no values could make valid JSON of. One with `{% %}` is known only by running it.
pub fn check_json_around_values(source: &str) -> Result<(), Error> {
    let tokens = tokenize(source, false, Default::default()).collect::<Result<Vec<_>, _>>()?;
    if tokens.iter().any(|(token, _)| matches!(token, Token::BlockStart)) {
        return Ok(());
    }
    let filled_with = |value: &str| {
        let (mut text, mut place, mut lines) = (String::new(), JsonPlace::default(), vec![1]);
        for (token, span) in &tokens {
            match token {
                Token::TemplateData(data) => {
                    text += data;
                    place.pass(data);
                    lines
                        .extend((1..=data.matches('\n').count()).map(|more| span.start_line as usize + more));
                }
                Token::VariableStart if place == JsonPlace::BetweenValues => text += value,
                _ => {}
            }
        }
        serde_json::from_str::<IgnoredAny>(&text).map(drop).map_err(|error| {
            let why = invalid_json(&error);
            let line = lines.get(error.line().saturating_sub(1)).copied();
            Error::at(line, format!("{why}; for other text, set format = \"raw\" and a content_type"))
        })
    };
    filled_with("0").or_else(|_| filled_with("\"\""))
}
