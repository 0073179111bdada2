//! Replies as Lua values, and Lua values as replies.

use super::{host::cause, meter::Meter, order::sorted_keys};
use crate::{
    number::format_double,
    reply::{Error, Reply, until_nul},
};
use bytes::Bytes;
use mlua::{IntoLua, Lua, Result, Table, Value};

/// How deep tables may nest in a reply or in JSON. It also ends a table that contains itself.
pub(super) const MAX_DEPTH: usize = 100;

fn tagged(lua: &Lua, tag: &str, value: impl IntoLua) -> Result<Value> {
    lua.create_table_from([(tag, value)]).map(Value::Table)
}

pub(super) fn to_lua(lua: &Lua, reply: &Reply, resp3: bool) -> Result<Value> {
    match reply {
        Reply::Status(text) => tagged(lua, "ok", lua.create_string(text)?),
        Reply::Error(Error(text)) => tagged(lua, "err", lua.create_string(text)?),
        Reply::Integer(number) => Ok(Value::Number(*number as f64)),
        Reply::Bulk(bytes) => lua.create_string(&bytes[..]).map(Value::String),
        Reply::Double(number) if resp3 => tagged(lua, "double", *number),
        Reply::Double(number) => format_double(*number).into_lua(lua),
        Reply::Map(items) if resp3 => {
            let map = lua.create_table()?;
            for [key, value] in items.as_chunks().0 {
                map.raw_set(to_lua(lua, key, resp3)?, to_lua(lua, value, resp3)?)?;
            }
            tagged(lua, "map", map)
        }
        Reply::Array(items) | Reply::Map(items) => {
            let array = lua.create_table_with_capacity(items.len(), 0)?;
            items.iter().zip(1..).try_for_each(|(item, index)| array.raw_set(index, to_lua(lua, item, resp3)?))?;
            Ok(Value::Table(array))
        }
        Reply::Nil | Reply::NilArray | Reply::Wait | Reply::Raw(_) => {
            Ok(if resp3 { Value::Nil } else { Value::Boolean(false) })
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Protocols {
    pub script_resp3: bool,
    pub client_resp3: bool,
}

pub(super) fn number(value: &Value) -> Option<f64> {
    value.as_number().or(value.as_integer().map(|number| number as f64))
}

pub(super) fn to_reply(meter: &Meter, protocols: Protocols, value: Value, depth: usize) -> Result<Reply> {
    meter.spend(16)?;
    if let Some(number) = number(&value) {
        // What x86 makes of a number that does not fit.
        return Ok(Reply::Integer(if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }));
    }
    Ok(match value {
        Value::String(text) => meter.spend(text.as_bytes().len() / 8).map(|()| Reply::bulk(text.as_bytes()))?,
        Value::Boolean(flag) if protocols.script_resp3 && protocols.client_resp3 => {
            Reply::Raw(Bytes::from_static(if flag { b"#t\r\n" } else { b"#f\r\n" }))
        }
        Value::Boolean(flag) if flag || protocols.script_resp3 => flag.into(),
        Value::Table(_) if depth >= MAX_DEPTH => Reply::Error("ERR reached lua stack limit".into()),
        Value::Table(table) => table_reply(meter, protocols, &table, depth)?,
        _ => Reply::Nil,
    })
}

fn text_field(meter: &Meter, table: &Table, name: &str) -> Result<Option<Vec<u8>>> {
    let Value::String(text) = table.raw_get(name)? else { return Ok(None) };
    meter.spend(text.as_bytes().len() / 4)?;
    Ok(Some(text.as_bytes().to_vec()))
}

fn table_reply(meter: &Meter, protocols: Protocols, table: &Table, depth: usize) -> Result<Reply> {
    meter.spend(200)?;
    let (resp3, nested) = (protocols.client_resp3, |value| to_reply(meter, protocols, value, depth + 1));
    let line = |text: Vec<u8>| Bytes::copy_from_slice(until_nul(&text));
    if let Some(text) = text_field(meter, table, "err")? {
        return Ok(Reply::Error(Error(line(text))));
    }
    if let Some(text) = text_field(meter, table, "ok")? {
        return Ok(Reply::Status(line(text)));
    }
    if let Some(number) = number(&table.raw_get("double")?) {
        return Ok(Reply::Double(number));
    }
    if let Some(mut digits) = text_field(meter, table, "big_number")? {
        digits.iter_mut().filter(|byte| matches!(byte, b'\r' | b'\n')).for_each(|byte| *byte = b' ');
        return Ok(if resp3 { Reply::Raw([b"(", &digits[..], b"\r\n"].concat().into()) } else { Reply::bulk(digits) });
    }
    if let Value::Table(verbatim) = table.raw_get("verbatim_string")?
        && let Some(mut format) = text_field(meter, &verbatim, "format")?
        && let Some(text) = text_field(meter, &verbatim, "string")?
    {
        format.resize(3, b' ');
        let reply = Reply::bulk(if resp3 { [&format[..], b":", &text].concat() } else { text });
        return Ok(if resp3 { retyped(b'=', &reply) } else { reply });
    }
    let mut items = Vec::new();
    for (name, with_values) in [("map", true), ("set", false)] {
        let Value::Table(members) = table.raw_get(name)? else { continue };
        for key in sorted_keys(meter, &members)? {
            items.push(match &key {
                super::order::Key::Text(text) => Reply::bulk(text),
                key => nested(key.scalar())?,
            });
            if with_values {
                items.push(nested(members.raw_get(&key)?)?);
            }
        }
        let reply = if with_values { Reply::Map(items) } else { Reply::Array(items) };
        return Ok(if resp3 && !with_values { retyped(b'~', &reply) } else { reply });
    }
    while let value = table.raw_get::<Value>(items.len() + 1)?
        && !value.is_nil()
    {
        items.push(nested(value)?);
    }
    Ok(Reply::Array(items))
}

/// A RESP3 type that differs from another only in its first byte.
fn retyped(kind: u8, reply: &Reply) -> Reply {
    Reply::Raw([&[kind], &reply.encode(true)[1..]].concat().into())
}

/// The message of whatever a script raised.
pub(super) fn error_text(error: Value) -> Result<Vec<u8>> {
    let text = match &error {
        Value::Table(table) => match table.raw_get("err")? {
            Value::String(text) => return Ok(until_nul(&text.as_bytes()).to_vec()),
            _ => "unknown error".into(),
        },
        Value::String(text) => until_nul(&text.as_bytes()).to_vec(),
        Value::Error(error) => cause(error).into(),
        Value::Nil | Value::Boolean(_) | Value::Integer(_) | Value::Number(_) => error.to_string()?.into(),
        other => other.type_name().into(),
    };
    Ok([&b"ERR "[..], &text].concat())
}
