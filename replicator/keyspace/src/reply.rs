//! Replies, and their encoding in RESP2 and RESP3.

use crate::{data::Blob, number::format_double};
use bytes::{BufMut, Bytes, BytesMut};

pub(crate) const MAX_REPLY_BYTES: usize = 64 << 20;

/// An error's text, which begins with its code.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Error(pub Bytes);

pub(crate) type Outcome<T = Reply> = Result<T, Error>;

impl Error {
    pub const fn fixed(text: &'static str) -> Self {
        Self(Bytes::from_static(text.as_bytes()))
    }

    /// An error that quotes what the client sent, which need not be UTF-8.
    pub fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        Self([before.as_bytes(), until_nul(quoted), after.as_bytes()].concat().into())
    }

    pub fn syntax() -> Self {
        Self::fixed("ERR syntax error")
    }

    pub fn wrong_type() -> Self {
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value")
    }

    pub fn no_such_key() -> Self {
        Self::fixed("ERR no such key")
    }

    pub fn arity(command: &str) -> Self {
        format!("ERR wrong number of arguments for '{command}' command").into()
    }

    pub fn encode(self) -> Bytes {
        Reply::Error(self).encode(false)
    }
}

impl From<&'static str> for Error {
    fn from(text: &'static str) -> Self {
        Self::fixed(text)
    }
}

impl From<String> for Error {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

/// As much of an argument as Redis quotes in a message.
pub(crate) fn until_nul(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or_default()
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Reply {
    Status(Bytes),
    Error(Error),
    Integer(i64),
    Bulk(Blob),
    Double(f64),
    Nil,
    /// RESP2 has a second null, for what would have been an array.
    NilArray,
    Array(Vec<Reply>),
    /// Keys and values in turn.
    Map(Vec<Reply>),
    /// Already encoded.
    Raw(Bytes),
    /// A blocking command has nothing to say yet.
    Wait,
}

impl Reply {
    pub const OK: Self = Self::status("OK");
    pub const EMPTY: Self = Self::Array(Vec::new());

    pub const fn status(text: &'static str) -> Self {
        Self::Status(Bytes::from_static(text.as_bytes()))
    }

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(Blob::new(bytes))
    }

    pub fn array<T: Into<Self>>(items: impl IntoIterator<Item = T>) -> Self {
        Self::Array(items.into_iter().map(Into::into).collect())
    }

    /// An array of pairs if `nested`, and otherwise one flat array.
    pub fn pairs(nested: bool, pairs: impl IntoIterator<Item = [Self; 2]>) -> Self {
        if nested { Self::array(pairs.into_iter().map(Self::array)) } else { Self::array(pairs.into_iter().flatten()) }
    }

    pub fn fields<const N: usize>(fields: [(&str, Self); N]) -> Self {
        Self::Map(fields.into_iter().flat_map(|(name, value)| [Self::bulk(name), value]).collect())
    }

    /// About the length of its encoding.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Status(text) | Self::Error(Error(text)) | Self::Raw(text) => text.len() + 3,
            Self::Bulk(bytes) => bytes.len() + 12,
            Self::Array(items) | Self::Map(items) => 12 + items.iter().map(Self::bytes).sum::<usize>(),
            _ => 24,
        }
    }

    pub fn encode(&self, resp3: bool) -> Bytes {
        if matches!(self, Self::Status(text) if text == "OK") {
            return Bytes::from_static(b"+OK\r\n");
        }
        let mut out = BytesMut::with_capacity(self.bytes());
        self.put(resp3, &mut out);
        out.freeze()
    }

    fn put(&self, resp3: bool, out: &mut BytesMut) {
        match self {
            Self::Status(text) => put_line(b'+', text, out),
            Self::Error(Error(text)) => put_line(b'-', text, out),
            Self::Integer(number) => put_number(b':', *number, out),
            Self::Bulk(bytes) => put_bulk(b'$', bytes, out),
            Self::Double(number) if resp3 => put_line(b',', format_double(*number).as_bytes(), out),
            Self::Double(number) => put_bulk(b'$', format_double(*number).as_bytes(), out),
            Self::Nil | Self::NilArray | Self::Wait if resp3 => out.put_slice(b"_\r\n"),
            Self::Nil => out.put_slice(b"$-1\r\n"),
            Self::NilArray | Self::Wait => out.put_slice(b"*-1\r\n"),
            Self::Array(items) | Self::Map(items) => {
                match self {
                    Self::Map(_) if resp3 => put_number(b'%', items.len() as i64 / 2, out),
                    _ => put_number(b'*', items.len() as i64, out),
                }
                items.iter().for_each(|item| item.put(resp3, out));
            }
            Self::Raw(bytes) => out.put_slice(bytes),
        }
    }
}

/// A line break in the text would let it pass for further replies, so it becomes a space.
fn put_line(kind: u8, text: &[u8], out: &mut BytesMut) {
    out.put_u8(kind);
    out.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
    out.put_slice(b"\r\n");
}

fn put_number(kind: u8, number: i64, out: &mut BytesMut) {
    out.put_u8(kind);
    out.put_slice(itoa::Buffer::new().format(number).as_bytes());
    out.put_slice(b"\r\n");
}

fn put_bulk(kind: u8, bytes: &[u8], out: &mut BytesMut) {
    put_number(kind, bytes.len() as i64, out);
    out.put_slice(bytes);
    out.put_slice(b"\r\n");
}

macro_rules! reply_from {
    ($($type:ty => |$value:ident| $reply:expr;)*) => {$(
        impl From<$type> for Reply {
            fn from($value: $type) -> Self {
                $reply
            }
        }
    )*};
}

reply_from! {
    i64 => |number| Self::Integer(number);
    u64 => |number| Self::Integer(number as i64);
    usize => |count| Self::Integer(count as i64);
    bool => |flag| Self::Integer(flag.into());
    f64 => |number| Self::Double(number);
    Blob => |bytes| Self::Bulk(bytes);
    &Blob => |bytes| Self::Bulk(bytes.clone());
}

impl<T: Into<Reply>> From<Option<T>> for Reply {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Nil, Into::into)
    }
}
