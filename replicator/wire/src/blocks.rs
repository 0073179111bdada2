//! Sets of 4 KiB blocks: what changed, and what is missing.

use crate::{Extent, Ledger, Malformed, VolumeId, Wire, wire_struct};
use bytes::{BufMut, Bytes, BytesMut};
use gemel_control::{BLOCK_BYTES, MAX_VOLUME_BYTES};
use roaring::RoaringBitmap;
use std::{collections::BTreeMap, ops::Range};

/// The blocks in one piece of a set: 32 GiB of a volume, which encodes in little over 1 MiB at worst.
const PIECE_BLOCKS: u64 = 1 << 23;

/// A set of blocks of one volume. All ranges are in bytes, and take in every block that they touch.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Blocks(BTreeMap<u32, RoaringBitmap>);
wire_struct!(Blocks { 0 });

impl Blocks {
    /// The blocks of `bytes`.
    pub fn of(bytes: Range<u64>) -> Self {
        let mut blocks = Self::default();
        blocks.insert(bytes);
        blocks
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.0.values().map(RoaringBitmap::len).sum::<u64>() * BLOCK_BYTES
    }

    pub fn insert(&mut self, bytes: Range<u64>) {
        for (piece, blocks) in split(bytes) {
            self.0.entry(piece).or_default().insert_range(blocks);
        }
    }

    pub fn remove(&mut self, bytes: Range<u64>) {
        for (piece, blocks) in split(bytes) {
            if let Some(bitmap) = self.0.get_mut(&piece) {
                bitmap.remove_range(blocks);
                if bitmap.is_empty() {
                    self.0.remove(&piece);
                }
            }
        }
    }

    /// Removes the blocks from `size_bytes` on.
    fn truncate(&mut self, size_bytes: u64) {
        let last = size_bytes / BLOCK_BYTES / PIECE_BLOCKS;
        self.0.retain(|&piece, _| u64::from(piece) <= last);
        self.remove(size_bytes..(last + 1) * PIECE_BLOCKS * BLOCK_BYTES);
    }

    pub fn union(&mut self, other: &Blocks) {
        for (piece, bitmap) in &other.0 {
            *self.0.entry(*piece).or_default() |= bitmap;
        }
    }

    /// The blocks that are not in `other`.
    pub fn without(&self, other: &Blocks) -> Blocks {
        let rest = |(piece, own): (&u32, &RoaringBitmap)| match other.0.get(piece) {
            Some(theirs) => (*piece, own - theirs),
            None => (*piece, own.clone()),
        };
        Blocks(self.0.iter().map(rest).filter(|(_, bitmap)| !bitmap.is_empty()).collect())
    }

    /// The stretches of the set that lie within `bytes`, in order. One may end where the next begins.
    pub fn runs(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        split(bytes).filter_map(|(piece, blocks)| Some((piece, self.0.get(&piece)?.range(blocks)))).flat_map(
            |(piece, mut blocks)| {
                let at = move |block: u32| (u64::from(piece) * PIECE_BLOCKS + u64::from(block)) * BLOCK_BYTES;
                std::iter::from_fn(move || blocks.next_range().map(|run| at(*run.start())..at(*run.end() + 1)))
            },
        )
    }

    /// The set in parts, each of which fits a message.
    pub fn pieces(&self) -> impl Iterator<Item = Blocks> {
        self.0.iter().map(|(piece, bitmap)| {
            // What began as a run stays a list of runs, however many holes it gets.
            let mut bitmap = bitmap.clone();
            bitmap.optimize();
            Blocks([(*piece, bitmap)].into())
        })
    }
}

/// The pieces that `bytes` touches, and the blocks in each.
fn split(bytes: Range<u64>) -> impl Iterator<Item = (u32, Range<u32>)> {
    let first = bytes.start / BLOCK_BYTES;
    let end = bytes.end.min(MAX_VOLUME_BYTES).div_ceil(BLOCK_BYTES);
    let pieces = if bytes.is_empty() { 0..0 } else { first / PIECE_BLOCKS..end.div_ceil(PIECE_BLOCKS) };
    pieces.map(move |piece| {
        let base = piece * PIECE_BLOCKS;
        (piece as u32, (first.max(base) - base) as u32..(end.min(base + PIECE_BLOCKS) - base) as u32)
    })
}

