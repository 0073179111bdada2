//! The way of an entry from memory to the journal, into the images, and out of the journal again.
//!
//! ```text
//!   retained ........ applied ........ durable ........ head
//!   | kept for the peer |    in memory, and laid over reads    |
//! ```

use crate::io::{Io, Purpose};
use crate::retry::Retry;
use gemel_control::Fitness;
use gemel_store::{
    Cursor, Error, ImageDone, ImageJob, JournalJob, Rebase, Recovered, Survey, batch_bytes, max_batch_bytes,
};
use gemel_wire::{BlockMap, Change, Content, Entry, Extent, Ledger, Op, Volume, VolumeId};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

/// The most journal between two checkpoints outside a swap, which bounds the time and memory of a restart.
const CHECKPOINT_BYTES: u64 = 32 << 20;
/// Entries go into the images this often, or once they cost this much. No commit waits for that, but each time takes
/// a change of thread at both sites and a message between them.
const APPLY_INTERVAL: Duration = Duration::from_millis(5);
const APPLY_BYTES: u64 = 1 << 20;
/// How many boundaries of a full journal are remembered.
const INDEX_POINTS: u64 = 1024;

/// A job after which the log is somewhere else.
pub enum Move {
    Rebase(Box<Rebase>),
    RollBack,
    Rebuild,
    Abandon(BTreeSet<VolumeId>),
}

pub struct Log {
    /// As of the head.
    pub ledger: Ledger,
    pub durable: Cursor,
    /// The time of the last durable entry.
    pub durable_time_micros: u64,
    pub survey: Survey,
    pub capacity: u64,
    /// The peer would hold this entry whatever happened to it.
    pub floor: u64,
    /// The entries after this one stay in the journal for the peer.
    pub keep: Option<u64>,
    /// Entries up to this one cannot be counted on to be in the journal.
    pub released: u64,
    /// Volumes that are out of the ledger, but which a restart would still need, by the entry that removed them.
    pub leaving: BTreeMap<u64, Volume>,
    /// The journal is full of entries that are kept for the peer.
    pub starved: bool,
    /// An apply has been declined, and the log has gone back to its fallback or is about to.
    pub declined: bool,
    /// A checkpoint is wanted however little it saves.
    pub closing: bool,
    /// Checkpoints are put off for as long as the journal allows. One syncs every image that was written, and no
    /// entry is applied meanwhile, so it would add to a swap's pause with each pair.
    pub swapping: bool,
    /// A checkpoint is wanted that drops this entry from the journal.
    pub shed: Option<u64>,
    /// The last entry that grew a volume.
    grown: u64,
    entries: VecDeque<Entry>,
    entry_bytes: u64,
    zero_bytes: u64,
    pub unjournaled_bytes: u64,
    index: VecDeque<Cursor>,
    /// How many entries are in the batch that is being appended, or that failed.
    batch: Option<usize>,
    moving: Option<Move>,
    /// When the last apply began.
    applied_at: Duration,
    append: Retry,
    apply: Retry,
    checkpoint: Retry,
    mover: Retry,
}

impl Log {
    pub fn new(recovered: Recovered) -> Self {
        let Recovered { ledger, entries, boundaries, survey, capacity_bytes, .. } = recovered;
        let mut log = Self {
            ledger,
            durable: survey.applied,
            durable_time_micros: 0,
            capacity: capacity_bytes,
            floor: survey.floor,
            keep: Some(survey.retained.number),
            released: survey.retained.number,
            survey,
            leaving: BTreeMap::new(),
            starved: false,
            declined: false,
            closing: false,
            swapping: false,
            shed: None,
            grown: 0,
            entries: VecDeque::new(),
            entry_bytes: 0,
            zero_bytes: 0,
            unjournaled_bytes: 0,
            index: VecDeque::new(),
            batch: None,
            moving: None,
            applied_at: Duration::ZERO,
            append: Retry::default(),
            apply: Retry::default(),
            checkpoint: Retry::default(),
            mover: Retry::default(),
        };
        entries.into_iter().for_each(|entry| log.push(entry));
        boundaries.into_iter().for_each(|boundary| log.reach(boundary));
        (log.unjournaled_bytes, log.durable_time_micros) = (0, log.ledger.time_micros);
        log
    }

