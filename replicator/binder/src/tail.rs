//! The completed writes that a restarted or promoted replicator might lack.

use gemel_wire::{Change, Position, RequestId};
use std::collections::VecDeque;

pub struct Kept {
    pub id: RequestId,
    /// Where it stood when it completed. Replays are merged in this order.
    pub first: Position,
    /// It is at or before this entry of the log that the binder follows now.
    pub number: u64,
    pub change: Change,
}

/// In the order of their ids.
#[derive(Default)]
pub struct Tail {
    kept: VecDeque<Kept>,
    bytes: u64,
    /// The last write that is no longer kept.
    dropped: RequestId,
}

impl Tail {
    /// One that keeps nothing of the writes up to `dropped`.
    pub fn without(dropped: RequestId) -> Self {
        Self { dropped, ..Self::default() }
    }

    /// The last write that has completed.
    pub fn last(&self) -> RequestId {
        self.kept.back().map_or(self.dropped, |kept| kept.id)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn dropped(&self) -> RequestId {
        self.dropped
    }

    pub fn push(&mut self, kept: Kept) {
        self.bytes += kept.change.cost();
        self.kept.push_back(kept);
    }

    /// Drops the oldest write if it is at or before entry `number`.
    pub fn drop_oldest(&mut self, number: u64) -> bool {
        let Some(oldest) = self.kept.pop_front_if(|oldest| oldest.number <= number) else { return false };
        self.bytes -= oldest.change.cost();
        self.dropped = oldest.id;
        true
    }

    /// The writes after `last`, unless some of them have been dropped.
    pub fn after(&self, last: RequestId) -> Option<impl Iterator<Item = &Kept>> {
        (self.dropped <= last).then(|| self.kept.iter().filter(move |kept| kept.id > last))
    }

    /// Notes that a log holds all of them at or before entry `number`.
    pub fn renumber(&mut self, number: u64) {
        self.kept.iter_mut().for_each(|kept| kept.number = number);
    }
}
