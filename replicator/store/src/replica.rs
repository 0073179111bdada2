//! The half of the store that keeps the images and the checkpoint.

use crate::disk::Folder;
use crate::images::{Open, Shelf};
use crate::ring::Ring;
use crate::state::{Departure, State};
use crate::undo::Undo;
use crate::{Anchor, Candidate, Cursor, Error, GapReport, ImageDone, ImageJob, Policy, Survey};
use gemel_control::{Image, LogName, LossSummary};
use gemel_wire::{BlockMap, Change, Extent, Position, VolumeId};
use std::collections::BTreeMap;

/// Runs [`ImageJob`]s.
pub struct Replica {
    pub(crate) folder: Folder,
    pub(crate) log: LogName,
    /// Only read here.
    pub(crate) ring: Ring,
    pub(crate) shelf: Shelf,
    pub(crate) state: State,
    /// `state.core.applied` as the checkpoint on disk has it.
    pub(crate) saved: Cursor,
    /// The state has changed in a way that others may hear of only once it is durable.
    pub(crate) urgent: bool,
    /// The last entry in the images when they were last synced, and a boundary at or before it.
    pub(crate) synced: (u64, Cursor),
    /// A sync has failed, so the images may lack anything that was written since then.
    pub(crate) unsynced: bool,
    pub(crate) undo: Option<Undo>,
    pub(crate) absent: BTreeMap<VolumeId, String>,
    pub(crate) failures: BTreeMap<VolumeId, u64>,
    pub(crate) loss: Option<LossSummary>,
    /// The part of the reserve that the loss report's data takes.
    pub(crate) salvage_bytes: u64,
}

impl Replica {
    pub fn run(&mut self, job: ImageJob, policy: &Policy) -> Result<ImageDone, Error> {
        self.rewrite(policy)?;
        match job {
            ImageJob::Apply { entries, through } => self.apply(&entries, through, policy),
            ImageJob::Read(extent) => Ok(ImageDone::Read(self.image(extent.volume)?.read(extent)?)),
            ImageJob::Copy { extents, bytes } => self.copy(extents, bytes).map(ImageDone::Copied),
            ImageJob::Checkpoint { retain, floor, hint } => self.checkpoint(retain, floor, hint, policy),
            ImageJob::Changes { common } => {
                Ok(ImageDone::Changes(self.state.core.ledger.clone().into(), self.changes(common)?))
            }
            ImageJob::Rebase(rebase) => self.rebase(*rebase, policy),
            ImageJob::RollBack { end } => self.roll_back(end.offset, policy),
            ImageJob::Rebuild => self.rebuild(policy).map(|()| ImageDone::Done),
            ImageJob::Abandon(volumes) => self.abandon(&volumes, policy).map(|()| ImageDone::Done),
            ImageJob::Wants { skip } => Ok(ImageDone::Wants(self.wants(&skip))),
            ImageJob::Probe(pairs) => Ok(ImageDone::Probed(
                pairs.into_iter().map(|(name, size)| (name.clone(), self.probe(&name, size))).collect(),
            )),
            ImageJob::MakeRoom(wanted) => Ok(ImageDone::Room(self.make_room(wanted))),
            ImageJob::Feed(asked) => Ok(ImageDone::Fed(self.feed(*asked).into())),
            ImageJob::Sweep { uptime } => {
                self.sweep_trackers(uptime);
                Ok(ImageDone::Done)
            }
            ImageJob::SaveLoss { summary, tokens } => self.save_loss(summary, tokens, policy).map(|()| ImageDone::Done),
            ImageJob::LoadLoss { skip } => self.load_loss(skip).map(ImageDone::Loss),
        }
    }

    /// Lets the disk begin on a read whose turn has not come, so that it works on many at once.
    pub fn prefetch(&self, extent: Extent) {
        let volume = self.state.core.ledger.volumes.get(&extent.volume);
        volume.inspect(|volume| self.shelf.prefetch(&volume.name, extent.bytes()));
    }

