//! The entries from which an instance is rebuilt. A log holds them, and so does a copy on its way to the peer.
//!
//! After `Begin` come the shards in order, mixed with the changes that were made meanwhile. A shard's dump has all
//! that was committed before it, so a change counts only for the shards that are already there.

use crate::instance::Instance;
use crate::messages::Replies;
use crate::signals::{Round, Slot};
use bytes::Bytes;
use gemel_control::Epoch;
use gemel_keyspace::{Edits, SHARDS};
use gemel_structure::Id;
use gemel_wire::{Malformed, Wire, wire_enum, wire_struct};
use std::collections::BTreeMap;

/// The result of a batch of commands.
pub struct Change {
    pub round: Round,
    pub clock_ms: u64,
    pub replies: Replies,
    pub edits: Edits,
}

#[derive(Clone, Debug)]
pub enum Entry {
    Begin {
        instance: String,
        clock_ms: u64,
    },
    Shard {
        number: u32,
        dump: Bytes,
    },
    /// What a retry slot holds.
    Result {
        round: Round,
        replies: Replies,
    },
    /// An encoded [`Change`], which the peer may be told of. It is committed at recovery unless it was backed out.
    Prepared(Bytes),
    Committed(Slot),
    BackedOut(Slot),
    Served(Epoch),
    /// Any shard that has not come is empty.
    Whole,
    /// How far the structure's clock is ahead of this site's wall clock, in milliseconds that wrap.
    Skew(u64),
}

wire_struct!(Change { round, clock_ms, replies, edits });
wire_enum!(Entry {
    0 => Begin { instance, clock_ms },
    1 => Shard { number, dump },
    2 => Result { round, replies },
    3 => Prepared(change),
    4 => Committed(slot),
    5 => BackedOut(slot),
    6 => Served(epoch),
    7 => Whole,
    8 => Skew(millis),
});

/// Builds an instance from entries.
#[derive(Default)]
pub struct Loader {
    /// The instance has the shards below this one.
    have: u32,
    /// The next shard, while a snapshot is under way.
    snapshot: Option<u32>,
    prepared: BTreeMap<Slot, Change>,
}

/// What a log leaves to be done.
pub struct Unfinished {
    /// These have been committed, and the log does not say so yet.
    pub in_doubt: Vec<Slot>,
    pub next_shard: Option<u32>,
}

impl Loader {
    pub fn is_whole(&self) -> bool {
        self.have == SHARDS
    }

    pub fn apply(&mut self, instance: &mut Instance, entry: Entry) -> Result<(), Malformed> {
        match entry {
            Entry::Begin { instance: name, clock_ms } => {
                if !self.is_whole() || instance.name.0 != name {
                    *self = Self::default();
                    instance.empty(Id(name));
                }
                self.snapshot = Some(0);
                instance.note_clock(clock_ms);
            }
            Entry::Shard { number, dump } if self.snapshot == Some(number) && number < SHARDS => {
                instance.keyspace.restore(number, dump)?;
                (self.have, self.snapshot) = (self.have.max(number + 1), Some(number + 1));
            }
            Entry::Shard { .. } => return Err(Malformed("order of shards")),
            Entry::Result { round, replies } => instance.remember(round, replies),
            Entry::Prepared(change) => {
                let change = Change::decode(change)?;
                self.prepared.insert(change.round.slot, change);
            }
            Entry::Committed(slot) => {
                instance.replay(self.prepared.remove(&slot).ok_or(Malformed("commit"))?, self.have);
            }
            Entry::BackedOut(slot) => drop(self.prepared.remove(&slot)),
            Entry::Served(epoch) => instance.served_in = Some(epoch),
            Entry::Skew(millis) => instance.skew_ms = millis,
            Entry::Whole => (self.have, self.snapshot) = (SHARDS, None),
        }
        Ok(())
    }

    /// Commits what the peer may have committed. None of the instance is of use unless it is whole.
    pub fn finish(self, instance: &mut Instance) -> Option<Unfinished> {
        if !self.is_whole() {
            return None;
        }
        let in_doubt = self.prepared.keys().copied().collect();
        self.prepared.into_values().for_each(|change| instance.replay(change, SHARDS));
        Some(Unfinished { in_doubt, next_shard: self.snapshot })
    }
}
