//! A shard: the unit of latching, of copying and of comparing.

use super::{Blob, Entry, Mark, Value, mix};
use crate::{ClientId, edit::Change};
use bytes::{Bytes, BytesMut};
use gemel_wire::{Malformed, Wire};
use hashbrown::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::{collections::BTreeSet, hint::black_box};
use xxhash_rust::xxh3::xxh3_64;

pub const SHARDS: u32 = 4096;

/// The shard of a key. Stored dumps depend on it.
pub fn shard_of(key: &[u8]) -> u32 {
    (xxh3_64(key) % u64::from(SHARDS)) as u32
}

/// Sums over entries. All of them wrap, so a difference can be added like any other.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub keys: u64,
    pub bytes: u64,
    pub evictable_bytes: u64,
    pub changed: u64,
    pub digest: u64,
}

impl Totals {
    pub fn replace(&mut self, old: Self, new: Self) {
        let replace = |sum: &mut u64, old: u64, new: u64| *sum = sum.wrapping_sub(old).wrapping_add(new);
        replace(&mut self.keys, old.keys, new.keys);
        replace(&mut self.bytes, old.bytes, new.bytes);
        replace(&mut self.evictable_bytes, old.evictable_bytes, new.evictable_bytes);
        replace(&mut self.changed, old.changed, new.changed);
        replace(&mut self.digest, old.digest, new.digest);
    }
}

/// All that the totals and the indexes know of one entry.
#[derive(Default)]
struct Summary {
    totals: Totals,
    due_ms: Option<u64>,
    unclaimed_version: Option<u64>,
    clients: Vec<ClientId>,
}

impl Summary {
    fn of(key: &[u8], entry: &Entry) -> Self {
        let bytes = entry.bytes(key);
        Self {
            totals: Totals {
                keys: 1,
                bytes,
                evictable_bytes: if entry.is_evictable() { bytes } else { 0 },
                changed: (entry.mark != Mark::Unchanged).into(),
                digest: entry.digest(xxh3_64(key)),
            },
            due_ms: entry.due_ms(),
            unclaimed_version: (entry.mark == Mark::Changed).then_some(entry.version),
            clients: entry.clients(),
        }
    }
}

/// What a shard remembers of keys that are gone.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct History {
    /// Counts writes.
    pub clock: u64,
    /// The highest fencing token given out.
    pub token: u64,
    /// The last keys removed, the newest first, as their hashes and the clock then.
    removed: [(u64, u64); 4],
}

impl History {
    fn words(&self) -> [u64; 10] {
        let [(a, b), (c, d), (e, f), (g, h)] = self.removed;
        [self.clock, self.token, a, b, c, d, e, f, g, h]
    }

    /// True also if it cannot tell any more.
    fn removed_since(&self, key: &[u8], clock: u64) -> bool {
        let (hash, [.., (_, oldest)]) = (xxh3_64(key), self.removed);
        oldest > clock || self.removed.iter().any(|&(other, at)| other == hash && at > clock)
    }
}

impl Wire for History {
    fn put(&self, out: &mut BytesMut) {
        self.words().iter().for_each(|word| word.put(out));
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        let mut history = Self { clock: u64::get(input)?, token: u64::get(input)?, ..Self::default() };
        for removal in &mut history.removed {
            *removal = (u64::get(input)?, u64::get(input)?);
        }
        Ok(history)
    }
}

/// What takes back one change.
pub(crate) struct Inverse {
    change: Change,
    version: u64,
    history: History,
}

#[derive(Default)]
pub(crate) struct Shard {
    /// Its order differs between instances, so whatever shows an order sorts first.
    entries: HashMap<Blob, Entry, RandomState>,
    pub totals: Totals,
    pub history: History,
    /// Keys by the time after which they need attention.
    pub due: BTreeSet<(u64, Blob)>,
    /// Changed entries that nobody is casting out, by version.
    pub unclaimed: BTreeSet<(u64, Blob)>,
    /// Castout locks, and places in the queues of locks.
    pub clients: BTreeSet<(ClientId, Blob)>,
}

impl Shard {
    pub fn entry(&self, key: &[u8]) -> Option<&Entry> {
        self.entries.get(key)
    }

