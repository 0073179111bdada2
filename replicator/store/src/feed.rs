//! Answering shadows.
//!
//! Between two jobs the images hold exactly one prefix of the group's writes. A cut is taken there: once each member
//! of a set lacks only a little, all of that is read into memory, and writes go on.

use crate::images::Open;
use crate::tracker::{TRACKER_LIFETIME, Tracker};
use crate::{Error, Replica};
use gemel_control::{BLOCK_BYTES, Epoch};
use gemel_wire::{
    Answer, Ask, Change, Cut, Extent, FEED_BYTES, Facts, Question, Split, Sums, Told, TrackId, VolumeId, digests,
};
use std::{collections::BTreeSet, ops::Range, time::Duration};

/// The most that a cut holds in memory.
const CUT_BYTES: u64 = 32 << 20;
const MAX_RUNS: usize = 4096;

/// A [`Question`], with what only the replicator knows.
#[derive(Clone, Debug)]
pub struct Asked {
    pub question: Question,
    pub uptime: Duration,
    /// That of the site's orders.
    pub epoch: Option<Epoch>,
    /// Whether those orders reserve any pair for a shadow.
    pub reserved: bool,
}

enum Refusal {
    Because(String),
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Replica {
    pub(crate) fn feed(&mut self, asked: Asked) -> Answer {
        match self.answer(asked) {
            Ok((facts, told)) => Answer::Given { facts, told },
            Err(Refusal::Because(why)) => Answer::Refused(why),
            Err(Refusal::Failed(error)) => Answer::Refused(error.to_string()),
        }
    }

    pub(crate) fn sweep_trackers(&mut self, uptime: Duration) {
        for (_, image) in self.shelf.images() {
            image.trackers.0.retain(|_, tracker| uptime < tracker.asked_at + TRACKER_LIFETIME);
        }
    }

    fn answer(&mut self, Asked { question, uptime, epoch, reserved }: Asked) -> Result<(Facts, Told), Refusal> {
        let Question { pair, follower, ask } = question;
        let Some((id, volume)) = self.state.core.ledger.find(&pair) else {
            return Err(Refusal::Because(format!("pair {pair} is not at this site yet")));
        };
        let (size_bytes, used) = (volume.size_bytes, volume.used);
        let gap = self.state.core.gaps.get(&id);
        if let Some(why) = self.absent.get(&id).or(gap.and_then(|gap| gap.aside.as_ref())) {
            return Err(Refusal::Because(why.clone()));
        }
        let trackers = &mut self.image(id)?.trackers;
        trackers.0.retain(|_, tracker| tracker.size_bytes == size_bytes);
        trackers.0.entry(follower.clone()).and_modify(|tracker| tracker.asked_at = uptime);
        let told = match ask {
            Ask::Look => Told::Done,
            Ask::Track(track) => {
                trackers.begin(follower.clone(), track, size_bytes, uptime);
                Told::Done
            }
            Ask::Changed(track) => {
                let tracker = tracked(self.image(id)?, &follower, track)?;
                tracker.wish_for(None);
                Told::Changed(tracker.take(MAX_RUNS, u64::MAX).into_iter().map(|run| Extent::new(id, run)).collect())
            }
            Ask::Take { track, split } => {
                let tracker = tracked(self.image(id)?, &follower, track)?;
                tracker.wish_for(split);
                let hindrance = match tracker.wish.clone() {
                    Some(split) => self.cut(&split, epoch, reserved)?.err(),
                    None => None,
                };
                let (changes, cut) = take(self.image(id)?, id, &follower, track)?;
                Told::Changes { changes, cut, hindrance }
            }
            Ask::Read { mut extents, bytes } => {
                if extents.iter().any(|extent| extent.bytes().end > size_bytes || extent.whole_blocks() != *extent) {
                    return Err(Refusal::Because(format!("those are not blocks of pair {pair}")));
                }
                extents.iter_mut().for_each(|extent| extent.volume = id);
                Told::Changes { changes: self.copy(extents, bytes.min(FEED_BYTES))?, cut: None, hindrance: None }
            }
            Ask::Sums { offset } if offset < size_bytes && offset.is_multiple_of(BLOCK_BYTES) => {
                Told::Sums(sums(self.image(id)?, Extent::new(id, offset..size_bytes))?)
            }
            Ask::Sums { .. } => return Err(Refusal::Because(format!("that is not a block of pair {pair}"))),
        };
        let track = self.image(id)?.trackers.0.get(&follower).map(|tracker| tracker.id);
        let trackers = self.shelf.images().flat_map(|(_, image)| image.trackers.0.values());
        let waiting: BTreeSet<_> = trackers.filter_map(|tracker| Some(tracker.wish.as_ref()?.set.clone())).collect();
        Ok((Facts { size_bytes, used, track, waiting: waiting.into_iter().collect() }, told))
    }

    /// Takes the cut for every member of the set, or says why not.
    fn cut(&mut self, split: &Split, epoch: Option<Epoch>, reserved: bool) -> Result<Result<(), String>, Error> {
        let core = &self.state.core;
        let is_member = |tracker: &Tracker| tracker.wish.as_ref().is_some_and(|wish| wish.set == split.set);
        let (mut members, mut lacking, mut whole) = (Vec::new(), 0, self.state.is_whole() && self.absent.is_empty());
        for (name, image) in self.shelf.images() {
            for (follower, tracker) in image.trackers.0.iter().filter(|(_, tracker)| is_member(tracker)) {
                let found = core.ledger.find(name).filter(|(_, volume)| volume.size_bytes == tracker.size_bytes);
                let Some((id, volume)) = found else { continue };
                whole &= !core.gaps.contains_key(&id);
                lacking += tracker.dirty.bytes();
                members.push((id, follower.clone(), volume.used));
            }
        }
        if reserved {
            return Ok(Err("the source is being restored, or is a shadow that is not split".into()));
        } else if !whole {
            return Ok(Err("the source is in a first copy or a resync".into()));
        } else if epoch != Some(core.ledger.head().term.epoch) {
            // A site that was failed over from may have been halfway through a restore.
            return Ok(Err("the source has not joined its group's present epoch yet".into()));
        } else if members.len() < split.count as usize {
            let (ready, Split { set, count, .. }) = (members.len(), split);
            return Ok(Err(format!("only {ready} of the {count} shadows of set {set} are ready to split")));
        } else if lacking > CUT_BYTES {
            return Ok(Err("the shadow is catching up with its source".into()));
        }
        let (number, time_micros) = (core.ledger.head().number, core.ledger.time_micros);
        // All is read before any tracker changes, so that a failure leaves no member with a cut.
        let mut read = Vec::new();
        for (id, follower, _) in &members {
            let all = self.state.extent(*id).bytes();
            let image = self.image(*id)?;
            read.push(read_all(image, *id, image.trackers.0[follower].dirty.runs(all))?);
        }
        for ((id, follower, used), changes) in members.into_iter().zip(read) {
            let tracker = self.image(id)?.trackers.0.get_mut(&follower).expect("it was just read");
            let cut = Cut { serial: split.serial, number, time_micros, used };
            (tracker.dirty, tracker.wish, tracker.owed) = (Default::default(), None, Some((cut, changes.into())));
        }
        Ok(Ok(()))
    }
}

fn tracked<'a>(image: &'a mut Open, follower: &str, track: TrackId) -> Result<&'a mut Tracker, Refusal> {
    let tracker = image.trackers.0.get_mut(follower).filter(|tracker| tracker.id == track);
    tracker.ok_or_else(|| Refusal::Because("the changes are no longer tracked".into()))
}

