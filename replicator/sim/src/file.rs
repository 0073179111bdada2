//! One simulated file: what it reads as, and what would be left of it.

use fastrand::Rng;
use std::{collections::BTreeMap, mem, ops::Range, sync::Arc};

const PAGE_BYTES: u64 = 4096;
/// A write tears at this grain.
const SECTOR_BYTES: u64 = 512;

/// Sparse bytes that are cheap to clone.
#[derive(Clone, Default)]
pub struct Content {
    pub size: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE_BYTES as usize]>>,
}

/// The parts of `bytes` between multiples of `grain`.
fn pieces(bytes: Range<u64>, grain: u64) -> impl Iterator<Item = Range<u64>> {
    let all = (bytes.start / grain..bytes.end.div_ceil(grain)).map(move |at| at * grain);
    all.map(move |start| start.max(bytes.start)..(start + grain).min(bytes.end)).filter(|piece| !piece.is_empty())
}

/// Where `piece` lies in a buffer that begins at `base`.
fn within(piece: &Range<u64>, base: u64) -> Range<usize> {
    (piece.start - base) as usize..(piece.end - base) as usize
}

impl Content {
    pub fn read(&self, offset: u64, buffer: &mut [u8]) {
        for piece in pieces(offset..offset + buffer.len() as u64, PAGE_BYTES) {
            let (index, target) = (piece.start / PAGE_BYTES, &mut buffer[within(&piece, offset)]);
            match self.pages.get(&index) {
                Some(page) => target.copy_from_slice(&page[within(&piece, index * PAGE_BYTES)]),
                None => target.fill(0),
            }
        }
    }

    pub fn next_data(&self, offset: u64) -> Option<Range<u64>> {
        let (&first, _) = self.pages.range(offset / PAGE_BYTES..).next()?;
        let end = (first..).find(|index| !self.pages.contains_key(index))?;
        Some((first * PAGE_BYTES).max(offset)..(end * PAGE_BYTES).min(self.size)).filter(|run| !run.is_empty())
    }

    /// The first of `bytes` that has no space on the disk yet.
    pub fn first_hole(&self, bytes: Range<u64>) -> Option<u64> {
        pieces(bytes, PAGE_BYTES).map(|piece| piece.start).find(|start| !self.pages.contains_key(&(start / PAGE_BYTES)))
    }

    fn write(&mut self, offset: u64, data: &[u8]) {
        for piece in pieces(offset..offset + data.len() as u64, PAGE_BYTES) {
            let index = piece.start / PAGE_BYTES;
            let page = Arc::make_mut(self.pages.entry(index).or_insert_with(|| Arc::new([0; PAGE_BYTES as usize])));
            page[within(&piece, index * PAGE_BYTES)].copy_from_slice(&data[within(&piece, offset)]);
            self.size = self.size.max(piece.end);
        }
    }

    fn zero(&mut self, bytes: Range<u64>) {
        for piece in pieces(bytes, PAGE_BYTES) {
            let index = piece.start / PAGE_BYTES;
            if piece.end - piece.start == PAGE_BYTES {
                self.pages.remove(&index);
            } else if let Some(page) = self.pages.get_mut(&index) {
                Arc::make_mut(page)[within(&piece, index * PAGE_BYTES)].fill(0);
            }
        }
    }

    fn apply(&mut self, edit: &Edit) {
        match edit {
            Edit::Write(offset, data) => self.write(*offset, data),
            Edit::Zero(bytes) => self.zero(bytes.clone()),
            Edit::Resize(size) => {
                self.zero(*size..self.size.next_multiple_of(PAGE_BYTES).max(*size));
                self.size = *size;
            }
        }
    }
}

#[derive(Clone)]
pub enum Edit {
    Write(u64, Arc<[u8]>),
    Zero(Range<u64>),
    Resize(u64),
}

impl Edit {
    fn sectors(&self) -> Vec<Edit> {
        match self {
            Self::Write(offset, data) => pieces(*offset..offset + data.len() as u64, SECTOR_BYTES)
                .map(|piece| Self::Write(piece.start, data[within(&piece, *offset)].into()))
                .collect(),
            Self::Zero(bytes) => pieces(bytes.clone(), SECTOR_BYTES).map(Self::Zero).collect(),
            Self::Resize(_) => vec![self.clone()],
        }
    }
}

#[derive(Clone, Default)]
pub struct Inode {
    pub cached: Content,
    /// Writes within this many bytes need no new space.
    pub reserved: u64,
    durable: Content,
    unsynced: Vec<Edit>,
}

impl Inode {
    pub fn edit(&mut self, edit: Edit) {
        self.cached.apply(&edit);
        self.unsynced.push(edit);
    }

    /// Whether it has its length on the disk.
    pub fn is_made(&self) -> bool {
        self.durable.size > 0
    }

    pub fn sync(&mut self) {
        mem::take(&mut self.unsynced).iter().for_each(|edit| self.durable.apply(edit));
    }

    /// As on Linux, the data counts as clean afterwards. It stays in the cache or is evicted, and is never written.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        self.scatter(rng);
        self.unsynced.push(Edit::Resize(self.cached.size));
        if rng.bool() {
            self.cached = self.durable.clone();
            self.cached.apply(&self.unsynced[0]);
        }
    }

    pub fn lose_power(&mut self, rng: &mut Rng) {
        self.scatter(rng);
        self.cached = self.durable.clone();
    }

    pub fn flip(&mut self, offset: u64, bit: u8) {
        for content in [&mut self.cached, &mut self.durable] {
            let mut byte = [0];
            content.read(offset, &mut byte);
            content.write(offset, &[byte[0] ^ 1 << bit]);
        }
    }

    /// Drops, tears and reorders the unsynced edits on their way to the disk.
    fn scatter(&mut self, rng: &mut Rng) {
        let mut edits = mem::take(&mut self.unsynced);
        rng.shuffle(&mut edits);
        for edit in edits {
            match rng.u8(..3) {
                0 => {}
                1 => self.durable.apply(&edit),
                _ => edit.sectors().iter().filter(|_| rng.bool()).for_each(|sector| self.durable.apply(sector)),
            }
        }
    }
}
