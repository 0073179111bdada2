//! What a key holds.

use super::{Blob, Hash, List, Lock, SortedSet, mix};
use crate::{ClientId, edit::Change};
use bytes::{Bytes, BytesMut};
use gemel_wire::{Malformed, Wire, wire_struct};
use std::sync::Arc;

/// What `size` counts for a key, apart from its name and its value.
const ENTRY_BYTES: u64 = 192;

/// Collections are shared until they are written, so that an edit can carry a whole one without copying it.
#[derive(Clone, Debug)]
pub(crate) enum Value {
    Text { bytes: Blob, digest: u64 },
    List(Arc<List>),
    Hash(Arc<Hash>),
    SortedSet(Arc<SortedSet>),
    Lock(Arc<Lock>),
}

impl Value {
    pub fn text(bytes: Blob) -> Self {
        Self::Text { digest: bytes.digest(), bytes }
    }

    pub fn as_text(&self) -> Option<&Blob> {
        if let Self::Text { bytes, .. } = self { Some(bytes) } else { None }
    }

    pub fn as_lock(&self) -> Option<&Lock> {
        if let Self::Lock(lock) = self { Some(lock) } else { None }
    }

    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Text { .. } => "string",
            Self::List(_) => "list",
            Self::Hash(_) => "hash",
            Self::SortedSet(_) => "zset",
            Self::Lock(_) => "lock",
        }
    }

    /// How many elements a collection has.
    pub fn elements(&self) -> Option<usize> {
        match self {
            Self::List(list) => Some(list.len()),
            Self::Hash(hash) => Some(hash.len()),
            Self::SortedSet(set) => Some(set.len()),
            Self::Text { .. } | Self::Lock(_) => None,
        }
    }

    pub fn bytes(&self) -> u64 {
        match self {
            Self::Text { bytes, .. } => bytes.len() as u64,
            Self::List(list) => list.bytes(),
            Self::Hash(hash) => hash.bytes(),
            Self::SortedSet(set) => set.bytes(),
            Self::Lock(lock) => lock.bytes(),
        }
    }

    fn tag(&self) -> u8 {
        match self {
            Self::Text { .. } => 0,
            Self::List(_) => 1,
            Self::Hash(_) => 2,
            Self::SortedSet(_) => 3,
            Self::Lock(_) => 4,
        }
    }

    fn digest(&self) -> u64 {
        match self {
            Self::Text { digest, .. } => *digest,
            Self::List(list) => list.digest(),
            Self::Hash(hash) => hash.digest(),
            Self::SortedSet(set) => set.digest(),
            Self::Lock(lock) => lock.digest(),
        }
    }
}

impl Wire for Value {
    fn put(&self, out: &mut BytesMut) {
        self.tag().put(out);
        match self {
            Self::Text { bytes, .. } => bytes.put(out),
            Self::List(list) => list.put(out),
            Self::Hash(hash) => hash.put(out),
            Self::SortedSet(set) => set.put(out),
            Self::Lock(lock) => lock.put(out),
        }
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        Ok(match u8::get(input)? {
            0 => Self::text(Wire::get(input)?),
            1 => Self::List(Arc::new(Wire::get(input)?)),
            2 => Self::Hash(Arc::new(Wire::get(input)?)),
            3 => Self::SortedSet(Arc::new(Wire::get(input)?)),
            4 => Self::Lock(Arc::new(Wire::get(input)?)),
            _ => return Err(Malformed("value")),
        })
    }
}

/// Whether the entry holds something that the application's own storage does not have yet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mark {
    #[default]
    Unchanged,
    Changed,
    Claimed(Arc<Claim>),
}

/// A castout lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Claim {
    pub client: ClientId,
    /// The version that the client was given. If the entry has another by the end, it stays changed.
    pub version: u64,
}

wire_struct!(Claim { client, version });