/// A piece is stored in Roaring's portable format.
impl Wire for RoaringBitmap {
    fn put(&self, out: &mut BytesMut) {
        (self.serialized_size() as u32).put(out);
        self.serialize_into(out.writer()).expect("a buffer in memory takes every write");
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        let bitmap = Self::deserialize_from(&Bytes::get(input)?[..]).ok();
        let fits = |bitmap: &Self| bitmap.max().is_some_and(|last| u64::from(last) < PIECE_BLOCKS);
        bitmap.filter(fits).ok_or(Malformed("bitmap"))
    }
}

/// A set of blocks across a group's volumes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BlockMap(BTreeMap<VolumeId, Blocks>);
wire_struct!(BlockMap { 0 });

impl BlockMap {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.0.values().map(Blocks::bytes).sum()
    }

    /// The blocks of `volume`, if there are any.
    pub fn get(&self, volume: VolumeId) -> Option<&Blocks> {
        self.0.get(&volume)
    }

    pub fn iter(&self) -> impl Iterator<Item = (VolumeId, &Blocks)> {
        self.0.iter().map(|(&volume, blocks)| (volume, blocks))
    }

    /// The stretches of the set that lie within `extent`.
    pub fn runs(&self, extent: Extent) -> impl Iterator<Item = Extent> {
        let runs = self.get(extent.volume).into_iter().flat_map(move |blocks| blocks.runs(extent.bytes()));
        runs.map(move |run| Extent::new(extent.volume, run))
    }

    pub fn insert(&mut self, extent: Extent) {
        if extent.length > 0 {
            self.0.entry(extent.volume).or_default().insert(extent.bytes());
        }
    }

    pub fn remove(&mut self, extent: Extent) {
        if let Some(blocks) = self.0.get_mut(&extent.volume) {
            blocks.remove(extent.bytes());
            if blocks.is_empty() {
                self.0.remove(&extent.volume);
            }
        }
    }

    /// Adds `blocks` to those of `volume`.
    pub fn union(&mut self, volume: VolumeId, blocks: &Blocks) {
        if !blocks.is_empty() {
            self.0.entry(volume).or_default().union(blocks);
        }
    }

    /// Keeps only what lies within the volumes of `ledger`.
    pub fn confine(&mut self, ledger: &Ledger) {
        self.0.retain(|volume, blocks| {
            blocks.truncate(ledger.volumes.get(volume).map_or(0, |known| known.size_bytes));
            !blocks.is_empty()
        });
    }

    /// Keeps only the volumes that `keep` accepts.
    pub fn retain(&mut self, mut keep: impl FnMut(VolumeId) -> bool) {
        self.0.retain(|&volume, _| keep(volume));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PIECE_BYTES: u64 = PIECE_BLOCKS * BLOCK_BYTES;

    #[test]
    fn a_range_takes_in_every_block_that_it_touches() {
        let blocks = Blocks::of(4095..4097);
        assert_eq!(blocks.runs(0..1 << 20).next(), Some(0..8192));
        assert!(Blocks::of(5000..5000).is_empty());
    }

    #[test]
    fn runs_cross_pieces_and_stop_at_the_bounds_asked_for() {
        let mut blocks = Blocks::of(PIECE_BYTES - 16384..PIECE_BYTES + 16384);
        blocks.remove(PIECE_BYTES + 4096..PIECE_BYTES + 8192);
        let runs: Vec<_> = blocks.runs(PIECE_BYTES - 4096..PIECE_BYTES + 12288).collect();
        let at = |blocks: i64| PIECE_BYTES.strict_add_signed(blocks * 4096);
        assert_eq!(runs, [at(-1)..at(0), at(0)..at(1), at(2)..at(3)]);
        assert_eq!(Blocks::decode(blocks.encode()), Ok(blocks));
    }

    #[test]
    fn a_set_is_cut_off_within_a_piece_or_between_two() {
        for size in [0, 8192, PIECE_BYTES, PIECE_BYTES + 4096] {
            let mut blocks = Blocks::of(0..3 * PIECE_BYTES);
            blocks.truncate(size);
            assert_eq!(blocks, Blocks::of(0..size));
        }
    }

    #[test]
    fn a_piece_full_of_holes_is_no_longer_than_its_bits() {
        let mut blocks = Blocks::of(0..1 << 28);
        (0..1 << 28).step_by(8192).for_each(|offset| blocks.remove(offset..offset + 1));
        assert!(blocks.pieces().all(|piece| piece.encode().len() < 8192 + 64));
    }

    #[test]
    fn a_whole_large_volume_is_a_small_set() {
        let blocks = Blocks::of(0..16 << 40);
        assert_eq!(blocks.bytes(), 16 << 40);
        assert!(blocks.encode().len() < 1 << 20);
    }
}
