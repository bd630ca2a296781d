//! Makes fuel a true bound on time, memory and stack.
//!
//! minijinja charges for what an operation has made only once it is made, and for a list only by its
//! length. So `[[text] * 9999] * 9999` is cheap, and printing or comparing it is not. Here every
//! instruction that builds on its operands, or goes through them, first has them paid for in full and
//! copied into plain lists and maps of bounded depth. A lazy sequence is copied as soon as it is made,
//! since even its last item or its length can take a walk through all of it.

use minijinja::machinery::{Instruction, Instructions};
use minijinja::value::{Rest, ValueKind, ValueOrKwargs};
use minijinja::{Environment, ErrorKind, State, Value};

use super::Error;
use super::program::each;
use super::values::Json;

/// Names that no template can spell.
pub const OUTPUT: &str = "#output";
const PAY_FOR_ONE: &str = "#one";
const PAY_FOR_ALL: &str = "#all";
const PAY_FOR_EACH_ITEM: &str = "#each";
const PAY_IF_LAZY: &str = "#lazy";
const PAY_FOR_TEXT: &str = "#text";

const BYTES_PER_FUEL: u64 = 64;
const BYTES_PER_VALUE: u64 = 32;
const MOST_DEPTH: usize = 32;
const MOST_INSTRUCTIONS: usize = 20_000;
const RECURSIVE_LOOP: u8 = 2;

/// These go through their arguments once for each item of their input, which is free if those are small.
const PER_ITEM_FILTERS: [&str; 11] =
    ["join", "map", "max", "min", "reject", "rejectattr", "select", "selectattr", "sort", "sum", "unique"];
const SMALL_ARGUMENTS: u64 = 256;

/// These look only at the outside of their input.
const SHALLOW_FILTERS: [&str; 5] = ["length", "count", "default", "d", "first"];
const SHALLOW_TESTS: [&str; 7] = ["defined", "undefined", "none", "mapping", "sequence", "string", "number"];

pub fn add_functions(environment: &mut Environment) {
    environment.add_function(PAY_FOR_ONE, |state: &State, value: ValueOrKwargs| {
        pay(state, &value.into()).map(|(value, _)| value)
    });
    environment.add_function(PAY_FOR_ALL, |state: &State, operands| pay_for_all(state, operands, false));
    environment.add_function(PAY_FOR_EACH_ITEM, |state: &State, operands| pay_for_all(state, operands, true));
    environment.add_function(PAY_IF_LAZY, |state: &State, value: Value| match value.kind() {
        ValueKind::Iterable => pay(state, &value).map(|(value, _)| value),
        _ => Ok(value),
    });
    // minijinja charges for the text that a function gives back.
    environment.add_function(PAY_FOR_TEXT, |value: Value| value);
}

pub fn metered<'s>(plain: &Instructions<'s>) -> Result<Instructions<'s>, Error> {
    use Instruction::*;
    let (mut all_steps, mut moved_to, mut open_captures) = (Vec::new(), Vec::new(), 0);
    for (at, instruction) in each(plain) {
        let line = plain.get_line(at);
        let mut steps =
            payment(instruction).map_err(|what| Error::at(line, format!("{what} is not supported")))?;
        let write = |method| [Lookup(OUTPUT), Swap, CallMethod(method, Some(2)), DiscardTop];
        match instruction {
            EmitRaw(text) if open_captures == 0 => {
                steps.extend([LoadConst(Value::from(*text))].into_iter().chain(write("text")))
            }
            Emit if open_captures == 0 => steps.extend(write("value")),
            Mul | Slice | ApplyFilter(..) | CallFunction(..) => {
                steps.extend([instruction.clone(), CallFunction(PAY_IF_LAZY, Some(1))])
            }
            other => steps.push(other.clone()),
        }
        open_captures += i32::from(matches!(instruction, BeginCapture(_)));
        open_captures -= i32::from(matches!(instruction, EndCapture));
        moved_to.push(all_steps.len() as u32);
        all_steps.extend(steps.into_iter().map(|step| (step, line.unwrap_or(1) as u16)));
    }
    if all_steps.len() > MOST_INSTRUCTIONS {
        return Err(Error::at(None, "it has too many tags"));
    }
    moved_to.push(all_steps.len() as u32);
    let mut metered = Instructions::new(plain.name(), plain.source());
    for (mut step, line) in all_steps {
        if let Iterate(to) | Jump(to) | JumpIfFalse(to) | JumpIfFalseOrPop(to) | JumpIfTrueOrPop(to) =
            &mut step
        {
            *to = moved_to[*to as usize];
        }
        metered.add_with_line(step, line);
    }
    Ok(metered)
}

