//! What the applications were told, and every entry that was ever numbered.

use crate::survivor::Survivor;
use crate::{Promise, Verdict};
use gemel_control::Epoch;
use gemel_wire::{BinderId, Entry, Extent, History, Op, Position, RequestId, Term, VolumeId};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WriteId(usize);

/// One binder's devices, from when it starts or they last failed until they fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Life(usize);

/// Writes of which each depends on all that completed before it was issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Circle {
    Life(Life),
    /// Applications on different nodes talk to each other.
    Term(Term),
}

struct Write {
    life: Life,
    volume: VolumeId,
    /// How many writes had completed when it was issued.
    issued: usize,
    /// The term in which it completed.
    term: Option<Term>,
    completed_micros: Option<u64>,
}

#[derive(Default)]
pub struct Chronicle {
    writes: Vec<Write>,
    names: BTreeMap<(BinderId, RequestId), WriteId>,
    completed: usize,
    /// Each circle's completed writes in order, with how many of all had completed before.
    circles: BTreeMap<Circle, Vec<(usize, WriteId)>>,
    /// For each life, how many of its completed writes a flush has covered.
    flushed: Vec<usize>,
    /// Someone has accepted the loss of what was flushed in this epoch and before.
    forfeited: Epoch,
    entries: BTreeMap<Position, Entry>,
    /// The epochs that a failover ended under a lease.
    pub fenced: BTreeSet<Epoch>,
    /// What the image held that each added pair started from.
    pub bases: BTreeMap<Position, Vec<u8>>,
}

impl Chronicle {
    pub fn new_life(&mut self) -> Life {
        self.flushed.push(0);
        Life(self.flushed.len() - 1)
    }

    pub fn issue(&mut self, life: Life, volume: VolumeId) -> WriteId {
        self.writes.push(Write { life, volume, issued: self.completed, term: None, completed_micros: None });
        WriteId(self.writes.len() - 1)
    }

    pub fn name(&mut self, write: WriteId, binder: BinderId, id: RequestId) {
        self.names.insert((binder, id), write);
    }

    pub fn complete(&mut self, write: WriteId, term: Term, time_micros: u64) {
        self.writes[write.0].term = Some(term);
        self.writes[write.0].completed_micros = Some(time_micros);
        for circle in [Circle::Life(self.writes[write.0].life), Circle::Term(term)] {
            self.circles.entry(circle).or_default().push((self.completed, write));
        }
        self.completed += 1;
    }

    fn members(&self, circle: Circle) -> &[(usize, WriteId)] {
        self.circles.get(&circle).map_or(&[], Vec::as_slice)
    }

    pub fn completed_in(&self, life: Life) -> usize {
        self.members(Circle::Life(life)).len()
    }

    pub fn flush(&mut self, life: Life, count: usize, term: Term) {
        if term.epoch > self.forfeited {
            self.flushed[life.0] = self.flushed[life.0].max(count);
        }
    }

    /// Accepts the loss of the flushed writes of `epoch` and before that are not among `kept`.
    pub fn forfeit(&mut self, epoch: Epoch, kept: &BTreeSet<WriteId>) {
        self.forfeited = epoch;
        for life in 0..self.flushed.len() {
            let held = self.members(Circle::Life(Life(life))).iter().take_while(|(_, write)| kept.contains(write));
            self.flushed[life] = self.flushed[life].min(held.count());
        }
    }

    pub fn flushed(&self) -> impl Iterator<Item = WriteId> {
        let covered = |(life, &count)| &self.members(Circle::Life(Life(life)))[..count];
        self.flushed.iter().enumerate().flat_map(covered).map(|&(_, write)| write)
    }

    /// A flushed write that is not among `held`.
    pub fn flushed_beyond(&self, held: &BTreeSet<WriteId>) -> Option<WriteId> {
        self.flushed().find(|write| !held.contains(write))
    }

    /// Returns whether the entry is new.
    pub fn record(&mut self, entry: &Entry) -> Verdict<bool> {
        let mut entry = entry.clone();
        if matches!(entry.op, Op::Fill { .. } | Op::Check { .. }) {
            entry.op = Op::Heartbeat;
        }
        let position = entry.position;
        match self.entries.insert(position, entry) {
            Some(old) if old != self.entries[&position] => {
                Err(Promise::OneWriter.broken(format!("two entries at {position:?}")))
            }
            old => Ok(old.is_none()),
        }
    }

