//! Hashes. Their fields keep the order in which they were added, as in a small Redis hash.

use super::{Blob, mix};
use bytes::{Bytes, BytesMut};
use gemel_wire::{Malformed, Wire};
use std::collections::BTreeMap;

const HASH_BYTES: u64 = 768;
const FIELD_BYTES: u64 = 176;

#[derive(Clone, Debug, Default)]
pub(crate) struct Hash {
    /// A field keeps its place for as long as it exists, so a place can serve as a cursor.
    places: BTreeMap<Blob, u64>,
    fields: BTreeMap<u64, (Blob, Blob)>,
    field_bytes: u64,
    digest: u64,
}

fn measure(place: u64, name: &Blob, value: &Blob) -> (u64, u64) {
    (FIELD_BYTES + (name.len() + value.len()) as u64, mix([place, name.digest(), value.digest()]))
}

impl Hash {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    pub fn bytes(&self) -> u64 {
        HASH_BYTES + self.field_bytes
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn value(&self, name: &[u8]) -> Option<&Blob> {
        self.fields.get(self.places.get(name)?).map(|(_, value)| value)
    }

    /// The field's place, or the one that it would get.
    pub fn place(&self, name: &[u8]) -> u64 {
        self.places.get(name).copied().unwrap_or_else(|| self.last_place() + 1)
    }

    fn last_place(&self) -> u64 {
        self.fields.last_key_value().map_or(0, |(place, _)| *place)
    }

    /// Places, names and values, from a place on.
    pub fn starting_at(&self, place: u64) -> impl Iterator<Item = (u64, &Blob, &Blob)> {
        self.fields.range(place..).map(|(place, (name, value))| (*place, name, value))
    }

    /// Sets or removes a field, and returns its old value.
    pub fn set(&mut self, name: &Blob, place: u64, value: Option<Blob>) -> Option<Blob> {
        let old = self.fields.remove(&place).map(|(name, value)| {
            let (bytes, digest) = measure(place, &name, &value);
            self.field_bytes -= bytes;
            self.digest = self.digest.wrapping_sub(digest);
            self.places.remove(&name);
            value
        });
        if let Some(value) = value {
            let (bytes, digest) = measure(place, name, &value);
            self.field_bytes += bytes;
            self.digest = self.digest.wrapping_add(digest);
            self.places.insert(name.clone(), place);
            self.fields.insert(place, (name.clone(), value));
        }
        old
    }
}

impl Wire for Hash {
    fn put(&self, out: &mut BytesMut) {
        (self.len() as u32).put(out);
        for (place, name, value) in self.starting_at(0) {
            place.put(out);
            name.put(out);
            value.put(out);
        }
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        let mut hash = Self::default();
        for _ in 0..u32::get(input)? {
            let (place, name, value) = (u64::get(input)?, Blob::get(input)?, Blob::get(input)?);
            if place <= hash.last_place() || hash.places.contains_key(&name) {
                return Err(Malformed("hash"));
            }
            hash.set(&name, place, Some(value));
        }
        Ok(hash)
    }
}
