//! Asking for blocks, one round at a time, until none is missing and the comparison is done.

use crate::io::{Purpose, Serial};
use crate::site::Site;
use crate::standby::Standby;
use gemel_store::{Error, GapReport, ImageDone, ImageJob};
use gemel_wire::{BlockMap, Extent, Ledger, PeerMessage, StreamId, VolumeId};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Keeps rounds that achieve nothing from spinning.
const SPACING: Duration = Duration::from_millis(10);
const FIRST_REST: Duration = Duration::from_secs(1);
const LAST_REST: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default, PartialEq)]
enum Round {
    #[default]
    None,
    Listing(Serial),
    Asked,
    /// It ends when this entry is applied.
    Served(u64),
}

/// A volume that has failed is left alone for a while.
#[derive(Default)]
struct Rest {
    failures: u64,
    length: Duration,
    until: Duration,
}

#[derive(Default)]
pub struct Rounds {
    round: Round,
    /// The round is for the comparison, and not for missing blocks.
    comparing: bool,
    due: Duration,
    rests: BTreeMap<VolumeId, Rest>,
}

impl Rounds {
    pub fn reset(&mut self) {
        (self.round, self.comparing) = (Round::None, false);
    }

    pub fn served(&mut self, through: u64) {
        self.round = Round::Served(through);
    }

    /// The volumes not to ask for now.
    fn resting(&mut self, gaps: &BTreeMap<VolumeId, GapReport>, now: Duration) -> BTreeSet<VolumeId> {
        self.rests.retain(|volume, _| gaps.contains_key(volume));
        for (&volume, gap) in gaps.iter().filter(|(_, gap)| gap.aside.is_some()) {
            let rest = self.rests.entry(volume).or_default();
            // Failures during a rest do not prolong it, or a volume that is being written would never be tried.
            if now >= rest.until + SPACING.max(rest.length / 2)
                && std::mem::replace(&mut rest.failures, gap.failures) != gap.failures
            {
                rest.length = (rest.length * 2).clamp(FIRST_REST, LAST_REST);
                rest.until = now + rest.length;
            }
        }
        self.rests.iter().filter(|(_, rest)| now < rest.until).map(|(&volume, _)| volume).collect()
    }
}

impl Standby {
    /// Returns whether the next round waits only for its time.
    pub(super) fn advance_rounds(&mut self, site: &mut Site, stream: StreamId) -> bool {
        let (rounds, now) = (&mut self.rounds, site.io.uptime());
        if matches!(rounds.round, Round::Served(through) if site.log.applied() >= through) {
            rounds.reset();
        }
        if rounds.round != Round::None || now < rounds.due {
            return rounds.round == Round::None;
        }
        let gaps = &site.log.survey.gaps;
        if !gaps.is_empty() {
            let skip = rounds.resting(gaps, now);
            if skip.len() < gaps.len() {
                let serial = site.io.next_serial();
                (rounds.round, rounds.due) = (Round::Listing(serial), now + SPACING);
                site.io.image(Purpose::Wants(serial), ImageJob::Wants { skip });
            }
        } else if let Some(wants) =
            self.verification.as_mut().and_then(|verification| verification.next_round(&site.log.ledger))
        {
            (rounds.round, rounds.comparing, rounds.due) = (Round::Asked, true, now + SPACING);
            site.io.peer(PeerMessage::Want { stream, wants });
        }
        false
    }

    pub fn handle_wants(&mut self, site: &mut Site, serial: Serial, result: Result<ImageDone, Error>) {
        let Some(stream) = self.stream_id().filter(|_| self.rounds.round == Round::Listing(serial)) else { return };
        self.rounds.round = match result {
            Ok(ImageDone::Wants(wants)) if !wants.is_empty() => {
                site.io.peer(PeerMessage::Want { stream, wants });
                Round::Asked
            }
            _ => Round::None,
        };
    }

    pub fn handle_checked(&mut self, ledger: &Ledger, checked: &[Extent], differing: &BlockMap) {
        if let Some(verification) = self.verification.as_mut().filter(|_| self.rounds.comparing) {
            verification.checked(ledger, checked, differing);
        }
    }
}