/// The next part of the cut that the follower is owed, or else of what has been written.
fn take(image: &mut Open, id: VolumeId, follower: &str, track: TrackId) -> Result<(Vec<Change>, Option<Cut>), Refusal> {
    let tracker = tracked(image, follower, track)?;
    if let Some((_, owed)) = &mut tracker.owed {
        let (mut changes, mut cost) = (Vec::new(), 0);
        while let Some(change) = owed.pop_front_if(|_| cost < FEED_BYTES) {
            cost += change.cost();
            changes.push(change);
        }
        return Ok((changes, tracker.owed.take_if(|(_, owed)| owed.is_empty()).map(|(cut, _)| cut)));
    }
    let (mut changes, mut cost) = (Vec::new(), 0);
    // Holes cost next to nothing, so a trim is passed on in large steps.
    while cost < FEED_BYTES / 8 {
        let runs = tracked(image, follower, track)?.take(MAX_RUNS, FEED_BYTES);
        if runs.is_empty() {
            break;
        }
        // Those blocks are off the tracker, so it must not outlive a failure to read them.
        let more = read_all(image, id, runs.into_iter()).inspect_err(|_| drop(image.trackers.0.remove(follower)))?;
        cost += more.iter().map(Change::cost).sum::<u64>();
        changes.extend(more);
    }
    Ok((changes, None))
}

fn read_all(image: &Open, id: VolumeId, runs: impl Iterator<Item = Range<u64>>) -> Result<Vec<Change>, Error> {
    let mut changes = Vec::new();
    for mut rest in runs.map(|run| Extent::new(id, run)) {
        while rest.length > 0 {
            image.next_runs(&mut rest, u64::MAX, &mut changes)?;
        }
    }
    Ok(changes)
}

fn sums(image: &Open, rest: Extent) -> Result<Sums, Error> {
    Ok(match image.hole_at(rest.offset)? {
        hole if hole >= rest.length => Sums::Hole(rest.length),
        hole if hole >= FEED_BYTES => Sums::Hole(hole / FEED_BYTES * FEED_BYTES),
        _ => Sums::Data(digests(&image.read(Extent { length: rest.length.min(FEED_BYTES), ..rest })?)),
    })
}
