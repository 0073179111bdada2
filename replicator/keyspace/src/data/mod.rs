//! What is stored. Every part keeps its size and its digest up to date as it changes.

mod blob;
mod entry;
mod hash;
mod list;
mod lock;
mod scripts;
mod shard;
mod store;
mod zset;

pub(crate) use blob::Blob;
pub(crate) use entry::{Claim, Entry, Mark, Value};
pub(crate) use hash::Hash;
pub(crate) use list::List;
pub(crate) use lock::{Holder, Lock, Request, Waiter};
pub(crate) use scripts::SCRIPT_SHARD;
pub use scripts::script_sha;
pub use shard::{SHARDS, shard_of};
pub(crate) use store::{Store, Undo};
pub(crate) use zset::{Score, SortedSet};

/// One hash of several words, in their order.
pub(crate) fn mix<const N: usize>(words: [u64; N]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(words.map(u64::to_le_bytes).as_flattened())
}