    pub fn head(&self) -> u64 {
        self.ledger.head().number
    }

    pub fn applied(&self) -> u64 {
        self.head() - self.entries.len() as u64
    }

    /// Whether the volume's image is there, and as long as the ledger says.
    pub fn is_readable(&self, volume: VolumeId) -> bool {
        volume.0.max(self.grown) <= self.applied()
    }

    /// What the entries that are not applied yet cost.
    pub fn bytes(&self) -> u64 {
        self.entry_bytes
    }

    /// Whether it takes another write. Zeros cost no memory, but reads wait while a disk writes them.
    pub fn has_room(&self, limit_bytes: u64) -> bool {
        self.entry_bytes < limit_bytes && self.zero_bytes < 8 * limit_bytes
    }

    /// Whether every entry is in the images, and nothing is about to change that.
    pub fn is_idle(&self) -> bool {
        self.survey.applied == self.durable && self.entries.is_empty() && self.moving.is_none() && !self.apply.running
    }

    /// Whether a restart would have nothing to apply.
    pub fn is_saved(&self) -> bool {
        self.is_idle() && self.survey.saved == self.durable
    }

    pub fn fault(&self) -> Option<&String> {
        [&self.append, &self.apply, &self.checkpoint, &self.mover].into_iter().find_map(|job| job.fault.as_ref())
    }

    /// Whether the images could lead, once the entries in hand are applied. `own` says that this site added any
    /// volume among those.
    pub fn fitness(&self, own: bool) -> Fitness {
        // One that has left again counts too: a power loss may keep its addition and not its removal.
        let mut newest = self.ledger.volumes.values().next_back().into_iter().chain(self.leaving.values());
        let adding = newest.any(|volume| volume.added.number > self.applied());
        let lacking = self.survey.gaps.values().any(|gap| gap.aside.is_none());
        if !self.survey.absent.is_empty() || self.ledger.lineage.is_none() {
            Fitness::Unfit
        } else if self.survey.fallback.is_some() {
            Fitness::Fallback
        } else if lacking || (adding && !own) {
            Fitness::Unfit
        } else {
            Fitness::Whole
        }
    }

    pub fn push(&mut self, entry: Entry) {
        if let Op::Remove { volume } = entry.op {
            self.leaving.extend(self.ledger.volumes.get(&volume).map(|volume| (entry.number(), volume.clone())));
        }
        if let Op::Grow { .. } = entry.op {
            self.grown = entry.number();
        }
        self.ledger.apply(&entry);
        self.entry_bytes += entry.op.cost();
        self.zero_bytes += zeros(&entry);
        self.unjournaled_bytes += entry.op.cost();
        self.entries.push_back(entry);
    }

    /// The entry of this number, if it is still in memory.
    pub fn entry(&self, number: u64) -> Option<&Entry> {
        self.entries.get(number.checked_sub(self.applied() + 1)? as usize)
    }

    /// The changes that the images may not have yet, in order.
    pub fn changes(&self) -> impl Iterator<Item = &Change> {
        self.entries.iter().filter_map(|entry| entry.op.change())
    }

    /// Brings `data`, which the last image job read from `extent`, up to the head.
    pub fn overlay(&self, extent: Extent, data: &mut [u8]) {
        self.changes().for_each(|change| change.overlay(extent, data));
    }

