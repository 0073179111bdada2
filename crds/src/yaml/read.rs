//! Turns a stream of YAML or JSON into its documents.

use super::{Error, scalar};
use granit_parser::{ErrorKind, Event, Options, Parser, ScalarStyle, StrInput, Tag};
use serde_json::{Map, Value};
use std::collections::{BTreeMap, BTreeSet};

const MAX_DEPTH: usize = 100;
/// What the values of a stream may weigh. An alias is a copy, so a few lines could otherwise fill the memory.
const MAX_WEIGHT_BYTES: usize = 256 << 20;
/// The weight of a value apart from its text.
const VALUE_BYTES: usize = 128;

/// The documents of a stream, without the empty ones. What a writer is unlikely to have meant goes into `warnings`.
pub fn documents(text: &str, warnings: &mut Vec<String>) -> Result<Vec<Value>, Error> {
    let (mut documents, rest) = leading_json(text)?;
    let lines_before = text[..text.len() - rest.len()].matches('\n').count();
    let yaml = separate_comments("\n".repeat(lines_before) + rest);
    let is_control = |letter: char| letter.is_control() && !"\t\r\n\u{85}".contains(letter);
    if let Some((_, line)) = yaml.lines().zip(1..).find(|(line, _)| line.contains(is_control)) {
        return Err(Error(format!("line {line} has a control character; remove it")));
    }
    let mut options = Options::default();
    options.set_emit_comments(false);
    let parser = Parser::new_from_str_with_options(&yaml, options);
    let mut reader = Reader { parser, line: 0, anchors: BTreeMap::new(), room_bytes: MAX_WEIGHT_BYTES, warnings };
    reader.stream(&mut documents).map_err(|cause| Error(cause + &pasting_hint(&yaml).unwrap_or_default()))?;
    documents.retain(|document| !document.is_null());
    Ok(documents)
}

/// A stream that begins with a brace is JSON for as long as that works, but after two values YAML cannot follow.
fn leading_json(text: &str) -> Result<(Vec<Value>, &str), Error> {
    let (mut values, mut rest) = (Vec::new(), text);
    if text.trim_start().starts_with('{') {
        let mut stream = serde_json::Deserializer::from_str(text).into_iter();
        while let Some(value) = stream.next() {
            match value {
                Ok(value) => values.push(value),
                Err(cause) if values.len() > 1 => return Err(Error(format!("in a stream of JSON, {cause}"))),
                Err(_) => break,
            }
            rest = &text[stream.byte_offset()..];
        }
    }
    values.iter_mut().for_each(drop_points);
    Ok((values, rest))
}

fn drop_points(value: &mut Value) {
    match value {
        Value::Number(number) if number.is_f64() => *value = number.as_f64().map_or(Value::Null, scalar::float),
        Value::Array(items) => items.iter_mut().for_each(drop_points),
        Value::Object(fields) => fields.values_mut().for_each(drop_points),
        _ => {}
    }
}

/// kubectl takes a comment that touches a `---`, a quote or a bracket. The parser wants a space there.
fn separate_comments(yaml: String) -> String {
    const MAX_REPAIRS: usize = 100;
    let mut yaml = format!("\n{yaml}").replace("\n---#", "\n--- #").split_off(1);
    let may_touch = ["\"#", "'#", "]#", "}#"].iter().any(|pair| yaml.contains(pair));
    for _ in 0..if may_touch { MAX_REPAIRS } else { 0 } {
        let fault = Parser::new_from_str(&yaml).find_map(Result::err);
        let fault = fault.filter(|fault| matches!(fault.kind(), ErrorKind::CommentNotSeparated));
        let Some((at, _)) = fault.and_then(|fault| yaml.char_indices().nth(fault.marker().index())) else { break };
        yaml.insert(at, ' ');
    }
    yaml
}

/// What copying from a web page or a chat may have left in `text`, which the parser's words do not show.
fn pasting_hint(text: &str) -> Option<String> {
    text.lines().zip(1..).find_map(|(line, number)| {
        let line = line.split('#').next().unwrap_or_default();
        let what = match line.trim_start_matches(' ') {
            line if line.starts_with("```") => "is a Markdown fence; remove it",
            line if line.starts_with('\t') => "is indented with a tab; use spaces",
            line if line.contains('\u{a0}') => "has a no-break space; use a plain one",
            _ => return None,
        };
        Some(format!(" (line {number} {what})"))
    })
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    /// That of the last event.
    line: usize,
    anchors: BTreeMap<usize, Value>,
    room_bytes: usize,
    warnings: &'a mut Vec<String>,
}

impl<'a> Reader<'a> {
    fn stream(&mut self, documents: &mut Vec<Value>) -> Result<(), String> {
        loop {
            match self.next()? {
                Event::StreamEnd => return Ok(()),
                Event::DocumentStart(..) => {
                    self.anchors.clear();
                    let first = self.next()?;
                    documents.push(self.value(first, 0)?);
                }
                _ => {}
            }
        }
    }

