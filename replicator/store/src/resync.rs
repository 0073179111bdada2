//! Moving a standby to the active site's log, and back to its last consistent image.

use crate::apply::admit;
use crate::state::{Fallback, Gap};
use crate::undo::Undo;
use crate::{Error, ImageDone, Policy, Rebase, Replica};
use gemel_wire::{VolumeId, Want};
use std::{collections::BTreeSet, mem};

impl Replica {
    pub(crate) fn rebase(&mut self, rebase: Rebase, policy: &Policy) -> Result<ImageDone, Error> {
        let Rebase { ledger, common, changed } = rebase;
        self.save_own_loss(&ledger, common, policy)?;
        let known = changed.zip(self.changes(common)?);
        let short = self.lengthen_to(&ledger, policy)?;
        self.sync(policy)?;
        let old = self.state.core.ledger.clone();
        let mut next = self.state.clone();
        if next.is_whole() && next.core.fallback.is_none() && !old.volumes.is_empty() {
            let changed = self.changes(Some(next.core.floor))?;
            next.core.fallback = Some(Fallback {
                ledger: old.clone(),
                anchor: old.head().number,
                floor: if changed.is_some() { next.core.floor } else { old.head().number },
                // Two fallbacks that start from the same offset save the same blocks.
                salt: self.ring.salt ^ next.core.applied.offset,
                undo_bytes: 0,
                spoiled: next.core.gaps.keys().copied().collect(),
                undoing: false,
            });
            next.maps.fallback_changed = changed.unwrap_or_default();
        }
        if let Some(fallback) = &mut next.core.fallback {
            fallback.anchor = fallback.ledger.history.common(&ledger.history).unwrap_or(0);
        }
        for &volume in old.volumes.keys().filter(|&&volume| !old.shares(&ledger, volume)) {
            next.forget(volume, false);
        }
        next.restart(ledger.clone(), next.core.applied.offset);
        // A growth of this site's own may be among what is lost.
        next.maps.missing.confine(&ledger);
        next.maps.unsure.confine(&ledger);
        short.into_iter().for_each(|all| _ = next.miss(all));
        for &volume in ledger.volumes.keys() {
            match &known {
                _ if !old.shares(&ledger, volume) => admit(&mut next, &self.shelf, volume, false),
                None => _ = next.doubt(volume),
                Some((theirs, own)) => {
                    let all = next.extent(volume);
                    for run in theirs.runs(all).chain(own.runs(all)) {
                        next.miss(run);
                    }
                }
            }
        }
        self.adopt(next)?;
        Ok(ImageDone::Moved(ledger.into()))
    }

    /// Returns to the fallback. The journal starts again at `offset`.
    pub(crate) fn roll_back(&mut self, offset: u64, policy: &Policy) -> Result<ImageDone, Error> {
        let mut next = self.state.clone();
        if let Some(fallback) = &mut next.core.fallback
            && !mem::replace(&mut fallback.undoing, true)
        {
            next.restart(next.core.ledger.clone(), offset);
            self.adopt(next)?;
        }
        let restored = match self.restore(policy) {
            Err(error @ Error::Damaged(_)) => {
                tracing::error!("{error}; this copy cannot lead until it has been resynced");
                false
            }
            other => other.map(|()| true)?,
        };
        let mut next = self.state.clone();
        match next.core.fallback.take().filter(|_| restored) {
            None => next.doubt_all(),
            Some(Fallback { ledger, floor, spoiled, .. }) => {
                for volume in
                    self.state.core.ledger.volumes.keys().filter(|volume| !ledger.volumes.contains_key(volume))
                {
                    next.forget(*volume, false);
                }
                let gaps = mem::take(&mut next.core.gaps);
                (next.maps.missing, next.maps.unsure) = Default::default();
                next.restart(ledger.clone(), offset);
                (next.core.floor, next.maps.changed) = (floor, mem::take(&mut next.maps.fallback_changed));
                for &volume in ledger.volumes.keys() {
                    let aside = gaps.get(&volume).and_then(|gap| gap.aside.clone());
                    if let Some(why) = aside.or(spoiled.contains(&volume).then(|| "it failed before a resync".into())) {
                        *next.miss(next.extent(volume)) = Gap { first_copy: false, aside: Some(why) };
                    }
                }
            }
        }
        self.adopt(next)?;
        Ok(ImageDone::Moved(self.state.core.ledger.clone().into()))
    }

    /// Writes the old blocks back, durably.
    fn restore(&mut self, policy: &Policy) -> Result<(), Error> {
        let Some(fallback) = self.state.core.fallback.clone() else { return Ok(()) };
        let undo = self.undo.take().map_or_else(|| Undo::open(&self.folder, &fallback), Ok)?;
        let result = undo.replay(|old| match fallback.ledger.covers(old.extent()) {
            true => self.write(old, policy).map(drop),
            false => Ok(()),
        });
        self.undo = Some(undo);
        result.and_then(|()| self.sync(policy))
    }

    pub(crate) fn rebuild(&mut self, policy: &Policy) -> Result<(), Error> {
        self.sync(policy)?;
        let mut next = self.state.clone();
        if next.core.fallback.take().is_some_and(|fallback| fallback.undoing) {
            next.doubt_all();
        }
        for &volume in self.absent.keys() {
            admit(&mut next, &self.shelf, volume, false);
        }
        self.adopt(next)?;
        self.absent.clear();
        Ok(())
    }

    pub(crate) fn abandon(&mut self, volumes: &BTreeSet<VolumeId>, policy: &Policy) -> Result<(), Error> {
        self.sync(policy)?;
        let mut next = self.state.clone();
        for &volume in volumes {
            if self.absent.contains_key(&volume) {
                next.miss(next.extent(volume));
                next.core.fallback.iter_mut().for_each(|fallback| fallback.spoiled.push(volume));
            }
            next.core.gaps.entry(volume).and_modify(|gap| gap.aside = Some("its pair is being deleted".into()));
        }
        self.adopt(next)?;
        self.absent.retain(|volume, _| !volumes.contains(volume));
        Ok(())
    }

    pub(crate) fn wants(&self, skip: &BTreeSet<VolumeId>) -> Vec<Want> {
        let maps = &self.state.maps;
        Want::round(maps.missing.iter().filter(|(volume, _)| !skip.contains(volume)).flat_map(|(volume, missing)| {
            let unsure = maps.unsure.get(volume).cloned().unwrap_or_default();
            [(volume, missing.without(&unsure), false), (volume, unsure, true)]
        }))
    }
}
