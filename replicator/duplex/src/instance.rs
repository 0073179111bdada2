//! All that two duplexed facilities have in common: the data, the retry slots, and each shard's time.

use crate::entry::{Change, Entry};
use crate::messages::{Cause, KEPT_REPLY_BYTES, Replies, reply_bytes};
use crate::signals::{Round, Slot};
use gemel_control::Epoch;
use gemel_keyspace::{Command, Halt, Keyspace, Prepared, SHARDS};
use gemel_structure::{Id, Kind};
use std::collections::BTreeMap;

/// One step of a snapshot covers no more shards than this, however small they are.
const SHARDS_IN_A_STEP: u32 = 256;
/// Large replies wait or fail once all that are kept take this much, and an eighth of the size. They are logged too.
const REPLY_ROOM_BYTES: u64 = 24 << 20;

pub struct Instance {
    pub name: Id,
    pub served_in: Option<Epoch>,
    pub keyspace: Keyspace,
    /// As last logged.
    pub skew_ms: u64,
    kind: Kind,
    size_bytes: u64,
    results: BTreeMap<Slot, (Round, Replies)>,
    /// Of those results, and of the changes that are prepared.
    reply_bytes: u64,
    /// When each shard was last latched for a commit. A command that waited must not run at an earlier time.
    shard_clocks_ms: Vec<u64>,
    /// The latest time at which anything was committed.
    latest_ms: u64,
}

impl Instance {
    pub fn new(kind: Kind, name: Id) -> Self {
        Self {
            name,
            served_in: None,
            keyspace: Keyspace::new(kind, 0),
            skew_ms: 0,
            kind,
            reply_bytes: 0,
            size_bytes: 0,
            results: BTreeMap::new(),
            shard_clocks_ms: vec![0; SHARDS as usize],
            latest_ms: 0,
        }
    }

    pub fn empty(&mut self, name: Id) {
        let size_bytes = self.size_bytes;
        *self = Self::new(self.kind, name);
        self.resize(size_bytes);
    }

    pub fn resize(&mut self, size_bytes: u64) {
        self.size_bytes = size_bytes;
        self.keyspace.resize(size_bytes);
    }

    pub fn note_clock(&mut self, clock_ms: u64) {
        self.latest_ms = self.latest_ms.max(clock_ms);
    }

    /// Brings every shard to one time, which is no earlier than any of theirs.
    pub fn level_clocks(&mut self, clock_ms: u64) -> u64 {
        self.note_clock(clock_ms);
        self.shard_clocks_ms.fill(self.latest_ms);
        self.latest_ms
    }

    pub fn prepare(
        &mut self,
        round: Round,
        commands: &[Command],
        latches: &[u32],
        at_ms: u64,
    ) -> Result<Change, Cause> {
        let clock_ms = latches.iter().map(|&shard| self.shard_clocks_ms[shard as usize]).fold(at_ms, u64::max);
        let change = match self.keyspace.prepare(commands, clock_ms) {
            Ok(Prepared { replies, edits }) => Change { round, clock_ms, replies, edits },
            Err(Halt::Full { needed_bytes }) => return Err(Cause::Full { needed_bytes }),
            Err(Halt::Failed(reply)) => return Err(Cause::Failed(reply)),
        };
        let (bytes, room) = (reply_bytes(&change.replies), REPLY_ROOM_BYTES + self.size_bytes / 8);
        self.reply_bytes += bytes;
        if bytes <= KEPT_REPLY_BYTES || self.reply_bytes <= room {
            return Ok(change);
        }
        self.back_out(change);
        let reply = "-ERR the reply is too large for a write or a transaction; ask for less at a time\r\n";
        Err(if bytes > room { Cause::Failed(reply.into()) } else { Cause::Retry })
    }

    pub fn back_out(&mut self, change: Change) {
        self.reply_bytes -= reply_bytes(&change.replies);
        self.keyspace.back_out(change.edits);
    }

    pub fn commit(&mut self, change: Change, latches: &[u32]) {
        for &shard in latches {
            self.shard_clocks_ms[shard as usize] = change.clock_ms;
        }
        self.note_clock(change.clock_ms);
        self.keyspace.commit(change.edits);
        self.reply_bytes -= reply_bytes(&change.replies);
        self.remember(change.round, change.replies);
    }

    /// Commits a change that was prepared elsewhere, in the shards below `have`.
    pub fn replay(&mut self, change: Change, have: u32) {
        self.note_clock(change.clock_ms);
        self.keyspace.replay(change.edits, |shard| shard < have);
        self.remember(change.round, change.replies);
    }

    pub fn remember(&mut self, round: Round, replies: Replies) {
        self.reply_bytes += reply_bytes(&replies);
        self.reply_bytes -= self.results.insert(round.slot, (round, replies)).map_or(0, |(_, old)| reply_bytes(&old));
    }

    /// The slot's last committed round, and its replies.
    pub fn result(&self, slot: Slot) -> Option<&(Round, Replies)> {
        self.results.get(&slot)
    }

    pub fn forget_before(&mut self, sequence: u64) {
        for (_, (_, replies)) in self.results.extract_if(.., |_, (round, _)| round.sequence < sequence) {
            self.reply_bytes -= reply_bytes(&replies);
        }
    }

    pub fn reply_bytes(&self) -> u64 {
        self.reply_bytes
    }

    /// The entries that begin a snapshot, which is to be an instance of this name.
    pub fn opening(&self, name: &Id) -> Vec<Entry> {
        let begin = Entry::Begin { instance: name.0.clone(), clock_ms: self.latest_ms };
        let results = self.results.values().cloned().map(|(round, replies)| Entry::Result { round, replies });
        std::iter::once(begin).chain(results).collect()
    }

    /// Dumps shards from `next` on, until they make up about `bytes`.
    pub fn snapshot(&self, next: &mut u32, bytes: usize) -> Vec<Entry> {
        let (mut entries, mut total, end) = (Vec::new(), 0, SHARDS.min(*next + SHARDS_IN_A_STEP));
        while *next < end && total < bytes {
            let dump = self.keyspace.dump(*next);
            total += dump.len();
            entries.push(Entry::Shard { number: *next, dump });
            *next += 1;
        }
        entries
    }

    pub fn digest(&self) -> String {
        let shards: Vec<_> = (0..SHARDS).map(|shard| self.keyspace.digest(shard).to_le_bytes()).collect();
        format!("{:016x}", xxhash_rust::xxh3::xxh3_64(shards.as_flattened()))
    }
}
