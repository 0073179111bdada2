//! What has been written to one image since each of its followers last took it.

use gemel_control::BLOCK_BYTES;
use gemel_wire::{Blocks, Change, Cut, Split, TrackId};
use std::collections::{BTreeMap, VecDeque};
use std::{ops::Range, time::Duration};

/// Three shadows, their deleted predecessors, and to spare.
const MAX_FOLLOWERS: usize = 8;
/// A follower that has asked nothing for this long is taken to be gone.
pub const TRACKER_LIFETIME: Duration = Duration::from_secs(3600);

pub(crate) struct Tracker {
    pub id: TrackId,
    /// A tracker is of no use for another size.
    pub size_bytes: u64,
    pub dirty: Blocks,
    pub asked_at: Duration,
    /// The split that the follower waits for.
    pub wish: Option<Split>,
    /// A cut, with what the follower still lacks of it. `dirty` is what came after.
    pub owed: Option<(Cut, VecDeque<Change>)>,
    /// Where the last take ended, so that a busy start of the volume does not starve the rest.
    cursor: u64,
}

#[derive(Default)]
pub(crate) struct Trackers(pub BTreeMap<String, Tracker>);

impl Trackers {
    pub fn note(&mut self, bytes: &Range<u64>) {
        self.0.values_mut().for_each(|tracker| tracker.dirty.insert(bytes.clone()));
    }

    pub fn begin(&mut self, follower: String, id: TrackId, size_bytes: u64, now: Duration) {
        let dirty = Blocks::default();
        self.0.insert(follower, Tracker { id, size_bytes, dirty, asked_at: now, wish: None, owed: None, cursor: 0 });
        if self.0.len() > MAX_FOLLOWERS
            && let Some(oldest) = self.0.iter().min_by_key(|(_, it)| it.asked_at).map(|(name, _)| name.clone())
        {
            self.0.remove(&oldest);
        }
    }
}

impl Tracker {
    /// A follower that wants no split any more gets the blocks of its cut as they are by then.
    pub fn wish_for(&mut self, split: Option<Split>) {
        for change in self.owed.take_if(|_| split.is_none()).into_iter().flat_map(|(_, changes)| changes) {
            self.dirty.insert(change.extent().bytes());
        }
        self.wish = split.filter(|_| self.owed.is_none());
    }

    /// Takes off at most `count` runs, with at most `bytes` in all.
    pub fn take(&mut self, count: usize, mut bytes: u64) -> Vec<Range<u64>> {
        let mut taken = Vec::new();
        for run in self.dirty.runs(self.cursor..self.size_bytes).chain(self.dirty.runs(0..self.cursor)).take(count) {
            if bytes < BLOCK_BYTES {
                break;
            }
            let length = (run.end - run.start).min(bytes / BLOCK_BYTES * BLOCK_BYTES);
            bytes -= length;
            taken.push(run.start..run.start + length);
        }
        taken.iter().for_each(|run| self.dirty.remove(run.clone()));
        self.cursor = taken.last().map_or(0, |run| run.end);
        taken
    }
}