    /// Brings the keys' entries into the processor's cache. Each loop takes one step for all keys, so that their misses
    /// overlap.
    pub fn warm<'a>(homes: &[(&'a Self, &Bytes)]) {
        for (Self { entries, totals, history, due, .. }, _) in homes {
            black_box((entries.len(), totals.digest, history.words(), due.len()));
        }
        let hashes: Vec<_> = homes.iter().map(|(shard, key)| shard.entries.hasher().hash_one(&key[..])).collect();
        // To compare the keys would be to wait for them.
        let guess = |((shard, _), hash): (&(&'a Self, _), _)| shard.entries.raw_entry().from_hash(hash, |_| true);
        let guesses: Vec<_> = homes.iter().zip(hashes).map(guess).collect();
        for (key, entry) in guesses.iter().flatten() {
            black_box((key.first().copied(), entry.version, entry.expires_ms));
        }
        for (_, entry) in guesses.iter().flatten() {
            if let Value::Text { bytes, .. } = &entry.value {
                black_box((bytes.first().copied(), bytes.last().copied()));
            }
        }
    }

    pub fn unordered(&self) -> impl Iterator<Item = (&Blob, &Entry)> {
        self.entries.iter()
    }

    pub fn sorted(&self) -> Vec<(&Blob, &Entry)> {
        let mut entries: Vec<_> = self.unordered().collect();
        entries.sort_unstable_by_key(|(key, _)| *key);
        entries
    }

    pub fn note_use(&mut self, key: &[u8], tick: u64) {
        if let Some(entry) = self.entries.get_mut(key) {
            entry.used = tick;
        }
    }

    pub fn first_due_ms(&self) -> u64 {
        self.due.first().map_or(u64::MAX, |(due_ms, _)| *due_ms)
    }

    pub fn digest(&self) -> u64 {
        mix([self.totals.digest, mix(self.history.words())])
    }

    /// Whether the key may have been written since the clock read `clock`.
    pub fn written_since(&self, key: &[u8], clock: u64) -> bool {
        // A clock from the future was read before the structure was lost and made anew.
        clock > self.history.clock
            || self.entry(key).map_or_else(|| self.history.removed_since(key, clock), |entry| entry.version > clock)
    }

    /// An empty shard to take this one's place.
    pub fn flushed(&self) -> Self {
        let mut history = self.history;
        if !self.entries.is_empty() {
            history.clock += 1;
            history.removed.fill((0, history.clock));
        }
        Self { history, ..Self::default() }
    }

    pub fn apply(&mut self, key: &[u8], change: Change, tick: u64) -> Option<Inverse> {
        let history = self.history;
        let version = change.is_write().then(|| {
            self.history.clock += 1;
            self.history.clock
        });
        match &change {
            Change::Remove => {
                self.history.removed.rotate_right(1);
                self.history.removed[0] = (xxh3_64(key), self.history.clock);
            }
            Change::Put { value: Value::Lock(lock), .. } => self.history.token = history.token.max(lock.last_token()),
            _ => {}
        }
        let Some((change, version)) = self.change(key, change, version, tick) else {
            self.history = history;
            return None;
        };
        Some(Inverse { change, version, history })
    }

    pub fn undo(&mut self, key: &[u8], inverse: Inverse, tick: u64) {
        self.change(key, inverse.change, Some(inverse.version), tick);
        self.history = inverse.history;
    }

    /// Returns the inverse and the entry's old version.
    fn change(&mut self, key: &[u8], change: Change, version: Option<u64>, tick: u64) -> Option<(Change, u64)> {
        if let Change::Remove = change {
            let entry = self.entries.remove(key)?;
            self.account(key, Summary::of(key, &entry), Summary::default());
            let version = entry.version;
            return Some((entry.into_change(), version));
        }
        let Some(entry) = self.entries.get_mut(key) else {
            let Change::Put { value, expires_ms, mark } = change else { return None };
            self.insert(Blob::new(key), Entry { value, expires_ms, mark, version: version?, used: tick });
            return Some((Change::Remove, 0));
        };
        let (old, old_version) = (Summary::of(key, entry), entry.version);
        let inverse = entry.apply(change)?;
        entry.version = version.unwrap_or(old_version);
        entry.used = tick;
        let new = Summary::of(key, entry);
        self.account(key, old, new);
        Some((inverse, old_version))
    }

    fn insert(&mut self, key: Blob, entry: Entry) {
        let summary = Summary::of(&key, &entry);
        self.entries.insert(key.clone(), entry);
        self.account(&key, Summary::default(), summary);
    }

    fn account(&mut self, key: &[u8], old: Summary, new: Summary) {
        fn reindex<T: Ord + Copy>(index: &mut BTreeSet<(T, Blob)>, old: &[T], new: &[T], key: impl Fn() -> Blob) {
            if old != new {
                let key = key();
                for item in old {
                    index.remove(&(*item, key.clone()));
                }
                index.extend(new.iter().map(|item| (*item, key.clone())));
            }
        }
        let key = || self.entries.get_key_value(key).map_or_else(|| Blob::new(key), |(key, _)| key.clone());
        self.totals.replace(old.totals, new.totals);
        reindex(&mut self.due, old.due_ms.as_slice(), new.due_ms.as_slice(), key);
        reindex(&mut self.unclaimed, old.unclaimed_version.as_slice(), new.unclaimed_version.as_slice(), key);
        reindex(&mut self.clients, &old.clients, &new.clients, key);
    }
}

impl Wire for Shard {
    fn put(&self, out: &mut BytesMut) {
        self.history.put(out);
        (self.entries.len() as u32).put(out);
        for (key, entry) in self.sorted() {
            key.put(out);
            entry.put(out);
        }
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        let mut shard = Self { history: History::get(input)?, ..Self::default() };
        let count = u32::get(input)? as usize;
        shard.entries.reserve(count.min(input.len() / 16));
        for _ in 0..count {
            shard.insert(Blob::get(input)?, Entry::get(input)?);
        }
        if shard.entries.len() == count { Ok(shard) } else { Err(Malformed("shard")) }
    }
}
