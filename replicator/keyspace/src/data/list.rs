//! Lists.

use super::{Blob, mix};
use bytes::{Bytes, BytesMut};
use gemel_wire::{Malformed, Wire};
use std::{collections::VecDeque, ops::Deref};

const LIST_BYTES: u64 = 128;
const ITEM_BYTES: u64 = 56;

#[derive(Clone, Debug, Default)]
pub(crate) struct List {
    items: VecDeque<Blob>,
    item_bytes: u64,
    /// A sum over each two neighbours, the list's ends included. It shows order, yet a push changes only two terms.
    digest: u64,
}

impl List {
    pub fn bytes(&self) -> u64 {
        LIST_BYTES + self.item_bytes
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The bytes of `count` items from `at`, and the digest's terms from the item before them to the one after.
    fn measure(&self, at: usize, count: usize) -> (u64, u64) {
        if self.items.is_empty() {
            return (0, 0);
        }
        let digest_at = |index: usize| self.items.get(index).map_or(0, Blob::digest);
        let (mut bytes, mut sum, mut left) = (0, 0u64, at.checked_sub(1).map_or(0, digest_at));
        for item in self.items.range(at..at + count) {
            let right = item.digest();
            bytes += ITEM_BYTES + item.len() as u64;
            sum = sum.wrapping_add(mix([left, right]));
            left = right;
        }
        (bytes, sum.wrapping_add(mix([left, digest_at(at + count)])))
    }

    /// Replaces `remove` items from `at`, and returns them. None if the list is too short.
    pub fn splice(&mut self, at: usize, remove: usize, insert: Vec<Blob>) -> Option<Vec<Blob>> {
        let end = at.checked_add(remove).filter(|&end| end <= self.items.len())?;
        let (old_bytes, old_sum) = self.measure(at, remove);
        let removed = self.items.drain(at..end).collect();
        let (count, after) = (insert.len(), self.items.len() - at);
        if count > 0 {
            self.items.rotate_right(after);
            self.items.extend(insert);
            self.items.rotate_left(after);
        } else if self.items.capacity() > 4 * self.items.len().max(4) {
            self.items.shrink_to(2 * self.items.len());
        }
        let (new_bytes, new_sum) = self.measure(at, count);
        self.item_bytes = self.item_bytes - old_bytes + new_bytes;
        self.digest = self.digest.wrapping_sub(old_sum).wrapping_add(new_sum);
        Some(removed)
    }
}

impl Deref for List {
    type Target = VecDeque<Blob>;

    fn deref(&self) -> &Self::Target {
        &self.items
    }
}

impl Wire for List {
    fn put(&self, out: &mut BytesMut) {
        (self.len() as u32).put(out);
        self.iter().for_each(|item| item.put(out));
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        let mut list = Self::default();
        list.splice(0, 0, Wire::get(input)?);
        Ok(list)
    }
}
