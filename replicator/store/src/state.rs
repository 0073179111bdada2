//! The checkpoint: a sealed file with a [`Core`] and then [`Bitmaps`].

use crate::disk::Folder;
use crate::{Cursor, Error, FORMAT, sealed};
use gemel_wire::{BlockMap, Blocks, Extent, Ledger, Position, VolumeId, Wire, wire_struct};
use std::collections::BTreeMap;

const CHECKPOINT: &str = "checkpoint";

#[derive(Clone, Default)]
pub(crate) struct State {
    pub core: Core,
    pub maps: Bitmaps,
}

#[derive(Clone, Default)]
pub(crate) struct Core {
    /// What the images hold. After a failed job it may be partway into the batches that follow `applied`.
    pub ledger: Ledger,
    pub applied: Cursor,
    pub retained: Cursor,
    /// `changed` covers the entries after this one, up to `retained`.
    pub floor: u64,
    /// The volumes that lack blocks. One leaves only with a checkpoint that shows it complete.
    pub gaps: BTreeMap<VolumeId, Gap>,
    /// The backing of each pair: a device's id, or nothing for a file.
    pub backings: BTreeMap<String, String>,
    /// The pairs that have left the group.
    pub departed: BTreeMap<String, Departure>,
    pub fallback: Option<Fallback>,
}
wire_struct!(Core { ledger, applied, retained, floor, gaps, backings, departed, fallback });

/// What a pair's image was when it left the group.
#[derive(Clone)]
pub(crate) struct Departure {
    pub backing: String,
    /// The last entry that it has, unless it was half-copied or its last sync failed.
    pub whole_at: Option<Position>,
    /// The pair's removal came next.
    pub last: bool,
    pub used: bool,
}
wire_struct!(Departure { backing, whole_at, last, used });

#[derive(Clone, Default)]
pub(crate) struct Gap {
    pub first_copy: bool,
    /// Why the rest of the group goes on without it.
    pub aside: Option<String>,
}
wire_struct!(Gap { first_copy, aside });

/// The consistent state that the images had before a resync. The undo file leads back to it.
#[derive(Clone)]
pub(crate) struct Fallback {
    pub ledger: Ledger,
    /// The last entry that it shares with the log that is being followed.
    pub anchor: u64,
    /// `fallback_changed` covers its entries after this one.
    pub floor: u64,
    /// Tells its undo file from any earlier one.
    pub salt: u64,
    /// The undo file is at least this long.
    pub undo_bytes: u64,
    /// The volumes that it cannot restore, because they were set aside.
    pub spoiled: Vec<VolumeId>,
    /// A rollback has begun, and the images are in neither state until it ends.
    pub undoing: bool,
}
wire_struct!(Fallback { ledger, anchor, floor, salt, undo_bytes, spoiled, undoing });

#[derive(Clone, Default)]
pub(crate) struct Bitmaps {
    /// Blocks that may differ from the active site's.
    pub missing: BlockMap,
    /// Those of them that may as well be the same, and are compared before they are copied.
    pub unsure: BlockMap,
    pub changed: BlockMap,
    pub fallback_changed: BlockMap,
}
wire_struct!(Bitmaps { missing, unsure, changed, fallback_changed });

impl State {
    pub fn load(folder: &Folder) -> Result<Self, Error> {
        let damaged = || Error::Damaged(folder.path.join(CHECKPOINT));
        let mut sections = sealed::read(folder, CHECKPOINT)?.into_iter().flatten();
        let core = sections.next().and_then(|core| Core::decode(core).ok()).ok_or_else(damaged)?;
        if let Some(maps) = sections.next().and_then(|maps| Bitmaps::decode(maps).ok()) {
            return Ok(Self { core, maps });
        }
        tracing::warn!("{}; what its bitmaps covered will be compared by checksums", damaged());
        let mut state = Self { core, maps: Bitmaps::default() };
        state.core.floor = state.core.retained.number;
        if let Some(fallback) = &mut state.core.fallback {
            fallback.floor = fallback.ledger.head().number;
        }
        for (volume, gap) in state.core.gaps.clone() {
            match gap.aside {
                Some(_) => state.miss(state.extent(volume)),
                None => state.doubt(volume),
            };
        }
        Ok(state)
    }

