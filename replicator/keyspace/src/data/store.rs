//! All shards, and the edits that change them.

use super::{
    Entry, SCRIPT_SHARD, SHARDS,
    scripts::Scripts,
    shard::{Inverse, Shard, Totals},
    shard_of,
};
use crate::edit::{Edit, FORMAT, check_format};
use bytes::{Bytes, BytesMut};
use gemel_wire::{Malformed, Wire};

/// How many flushed keys are freed at a time. Freeing a million at once would outlast a heartbeat.
const SWEEP_KEYS: u64 = 2048;
/// More would push one another out of the processor's cache.
const WARM_KEYS: usize = 256;

/// What takes back one edit.
pub(crate) enum Undo {
    Nothing,
    Key(Bytes, Inverse),
    Shards(Vec<(u32, Shard)>),
    Scripts(Scripts),
}

pub(crate) struct Store {
    shards: Vec<Shard>,
    pub scripts: Scripts,
    pub totals: Totals,
    /// Nothing is due until after this time. It may be too early, but never too late.
    pub first_due_ms: u64,
    /// Counts uses of keys.
    tick: u64,
    flushed: Vec<Shard>,
}

impl Store {
    pub fn new() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Shard::default()).collect(),
            scripts: Scripts::default(),
            totals: Totals::default(),
            first_due_ms: u64::MAX,
            tick: 0,
            flushed: Vec::new(),
        }
    }

    pub fn shard(&self, number: u32) -> &Shard {
        &self.shards[number as usize]
    }

    pub fn home(&self, key: &[u8]) -> &Shard {
        self.shard(shard_of(key))
    }

    /// Every shard once, with its number, beginning at `first`.
    pub fn round(&self, first: u32) -> impl Iterator<Item = (u32, &Shard)> {
        (first..first + SHARDS).map(|number| (number % SHARDS, self.shard(number % SHARDS)))
    }

    pub fn entry(&self, key: &[u8]) -> Option<&Entry> {
        self.home(key).entry(key)
    }

    pub fn warm<'a>(&self, keys: impl Iterator<Item = &'a Bytes>) {
        Shard::warm(&keys.take(WARM_KEYS).map(|key| (self.home(key), key)).collect::<Vec<_>>());
    }

    pub fn is_due(&self, key: &[u8], now_ms: u64) -> bool {
        self.first_due_ms < now_ms && self.entry(key).is_some_and(|entry| entry.is_due(now_ms))
    }

    pub fn note_use(&mut self, key: &[u8]) {
        self.tick += 1;
        self.shards[shard_of(key) as usize].note_use(key, self.tick);
    }

    fn update<T>(&mut self, number: u32, change: impl FnOnce(&mut Shard, u64) -> T) -> T {
        let shard = &mut self.shards[number as usize];
        let old = shard.totals;
        self.tick += 1;
        let result = change(shard, self.tick);
        self.totals.replace(old, shard.totals);
        self.first_due_ms = self.first_due_ms.min(shard.first_due_ms());
        result
    }

    /// Applies an edit in the shards that the filter admits.
    pub fn apply(&mut self, edit: Edit, shards: impl Fn(u32) -> bool) -> Undo {
        match edit {
            Edit::Key { key, change } => {
                let number = Some(shard_of(&key)).filter(|&number| shards(number));
                let inverse = number.and_then(|at| self.update(at, |shard, tick| shard.apply(&key, change, tick)));
                inverse.map_or(Undo::Nothing, |inverse| Undo::Key(key, inverse))
            }
            Edit::Flush => {
                let mut old = Vec::new();
                for number in (0..SHARDS).filter(|&number| shards(number)) {
                    if self.shard(number).totals.keys > 0 {
                        old.push((number, self.update(number, |shard, _| std::mem::replace(shard, shard.flushed()))));
                    }
                }
                Undo::Shards(old)
            }
            Edit::Script(_) | Edit::ForgetScripts if !shards(SCRIPT_SHARD) => Undo::Nothing,
            Edit::Script(text) => {
                let old = self.scripts.clone();
                self.scripts.add(text);
                Undo::Scripts(old)
            }
            Edit::ForgetScripts => Undo::Scripts(std::mem::take(&mut self.scripts)),
        }
    }

    pub fn undo(&mut self, undo: Undo) {
        match undo {
            Undo::Nothing => {}
            Undo::Key(key, inverse) => self.update(shard_of(&key), |shard, tick| shard.undo(&key, inverse, tick)),
            Undo::Shards(old) => old.into_iter().for_each(|(number, old)| self.update(number, |shard, _| *shard = old)),
            Undo::Scripts(scripts) => self.scripts = scripts,
        }
    }

    /// Applies an edit for good.
    pub fn keep(&mut self, edit: Edit, shards: impl Fn(u32) -> bool) {
        if let Undo::Shards(old) = self.apply(edit, shards) {
            self.flushed.extend(old.into_iter().map(|(_, shard)| shard));
        }
    }

    /// Frees some of what was flushed, and at least `keys` keys of it, so that it keeps up with new writes.
    pub fn sweep(&mut self, keys: u64) {
        let mut freed = 0;
        while freed < keys.max(SWEEP_KEYS)
            && let Some(shard) = self.flushed.pop()
        {
            freed += shard.totals.keys;
        }
    }

    pub fn digest(&self, number: u32) -> u64 {
        self.shard(number).digest() ^ if number == SCRIPT_SHARD { self.scripts.digest() } else { 0 }
    }

    /// The format, the shard's number, its history and entries, and in one shard the scripts.
    pub fn dump(&self, number: u32) -> Bytes {
        let mut out = BytesMut::new();
        FORMAT.put(&mut out);
        number.put(&mut out);
        self.shard(number).put(&mut out);
        if number == SCRIPT_SHARD {
            self.scripts.put(&mut out);
        }
        out.freeze()
    }

    pub fn restore(&mut self, number: u32, mut dump: Bytes) -> Result<(), Malformed> {
        check_format(&mut dump)?;
        if u32::get(&mut dump)? != number || number >= SHARDS {
            return Err(Malformed("shard number"));
        }
        let restored = Shard::get(&mut dump)?;
        if number == SCRIPT_SHARD {
            self.scripts = Scripts::decode(dump)?;
        } else if !dump.is_empty() {
            return Err(Malformed("end"));
        }
        self.update(number, |shard, _| *shard = restored);
        Ok(())
    }
}