    /// When the last write of `epoch` was made. A replay numbers it again later.
    pub fn last_write_micros(&self, epoch: Epoch) -> u64 {
        let own = self.entries.values().filter(|entry| entry.position.term.epoch == epoch);
        let made = |entry: &Entry| {
            let Op::Write { binder, id, .. } = entry.op else { return None };
            let completed = self.writes[self.names[&(binder, id)].0].completed_micros;
            Some(entry.time_micros.min(completed.unwrap_or(u64::MAX)))
        };
        own.filter_map(made).max().unwrap_or(0)
    }

    /// The entries of a log with this history.
    pub fn log(&self, history: &History) -> impl Iterator<Item = &Entry> {
        history.ends().flat_map(|end| self.entries.range(Position { number: 0, ..end }..=end)).map(|(_, entry)| entry)
    }

    /// Checks that a copy is a prefix of the group's writes, and returns those that it holds or does not owe.
    pub fn check(&self, site: &str, copy: &Survivor) -> Verdict<BTreeSet<WriteId>> {
        let (mut held, mut reached) = (BTreeSet::new(), BTreeMap::new());
        let (mut images, mut attached) = (BTreeMap::new(), BTreeSet::new());
        for (entry, number) in self.log(&copy.ledger.history).zip(1..) {
            Promise::Ordered.requires(entry.number() == number, || format!("{site}'s log has a gap at {number}"))?;
            match &entry.op {
                Op::Add { .. } => drop(images.insert(VolumeId(number), self.bases[&entry.position].clone())),
                Op::Grow { change } => {
                    let image = images.get_mut(&change.volume).expect("a growth follows its volume's addition");
                    image.resize(change.extent().bytes().end as usize, 0);
                }
                Op::Attach { volume, .. } => drop(attached.insert(*volume)),
                Op::Detach { volume } => drop(attached.remove(volume)),
                // Only a failover takes out a pair that is in use, and only an unfit one. None of its writes is owed.
                Op::Remove { volume } if attached.contains(volume) => {
                    held.extend((0..self.writes.len()).filter(|&at| self.writes[at].volume == *volume).map(WriteId));
                }
                Op::Write { binder, id, change } => {
                    let write = self.names[&(*binder, *id)];
                    let skipped = self.first_skipped(write, &held, &mut reached);
                    Promise::Ordered.requires(skipped.is_none(), || {
                        format!("{site} has {write:?} at {number} without {skipped:?}")
                    })?;
                    Promise::Ordered.requires(held.insert(write), || format!("{site} has {write:?} twice"))?;
                    let used = copy.ledger.volumes.get(&change.volume).is_none_or(|volume| volume.used);
                    Promise::NothingIsDestroyed.requires(used, || format!("{site} would format a volume with data"))?;
                    let image = images.get_mut(&change.volume).expect("a write follows its volume's addition");
                    change.overlay(Extent::new(change.volume, 0..image.len() as u64), image);
                }
                _ => {}
            }
        }
        for (volume, found) in &copy.images {
            let wrong = || found.iter().zip(&images[volume]).position(|(found, right)| found != right);
            Promise::Ordered.requires(*found == images[volume], || {
                format!(
                    "{site}'s image of {volume:?} is not its log up to {:?}: byte {:?}",
                    copy.ledger.head(),
                    wrong()
                )
            })?;
        }
        Ok(held)
    }

    /// A write on which `write` depends, and that is not `held`. `reached` saves looking at any twice.
    fn first_skipped(
        &self,
        write: WriteId,
        held: &BTreeSet<WriteId>,
        reached: &mut BTreeMap<Circle, usize>,
    ) -> Option<WriteId> {
        let Write { life, issued, term, .. } = self.writes[write.0];
        [Circle::Life(life)].into_iter().chain(term.map(Circle::Term)).find_map(|circle| {
            let (members, reached) = (self.members(circle), reached.entry(circle).or_default());
            *reached += members[*reached..].iter().take_while(|(_, earlier)| held.contains(earlier)).count();
            members.get(*reached).filter(|(completed, _)| *completed < issued).map(|&(_, earlier)| earlier)
        })
    }
}