    /// A boundary shortly before the entry after `number`.
    pub fn boundary(&self, number: u64) -> Cursor {
        let indexed = self.index.partition_point(|cursor| cursor.number <= number).checked_sub(1);
        let near = [self.survey.applied, self.durable].into_iter().chain(indexed.map(|at| self.index[at]));
        near.filter(|cursor| cursor.number <= number).fold(self.survey.retained, Cursor::max)
    }

    /// How much of the journal is kept for the peer, or soon will be.
    pub fn backlog_bytes(&self) -> u64 {
        self.keep.map_or(0, |keep| self.durable.offset - self.boundary(keep).offset + self.unjournaled_bytes)
    }

    /// Starts a move. A rebase needs an idle log; a rollback drops the entries in hand.
    pub fn start(&mut self, what: Move) {
        self.moving = Some(what);
    }

    /// Stops counting the missing or half-copied images of `pairs` against this copy.
    pub fn abandon(&mut self, pairs: &BTreeSet<String>) {
        let lacking = self.survey.gaps.iter().filter(|(_, gap)| gap.aside.is_none()).map(|(id, _)| id);
        let named = |id: &VolumeId| self.ledger.volumes.get(id).is_some_and(|volume| pairs.contains(&volume.name));
        let volumes: BTreeSet<_> = self.survey.absent.keys().chain(lacking).copied().filter(named).collect();
        if !volumes.is_empty() {
            self.moving.get_or_insert(Move::Abandon(volumes));
        }
    }

    pub fn is_moving(&self) -> bool {
        self.moving.is_some()
    }

    pub fn is_checkpointing(&self) -> bool {
        self.checkpoint.running
    }

    /// Starts whatever job is due. Returns whether one waits for a little time to pass.
    pub fn advance(&mut self, io: &mut Io) -> bool {
        self.start_append(io);
        let now = io.uptime();
        if let Some(what) = &self.moving {
            let still = self.batch.is_none() && !self.apply.running && !self.checkpoint.running;
            if still && self.mover.start(now) {
                let job = match what {
                    Move::Rebase(rebase) => ImageJob::Rebase(rebase.clone()),
                    Move::RollBack => ImageJob::RollBack { end: self.durable },
                    Move::Rebuild => ImageJob::Rebuild,
                    Move::Abandon(volumes) => ImageJob::Abandon(volumes.clone()),
                };
                io.image(Purpose::Move, job);
            }
        } else if self.survey.absent.is_empty() {
            // Without this, an image that is put back later would have missed entries.
            self.start_checkpoint(io);
            let due = self.applied() < self.durable.number || self.survey.applied != self.durable;
            let gathering = self.entry_bytes < APPLY_BYTES && io.since(self.applied_at) < APPLY_INTERVAL;
            if due && gathering && !self.swapping && !self.closing {
                return true;
            }
            if (due || self.apply.fault.is_some()) && self.apply.start(now) {
                self.applied_at = now;
                let entries = self.entries.range(..(self.durable.number - self.applied()) as usize).cloned().collect();
                io.image(Purpose::Apply(self.durable), ImageJob::Apply { entries, through: self.durable });
            }
        }
        false
    }

    fn unjournaled(&self) -> impl Iterator<Item = &Entry> {
        self.entries.range((self.durable.number - self.applied()) as usize..)
    }

    fn start_append(&mut self, io: &mut Io) {
        if !self.append.is_ready(io.uptime()) {
            return;
        }
        // A restart holds all of this in memory, so it must not grow while checkpoints fail.
        let unsaved = self.durable.offset.saturating_sub(self.survey.saved.offset);
        if self.batch.is_none() && self.moving.is_none() && unsaved < 4 * CHECKPOINT_BYTES {
            let (limit, mut cost) = (max_batch_bytes(self.capacity), 0);
            let room = self.survey.retained.offset + self.capacity - self.durable.offset;
            let fits = |entry: &&Entry| {
                let first = cost == 0;
                cost += entry.op.cost();
                (first || cost <= limit) && batch_bytes(cost) <= room
            };
            self.batch = Some(self.unjournaled().take_while(fits).count()).filter(|&count| count > 0);
        }
        if let Some(count) = self.batch {
            self.append.running = true;
            io.journal(JournalJob::Append {
                at: self.durable,
                entries: self.unjournaled().take(count).cloned().collect(),
            });
        }
    }

