//! Stored bytes.

use bytes::{BufMut, Bytes, BytesMut};
use gemel_wire::{Malformed, Wire};
use std::{borrow::Borrow, fmt, ops::Deref, sync::Arc};

/// Bytes in an allocation of their own. A stored `Bytes` would keep alive the whole buffer that it arrived in.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Blob(Arc<[u8]>);

impl Blob {
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        Self(bytes.as_ref().into())
    }

    pub fn digest(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(self)
    }

    pub fn to_bytes(&self) -> Bytes {
        Bytes::copy_from_slice(self)
    }
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Blob {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "\"{}\"", self.escape_ascii())
    }
}

impl Wire for Blob {
    fn put(&self, out: &mut BytesMut) {
        (self.len() as u32).put(out);
        out.put_slice(self);
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        Bytes::get(input).map(Self::new)
    }
}
