//! A compiled template or expression.

use std::collections::{BTreeMap, BTreeSet};

use minijinja::machinery::{self, CodeGenerator, Instruction, Instructions};
use minijinja::{AutoEscape, State, Value};

use super::document::Json;
use super::instructions::{self, each, is_padding};
use super::output::Output;
use super::source::{self, Kind};
use super::variables::{NAMES, Variables};
use super::{Error, date, library};
use crate::basics::panics;
use crate::basics::text::{quoted, suggestion};

/// To find a variable takes a look into each open scope, so fuel buys less for each this many that nest.
const SCOPES_PER_FUEL: usize = 8;

/// Finding the nearest name takes the product of the lengths, so only some of a template's own are tried.
const LONGEST_SUGGESTION: usize = 32;
const MOST_SUGGESTIONS: usize = 100;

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
    context_of_endpoint: Option<Json>,
    fuel_divisor: u64,
}

impl Program {
    pub fn compile(source: &str, kind: Kind, context: Option<&str>) -> Result<Self, Error> {
        contained(|| {
            let prepared = source::prepare(source, kind)?;
            let compiled = Compiled::try_new(prepared.text, |text| {
                let plain = generate(text, kind)?;
                check_names(&plain)?;
                instructions::metered(&plain)
            })?;
            let is_used = |name: &&str| {
                each(compiled.borrow_dependent())
                    .any(|(_, step)| matches!(step, Instruction::Lookup(own) if own == name))
            };
            let used: Vec<_> = NAMES.into_iter().filter(is_used).collect();
            let context_of_endpoint = context.filter(|_| used.contains(&"context")).map(Json::new);
            let fuel_divisor = 1 + (prepared.deepest_scope / SCOPES_PER_FUEL) as u64;
            Ok(Self { source: source.into(), used, compiled, context_of_endpoint, fuel_divisor })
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
            environment.set_fuel(Some(fuel / self.fuel_divisor));
            let output = output.map(Output::into_value);
            let named =
                self.used.iter().map(|&name| (name, variables.get(name, self.context_of_endpoint.as_ref())));
            let root =
                Value::from_pairs(named.chain(output.clone().map(|output| (instructions::OUTPUT, output))));
            let (steps, no_blocks) = (self.compiled.borrow_dependent(), BTreeMap::new());
            let mut unused = String::new();
            let mut unused = machinery::make_string_output(&mut unused);
            let (value, _): (_, State) =
                machinery::eval(&environment, steps, root, &no_blocks, &mut unused, AutoEscape::None)?;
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

/// minijinja would notice an unknown filter only when an event reaches it, and a misspelt variable never.
fn check_names(instructions: &Instructions) -> Result<(), Error> {
    let mut variables = BTreeSet::from(NAMES);
    for (_, instruction) in each(instructions) {
        match instruction {
            Instruction::StoreLocal(name) => _ = variables.insert(name),
            Instruction::PushLoop(_) => _ = variables.insert("loop"),
            _ => {}
        }
    }
    let short = variables.iter().copied().filter(|name| name.len() <= LONGEST_SUGGESTION);
    let suggested: Vec<_> = short.take(MOST_SUGGESTIONS).collect();
    for (at, instruction) in each(instructions).filter(|(at, _)| !is_padding(instructions, *at)) {
        let (what, name, known) = match *instruction {
            Instruction::Lookup(name) if !variables.contains(name) => ("variable", name, &*suggested),
            Instruction::ApplyFilter("date", Some(count), _) => {
                check_zone(instructions.get(at - 1), count)
                    .map_err(|why| Error::at(instructions.get_line(at), why))?;
                continue;
            }
            Instruction::CallMethod(source::NOT_CONSTANT, _) => {
                return Err(Error::at(instructions.get_line(at), "calling a value is not supported"));
            }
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

/// `last` makes the last of the `count` arguments of a `date`, whose third is the zone.
fn check_zone(last: Option<&Instruction>, count: u16) -> Result<(), String> {
    let zone = match last {
        Some(Instruction::LoadConst(options)) if options.is_kwargs() => {
            options.get_attr("tz").unwrap_or_default()
        }
        Some(Instruction::LoadConst(zone)) if count == 3 => zone.clone(),
        _ => return Ok(()),
    };
    date::zone_named(zone.as_str().unwrap_or_default()).map(drop)
}
