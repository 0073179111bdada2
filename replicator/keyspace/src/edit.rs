//! Edits: what commands did, in a form that can be logged and applied again.
//!
//! This is a stored format. An edit never reads a shard other than the one it writes, so shards can be replayed apart.

use crate::data::{Blob, Mark, Score, Value};
use bytes::{Bytes, BytesMut};
use gemel_wire::{Malformed, Wire, wire_enum};

/// The first byte of encoded edits and of a dump.
pub(crate) const FORMAT: u8 = 1;

pub(crate) fn check_format(input: &mut Bytes) -> Result<(), Malformed> {
    if u8::get(input)? == FORMAT {
        Ok(())
    } else {
        Err(Malformed("keyspace format: a newer release may have written it"))
    }
}

/// A change to one key.
#[derive(Clone, Debug)]
pub(crate) enum Change {
    Put { value: Value, expires_ms: Option<u64>, mark: Mark },
    Remove,
    Expire(Option<u64>),
    Mark(Mark),
    Patch { offset: u32, bytes: Blob },
    Splice { at: u64, remove: u64, insert: Vec<Blob> },
    Field { name: Blob, place: u64, value: Option<Blob> },
    Score { member: Blob, score: Option<Score> },
}

wire_enum!(Change {
    0 => Put { value, expires_ms, mark },
    1 => Remove,
    2 => Expire(at_ms),
    3 => Mark(mark),
    4 => Patch { offset, bytes },
    5 => Splice { at, remove, insert },
    6 => Field { name, place, value },
    7 => Score { member, score },
});

impl Change {
    /// Whether WATCH and client caches must hear of it.
    pub fn is_write(&self) -> bool {
        !matches!(self, Self::Mark(_))
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Edit {
    Key { key: Bytes, change: Change },
    Flush,
    Script(Blob),
    ForgetScripts,
}

wire_enum!(Edit { 0 => Key { key, change }, 1 => Flush, 2 => Script(text), 3 => ForgetScripts });

/// The effect of one batch of commands.
#[derive(Clone, Debug, Default)]
pub struct Edits {
    pub(crate) list: Vec<Edit>,
    /// The room that `prepare` set aside for them.
    pub(crate) reserved_bytes: u64,
}

impl Edits {
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// The keys that are written. One may come more than once, but not twice in a row.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        let mut last = None;
        self.list.iter().filter_map(move |edit| match edit {
            Edit::Key { key, change } if change.is_write() && last.replace(key) != Some(key) => Some(key),
            _ => None,
        })
    }

    /// Whether every key is removed. `keys` does not list those.
    pub fn flushes(&self) -> bool {
        self.list.iter().any(|edit| matches!(edit, Edit::Flush))
    }
}

impl Wire for Edits {
    fn put(&self, out: &mut BytesMut) {
        FORMAT.put(out);
        self.reserved_bytes.put(out);
        self.list.put(out);
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        check_format(input)?;
        Ok(Self { reserved_bytes: Wire::get(input)?, list: Wire::get(input)? })
    }
}
