//! The order in which a table is traversed.
//!
//! Lua's own order depends on the address of any table or function that has ever been a key, and so could differ
//! between the sites. Here it is numbers, then strings, then booleans, each ascending.

use super::{convert::number, meter::Meter};
use mlua::{Error, IntoLua, Lua, Result, Table, Value};

/// A key that holds no reference into the interpreter, which has room for only a few thousand.
#[derive(PartialEq, PartialOrd)]
pub(super) enum Key {
    Number(f64),
    Text(Vec<u8>),
    Flag(bool),
}

impl Key {
    pub fn new(value: &Value) -> Option<Self> {
        match value {
            Value::String(text) => Some(Self::Text(text.as_bytes().to_vec())),
            Value::Boolean(flag) => Some(Self::Flag(*flag)),
            other => number(other).map(Self::Number),
        }
    }

    /// The key as a value, unless it is text.
    pub fn scalar(&self) -> Value {
        match *self {
            Self::Number(number) => Value::Number(number),
            Self::Flag(flag) => Value::Boolean(flag),
            Self::Text(_) => Value::Nil,
        }
    }
}

impl IntoLua for &Key {
    fn into_lua(self, lua: &Lua) -> Result<Value> {
        if let Key::Text(text) = self { lua.create_string(text).map(Value::String) } else { Ok(self.scalar()) }
    }
}

/// Every key is charged for before any is refused, so that the cost does not depend on Lua's order either.
fn keys(meter: &Meter, table: &Table) -> Result<Vec<Key>> {
    let mut keys = Vec::new();
    table.for_each(|key: Value, _: bool| {
        meter.spend(32 + key.as_string().map_or(0, |text| text.as_bytes().len() / 8))?;
        keys.push(Key::new(&key));
        Ok(())
    })?;
    let refusal = || Error::runtime("a table cannot be traversed unless its keys are numbers, strings or booleans");
    keys.into_iter().collect::<Option<_>>().ok_or_else(refusal)
}

fn compare(left: &Key, right: &Key) -> std::cmp::Ordering {
    left.partial_cmp(right).expect("NaN cannot be a key")
}

pub(super) fn sorted_keys(meter: &Meter, table: &Table) -> Result<Vec<Key>> {
    let mut keys = keys(meter, table)?;
    meter.spend(24 * keys.len())?;
    keys.sort_by(compare);
    Ok(keys)
}

pub(super) fn first_key(meter: &Meter, table: &Table) -> Result<Option<Key>> {
    Ok(keys(meter, table)?.into_iter().min_by(compare))
}