/// What must run before `instruction`. The error names a feature whose cost cannot be bounded.
fn payment<'s>(instruction: &Instruction<'s>) -> Result<Vec<Instruction<'s>>, &'static str> {
    use Instruction::*;
    let call = |function| CallFunction(function, Some(1));
    let operands = match *instruction {
        PushLoop(flags) if flags & RECURSIVE_LOOP != 0 => return Err("a recursive loop"),
        FastRecurse => return Err("a recursive loop"),
        PushAutoEscape | PopAutoEscape => return Err("autoescape"),
        SetAttr(_) => return Err("setting a field"),
        CallObject(_) => return Err("calling a value"),
        UnpackLists(_) | MergeKwargs(_) | BuildTuple(None) => return Err("unpacking arguments"),
        ApplyFilter(_, None, _) | PerformTest(_, None, _) | CallFunction(_, None) | CallMethod(_, None) => {
            return Err("unpacking arguments");
        }

        GetItem => return Ok(vec![call(PAY_FOR_ONE), Swap, call(PAY_FOR_TEXT), Swap]),
        PushLoop(_) => return Ok(vec![call(PAY_FOR_TEXT)]),
        ApplyFilter(name, ..) if SHALLOW_FILTERS.contains(&name) => 0,
        PerformTest(name, ..) if SHALLOW_TESTS.contains(&name) => 0,
        ApplyFilter(_, Some(count), _) | PerformTest(_, Some(count), _) | CallFunction(_, Some(count)) => {
            count.into()
        }
        // All but the loop whose method it is.
        CallMethod(_, Some(count)) => usize::from(count) - 1,
        BuildList(Some(count)) | BuildTuple(Some(count)) => count,
        BuildMap(pairs) | BuildKwargs(pairs) => 2 * pairs,
        Emit | UnpackList(_) => 1,
        Add | Mul | Rem | StringConcat | In | Eq | Ne | Gt | Gte | Lt | Lte | CompareAndPreserve(_) => 2,
        Slice => 4,

        // A list of no given length is what a loop's `if` has kept, item by paid item.
        BuildList(None) | EmitRaw(_) | StoreLocal(_) | Lookup(_) | GetAttr(_) | LoadConst(_) => 0,
        Sub | Div | IntDiv | Pow | Neg | Not | DupTop | DiscardTop | Swap | BeginCapture(_) | EndCapture => 0,
        PushWith | PushDidNotIterate | PopFrame | PopLoopFrame | Iterate(_) => 0,
        Jump(_) | JumpIfFalse(_) | JumpIfFalseOrPop(_) | JumpIfTrueOrPop(_) => 0,
    };
    Ok(match operands {
        0 => Vec::new(),
        1 => vec![call(PAY_FOR_ONE)],
        count => {
            let as_u16 = count.try_into().map_err(|_| "so long a list")?;
            let function = if matches!(instruction, ApplyFilter(name, ..) if PER_ITEM_FILTERS.contains(name))
            {
                PAY_FOR_EACH_ITEM
            } else {
                PAY_FOR_ALL
            };
            vec![CallFunction(function, Some(as_u16)), UnpackList(count)]
        }
    })
}

type Paid<T = Value> = Result<T, minijinja::Error>;

/// Gives them last first, as unpacking wants.
fn pay_for_all(state: &State, operands: Rest<ValueOrKwargs>, is_per_item: bool) -> Paid {
    let paid = operands.0.into_iter().map(|operand| pay(state, &operand.into())).collect::<Paid<Vec<_>>>()?;
    if let [(input, bytes), arguments @ ..] = &*paid
        && is_per_item
    {
        let items = if input.as_object().is_some() { bytes / BYTES_PER_VALUE } else { *bytes };
        let arguments: u64 = arguments.iter().map(|(_, bytes)| bytes).sum();
        state.consume_fuel(items.saturating_mul(arguments / SMALL_ARGUMENTS))?;
    }
    Ok(paid.into_iter().rev().map(|(value, _)| value).collect::<Vec<_>>().into())
}

/// Gives a plain copy of `value`, and its size in bytes.
fn pay(state: &State, value: &Value) -> Paid<(Value, u64)> {
    let mut meter = Meter { state, bytes: 0 };
    Ok((meter.copy(value, 0)?, meter.bytes))
}

struct Meter<'a, 't, 'e> {
    state: &'a State<'t, 'e>,
    bytes: u64,
}

impl Meter<'_, '_, '_> {
    fn copy(&mut self, value: &Value, depth: usize) -> Paid {
        let json = value.downcast_object_ref::<Json>().map(Json::text);
        self.charge(BYTES_PER_VALUE + json.or(value.as_str()).map_or(0, str::len) as u64)?;
        if json.is_some() || value.as_object().is_none() {
            return Ok(value.clone());
        }
        if depth == MOST_DEPTH {
            return Err(minijinja::Error::new(
                ErrorKind::InvalidOperation,
                "it nests lists or maps too deeply",
            ));
        }
        let items = value.try_iter()?.checked();
        if value.kind() != ValueKind::Map {
            return items.map(|item| self.copy(&item?, depth + 1)).collect::<Paid<Vec<_>>>().map(Value::from);
        }
        let mut pairs = Vec::new();
        for key in items {
            let key = key?;
            pairs.push((self.copy(&key, depth + 1)?, self.copy(&value.get_item(&key)?, depth + 1)?));
        }
        // Keyword arguments must stay what they are, and their values were copied as they were gathered.
        Ok(if value.is_kwargs() { value.clone() } else { Value::from_pairs(pairs) })
    }

    fn charge(&mut self, bytes: u64) -> Paid<()> {
        let charged = self.bytes / BYTES_PER_FUEL;
        self.bytes += bytes;
        self.state.consume_fuel(self.bytes / BYTES_PER_FUEL - charged)
    }
}
