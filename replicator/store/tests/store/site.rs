//! A store in a temporary folder, and a way to put entries through it.

use gemel_control::{Epoch, LogName};
use gemel_store::*;
use gemel_wire::{BinderId, Change, Content, Entry, Op, Position, RequestId, Term, VolumeId};
use std::{fs, path::Path, path::PathBuf, sync::Arc};
use tempfile::TempDir;

/// The first volume, which entry 2 adds.
pub const DATA: VolumeId = VolumeId(2);
pub const VOLUME_BYTES: u64 = 16 << 10;

pub struct Site(TempDir);

pub struct Store {
    pub journal: Journal,
    pub replica: Replica,
    pub found: Recovered,
    pub end: Cursor,
    pub term: Term,
    unapplied: Vec<Entry>,
}

/// Fills one block of [`DATA`] with `byte`.
pub fn block(index: u64, byte: u8) -> Change {
    Change { volume: DATA, offset: index * 4096, content: Content::Data(vec![byte; 4096].into()) }
}

pub fn write(index: u64, byte: u8) -> Op {
    Op::Write { binder: BinderId(7), id: RequestId(byte.into()), change: block(index, byte) }
}

impl Site {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn copy_of(folder: &Path) -> Self {
        let site = Self::new();
        for file in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), site.folder().join(file.file_name())).unwrap();
        }
        site
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    pub fn open(&self) -> Result<Store, Error> {
        let folder = PathBuf::from(self.folder());
        let images = Images::Folder(folder.clone());
        let setup = Setup { disk: Arc::new(Posix), folder, images, capacity_bytes: 64 << 10, entropy: [1, 2] };
        let (journal, replica, found) = open(setup)?;
        let (end, unapplied) = (*found.boundaries.last().unwrap(), found.entries.clone());
        let term = Term { epoch: Epoch(1), incarnation: found.incarnation };
        Ok(Store { journal, replica, found, end, term, unapplied })
    }

    /// Opens a new store, and adds the pair `data` to it.
    pub fn found(&self) -> Store {
        let mut store = self.open().unwrap();
        let log: LogName = store.found.log.clone();
        let add = Op::Add { name: "data".into(), size_bytes: VOLUME_BYTES, used: false, source: log.clone() };
        store.append([Op::Open { log }, add]);
        store.apply();
        store
    }

    /// The byte that each block of the image is filled with.
    pub fn blocks(&self) -> Vec<u8> {
        let image = fs::read(self.folder().join("data.img")).unwrap();
        let byte = |block: &[u8]| *block.first().filter(|first| block.iter().all(|byte| byte == *first)).unwrap();
        image.chunks(4096).map(byte).collect()
    }

    pub fn edit(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = fs::read(self.folder().join(name)).unwrap();
        edit(&mut bytes);
        fs::write(self.folder().join(name), bytes).unwrap();
    }
}

impl Store {
    /// Journals one batch, and returns where it begins.
    pub fn append(&mut self, ops: impl IntoIterator<Item = Op>) -> Cursor {
        let at = self.end;
        let entry = |(op, number)| Entry { position: Position { term: self.term, number }, time_micros: number, op };
        let entries: Vec<_> = ops.into_iter().zip(at.number + 1..).map(entry).collect();
        self.unapplied.extend(entries.clone());
        let JournalDone::Appended(end) = self.journal.run(JournalJob::Append { at, entries }) else { unreachable!() };
        self.end = end.unwrap();
        at
    }

    pub fn apply(&mut self) {
        let entries = std::mem::take(&mut self.unapplied);
        self.run(ImageJob::Apply { entries, through: self.end });
    }

    /// Frees the whole journal, for a peer that has the entries up to `floor`.
    pub fn checkpoint(&mut self, floor: u64) {
        self.run(ImageJob::Checkpoint { retain: self.end, floor, hint: Cursor::default() });
    }

    /// How many bytes were written after entry `common`, if that is known.
    pub fn changed_bytes(&mut self, common: u64) -> Option<u64> {
        let ImageDone::Changes(_, changed) = self.run(ImageJob::Changes { common: Some(common) }) else {
            unreachable!()
        };
        changed.map(|changed| changed.bytes())
    }

    pub fn run(&mut self, job: ImageJob) -> ImageDone {
        self.replica.run(job, &Policy { reserve_bytes: 1 << 20, ..Policy::default() }).unwrap()
    }
}