    fn start_checkpoint(&mut self, io: &mut Io) {
        let Survey { applied, saved, retained, .. } = self.survey;
        let retain = self.keep.map_or(applied, |keep| self.boundary(keep).min(applied));
        let full = self.batch.is_none() && self.head() > self.durable.number;
        self.starved = full && retain == retained && retain != applied;
        let interval = CHECKPOINT_BYTES.min(self.capacity / 4) * if self.swapping { 2 } else { 1 };
        let due = applied.offset - saved.offset >= interval
            || retain.offset - retained.offset >= interval
            || (full && retain > retained)
            || (self.closing && self.is_idle() && saved != applied)
            || self.shed.is_some_and(|entry| retained.number < entry && entry <= retain.number)
            || self.checkpoint.fault.is_some();
        if due && self.checkpoint.start(io.uptime()) {
            self.released = self.released.max(retain.number);
            io.image(
                Purpose::Checkpoint,
                ImageJob::Checkpoint { retain, floor: self.floor, hint: self.boundary(self.floor) },
            );
        }
    }

    fn reach(&mut self, boundary: Cursor) {
        self.durable = boundary;
        if self.index.back().is_none_or(|last| boundary.offset - last.offset >= self.capacity / INDEX_POINTS) {
            self.index.push_back(boundary);
        }
    }

    pub fn appended(&mut self, io: &Io, result: Result<Cursor, Error>) {
        if let Some(end) = self.append.end(io.uptime(), result) {
            let count = self.batch.take().unwrap_or(0);
            self.unjournaled_bytes -= self.unjournaled().take(count).map(|entry| entry.op.cost()).sum::<u64>();
            self.durable_time_micros = self.entry(end.number).map_or(0, |last| last.time_micros);
            self.reach(end);
        }
    }

    /// Returns what the entries' checks covered, and what differed there.
    pub fn handle_applied(
        &mut self,
        io: &Io,
        through: Cursor,
        result: Result<ImageDone, Error>,
    ) -> Option<(Vec<Extent>, BlockMap)> {
        let ImageDone::Applied { checked, differing } = self.apply.end(io.uptime(), result)? else {
            self.declined = true;
            self.start(Move::RollBack);
            return None;
        };
        while let Some(entry) = self.entries.pop_front_if(|entry| entry.number() <= through.number) {
            self.entry_bytes -= entry.op.cost();
            self.zero_bytes -= zeros(&entry);
        }
        self.leaving.retain(|&number, _| number > through.number);
        Some((checked, differing))
    }

    pub fn handle_checkpoint(&mut self, io: &Io, result: Result<ImageDone, Error>) {
        self.checkpoint.end(io.uptime(), result);
        while self.index.pop_front_if(|cursor| *cursor < self.survey.retained).is_some() {}
    }

    pub fn handle_moved(&mut self, io: &Io, result: Result<ImageDone, Error>) {
        let Some(done) = self.mover.end(io.uptime(), result) else { return };
        self.moving = None;
        if let ImageDone::Moved(ledger) = done {
            (self.ledger, self.durable) = (*ledger, self.survey.applied);
            self.durable_time_micros = self.ledger.time_micros;
            (self.floor, self.released) = (self.survey.floor, self.durable.number);
            (self.entries, self.index, self.leaving, self.grown) = Default::default();
            (self.entry_bytes, self.zero_bytes, self.unjournaled_bytes, self.apply) = Default::default();
        }
    }
}

fn zeros(entry: &Entry) -> u64 {
    if let Some(Change { content: Content::Zeros(length), .. }) = entry.op.change() { *length } else { 0 }
}
