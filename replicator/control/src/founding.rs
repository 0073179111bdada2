//! Choosing which copy leads when there is no record, for a group or for one new pair.

use crate::{Epoch, Fitness, Image, Mode, Record, Report, Reports, Ticket};

const START_OVER: &str = "discard both journals and the backing volumes of the site to be overwritten";

/// Why a group gets no record.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfounded {
    #[error("waiting for the replicator at site {0}")]
    Waiting(String),
    #[error("the two journals hold unrelated histories; {START_OVER}")]
    ForeignLogs,
    #[error("site {0} led when this group last ran, and its journal is not here; restore that volume, or {START_OVER}")]
    LeaderMissing(String),
    #[error(
        "site {0} has a new journal, so nothing shows that site {1} still has the newest data; restore that journal, or {START_OVER}"
    )]
    JournalMissing(String, String),
}

impl Record {
    /// The first record of a group. Over journals left by a deleted group it continues their history; otherwise
    /// the first of `sites` leads.
    pub fn found(sites: [&str; 2], mode: Mode, reports: Reports) -> Result<Record, Unfounded> {
        let report = |site: &str| reports.of(site).ok_or_else(|| Unfounded::Waiting(site.into()));
        let mut both = [report(sites[0])?, report(sites[1])?];
        if let [Some(one), Some(other)] = both.map(|report| report.lineage.as_ref())
            && one != other
        {
            return Err(Unfounded::ForeignLogs);
        }
        let last = both.iter().filter_map(|report| report.record.as_ref()).max_by_key(|record| record.revision);
        if let Some(last) = last {
            if both[1].site == last.active {
                both.reverse();
            }
            let [leader, other] = both;
            if leader.site != last.active || !last.names(leader) {
                return Err(Unfounded::LeaderMissing(last.active.clone()));
            }
            // The lost journal may have held a later record, under which its site led.
            if other.record.is_none() && leader.fitness == Fitness::Whole && !leader.volumes.is_empty() {
                return Err(Unfounded::JournalMissing(other.site.clone(), leader.site.clone()));
            }
        }
        Ok(Record {
            revision: last.map_or(1, |last| last.revision + 1),
            epoch: Epoch(last.map_or(1, |last| last.epoch.0 + 1)),
            active: both[0].site.clone(),
            standby: both[1].site.clone(),
            logs: both.iter().map(|report| (report.site.clone(), report.log.clone())).collect(),
            mode,
            stale: Some(Ticket::default()),
            lease: None,
            max_loss_millis: last.and_then(|last| last.max_loss_millis),
            swap: None,
            restore: last.and_then(|last| last.restore.clone()),
            torn: last.and_then(|last| last.torn.clone()),
        })
    }
}

/// Why a pair is not added to its group yet.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Withheld {
    #[error("waiting for the replicator at site {0} to find the volume")]
    Waiting(String),
    #[error("site {0} cannot use the volume: {1}")]
    Unusable(String, String),
    #[error(
        "site {0} holds data that may be newer than the active site's; delete the backing volume of the site to be overwritten, and swap to the other"
    )]
    WouldOverwrite(String),
    #[error(
        "the volume at site {0} was incomplete when its pair was removed; delete its backing volume to start blank"
    )]
    Outdated(String),
}

/// Whether `pair` may join the group, which copies the active site's image over the standby's.
pub fn may_add(pair: &str, record: &Record, reports: Reports) -> Result<(), Withheld> {
    let image = |site: &String| match reports.of(site).and_then(|report: &Report| report.candidates.get(pair)) {
        None => Err(Withheld::Waiting(site.clone())),
        Some(Image::Unusable(why)) => Err(Withheld::Unusable(site.clone(), why.clone())),
        Some(image) => Ok(image),
    };
    match (image(&record.active)?, image(&record.standby)?) {
        (Image::Partial, Image::Blank | Image::Partial) => Err(Withheld::Outdated(record.active.clone())),
        (_, Image::Blank) | (Image::Written | Image::Left { .. }, Image::Partial) => Ok(()),
        (Image::Left { at: own, .. }, Image::Left { at: theirs, .. }) if own >= theirs => Ok(()),
        (Image::Left { last: true, .. }, Image::Written) => Ok(()),
        _ => Err(Withheld::WouldOverwrite(record.standby.clone())),
    }
}