    pub fn survey(&self) -> Survey {
        let State { core, maps } = &self.state;
        let gaps = core.gaps.iter().map(|(&volume, gap)| {
            let missing_bytes = maps.missing.get(volume).map_or(0, |blocks| blocks.bytes());
            let failures = self.failures.get(&volume).copied().unwrap_or(0);
            (volume, GapReport { missing_bytes, first_copy: gap.first_copy, aside: gap.aside.clone(), failures })
        });
        let fallback = core.fallback.as_ref();
        Survey {
            applied: core.applied,
            saved: self.saved,
            retained: core.retained,
            floor: core.floor,
            gaps: gaps.collect(),
            absent: self.absent.clone(),
            fallback: fallback.map(|fallback| Anchor {
                epoch: fallback.ledger.head().term.epoch,
                number: fallback.anchor,
                time_micros: fallback.ledger.time_micros,
            }),
            loss: self.loss.clone(),
        }
    }

    pub(crate) fn image(&mut self, volume: VolumeId) -> Result<&mut Open, Error> {
        let known = self.state.core.ledger.volumes.get(&volume);
        self.shelf.get(known.ok_or_else(|| Error::Unlisted(format!("number {}", volume.0)))?)
    }

    /// Goes on without `extent` of a volume that has failed, if `policy` allows that.
    pub(crate) fn set_aside(&mut self, extent: Extent, error: Error, policy: &Policy) -> Result<(), Error> {
        let name = self.state.core.ledger.volumes.get(&extent.volume).map(|volume| &volume.name);
        let essential = policy.essential.as_ref().zip(name).is_none_or(|(essential, name)| essential.contains(name));
        if essential && self.state.core.gaps.get(&extent.volume).is_none_or(|gap| gap.aside.is_none()) {
            return Err(error);
        }
        *self.failures.entry(extent.volume).or_default() += 1;
        self.state.miss(extent).aside = Some(error.to_string());
        Ok(())
    }

    pub(crate) fn write(&mut self, change: &Change, policy: &Policy) -> Result<bool, Error> {
        match self.image(change.volume).and_then(|image| image.write(change)) {
            Ok(()) => Ok(true),
            Err(error) => self.set_aside(change.extent(), error, policy).map(|()| false),
        }
    }

    /// Syncs the images.
    pub(crate) fn sync(&mut self, policy: &Policy) -> Result<(), Error> {
        let mut result = Ok(());
        for (name, error) in self.shelf.sync() {
            let outcome = match self.state.core.ledger.find(&name).map(|(volume, _)| volume) {
                // What was dropped may still read back from the page cache, so a comparison would prove nothing.
                Some(volume) => self.set_aside(self.state.extent(volume), error, policy),
                None => {
                    self.state.core.departed.entry(name).and_modify(|departure| departure.whole_at = None);
                    Ok(())
                }
            };
            result = result.and(outcome);
        }
        self.unsynced |= result.is_err();
        if !self.unsynced {
            self.synced = self.state.reach();
        }
        result
    }

    /// Makes `next` the checkpoint, and only then the state. The images must be synced.
    pub(crate) fn adopt(&mut self, mut next: State) -> Result<(), Error> {
        next.settle();
        if let Some((fallback, undo)) = next.core.fallback.as_mut().zip(self.undo.as_ref()) {
            fallback.undo_bytes = undo.bytes;
        }
        next.store(&self.folder)?;
        if next.core.fallback.is_none() && self.state.core.fallback.is_some() {
            self.undo = None;
            Undo::discard(&self.folder);
        }
        self.shelf.retain(|name| next.core.backings.contains_key(name));
        (self.saved, self.synced, self.urgent, self.state) = (next.core.applied, next.reach(), false, next);
        Ok(())
    }

