//! What is checked and changed in a template's text before minijinja compiles it.

use minijinja::machinery::{Span, Token, tokenize};
use serde::de::IgnoredAny;

use super::Error;
use super::output::JsonPlace;
use crate::basics::units::show_size;
use crate::event::invalid_json;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Template,
    Expression,
}

const LONGEST_TEMPLATE: usize = 60 << 10;
const LONGEST_EXPRESSION: usize = 4 << 10;

/// The compiler recurses once for each link of a chain such as `a + b + c` or `if`, `elif`, `elif`.
const MOST_OPERATORS_IN_A_TAG: usize = 300;
const MOST_ELIFS: usize = 200;

/// No fuel pays for hashing a name.
const LONGEST_NAME: usize = 256;

/// minijinja folds constants while it compiles, with no fuel, again at each link of a chain, and by its own rules
/// for turning a value into text. So this name is put where it makes a constant look like none: as a factor, as a part
/// of a `~`, and as a field of a list or a map. `instructions` takes it out again.
pub const NOT_CONSTANT: &str = "__not_constant__";

/// Brackets with fewer commas may hold the names that a `for` unpacks, which can have no field.
const COMMAS_OF_A_LONG_TUPLE: usize = 16;

pub struct Prepared {
    /// The text to compile, which has the same meaning and the same lines.
    pub text: String,
    /// How deep `for` and `with` nest.
    pub deepest_scope: usize,
}

pub fn prepare(source: &str, kind: Kind) -> Result<Prepared, Error> {
    let longest = if kind == Kind::Template { LONGEST_TEMPLATE } else { LONGEST_EXPRESSION };
    if source.len() > longest {
        return Err(Error::at(None, format!("it is longer than {}", show_size(longest as u64))));
    }
    if source.trim().is_empty() {
        return Err(Error::at(None, "it is empty"));
    }
    let tokens =
        tokenize(source, kind == Kind::Expression, Default::default()).collect::<Result<Vec<_>, _>>()?;
    check_chains(&tokens)?;
    Ok(Prepared { text: without_constants(source, &tokens), deepest_scope: deepest_scope(&tokens) })
}

fn check_chains(tokens: &[(Token, Span)]) -> Result<(), Error> {
    let (mut operators, mut elifs) = (0, 0);
    for &(ref token, span) in tokens {
        match token {
            Token::VariableStart | Token::BlockStart => operators = 0,
            Token::Ident("elif") => elifs += 1,
            Token::Ident(name) if name.len() > LONGEST_NAME => {
                return Err(Error::at(line(span), "a name is too long"));
            }
            _ if is_operator(token) => operators += 1,
            _ => {}
        }
        if operators > MOST_OPERATORS_IN_A_TAG || elifs > MOST_ELIFS {
            return Err(Error::at(line(span), "it is too long a chain; split it with {% set %}"));
        }
    }
    Ok(())
}

fn without_constants(source: &str, tokens: &[(Token, Span)]) -> String {
    let (mut text, mut copied) = (String::new(), 0);
    // For each open parenthesis, how many commas it has so far. `None` if it holds a call's arguments.
    let mut parentheses: Vec<Option<usize>> = Vec::new();
    for (at, (token, span)) in tokens.iter().enumerate() {
        let (before, after) = match token {
            Token::Mul => (" ", " *"),
            Token::Tilde => (" ", " ~"),
            Token::BracketClose | Token::BraceClose => (".", " "),
            Token::ParenClose if parentheses.pop().flatten() >= Some(COMMAS_OF_A_LONG_TUPLE) => (".", " "),
            Token::ParenOpen => {
                parentheses.push((!opens_call(&tokens[..at])).then_some(0));
                continue;
            }
            Token::Comma => {
                parentheses.last_mut().into_iter().flatten().for_each(|commas| *commas += 1);
                continue;
            }
            _ => continue,
        };
        text.extend([&source[copied..span.end_offset as usize], before, NOT_CONSTANT, after]);
        copied = span.end_offset as usize;
    }
    text + &source[copied..]
}

/// Whether a parenthesis after these tokens holds arguments, or the names that a `for` or a `set` unpacks.
fn opens_call(before: &[(Token, Span)]) -> bool {
    use Token::Ident;
    match before {
        [.., (Ident("is"), _), (Ident(_), _)] => true,
        [.., (Ident("is"), _), (Ident("not"), _), (Ident(_), _)] => true,
        [.., (Ident(word), _)] => !["and", "or", "not", "in", "if", "elif", "else"].contains(word),
        _ => false,
    }
}

fn deepest_scope(tokens: &[(Token, Span)]) -> usize {
    let (mut depth, mut deepest) = (0_usize, 0);
    for pair in tokens.windows(2) {
        match (&pair[0].0, &pair[1].0) {
            (Token::BlockStart, Token::Ident("for" | "with")) => depth += 1,
            (Token::BlockStart, Token::Ident("endfor" | "endwith")) => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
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
