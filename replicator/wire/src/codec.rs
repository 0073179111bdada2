//! The binary encoding of journals, checkpoints and messages.
//!
//! Integers are little-endian and of fixed width. Text, bytes, lists and maps follow a `u32` count. An option
//! follows a byte, 0 or 1. A struct is its fields, and an enum a tag byte and its fields, in the order in which
//! [`wire_struct!`](crate::wire_struct) or [`wire_enum!`](crate::wire_enum) lists them. Those lists are the format.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use gemel_control::{Epoch, Generation, LogName};
use std::collections::BTreeMap;

/// Bytes that are not an encoding of what was expected.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed {0}")]
pub struct Malformed(pub &'static str);

/// A type with a binary encoding.
pub trait Wire: Sized {
    /// Appends the encoding to `out`.
    fn put(&self, out: &mut BytesMut);

    /// Takes one value from the front of `input`.
    fn get(input: &mut Bytes) -> Result<Self, Malformed>;

    /// The encoding by itself.
    fn encode(&self) -> Bytes {
        let mut out = BytesMut::new();
        self.put(&mut out);
        out.freeze()
    }

    /// Reads one value that takes up all of `input`.
    fn decode(mut input: Bytes) -> Result<Self, Malformed> {
        let value = Self::get(&mut input)?;
        if input.is_empty() { Ok(value) } else { Err(Malformed("end")) }
    }
}

/// Encodes a struct as the listed fields.
#[macro_export]
macro_rules! wire_struct {
    ($name:ident { $($field:tt),* $(,)? }) => {
        impl $crate::Wire for $name {
            fn put(&self, out: &mut ::bytes::BytesMut) {
                $($crate::Wire::put(&self.$field, out);)*
            }
            fn get(input: &mut ::bytes::Bytes) -> Result<Self, $crate::Malformed> {
                Ok(Self { $($field: $crate::Wire::get(input)?),* })
            }
        }
    };
}

/// Encodes an enum as the listed tags and fields.
#[macro_export]
macro_rules! wire_enum {
    ($name:ident { $($tag:literal => $variant:ident $({ $($field:ident),* })? $(($inner:ident))?),* $(,)? }) => {
        impl $crate::Wire for $name {
            fn put(&self, out: &mut ::bytes::BytesMut) {
                match self {
                    $(Self::$variant $({ $($field),* })? $(($inner))? => {
                        <u8 as $crate::Wire>::put(&$tag, out);
                        $($($crate::Wire::put($field, out);)*)?
                        $($crate::Wire::put($inner, out);)?
                    })*
                }
            }
            fn get(input: &mut ::bytes::Bytes) -> Result<Self, $crate::Malformed> {
                match <u8 as $crate::Wire>::get(input)? {
                    $($tag => {
                        $($(let $field = $crate::Wire::get(input)?;)*)?
                        $(let $inner = $crate::Wire::get(input)?;)?
                        Ok(Self::$variant $({ $($field),* })? $(($inner))?)
                    })*
                    _ => Err($crate::Malformed(stringify!($name))),
                }
            }
        }
    };
}

macro_rules! wire_integer {
    ($($type:ty: $put:ident, $get:ident;)*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut BytesMut) {
                out.$put(*self);
            }
            fn get(input: &mut Bytes) -> Result<Self, Malformed> {
                input.$get().map_err(|_| Malformed("integer"))
            }
        }
    )*};
}

wire_integer! {
    u8: put_u8, try_get_u8;
    u32: put_u32_le, try_get_u32_le;
    u64: put_u64_le, try_get_u64_le;
}

wire_struct!(Epoch { 0 });
wire_struct!(Generation { 0 });
wire_struct!(LogName { 0 });

/// Reads a count of items, each of which takes at least a byte.
fn count(input: &mut Bytes) -> Result<usize, Malformed> {
    let count = u32::get(input)? as usize;
    if count > input.len() { Err(Malformed("count")) } else { Ok(count) }
}

impl Wire for bool {
    fn put(&self, out: &mut BytesMut) {
        out.put_u8(u8::from(*self));
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        match u8::get(input)? {
            byte @ (0 | 1) => Ok(byte == 1),
            _ => Err(Malformed("flag")),
        }
    }
}

impl Wire for Bytes {
    fn put(&self, out: &mut BytesMut) {
        (self.len() as u32).put(out);
        out.put_slice(self);
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        let length = count(input)?;
        Ok(input.split_to(length))
    }
}

impl Wire for String {
    fn put(&self, out: &mut BytesMut) {
        (self.len() as u32).put(out);
        out.put_slice(self.as_bytes());
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        String::from_utf8(Bytes::get(input)?.to_vec()).map_err(|_| Malformed("text"))
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut BytesMut) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        bool::get(input)?.then(|| T::get(input)).transpose()
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut BytesMut) {
        (self.len() as u32).put(out);
        self.iter().for_each(|value| value.put(out));
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        let count = count(input)?;
        // The count is only a claim, so it reserves little.
        let mut values = Vec::with_capacity(count.min(64));
        for _ in 0..count {
            values.push(T::get(input)?);
        }
        Ok(values)
    }
}

impl<K: Wire + Ord, V: Wire> Wire for BTreeMap<K, V> {
    fn put(&self, out: &mut BytesMut) {
        (self.len() as u32).put(out);
        for (key, value) in self {
            key.put(out);
            value.put(out);
        }
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        (0..count(input)?).map(|_| Ok((K::get(input)?, V::get(input)?))).collect()
    }
}
