//! A compiled template or expression.

use std::collections::BTreeMap;

use minijinja::machinery::{self, CodeGenerator, Instruction, Instructions};
use minijinja::{AutoEscape, State, Value};

use super::output::Output;
use super::values::{NAMES, Variables};
use super::{Error, library, meter, source};
use crate::panics;
use crate::text::{quoted, suggestion};

/// An endpoint's `context` is read again for each event, and no fuel pays for that.
const LARGEST_CONTEXT: usize = 16 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Template,
    Expression,
}

self_cell::self_cell!(
    struct Compiled {
        owner: String,
        #[covariant]
        dependent: Instructions,
    }
);

pub struct Program {
    source: String,
    compiled: Compiled,
    /// Only these variables are made.
    used: Vec<&'static str>,
    context_of_endpoint: Option<String>,
}

impl Program {
    pub fn compile(source: &str, kind: Kind, context: Option<&str>) -> Result<Self, Error> {
        contained(|| {
            let compiled = Compiled::try_new(source::prepare(source, kind)?, |text| {
                let plain = generate(text, kind)?;
                check_names(&plain)?;
                meter::metered(&plain)
            })?;
            let is_used = |name: &&str| {
                each(compiled.borrow_dependent())
                    .any(|(_, step)| matches!(step, Instruction::Lookup(own) if own == name))
            };
            let used: Vec<_> = NAMES.into_iter().filter(is_used).collect();
            let context = context.filter(|_| used.contains(&"context"));
            if context.is_some_and(|context| context.len() > LARGEST_CONTEXT) {
                return Err(Error::at(None, "it cannot use a `context` of the endpoint that is over 16 KiB"));
            }
            Ok(Self { source: source.into(), used, compiled, context_of_endpoint: context.map(Into::into) })
        })
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    pub fn render(&self, variables: &Variables, fuel: u64, output: Output) -> Result<String, Error> {
        self.run(variables, fuel, Some(output), |_, output| output.map_or(Ok(String::new()), Output::finish))
    }

    pub fn is_true(&self, variables: &Variables, fuel: u64) -> Result<bool, Error> {
        self.run(variables, fuel, None, |value, _| Ok(value.is_some_and(|value| value.is_true())))
    }

    fn run<T>(
        &self,
        variables: &Variables,
        fuel: u64,
        output: Option<Output>,
        finish: impl FnOnce(Option<Value>, Option<Output>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        contained(|| {
            let mut environment = library::environment();
            environment.set_fuel(Some(fuel));
            let output = output.map(Output::into_value);
            let named = self
                .used
                .iter()
                .map(|&name| (name, variables.get(name, self.context_of_endpoint.as_deref())));
            let root = Value::from_pairs(named.chain(output.clone().map(|output| (meter::OUTPUT, output))));
            let (instructions, no_blocks) = (self.compiled.borrow_dependent(), BTreeMap::new());
            let mut unused = String::new();
            let mut unused = machinery::make_string_output(&mut unused);
            let (value, _): (_, State) =
                machinery::eval(&environment, instructions, root, &no_blocks, &mut unused, AutoEscape::None)?;
            finish(value, output.as_ref().and_then(Output::take_from))
        })
    }
}

/// A fault in the engine must not let a tenant stop the daemon.
fn contained<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    panics::contain(work).unwrap_or_else(|| Err(Error::at(None, "the template engine cannot do this")))
}

fn generate(text: &str, kind: Kind) -> Result<Instructions<'_>, Error> {
    let mut generator = CodeGenerator::new("template", text);
    match kind {
        Kind::Template => generator.compile_stmt(&machinery::parse(text, "template", Default::default())?),
        Kind::Expression => generator.compile_expr(&machinery::parse_expr(text)?),
    }
    Ok(generator.finish().0)
}

pub fn each<'a, 's>(all: &'a Instructions<'s>) -> impl Iterator<Item = (u32, &'a Instruction<'s>)> {
    (0..).map_while(|at| Some((at, all.get(at)?)))
}

/// minijinja would notice an unknown filter only when an event reaches it, and a misspelt variable never.
fn check_names(instructions: &Instructions) -> Result<(), Error> {
    let mut variables = Vec::from(NAMES);
    for (_, instruction) in each(instructions) {
        match instruction {
            Instruction::StoreLocal(name) => variables.push(name),
            Instruction::PushLoop(_) => variables.push("loop"),
            _ => {}
        }
    }
    variables.sort_unstable();
    variables.dedup();
    for (at, instruction) in each(instructions) {
        let (what, name, known) = match *instruction {
            Instruction::Lookup(name) => ("variable", name, &*variables),
            Instruction::ApplyFilter(name, ..) => ("filter", name, library::FILTERS),
            Instruction::PerformTest(name, ..) => ("test", name, library::TESTS),
            Instruction::CallFunction(name, _) => ("function", name, library::FUNCTIONS),
            Instruction::CallMethod(name, _) if !library::METHODS.contains(&name) => {
                let message = format!("unknown method {}; use a filter, as in `name|upper`", quoted(name));
                return Err(Error::at(instructions.get_line(at), message));
            }
            _ => continue,
        };
        if !known.contains(&name) {
            let message = format!("unknown {what} {}; {}", quoted(name), suggestion(name, known));
            return Err(Error::at(instructions.get_line(at), message));
        }
    }
    Ok(())
}