    /// Writes again what a failed sync may have dropped, and nothing older: a checkpoint that failed may be on disk
    /// all the same, and a restart from it would not mend what an older write had undone.
    fn rewrite(&mut self, policy: &Policy) -> Result<(), Error> {
        if self.unsynced {
            let (synced, from) = self.synced;
            self.ring.clone().scan(from, self.state.core.ledger.head().number, |entry| {
                match entry.op.change().filter(|_| entry.number() > synced) {
                    Some(change) if self.state.core.ledger.covers(change.extent()) => {
                        self.write(change, policy).map(drop)
                    }
                    _ => Ok(()),
                }
            })?;
            self.unsynced = false;
        }
        Ok(())
    }

    fn checkpoint(&mut self, retain: Cursor, floor: u64, hint: Cursor, policy: &Policy) -> Result<ImageDone, Error> {
        self.sync(policy)?;
        let mut next = self.state.clone();
        let State { core, maps } = &mut next;
        let retain = retain.clamp(core.retained, core.applied);
        core.floor = core.floor.max(floor.min(retain.number));
        if core.floor >= core.retained.number {
            maps.changed = BlockMap::default();
        }
        if core.floor < retain.number {
            let from = if hint.number <= core.floor { hint.max(core.retained) } else { core.retained };
            match self.mark_changes(from, core.floor, retain.number, &mut maps.changed) {
                Err(Error::Damaged(_)) => core.floor = retain.number,
                other => other?,
            }
        }
        core.retained = retain;
        self.adopt(next).map(|()| ImageDone::Done)
    }

    /// The blocks written after entry `common`, if they are known.
    pub(crate) fn changes(&self, common: Option<u64>) -> Result<Option<BlockMap>, Error> {
        let State { core, maps } = &self.state;
        let Some(common) = common.filter(|&common| common >= core.floor) else { return Ok(None) };
        let mut changed = if common < core.retained.number { maps.changed.clone() } else { BlockMap::default() };
        let head = core.ledger.head().number;
        match self.mark_changes(core.retained, common, if common < head { head } else { 0 }, &mut changed) {
            Err(Error::Damaged(_)) => Ok(None),
            other => other.map(|()| Some(changed)),
        }
    }

    /// Adds to `changed` what the entries after `after` and up to `through` wrote. They begin at or after `from`.
    fn mark_changes(&self, from: Cursor, after: u64, through: u64, changed: &mut BlockMap) -> Result<(), Error> {
        let result = self.ring.scan(from, through, |entry| {
            entry.op.change().filter(|_| entry.number() > after).inspect(|change| changed.insert(change.extent()));
            Ok(())
        });
        if let Err(error @ Error::Damaged(_)) = &result {
            tracing::warn!("{error}; the volumes will be compared by checksums");
        }
        result
    }

    pub(crate) fn copy(&mut self, extents: Vec<Extent>, bytes: u64) -> Result<Vec<Change>, Error> {
        let (mut runs, mut read) = (Vec::new(), 0);
        for mut extent in extents {
            while extent.length > 0 {
                if read >= bytes {
                    return Ok(runs);
                }
                // A hole counts for a little, so that the number of runs is bounded too.
                read += self.image(extent.volume)?.next_runs(&mut extent, bytes - read, &mut runs)?.max(1024);
            }
        }
        Ok(runs)
    }

    fn probe(&self, pair: &str, size: u64) -> Candidate {
        let found = match self.shelf.probe(pair, size) {
            Ok(found) => found,
            Err(error) => return Candidate { image: Image::Unusable(error.to_string()), used: false },
        };
        let departure = self.state.core.departed.get(pair).filter(|left| left.backing == self.shelf.backing(pair));
        // A device that was used raw may begin with zeros.
        match departure.filter(|left| found.used || (left.used && self.shelf.is_device(pair))) {
            None => found,
            Some(&Departure { whole_at, last, .. }) => {
                let left = |at: Position| Image::Left { at: (at.term.epoch, at.number), last };
                Candidate { image: whole_at.map_or(Image::Partial, left), used: true }
            }
        }
    }
}