    pub fn store(&self, folder: &Folder) -> Result<(), Error> {
        sealed::write(folder, CHECKPOINT, FORMAT, &[&self.core.encode(), &self.maps.encode()])
    }

    /// Whether the images hold a prefix of the group's writes, apart from volumes that are set aside.
    pub fn is_whole(&self) -> bool {
        self.core.gaps.values().all(|gap| gap.aside.is_some())
    }

    /// The last entry in the images, and a boundary at or before it.
    pub fn reach(&self) -> (u64, Cursor) {
        (self.core.ledger.head().number, self.core.applied)
    }

    /// All of `volume`.
    pub fn extent(&self, volume: VolumeId) -> Extent {
        Extent { volume, offset: 0, length: self.core.ledger.volumes.get(&volume).map_or(0, |known| known.size_bytes) }
    }

    /// Notes that `extent` must be copied from the active site.
    pub fn miss(&mut self, extent: Extent) -> &mut Gap {
        self.maps.missing.insert(extent);
        self.maps.unsure.remove(extent);
        self.core.gaps.entry(extent.volume).or_default()
    }

    /// Notes that all of `volume` must be compared with the active site's, apart from what must be copied anyway.
    pub fn doubt(&mut self, volume: VolumeId) -> &mut Gap {
        let all = Blocks::of(self.extent(volume).bytes());
        let rest = self.maps.missing.get(volume).map_or_else(|| all.clone(), |missing| all.without(missing));
        self.maps.unsure.union(volume, &rest);
        self.maps.missing.union(volume, &all);
        self.core.gaps.entry(volume).or_default()
    }

    /// Gives up every claim about the images.
    pub fn doubt_all(&mut self) {
        self.core.fallback = None;
        for volume in self.core.ledger.volumes.keys().copied().collect::<Vec<_>>() {
            self.doubt(volume);
        }
    }

    /// Forgets a volume that is about to leave the ledger, except what its image is worth. `last` says that no site
    /// wrote to it after this log's head.
    pub fn forget(&mut self, volume: VolumeId, last: bool) {
        let whole_at = self.maps.missing.get(volume).is_none().then(|| self.core.ledger.head());
        if let Some(known) = self.core.ledger.volumes.get(&volume) {
            let backing = self.core.backings.remove(&known.name).unwrap_or_default();
            self.core.departed.insert(known.name.clone(), Departure { backing, whole_at, last, used: known.used });
        }
        self.core.gaps.remove(&volume);
        if let Some(fallback) = &mut self.core.fallback {
            fallback.ledger.forget(volume);
        }
        let Bitmaps { missing, unsure, changed, fallback_changed } = &mut self.maps;
        for map in [missing, unsure, changed, fallback_changed] {
            map.retain(|other| other != volume);
        }
    }

    /// Closes the gaps that have been filled, and drops a fallback that is no longer needed.
    pub fn settle(&mut self) {
        self.core.gaps.retain(|&volume, _| self.maps.missing.get(volume).is_some());
        if self.is_whole() {
            self.core.fallback.take_if(|fallback| !fallback.undoing);
        }
        if self.core.fallback.is_none() {
            self.maps.fallback_changed = BlockMap::default();
        }
    }

    /// Starts the journal again at `offset`, empty, after the head of `ledger`.
    pub fn restart(&mut self, ledger: Ledger, offset: u64) {
        let start = Cursor { offset, number: ledger.head().number };
        (self.core.applied, self.core.retained, self.core.floor) = (start, start, start.number);
        self.core.ledger = ledger;
        self.maps.changed = BlockMap::default();
    }
}