    fn next(&mut self) -> Result<Event<'a>, String> {
        let (event, span) = self.parser.next().ok_or("the text ends early")?.map_err(|cause| {
            let place = cause.marker();
            let words = cause.info().replace(char::is_control, " ");
            format!("{words} at line {} column {}", place.line(), place.col() + 1)
        })?;
        self.line = span.start.line();
        Ok(event)
    }

    fn complaint(&self, what: &str) -> String {
        format!("line {} {what}", self.line)
    }

    fn value(&mut self, first: Event<'a>, depth: usize) -> Result<Value, String> {
        let anchor = first.anchor_id();
        self.spend(&Value::Null, depth)?;
        let value = match first {
            Event::Scalar(text, style, _, tag) => self.scalar(&text, style, tag.as_deref())?,
            Event::MappingStart(..) => self.mapping(depth)?.into(),
            Event::SequenceStart(..) => {
                let mut items = Vec::new();
                loop {
                    match self.next()? {
                        Event::SequenceEnd => break items.into(),
                        item => items.push(self.value(item, depth + 1)?),
                    }
                }
            }
            Event::Alias(anchor) => {
                let value = self.anchors.get(&anchor).cloned();
                let value = value.ok_or_else(|| self.complaint("has an alias with no whole anchor in its document"))?;
                self.spend(&value, depth)?;
                value
            }
            _ => return Err(self.complaint("lacks a value")),
        };
        if let Some(anchor) = anchor {
            self.spend(&value, depth)?;
            self.anchors.insert(anchor, value.clone());
        }
        Ok(value)
    }

    fn scalar(&self, text: &str, style: ScalarStyle, tag: Option<&Tag>) -> Result<Value, String> {
        let plain = || scalar::plain(text).ok_or_else(|| self.complaint("has a number that is not finite"));
        let Some(tag) = tag else { return if style == ScalarStyle::Plain { plain() } else { Ok(text.into()) } };
        match tag.suffix_in_namespace("tag:yaml.org,2002:").as_deref() {
            Some(name @ ("null" | "bool" | "int" | "float" | "binary")) => match (name, plain()?) {
                ("null", value @ Value::Null)
                | ("bool", value @ Value::Bool(_))
                | ("int" | "float", value @ Value::Number(_)) => Ok(value),
                _ => Err(self.complaint(&format!("has a value that cannot be read as !!{name}"))),
            },
            _ => Ok(text.into()),
        }
    }

    /// Whatever comes later wins, even a merge over a key that is written out.
    fn mapping(&mut self, depth: usize) -> Result<Map<String, Value>, String> {
        let (mut fields, mut written) = (Map::new(), BTreeSet::new());
        loop {
            let key = match self.next()? {
                Event::MappingEnd => return Ok(fields),
                Event::Scalar(text, ScalarStyle::Plain, _, None) if text == scalar::MERGE => None,
                key => Some(match self.value(key, depth + 1)? {
                    Value::String(key) => key,
                    key @ (Value::Bool(_) | Value::Number(_)) => key.to_string(),
                    _ => return Err(self.complaint("has a key that is not text")),
                }),
            };
            let (line, first) = (self.line, self.next()?);
            let value = self.value(first, depth + 1)?;
            let is_written = key.is_some();
            let new = match key {
                Some(key) => Map::from_iter([(key, value)]),
                None => merged(value).ok_or_else(|| format!("line {line} merges something that is not a mapping"))?,
            };
            for (key, value) in new {
                let is_repeated = if is_written { !written.insert(key.clone()) } else { written.contains(&key) };
                // kubectl would drop a whole object without a word.
                if is_repeated && depth == 0 && key == "kind" && is_written {
                    return Err(format!("line {line} gives \"kind\" again; put a line of --- between two objects"));
                } else if is_repeated {
                    self.warnings.push(format!("line {line} gives {key:?} again, which replaces the earlier value"));
                }
                fields.insert(key, value);
            }
        }
    }

    /// Accounts for one copy of `value`, which lies at `depth`.
    fn spend(&mut self, value: &Value, depth: usize) -> Result<(), String> {
        if depth > MAX_DEPTH {
            return Err(self.complaint(&format!("is nested more than {MAX_DEPTH} deep")));
        }
        let text_bytes = match value {
            Value::String(text) => text.len(),
            Value::Array(items) => items.iter().try_for_each(|item| self.spend(item, depth + 1)).map(|()| 0)?,
            Value::Object(fields) => {
                fields.values().try_for_each(|value| self.spend(value, depth + 1))?;
                fields.keys().map(|key| VALUE_BYTES + key.len()).sum()
            }
            _ => 0,
        };
        let room = self.room_bytes.checked_sub(VALUE_BYTES + text_bytes);
        self.room_bytes =
            room.ok_or_else(|| self.complaint("makes too many values; use fewer aliases, or more files"))?;
        Ok(())
    }
}

/// Of several mappings, the first wins.
fn merged(value: Value) -> Option<Map<String, Value>> {
    let mapping = |value| if let Value::Object(fields) = value { Some(fields) } else { None };
    match value {
        Value::Array(items) => {
            Some(items.into_iter().rev().map(mapping).collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
        }
        one => mapping(one),
    }
}
