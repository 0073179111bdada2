//! Making one volume the same as another, a piece at a time and in either direction.

use crate::feed::Feed;
use crate::holder::Holder;
use gemel_control::{BLOCK_BYTES, shadow::Trouble};
use gemel_wire::{Blocks, DIGEST_BYTES, Extent, FEED_BYTES, Sums, VolumeId, digests};

/// The most runs in one question.
const MAX_RUNS: usize = 1024;

pub struct Mend {
    size_bytes: u64,
    /// From here on the volumes have yet to be compared.
    compared: u64,
    /// Known to differ.
    differing: Blocks,
    pub copied_bytes: u64,
}

impl Mend {
    /// For volumes of which nothing is known.
    pub fn comparing(size_bytes: u64) -> Self {
        Self { size_bytes, compared: 0, differing: Blocks::default(), copied_bytes: 0 }
    }

    pub fn of(size_bytes: u64, differing: Blocks) -> Self {
        Self { size_bytes, compared: size_bytes, differing, copied_bytes: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.compared >= self.size_bytes && self.differing.is_empty()
    }

    pub fn percent(&self) -> u8 {
        (self.compared.saturating_sub(self.differing.bytes()) * 100 / self.size_bytes.max(1)) as u8
    }

    /// Copies up to about `bytes` of what differs, or else compares the next stretch. `to` and `holder` are one
    /// volume. Returns how much data was copied.
    pub async fn advance(
        &mut self,
        from: &mut Feed,
        to: &mut Feed,
        holder: &Holder,
        bytes: u64,
    ) -> Result<u64, Trouble> {
        if self.differing.is_empty() {
            if self.compared < self.size_bytes {
                let (theirs, ours) = tokio::try_join!(from.sums(self.compared), to.sums(self.compared))?;
                self.compare(theirs, ours).ok_or_else(|| from.misfit())?;
            }
            return Ok(0);
        }
        let runs = self.differing.runs(0..self.size_bytes).take(MAX_RUNS);
        let changes = from.read(runs.map(|run| Extent::new(VolumeId(0), run)).collect(), bytes).await?;
        holder.write(&changes).await?;
        for change in &changes {
            self.differing.remove(change.extent().bytes());
            self.copied_bytes += change.extent().length;
        }
        Ok(changes.iter().map(|change| change.cost()).sum())
    }

    /// None if either says too little.
    fn compare(&mut self, one: Sums, other: Sums) -> Option<()> {
        let rest = self.size_bytes - self.compared;
        if let (Sums::Hole(one), Sums::Hole(other)) = (&one, &other) {
            self.compared += Some(rest.min(*one).min(*other)).filter(|&length| length > 0)?;
            return Some(());
        }
        let length = rest.min(FEED_BYTES);
        let blocks = (length / BLOCK_BYTES) as usize;
        let [one, other] = [one, other].map(|sums| match sums {
            Sums::Data(digests) => Some(digests).filter(|digests| digests.len() == blocks * DIGEST_BYTES),
            Sums::Hole(hole) => (hole >= length).then(|| digests(&[0; BLOCK_BYTES as usize]).repeat(blocks).into()),
        });
        let (one, other) = (one?, other?);
        let offsets = (self.compared..).step_by(BLOCK_BYTES as usize);
        for (offset, (one, other)) in offsets.zip(one.chunks(DIGEST_BYTES).zip(other.chunks(DIGEST_BYTES))) {
            if one != other {
                self.differing.insert(offset..offset + BLOCK_BYTES);
            }
        }
        self.compared += length;
        Some(())
    }
}
