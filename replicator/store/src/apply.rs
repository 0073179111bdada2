//! Putting entries into the images.
//!
//! After a power loss the images hold any mix of the entries since the checkpoint. Applying those again in order
//! gives the right result all the same, because every one of them is in the journal.

use crate::images::Shelf;
use crate::ring::max_batch_bytes;
use crate::state::State;
use crate::undo::Undo;
use crate::{Cursor, Error, ImageDone, Policy, Replica};
use gemel_control::{BLOCK_BYTES, WhenFull};
use gemel_wire::{BlockMap, Blocks, Content, DIGEST_BYTES, Entry, Extent, Op, Volume, VolumeId, digests};
use std::{io::ErrorKind::StorageFull, mem};

impl Replica {
    pub(crate) fn apply(&mut self, entries: &[Entry], through: Cursor, policy: &Policy) -> Result<ImageDone, Error> {
        // An earlier try may have got partway.
        let head = self.state.core.ledger.head().number;
        let entries = &entries[entries.partition_point(|entry| entry.number() <= head)..];
        if !self.keep_old_blocks(entries, policy)? {
            if policy.when_full == WhenFull::Hold {
                return Ok(ImageDone::Declined);
            }
            tracing::warn!("giving up the last consistent image; this copy cannot lead until the resync ends");
            self.sync(policy)?;
            let mut next = self.state.clone();
            next.core.fallback = None;
            self.adopt(next)?;
        }
        let (mut checked, mut differing) = (Vec::new(), BlockMap::default());
        for entry in entries {
            match &entry.op {
                Op::Write { change, .. } | Op::Fill { change } => {
                    let written = self.write(change, policy)?;
                    if written {
                        self.found(change.extent().whole_blocks());
                    }
                }
                Op::Check { extent, digests } => match self.check(*extent, digests) {
                    Ok(blocks) => {
                        checked.push(*extent);
                        differing.union(extent.volume, &blocks);
                    }
                    Err(error) => self.set_aside(*extent, error, policy)?,
                },
                Op::Add { name, size_bytes, used, source } => {
                    if self.urgent && self.state.core.departed.contains_key(name) {
                        // It may have left since the last checkpoint. A failed sync must count against the image as it
                        // left, since those writes are not made again.
                        self.sync(policy)?;
                    }
                    let volume = Volume::new(name.clone(), entry.position, *size_bytes, *used);
                    let own = *source == self.log;
                    // Only a blank volume can be made from nothing.
                    let kept =
                        own && (!used || self.shelf.is_device(name) || self.shelf.probe(name, *size_bytes)?.used);
                    if kept {
                        self.shelf.get(&volume)?;
                    }
                    self.state.core.ledger.apply(entry);
                    admit(&mut self.state, &self.shelf, VolumeId(entry.number()), kept);
                    self.urgent = true;
                    continue;
                }
                Op::Grow { change } => {
                    let all = Extent::new(change.volume, 0..change.extent().bytes().end);
                    if !self.lengthen(all.volume, all.length, policy)? {
                        self.state.miss(all);
                    } else if !self.image(all.volume).is_ok_and(|image| image.is_cleared(change.extent().bytes())) {
                        self.write(change, policy)?;
                    }
                    // A restart before the next checkpoint would have to zero it all again.
                    self.urgent = true;
                }
                Op::Remove { volume } => {
                    self.state.forget(*volume, true);
                    self.urgent = true;
                }
                _ => {}
            }
            self.state.core.ledger.apply(entry);
        }
        self.state.core.applied = through;
        let State { core, maps } = &self.state;
        let filled = core.gaps.keys().any(|&volume| maps.missing.get(volume).is_none());
        if self.urgent || filled || (core.fallback.is_some() && self.state.is_whole()) {
            self.sync(policy)?;
            self.adopt(self.state.clone())?;
        }
        Ok(ImageDone::Applied { checked, differing })
    }

    /// Notes that `blocks` are now as the active site has them.
    fn found(&mut self, blocks: Extent) {
        self.state.maps.missing.remove(blocks);
        self.state.maps.unsure.remove(blocks);
    }

