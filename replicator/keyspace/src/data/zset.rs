//! Sorted sets.

use super::{Blob, mix};
use bytes::{Bytes, BytesMut};
use gemel_wire::{Malformed, Wire};
use std::{collections::BTreeMap, ops::Range};

const SET_BYTES: u64 = 640;
const MEMBER_BYTES: u64 = 128;
/// A longer run is split in two.
const RUN_MEMBERS: usize = 512;

/// Never NaN.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Score(pub f64);

impl Wire for Score {
    fn put(&self, out: &mut BytesMut) {
        self.0.to_bits().put(out);
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        Some(f64::from_bits(u64::get(input)?)).filter(|score| !score.is_nan()).map(Self).ok_or(Malformed("score"))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct SortedSet {
    /// Ordered by the member's hash, which serves as a cursor.
    scores: BTreeMap<(u64, Blob), f64>,
    /// All members in order, cut into runs, none of them empty. A rank is found by adding up their lengths.
    runs: Vec<Vec<(f64, Blob)>>,
    member_bytes: u64,
    digest: u64,
}

impl SortedSet {
    pub fn len(&self) -> usize {
        self.scores.len()
    }

    pub fn bytes(&self) -> u64 {
        SET_BYTES + self.member_bytes
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// About the work of finding a rank.
    pub fn seek_steps(&self) -> usize {
        self.len() / RUN_MEMBERS
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        let hash = xxhash_rust::xxh3::xxh3_64(member);
        let mut alike = self.by_hash(hash).take_while(|(other, ..)| *other == hash);
        alike.find(|(_, other, _)| other[..] == *member).map(|(.., score)| score)
    }

    /// Hashes, members and scores, from a hash on.
    pub fn by_hash(&self, hash: u64) -> impl Iterator<Item = (u64, &Blob, f64)> {
        self.scores.range((hash, Blob::default())..).map(|((hash, member), score)| (*hash, member, *score))
    }

    /// The run, and the index in it, of the first member for which `before` is false.
    fn locate(&self, before: impl Fn(f64, &[u8]) -> bool) -> (usize, usize) {
        let before = |(score, member): &(f64, Blob)| before(*score, member);
        let run = self.runs.partition_point(|run| run.last().is_some_and(before));
        let run = run.min(self.runs.len().saturating_sub(1));
        (run, self.runs.get(run).map_or(0, |run| run.partition_point(before)))
    }

    /// How many members come before the first for which `before` is false.
    pub fn count(&self, before: impl Fn(f64, &[u8]) -> bool) -> usize {
        let (run, index) = self.locate(before);
        self.runs[..run].iter().map(Vec::len).sum::<usize>() + index
    }

    /// The members with these ranks.
    pub fn range(&self, ranks: Range<usize>) -> impl Iterator<Item = &(f64, Blob)> {
        let (mut run, mut index) = (0, ranks.start);
        while let Some(length) = self.runs.get(run).map(Vec::len).filter(|&length| length <= index) {
            (run, index) = (run + 1, index - length);
        }
        self.runs[run..].iter().flatten().skip(index).take(ranks.len())
    }

    /// Sets or removes a member, and returns its old score.
    pub fn set(&mut self, member: &Blob, score: Option<Score>) -> Option<Score> {
        let (key, bytes) = ((member.digest(), member.clone()), MEMBER_BYTES + member.len() as u64);
        let old = self.scores.remove(&key);
        if let Some(old) = old {
            let (run, index) = self.locate(|score, other| (score, other) < (old, &member[..]));
            let members = &mut self.runs[run];
            members.remove(index);
            if members.is_empty() {
                self.runs.remove(run);
            } else if members.capacity() > 4 * members.len() {
                members.shrink_to(2 * members.len());
            }
            self.member_bytes -= bytes;
            self.digest = self.digest.wrapping_sub(mix([key.0, old.to_bits()]));
        }
        if let Some(Score(new)) = score {
            let (run, index) = self.locate(|score, other| (score, other) < (new, &member[..]));
            if self.runs.is_empty() {
                self.runs.push(Vec::new());
            }
            self.runs[run].insert(index, (new, member.clone()));
            if self.runs[run].len() > RUN_MEMBERS {
                let upper = self.runs[run].split_off(RUN_MEMBERS / 2);
                self.runs[run].shrink_to_fit();
                self.runs.insert(run + 1, upper);
            }
            self.member_bytes += bytes;
            self.digest = self.digest.wrapping_add(mix([key.0, new.to_bits()]));
            self.scores.insert(key, new);
        }
        old.map(Score)
    }
}

impl Wire for SortedSet {
    fn put(&self, out: &mut BytesMut) {
        (self.len() as u32).put(out);
        for (score, member) in self.runs.iter().flatten() {
            Score(*score).put(out);
            member.put(out);
        }
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        let mut set = Self::default();
        for _ in 0..u32::get(input)? {
            let score = Score::get(input)?;
            set.set(&Blob::get(input)?, Some(score));
        }
        Ok(set)
    }
}