impl Wire for Mark {
    fn put(&self, out: &mut BytesMut) {
        match self {
            Self::Unchanged => 0u8.put(out),
            Self::Changed => 1u8.put(out),
            Self::Claimed(claim) => {
                2u8.put(out);
                claim.put(out);
            }
        }
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        match u8::get(input)? {
            0 => Ok(Self::Unchanged),
            1 => Ok(Self::Changed),
            2 => Ok(Self::Claimed(Arc::new(Claim::get(input)?))),
            _ => Err(Malformed("mark")),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub value: Value,
    /// The last millisecond of its life.
    pub expires_ms: Option<u64>,
    pub mark: Mark,
    /// The shard's clock at the last write.
    pub version: u64,
    /// When this instance last used it, for eviction. It is neither stored nor part of the digest.
    pub used: u64,
}

impl Entry {
    /// The time after which it expires, or its lock has a lease to end.
    pub fn due_ms(&self) -> Option<u64> {
        self.value.as_lock().map_or(self.expires_ms, Lock::due_ms)
    }

    pub fn is_due(&self, now_ms: u64) -> bool {
        self.due_ms().is_some_and(|due_ms| due_ms < now_ms)
    }

    pub fn is_expired(&self, now_ms: u64) -> bool {
        self.expires_ms.is_some_and(|expires_ms| expires_ms < now_ms)
    }

    pub fn is_evictable(&self) -> bool {
        self.mark == Mark::Unchanged && self.value.as_lock().is_none()
    }

    pub fn bytes(&self, key: &[u8]) -> u64 {
        ENTRY_BYTES + key.len() as u64 + self.value.bytes()
    }

    pub fn digest(&self, key_hash: u64) -> u64 {
        let mark = match &self.mark {
            Mark::Unchanged => 0,
            Mark::Changed => 1,
            Mark::Claimed(claim) => mix([claim.client.connector, claim.client.number, claim.version]),
        };
        let expires_ms = self.expires_ms.unwrap_or(u64::MAX);
        mix([key_hash, self.value.tag().into(), self.value.digest(), expires_ms, mark, self.version])
    }

    /// The clients whose departure changes it.
    pub fn clients(&self) -> Vec<ClientId> {
        match (&self.mark, &self.value) {
            (Mark::Claimed(claim), _) => vec![claim.client],
            (_, Value::Lock(lock)) => lock.waiters.iter().map(|waiter| waiter.client).collect(),
            _ => Vec::new(),
        }
    }

    /// The change that makes this entry.
    pub fn into_change(self) -> Change {
        Change::Put { value: self.value, expires_ms: self.expires_ms, mark: self.mark }
    }

    /// Makes a change and returns its inverse. One that does not fit the entry does nothing.
    pub fn apply(&mut self, change: Change) -> Option<Change> {
        Some(match (change, &mut self.value) {
            (Change::Put { value, expires_ms, mark }, _) => {
                std::mem::replace(self, Self { value, expires_ms, mark, ..*self }).into_change()
            }
            (Change::Expire(at_ms), _) => Change::Expire(std::mem::replace(&mut self.expires_ms, at_ms)),
            (Change::Mark(mark), _) => Change::Mark(std::mem::replace(&mut self.mark, mark)),
            (Change::Patch { offset, bytes: patch }, Value::Text { bytes, .. }) => {
                let span = offset as usize..offset as usize + patch.len();
                let mut text = bytes.to_vec();
                text.resize(text.len().max(span.end), 0);
                text[span].copy_from_slice(&patch);
                let inverse = self.clone().into_change();
                self.value = Value::text(Blob::new(text));
                inverse
            }
            (Change::Splice { at, remove, insert }, Value::List(list)) => {
                let inserted = insert.len() as u64;
                let removed = Arc::make_mut(list).splice(at as usize, remove as usize, insert)?;
                Change::Splice { at, remove: inserted, insert: removed }
            }
            (Change::Field { name, place, value }, Value::Hash(hash)) => {
                Change::Field { value: Arc::make_mut(hash).set(&name, place, value), name, place }
            }
            (Change::Score { member, score }, Value::SortedSet(set)) => {
                Change::Score { score: Arc::make_mut(set).set(&member, score), member }
            }
            _ => return None,
        })
    }
}

impl Wire for Entry {
    fn put(&self, out: &mut BytesMut) {
        self.value.put(out);
        self.expires_ms.put(out);
        self.mark.put(out);
        self.version.put(out);
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        let (value, expires_ms) = (Wire::get(input)?, Wire::get(input)?);
        Ok(Self { value, expires_ms, mark: Wire::get(input)?, version: Wire::get(input)?, used: 0 })
    }
}