    /// Compares `extent` with the active site's digests, and returns the blocks that differ.
    fn check(&mut self, extent: Extent, theirs: &[u8]) -> Result<Blocks, Error> {
        let image = self.image(extent.volume)?;
        let mut differing = Blocks::default();
        if theirs.is_empty() {
            let mut rest = extent.whole_blocks();
            while rest.length > 0 {
                let mut runs = Vec::new();
                image.next_runs(&mut rest, u64::MAX, &mut runs)?;
                let data = runs.iter().filter(|run| matches!(run.content, Content::Data(_)));
                data.for_each(|run| differing.insert(run.extent().bytes()));
            }
        } else {
            let (own, mut theirs) = (digests(&image.read(extent)?), theirs.chunks(DIGEST_BYTES));
            for (offset, own) in extent.bytes().step_by(BLOCK_BYTES as usize).zip(own.chunks(DIGEST_BYTES)) {
                if theirs.next() != Some(own) {
                    differing.insert(offset..offset + BLOCK_BYTES);
                }
            }
        }
        // Any other block that is missing must be copied: after a failed sync it may read right from the page cache.
        let unsure: Vec<_> = self.state.maps.unsure.runs(extent).collect();
        self.state.maps.unsure.remove(extent);
        for run in unsure {
            for same in Blocks::of(run.bytes()).without(&differing).runs(run.bytes()) {
                self.found(Extent::new(extent.volume, same));
            }
        }
        Ok(differing)
    }

    /// Saves the fallback's blocks that `entries` would overwrite. False if there is no room for them.
    fn keep_old_blocks(&mut self, entries: &[Entry], policy: &Policy) -> Result<bool, Error> {
        let Some(fallback) = &self.state.core.fallback else { return Ok(true) };
        let mut touched = BlockMap::default();
        entries.iter().filter_map(|entry| entry.op.change()).for_each(|change| touched.insert(change.extent()));
        touched.confine(&fallback.ledger);
        touched.retain(|volume| !fallback.spoiled.contains(&volume));
        let open =
            || Undo::add_ballast(&self.folder, self.ring.capacity).and_then(|()| Undo::open(&self.folder, fallback));
        let opened = self.undo.take().map_or_else(open, Ok);
        let result = opened.and_then(|mut undo| {
            let result = self.extend_undo(&mut undo, &touched, policy);
            self.undo = Some(undo);
            result
        });
        match result {
            Err(error) if error.is(StorageFull) => {
                Undo::drop_ballast(&self.folder);
                Ok(false)
            }
            other => other,
        }
    }

    fn extend_undo(&mut self, undo: &mut Undo, touched: &BlockMap, policy: &Policy) -> Result<bool, Error> {
        undo.sync()?;
        let (mut batch, mut cost) = (Vec::new(), 0);
        for (volume, blocks) in touched.iter() {
            let unsaved = undo.saved.get(volume).map_or_else(|| blocks.clone(), |saved| blocks.without(saved));
            for mut rest in unsaved.runs(0..u64::MAX).map(|run| Extent::new(volume, run)) {
                while rest.length > 0 {
                    let before = batch.len();
                    if let Err(error) =
                        self.image(volume).and_then(|image| image.next_runs(&mut rest, u64::MAX, &mut batch))
                    {
                        self.set_aside(rest, error, policy)?;
                        // The fallback cannot restore it now, and must know that before anything is overwritten.
                        self.sync(policy)?;
                        let mut next = self.state.clone();
                        next.core.fallback.iter_mut().for_each(|fallback| fallback.spoiled.push(volume));
                        self.adopt(next)?;
                        break;
                    }
                    cost += batch[before..].iter().map(|old| old.cost()).sum::<u64>();
                    if self.salvage_bytes + undo.bytes + cost > policy.reserve_bytes {
                        return Ok(false);
                    }
                    if cost >= max_batch_bytes(u64::MAX) / 2 {
                        undo.append(mem::take(&mut batch))?;
                        cost = 0;
                    }
                }
            }
        }
        undo.append(batch).map(|()| true)
    }
}

/// Takes up the image of a volume that has come into the ledger. Unless it is `kept`, it must be copied.
pub(crate) fn admit(state: &mut State, shelf: &Shelf, id: VolumeId, kept: bool) {
    let Some(volume) = state.core.ledger.volumes.get(&id) else { return };
    // After a failed sync, the page cache may show what the disk lacks, and a comparison would prove nothing.
    let partial = state.core.departed.remove(&volume.name).is_some_and(|left| left.whole_at.is_none());
    state.core.backings.insert(volume.name.clone(), shelf.backing(&volume.name));
    if !kept {
        // What is there already may be an earlier copy, most of which need not cross the link again.
        let blank = !shelf.is_device(&volume.name)
            && shelf.probe(&volume.name, volume.size_bytes).is_ok_and(|found| !found.used);
        let gap = if blank || partial { state.miss(state.extent(id)) } else { state.doubt(id) };
        gap.first_copy = true;
    }
}
