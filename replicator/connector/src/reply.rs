//! Writes the replies that the connector gives itself.

use crate::request::{Malformed, header};
use bytes::{BufMut, BytesMut};
use std::fmt::{Display, Write};

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Status(&'static str),
    /// The text begins with the error's code.
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    /// Text for people, which redis-cli prints unquoted.
    Text(String),
    Null,
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(&'static str, Reply)>),
    Push(Vec<Reply>),
    /// One after the other.
    Several(Vec<Reply>),
}

pub const OK: Reply = Reply::Status("OK");

pub fn bulk(bytes: impl AsRef<[u8]>) -> Reply {
    Reply::Bulk(bytes.as_ref().into())
}

pub fn error(text: impl Display) -> Reply {
    Reply::Error(format!("ERR {text}"))
}

pub fn syntax_error() -> Reply {
    error("syntax error")
}

pub fn not_an_integer() -> Reply {
    error("value is not an integer or out of range")
}

pub fn wrong_arity(command: &str) -> Reply {
    error(format_args!("wrong number of arguments for '{command}' command"))
}

/// The start of a client's word, to quote in an error.
pub fn quoted(word: &[u8]) -> String {
    format!("'{}'", String::from_utf8_lossy(&word[..word.len().min(128)]))
}

impl Reply {
    pub fn write(&self, resp3: bool, output: &mut BytesMut) {
        let mut list = |mark, items: &[Reply]| {
            line(output, if resp3 { mark } else { '*' }, items.len());
            items.iter().for_each(|item| item.write(resp3, output));
        };
        match self {
            Reply::Array(items) => list('*', items),
            Reply::Set(items) => list('~', items),
            Reply::Push(items) => list('>', items),
            Reply::Status(text) => line(output, '+', text),
            // A line end from a client's word would begin another reply.
            Reply::Error(text) => line(output, '-', text.replace(['\r', '\n'], " ")),
            Reply::Integer(number) => line(output, ':', number),
            Reply::Bulk(bytes) => string(output, '$', bytes),
            Reply::Text(text) if resp3 => string(output, '=', format!("txt:{text}").as_bytes()),
            Reply::Text(text) => string(output, '$', text.as_bytes()),
            Reply::Null => output.put_slice(if resp3 { b"_\r\n" } else { b"$-1\r\n" }),
            Reply::Map(entries) => {
                let (mark, count) = if resp3 { ('%', entries.len()) } else { ('*', 2 * entries.len()) };
                line(output, mark, count);
                for (name, value) in entries {
                    string(output, '$', name.as_bytes());
                    value.write(resp3, output);
                }
            }
            Reply::Several(replies) => replies.iter().for_each(|reply| reply.write(resp3, output)),
        }
    }
}

pub fn line(output: &mut BytesMut, mark: char, text: impl Display) {
    write!(output, "{mark}{text}\r\n").expect("the buffer grows");
}

fn string(output: &mut BytesMut, mark: char, bytes: &[u8]) {
    line(output, mark, bytes.len());
    output.put_slice(bytes);
    output.put_slice(b"\r\n");
}

/// The encoded items of an encoded array, or none if it is anything else.
pub fn items(array: &[u8]) -> Option<Vec<&[u8]>> {
    let (count, header_bytes) = size(array).filter(|_| array.starts_with(b"*"))?;
    let mut rest = &array[header_bytes..];
    (0..usize::try_from(count).ok()?).map(|_| rest.split_off(..length(rest)?)).collect()
}

/// The contents of an encoded bulk string, or none if it is anything else.
pub fn contents(reply: &[u8]) -> Option<&[u8]> {
    let (length, header_bytes) = size(reply).filter(|_| reply.starts_with(b"$"))?;
    reply[header_bytes..].get(..usize::try_from(length).ok()?)
}

fn size(reply: &[u8]) -> Option<(i64, usize)> {
    header(reply, Malformed::Length).ok()?
}

/// How many bytes the first reply in `replies` has.
fn length(replies: &[u8]) -> Option<usize> {
    let (mut end, mut missing) = (0, 1usize);
    while missing > 0 {
        let rest = replies.get(end..)?;
        let size = || size(rest).and_then(|(size, _)| usize::try_from(size).ok());
        missing -= 1;
        end += rest.iter().position(|&byte| byte == b'\n')? + 1;
        match rest[0] {
            b'$' | b'=' | b'!' => end = end.checked_add(size().map_or(0, |length| length + 2))?,
            b'*' | b'~' | b'>' => missing = missing.checked_add(size().unwrap_or(0))?,
            b'%' => missing = missing.checked_add(2 * size().unwrap_or(0))?,
            _ => {}
        }
    }
    Some(end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_array_comes_apart_into_the_items_that_it_was_made_of() {
        let parts = vec![
            Reply::Map(vec![("a", Reply::Set(vec![Reply::Null, bulk("*1\r\n")]))]),
            error("one\r\ntwo"),
            Reply::Text("text\n".into()),
            Reply::Array(vec![]),
            Reply::Integer(-1),
        ];
        for resp3 in [false, true] {
            let encode = |reply: &Reply| {
                let mut output = BytesMut::new();
                reply.write(resp3, &mut output);
                output.to_vec()
            };
            let whole = encode(&Reply::Array(parts.clone()));
            assert_eq!(items(&whole).unwrap(), parts.iter().map(encode).collect::<Vec<_>>());
            assert!((0..whole.len()).all(|cut| items(&whole[..cut]).is_none()));
        }
        assert_eq!(items(b"*-1\r\n"), None);
    }
}
