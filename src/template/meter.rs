//! Makes fuel a true bound on time, memory and stack.
//!
//! minijinja charges for what an operation has made only once it is made, and for a list only by its
//! length. So `[[text] * 9999] * 9999` is cheap, and printing or comparing it is not. Here every operator,
//! filter and test that builds on its operands, or goes through them, first has them paid for in full and
//! copied into plain lists and maps of bounded depth. A lazy sequence is copied as soon as it is made,
//! since even its last item or its length can take a walk through all of it.

use minijinja::value::{Kwargs, ValueKind};
use minijinja::{ErrorKind, State, Value};

use super::document::{as_written, plain};
use super::{Outcome, TEMPLATE_FUEL, invalid};

pub const BYTES_PER_FUEL: usize = 64;
pub const BYTES_PER_VALUE: usize = 32;
const MOST_DEPTH: usize = 32;

/// The fuel of a call covers this much of its arguments, so small ones cost nothing for each item of a list.
const FREE_ARGUMENT_BYTES: usize = 256;

/// Going through a payload's values one by one takes this many times as long as copying their text.
const WALK_FACTOR: usize = 16;

/// Integers past 64 bits that are close together share a hash, as do all NaNs, so a map may have to compare
/// such a key with each of its others. So may a list that holds one.
const FUEL_FOR_A_COLLIDING_KEY: usize = 256;

/// No one text may take more than this part of what a large event's fuel could pay for.
const TEXT_BYTES_PER_FUEL: usize = 8;

/// What an operand is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// It is passed on or written, so the producer's numbers keep their digits.
    Keep,
    Compute,
}

pub struct Meter<'a, 't, 'e> {
    state: &'a State<'t, 'e>,
    /// Bytes that have been paid for and not yet used.
    credit: usize,
    /// All that was charged.
    pub bytes: usize,
    /// The part of that which was the producer's JSON.
    json_bytes: usize,
}

impl<'a, 't, 'e> Meter<'a, 't, 'e> {
    pub fn new(state: &'a State<'t, 'e>) -> Self {
        Self { state, credit: BYTES_PER_FUEL - 1, bytes: 0, json_bytes: 0 }
    }

    /// minijinja has charged for a filter's input already if that is text.
    pub fn in_filter(state: &'a State<'t, 'e>, input: Option<&Value>) -> Self {
        Self::new(state).with_credit(input.and_then(Value::as_str).map_or(0, str::len))
    }

    pub fn with_free_arguments(self) -> Self {
        self.with_credit(FREE_ARGUMENT_BYTES)
    }

    fn with_credit(self, bytes: usize) -> Self {
        Self { credit: self.credit + bytes, ..self }
    }

    pub fn charge(&mut self, bytes: usize) -> Outcome<()> {
        self.bytes = self.bytes.saturating_add(bytes);
        let fuel = bytes.saturating_sub(self.credit).div_ceil(BYTES_PER_FUEL);
        self.state.consume_fuel(fuel as u64)?;
        self.credit = self.credit + fuel * BYTES_PER_FUEL - bytes;
        Ok(())
    }

    /// Charges as it counts, so it stops when the fuel does.
    pub fn count(&mut self, mut items: impl Iterator, bytes_each: usize) -> Outcome<usize> {
        items.try_fold(0, |count, _| self.charge(bytes_each).map(|()| count + 1))
    }

    pub fn copy(&mut self, value: &Value, purpose: Purpose) -> Outcome {
        self.copy_at(value, purpose, 0)
    }

    /// A key is hashed, and compared with others.
    pub fn key(&mut self, key: &Value) -> Outcome {
        self.key_at(key, 0)
    }

    /// Copies an operand of a comparison, and gives what it would cost besides to go through all of it.
    pub fn compared(&mut self, value: &Value) -> Outcome<(Value, usize)> {
        let before = self.json_bytes;
        Ok((self.copy(value, Purpose::Compute)?, WALK_FACTOR * (self.json_bytes - before)))
    }

    fn key_at(&mut self, key: &Value, depth: usize) -> Outcome {
        let before = self.json_bytes;
        let key = self.copy_at(key, Purpose::Compute, depth)?;
        let is_nan = || f64::try_from(key.clone()).is_ok_and(f64::is_nan);
        let may_collide = match key.kind() {
            ValueKind::Number => key.as_i64().is_none() && (key.is_integer() || is_nan()),
            _ => key.as_object().is_some(),
        };
        if may_collide {
            self.charge(
                FUEL_FOR_A_COLLIDING_KEY * BYTES_PER_FUEL + WALK_FACTOR * (self.json_bytes - before),
            )?;
        }
        Ok(key)
    }

    fn copy_at(&mut self, value: &Value, purpose: Purpose, depth: usize) -> Outcome {
        if value.as_object().is_none() {
            self.charge(BYTES_PER_VALUE + value.as_str().map_or(0, str::len))?;
            return Ok(value.clone());
        }
        if let Some(json) = as_written(value) {
            self.charge(BYTES_PER_VALUE + json.len())?;
            self.json_bytes += json.len();
            return Ok(if purpose == Purpose::Keep { value.clone() } else { plain(value) });
        }
        if depth == MOST_DEPTH {
            return Err(invalid("it nests lists or maps too deeply"));
        }
        self.charge(BYTES_PER_VALUE)?;
        let items = value.try_iter()?.checked();
        if value.kind() != ValueKind::Map {
            let copies = items.map(|item| self.copy_at(&item?, purpose, depth + 1));
            return copies.collect::<Outcome<Vec<_>>>().map(Value::from);
        }
        let mut pairs = Vec::new();
        for key in items {
            let key = key?;
            pairs.push((
                self.key_at(&key, depth + 1)?,
                self.copy_at(&value.get_item(&key)?, purpose, depth + 1)?,
            ));
        }
        Ok(if value.is_kwargs() {
            Kwargs::from_iter(pairs.iter().filter_map(|(key, value)| Some((key.as_str()?, value.clone()))))
                .into()
        } else {
            Value::from_pairs(pairs)
        })
    }
}

/// Copies a sequence that is lazy, and passes anything else on.
pub fn materialised(state: &State, value: Value) -> Outcome {
    if value.kind() == ValueKind::Iterable {
        Meter::new(state).copy(&value, Purpose::Keep)
    } else {
        Ok(value)
    }
}

/// Call before making a text of that size. minijinja charges for it once it is made.
pub fn check_room(state: &State, bytes: usize) -> Outcome<()> {
    let (used, left) = state.fuel_levels().unwrap_or_default();
    let longest = (TEMPLATE_FUEL as usize * BYTES_PER_FUEL).max((used + left) as usize * TEXT_BYTES_PER_FUEL);
    let affordable = (left as usize + 1).saturating_mul(BYTES_PER_FUEL);
    if bytes > longest.min(affordable) { Err(ErrorKind::OutOfFuel.into()) } else { Ok(()) }
}

/// The exact digits of a float come from long division, one unit's worth of time for each. The fuel of the
/// call covers those of an ordinary amount.
pub fn pay_for_digits(state: &State, number: &Value, decimals: usize) -> Outcome<()> {
    const MOST_DIGITS: usize = 1100;
    const FREE_DIGITS: usize = 8;
    match f64::try_from(number.clone()) {
        Ok(float) if !number.is_integer() && float != 0.0 => {
            let digits = (float.abs().log10().abs() as usize).saturating_add(decimals);
            state.consume_fuel(digits.min(MOST_DIGITS).saturating_sub(FREE_DIGITS) as u64)
        }
        _ => Ok(()),
    }
}
