//! `cjson.encode` and `cjson.decode`. Lua's strings are bytes, so neither asks for valid UTF-8.

use super::{
    convert::{MAX_DEPTH, number},
    meter::Meter,
    order::{Key, sorted_keys},
};
use crate::number::format_general;
use mlua::{Error, Lua, Result, Table, Value};

const VALUE_UNITS: usize = 60;
/// The bytes that have a short escape, and its letter.
const ESCAPES: [(u8, u8); 8] =
    [(b'"', b'"'), (b'\\', b'\\'), (b'/', b'/'), (8, b'b'), (12, b'f'), (b'\n', b'n'), (b'\r', b'r'), (b'\t', b't')];

pub(super) fn encode(meter: &Meter, value: Value) -> Result<Vec<u8>> {
    let mut encoder = Encoder { meter, out: Vec::new() };
    encoder.value(&value, 0)?;
    Ok(encoder.out)
}

fn unfit(what: &str, why: &str) -> Error {
    Error::runtime(format!("Cannot serialise {what}: {why}"))
}

struct Encoder<'a> {
    meter: &'a Meter,
    out: Vec<u8>,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.meter.spend(VALUE_UNITS)?;
        match value {
            Value::String(text) => return self.text(&text.as_bytes()),
            Value::Table(table) => return self.table(table, depth + 1),
            Value::Boolean(flag) => self.out.extend(flag.to_string().bytes()),
            _ if value.is_nil() || value.is_null() => self.out.extend(b"null"),
            _ => self.out.extend(digits(number(value).ok_or_else(|| unfit(value.type_name(), "type not supported"))?)?),
        }
        Ok(())
    }

    fn text(&mut self, text: &[u8]) -> Result<()> {
        self.meter.spend(text.len() / 2)?;
        self.out.push(b'"');
        for &byte in text {
            if !byte.is_ascii_control() && !matches!(byte, b'"' | b'\\' | b'/') {
                self.out.push(byte);
            } else if let Some((_, letter)) = ESCAPES.iter().find(|(escaped, _)| *escaped == byte) {
                self.out.extend([b'\\', *letter]);
            } else {
                self.meter.spend(5)?;
                self.out.extend(format!("\\u{byte:04x}").bytes());
            }
        }
        self.out.push(b'"');
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if depth > MAX_DEPTH {
            return Err(Error::runtime(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let keys = sorted_keys(self.meter, table)?;
        let is_index = |key: &Key| matches!(key, Key::Number(index) if *index >= 1.0 && index.fract() == 0.0);
        if let Some(&Key::Number(last)) = keys.last().filter(|_| keys.iter().all(is_index)) {
            if last > 10.0 && last > 2.0 * keys.len() as f64 {
                return Err(unfit("table", "excessively sparse array"));
            }
            return self.list(*b"[]", 1..=last as usize, |this, index| this.value(&table.raw_get(index)?, depth));
        }
        self.list(*b"{}", keys.iter(), |this, key| {
            match key {
                Key::Text(name) => this.text(name)?,
                Key::Number(number) => this.text(&digits(*number)?)?,
                Key::Flag(_) => return Err(unfit("boolean", "table key must be a number or string")),
            }
            this.out.push(b':');
            this.value(&table.raw_get(key)?, depth)
        })
    }

    fn list<T>(
        &mut self,
        [open, close]: [u8; 2],
        items: impl Iterator<Item = T>,
        write: impl Fn(&mut Self, T) -> Result<()>,
    ) -> Result<()> {
        self.out.push(open);
        for (index, item) in items.enumerate() {
            self.out.extend((index > 0).then_some(b','));
            write(self, item)?;
        }
        self.out.push(close);
        Ok(())
    }
}

fn digits(number: f64) -> Result<Vec<u8>> {
    if number.is_finite() {
        Ok(format_general(number, 14).into())
    } else {
        Err(unfit("number", "must not be NaN or Inf"))
    }
}

pub(super) fn decode(lua: &Lua, meter: &Meter, text: &[u8]) -> Result<Value> {
    meter.spend(text.len() / 2)?;
    let mut decoder = Decoder { lua, meter, text, at: 0 };
    let value = decoder.value(0)?;
    if decoder.peek().is_some() { Err(decoder.expected("the end")) } else { Ok(value) }
}

struct Decoder<'a> {
    lua: &'a Lua,
    meter: &'a Meter,
    text: &'a [u8],
    at: usize,
}

impl Decoder<'_> {
    /// The first byte of the next token.
    fn peek(&mut self) -> Option<u8> {
        self.at = self.text.len() - self.text[self.at..].trim_ascii_start().len();
        self.text.get(self.at).copied()
    }

    fn take(&mut self, token: &[u8]) -> bool {
        self.peek();
        let found = self.text[self.at..].starts_with(token);
        self.at += if found { token.len() } else { 0 };
        found
    }

    /// With cjson's names for tokens.
    fn expected(&mut self, what: &str) -> Error {
        let found = match self.peek() {
            None => "T_END",
            Some(b'{') => "T_OBJ_BEGIN",
            Some(b'}') => "T_OBJ_END",
            Some(b'[') => "T_ARR_BEGIN",
            Some(b']') => "T_ARR_END",
            Some(b',') => "T_COMMA",
            Some(b':') => "T_COLON",
            Some(b'"') => "T_STRING",
            Some(b'0'..=b'9') => "T_NUMBER",
            Some(_) => "invalid token",
        };
        self.fault(what, found)
    }

    fn fault(&self, what: &str, found: &str) -> Error {
        Error::runtime(format!("Expected {what} but found {found} at character {}", self.at + 1))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        self.meter.spend(VALUE_UNITS)?;
        match self.peek() {
            Some(b'{' | b'[') if depth == MAX_DEPTH => {
                Err(Error::runtime(format!("Found too many nested data structures at character {}", self.at + 1)))
            }
            Some(open @ (b'{' | b'[')) => self.table(open == b'{', depth + 1).map(Value::Table),
            Some(b'"') => self.string(),
            Some(b'-' | b'+' | b'0'..=b'9') => {
                let rest = &self.text[self.at..];
                let length = rest.iter().take_while(|byte| b"0123456789+-.eE".contains(byte)).count();
                let number = str::from_utf8(&rest[..length]).ok().and_then(|digits| digits.parse().ok());
                let number = number.ok_or_else(|| self.fault("value", "invalid number"))?;
                self.at += length;
                Ok(Value::Number(number))
            }
            _ if self.take(b"true") => Ok(Value::Boolean(true)),
            _ if self.take(b"false") => Ok(Value::Boolean(false)),
            _ if self.take(b"null") => Ok(Value::NULL),
            _ => Err(self.expected("value")),
        }
    }

    fn table(&mut self, is_object: bool, depth: usize) -> Result<Table> {
        let (table, close) = (self.lua.create_table()?, if is_object { b"}" } else { b"]" });
        self.at += 1;
        if self.take(close) {
            return Ok(table);
        }
        for index in 1.. {
            let key = match self.peek() {
                _ if !is_object => Value::Integer(index),
                Some(b'"') => self.string()?,
                _ => return Err(self.expected("object key string")),
            };
            if is_object && !self.take(b":") {
                return Err(self.expected("colon"));
            }
            table.raw_set(key, self.value(depth)?)?;
            if self.take(close) {
                break;
            }
            if !self.take(b",") {
                return Err(self.expected(if is_object { "comma or object end" } else { "comma or array end" }));
            }
        }
        Ok(table)
    }

    fn string(&mut self) -> Result<Value> {
        let mut bytes = Vec::new();
        self.at += 1;
        loop {
            match self.text[self.at..] {
                [] | [0, ..] => return Err(self.fault("value", "unexpected end of string")),
                [b'"', ..] => break,
                [b'\\', b'u', ..] => {
                    let character = self.unicode().ok_or_else(|| self.fault("value", "invalid unicode escape code"))?;
                    bytes.extend(character.encode_utf8(&mut [0; 4]).bytes());
                    self.at += 6 * character.len_utf16();
                }
                [b'\\', ref rest @ ..] => {
                    let escape = ESCAPES.iter().find(|(_, letter)| rest.first() == Some(letter));
                    bytes.push(escape.ok_or_else(|| self.fault("value", "invalid escape code"))?.0);
                    self.at += 2;
                }
                [byte, ..] => {
                    bytes.push(byte);
                    self.at += 1;
                }
            }
        }
        self.at += 1;
        self.lua.create_string(bytes).map(Value::String)
    }

    /// The character of one `\u` escape, or of two that are a surrogate pair.
    fn unicode(&self) -> Option<char> {
        let unit = |escape: &[u8; 6]| {
            escape
                .strip_prefix(b"\\u")?
                .iter()
                .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
        };
        char::decode_utf16(self.text[self.at..].as_chunks().0.iter().map_while(unit)).next()?.ok()
    }
}
