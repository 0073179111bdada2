//! The undo file: batches of the blocks that a resync has overwritten, as they were before.

use crate::Error;
use crate::disk::{Folder, Named};
use crate::ring::Ring;
use crate::state::Fallback;
use gemel_wire::{BlockMap, Change};

const UNDO: &str = "undo";
/// Holds space for the checkpoints that end a resync whose undo file has filled the disk.
const BALLAST: &str = "ballast";

pub(crate) struct Undo {
    ring: Ring,
    pub bytes: u64,
    /// The blocks that it holds. Each is saved once, before it is first overwritten.
    pub saved: BlockMap,
    /// A batch whose write failed. It may be on disk all the same, so no other may take its place.
    unsynced: Option<Vec<Change>>,
}

impl Undo {
    /// Opens the file of `fallback`, and makes it if there is none yet.
    pub fn open(folder: &Folder, fallback: &Fallback) -> Result<Self, Error> {
        let file: Named = folder.create(UNDO)?;
        folder.sync()?;
        let ring = Ring { file, salt: fallback.salt, capacity: u64::MAX };
        let mut saved = BlockMap::default();
        let end = ring.recover(0, |old: Vec<Change>, _| old.iter().for_each(|change| saved.insert(change.extent())))?;
        if end.damaged || end.offset < fallback.undo_bytes {
            return Err(ring.file.damaged());
        }
        Ok(Self { ring, bytes: end.offset, saved, unsynced: None })
    }

    pub fn discard(folder: &Folder) {
        folder.discard(UNDO);
        Self::drop_ballast(folder);
    }

    pub fn add_ballast(folder: &Folder, journal_bytes: u64) -> Result<(), Error> {
        folder.create(BALLAST)?.with(|file| file.allocate((journal_bytes / 16).min(16 << 20)))
    }

    pub fn drop_ballast(folder: &Folder) {
        folder.discard(BALLAST);
    }

    /// Keeps `old` durably.
    pub fn append(&mut self, old: Vec<Change>) -> Result<(), Error> {
        self.sync()?;
        self.unsynced = Some(old).filter(|old| !old.is_empty());
        self.sync()
    }

    /// Finishes an append that failed.
    pub fn sync(&mut self) -> Result<(), Error> {
        if let Some(old) = &self.unsynced {
            self.bytes = self.ring.write(self.bytes, old, old.iter().map(Change::cost).sum())?;
            old.iter().for_each(|change| self.saved.insert(change.extent()));
        }
        self.unsynced = None;
        Ok(())
    }

    /// Hands `each` all that it holds.
    pub fn replay(&self, mut each: impl FnMut(&Change) -> Result<(), Error>) -> Result<(), Error> {
        let mut offset = 0;
        while offset < self.bytes {
            let (old, next): (Vec<Change>, _) = self.ring.read(offset)?.ok_or_else(|| self.ring.file.damaged())?;
            old.iter().try_for_each(&mut each)?;
            offset = next;
        }
        Ok(())
    }
}
