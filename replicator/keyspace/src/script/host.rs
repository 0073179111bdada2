//! The functions that `library.lua` builds on.
//!
//! None takes a variable number of arguments: each would need one of the interpreter's few thousand references.

use super::{SOURCE, json, meter::Meter, order, pattern};
use crate::data::{mix, script_sha};
use mlua::{Error, FromLuaMulti, IntoLua, IntoLuaMulti, Lua, Result, Table, Value};
use std::cell::Cell;

/// Entering Rust from Lua.
const CALL_UNITS: usize = 40;
/// An error from Rust comes with a traceback, which is slow to make.
const ERROR_UNITS: usize = 2000;
/// How many frames of the library may lie above the script's.
const LIBRARY_FRAMES: usize = 12;

/// An error's own message, without the traceback.
pub(super) fn cause(error: &Error) -> String {
    match error {
        Error::CallbackError { cause: inner, .. } => cause(inner),
        Error::BadArgument { pos, cause: inner, .. } => format!("bad argument #{pos} ({})", cause(inner)),
        Error::RuntimeError(message) | Error::MemoryError(message) | Error::SyntaxError { message, .. } => {
            message.split("\nstack traceback:").next().unwrap_or_default().into()
        }
        other => other.to_string(),
    }
}

/// The line that the script has reached. None if a tail call has taken its frame.
fn script_line(lua: &Lua) -> Option<usize> {
    let frames = (1..=LIBRARY_FRAMES).map_while(|level| {
        lua.inspect_stack(level, |frame| {
            frame.current_line().filter(|_| frame.source().source.as_deref() == Some(SOURCE))
        })
    });
    frames.flatten().next()
}

struct Host<'a> {
    lua: &'a Lua,
    meter: &'a Meter,
    table: Table,
}

impl Host<'_> {
    fn add<A: FromLuaMulti, R: IntoLuaMulti>(
        &self,
        name: &str,
        body: impl Fn(&Lua, &Meter, A) -> Result<R> + 'static,
    ) -> Result<()> {
        let meter = self.meter.clone();
        let function = self.lua.create_function(move |lua, args| {
            meter.spend(CALL_UNITS)?;
            body(lua, &meter, args).map_err(|error| match (error, script_line(lua)) {
                (Error::RuntimeError(message), Some(line)) => Error::runtime(format!("user_script:{line}: {message}")),
                (error, _) => error,
            })
        })?;
        self.table.raw_set(name, function)
    }
}

pub(super) fn functions(lua: &Lua, meter: &Meter, seed: u64) -> Result<Table> {
    let host = Host { lua, meter, table: lua.create_table_with_capacity(0, 16)? };
    host.table.raw_set("null", Value::NULL)?;
    host.add("spend", |_, meter, units: f64| meter.spend(units as usize))?;
    host.add("line", |lua, meter, ()| meter.spend(CALL_UNITS).map(|()| script_line(lua)))?;
    host.add("caught", |lua, meter, error: Value| {
        let error = match error {
            Value::Error(error) => meter.spend(ERROR_UNITS).and_then(|()| cause(&error).into_lua(lua))?,
            other => other,
        };
        if let Some(message) = error.as_string().filter(|message| message.as_bytes().len() < 64) {
            meter.notice(&message.to_string_lossy());
        }
        meter.spend(2 * CALL_UNITS).map(|()| error)
    })?;
    host.add("first_key", |lua, meter, table: Table| order::first_key(meter, &table)?.as_ref().into_lua(lua))?;
    host.add("keys_after", |lua, meter, (table, last): (Table, Value)| {
        let (keys, last) = (order::sorted_keys(meter, &table)?, order::Key::new(&last));
        lua.create_sequence_from(keys.iter().filter(|key| last.as_ref().is_none_or(|last| *key > last)))
    })?;
    host.add("search", pattern::search)?;
    host.add("encode", |lua, meter, value| lua.create_string(json::encode(meter, value)?))?;
    host.add("decode", |lua, meter, text: mlua::String| json::decode(lua, meter, &text.as_bytes()))?;
    host.add("sha1hex", |_, meter, text: mlua::String| {
        meter.spend(200 + text.as_bytes().len() / 2).map(|()| script_sha(&text.as_bytes()))
    })?;
    host.add("bits", |_, _, (operation, left, right): (u8, f64, f64)| Ok(bits(operation, left, right)))?;
    let state = Cell::new(seed);
    host.add("random", move |_, _, seed: Option<f64>| {
        state.set(mix([seed.map_or(state.get(), f64::to_bits)]));
        Ok((state.get() >> 11) as f64 / (1u64 << 53) as f64)
    })?;
    Ok(host.table)
}

/// The operations of the `bit` library, numbered as `library.lua` lists them.
fn bits(operation: u8, left: f64, right: f64) -> i32 {
    let [left, right] = [left, right].map(|number| number.round_ties_even() as i64 as i32);
    let shift = right as u32 % 32;
    match operation {
        1 => left & right,
        2 => left | right,
        3 => left ^ right,
        4 => left << shift,
        5 => (left as u32 >> shift) as i32,
        6 => left >> shift,
        7 => left.rotate_left(shift),
        8 => left.rotate_right(shift),
        _ => left.swap_bytes(),
    }
}
