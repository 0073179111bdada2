//! The record of one group, and how it follows the replicators between swaps.

use crate::{Epoch, Fitness, Idle, Lease, Link, LogName, Mode, Report, Restore, Ticket};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The facts that decide which copy may lead. Only the operator writes them, by compare-and-swap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    /// Grows with every change. A replicator never goes back to a lower one.
    pub revision: u64,
    /// Grows each time the active site changes.
    pub epoch: Epoch,
    /// The site that serves.
    pub active: String,
    /// The other site.
    pub standby: String,
    /// The identity of each site's journal. Any other journal there is cold.
    pub logs: BTreeMap<String, LogName>,
    /// The mode in force.
    pub mode: Mode,
    /// Present while the standby may lack writes that were flushed in Sync mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stale: Option<Ticket>,
    /// Present under automatic failover.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease: Option<Lease>,
    /// How far back the automatic failover that began this epoch may go. Present until the active site serves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_loss_millis: Option<u64>,
    /// The swap in progress. While it stands, nothing else here changes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub swap: Option<Mark>,
    /// The restore in progress at the active site.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restore: Option<Restore>,
    /// A restore that a failover cut short. The standby may hold half of it, until it has been resynced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub torn: Option<Restore>,
}

/// Reserves a group for one swap.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Mark {
    /// The name of the plan that decides.
    pub plan: String,
    /// That plan's UID. A re-created plan has another.
    pub plan_uid: String,
    /// The id of the request.
    pub id: String,
    /// The standby is promoted without the active site's vote.
    pub failover: bool,
    /// The request accepts a standby that may lack flushed writes.
    pub allow_data_loss: bool,
    /// The failover is automatic, and may go back at most this far.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_loss_millis: Option<u64>,
}

/// The latest reports of a group's replicators, in any order. One that did not answer is left out.
#[derive(Clone, Copy, Debug)]
pub struct Reports<'a>(pub &'a [Report]);

impl<'a> Reports<'a> {
    /// The report from `site`.
    pub fn of(self, site: &str) -> Option<&'a Report> {
        self.0.iter().find(|report| report.site == site)
    }
}

impl Record {
    /// The next record that `reports` and the wanted `mode` and lease call for, if any.
    pub fn advance(&self, mode: Mode, lease_millis: Option<u64>, reports: Reports) -> Option<Record> {
        if self.is_behind(reports) {
            return self.catch_up(reports);
        } else if self.swap.is_some() {
            return None;
        }
        let mut next = self.clone();
        if let Some(active) = self.leader(reports) {
            next.max_loss_millis.take_if(|_| active.idle.is_none());
            let current = self.current(&self.active, reports).is_some();
            if active.wants_alone {
                // A stale mark is always safe. With a slow store, each report may be a grant behind the record.
                next.stale = next.stale.max(Some(active.ticket));
            } else if current && active.in_step && self.stale.is_some_and(|used| used < active.ticket) {
                // The replicator has given up every ticket below the one that it reports.
                next.stale = None;
            }
        }
        let follows = |it: &Report| it.link == Link::Streaming && it.fitness == Fitness::Whole;
        next.torn.take_if(|_| self.current(&self.standby, reports).is_some_and(follows));
        let cold = reports.of(&self.standby).filter(|standby| !self.names(standby));
        if let Some(standby) = cold.filter(|standby| !self.is_foreign(standby, reports)) {
            next.logs.insert(self.standby.clone(), standby.log.clone());
        }
        next.mode = mode;
        next.lease = lease_millis.map(|millis| self.next_lease(millis, reports));
        if cold.is_some() || mode != self.mode {
            next.stale = next.stale.max(self.stale).max(Some(Ticket::default()));
        }
        (next != *self).then(|| Record { revision: self.revision + 1, ..next })
    }

    /// The record that lets a promoted site go on without the replay that it waits for, if it does.
    pub fn accept_loss(&self, reports: Reports) -> Option<Record> {
        let waits = self.swap.is_none() && self.max_loss_millis.is_some() && self.lacks_replay(reports);
        waits.then(|| Record { revision: self.revision + 1, max_loss_millis: None, ..self.clone() })
    }

    /// Whether the active site holds still because its failover would lose more than it may.
    pub fn lacks_replay(&self, reports: Reports) -> bool {
        self.leader(reports).is_some_and(|active| active.idle == Some(Idle::Unreplayed))
    }

    /// The active site's report, if it comes from the recorded journal and was made in this epoch.
    pub(crate) fn leader<'a>(&self, reports: Reports<'a>) -> Option<&'a Report> {
        let in_epoch = |report: &Report| report.record.as_ref().is_some_and(|held| held.epoch == self.epoch);
        reports.of(&self.active).filter(|report| self.names(report) && in_epoch(report))
    }

    /// Whether it is marked for a failover, so that the standby may have been promoted already.
    pub fn is_failing_over(&self) -> bool {
        self.swap.as_ref().is_some_and(|mark| mark.failover)
    }

    /// Whether the standby may lack writes that were flushed.
    pub fn may_lose_writes(&self) -> bool {
        self.mode == Mode::Async || self.stale.is_some()
    }

    /// Whether a journal that is not recorded belongs to another history. It is then never recorded, so neither its
    /// copy nor the record that it holds can lead. One that a site goes back to has met a journal of this group.
    pub(crate) fn is_foreign(&self, report: &Report, reports: Reports) -> bool {
        let own = reports.of(&self.active).filter(|active| self.names(active)).and_then(|it| it.lineage.as_ref());
        let mut met = report.record.iter().flat_map(|held| held.logs.values());
        match (&report.lineage, own) {
            (None, _) => false,
            (Some(theirs), Some(own)) => theirs != own,
            (Some(_), None) => !met.any(|log| self.logs.values().any(|known| known == log)),
        }
    }

    /// The records that this one's journals hold.
    fn held<'a>(&self, reports: Reports<'a>) -> impl Iterator<Item = &'a Record> {
        reports.0.iter().filter(|report| self.names(report)).flat_map(|report| &report.record)
    }

    /// Whether a replicator holds a later record, as it does after the store was restored from a backup.
    pub(crate) fn is_behind(&self, reports: Reports) -> bool {
        self.held(reports).any(|held| held.revision > self.revision)
    }

    fn catch_up(&self, reports: Reports) -> Option<Record> {
        let newest = self.held(reports).chain([self]).max_by_key(|record| (record.epoch, record.revision))?;
        let revision = self.held(reports).map(|held| held.revision).max()? + 1;
        // A site that is not heard may have had the decision of a swap, or a stale mark.
        let settled = newest.swap.is_none() || self.held(reports).count() == 2;
        let stale = newest.stale.max(Some(Ticket::default()));
        settled.then(|| Record { revision, stale, lease: None, swap: None, ..newest.clone() })
    }

    /// Whether `report` comes from the journal that is recorded for its site.
    pub fn names(&self, report: &Report) -> bool {
        self.logs.get(&report.site) == Some(&report.log)
    }

    /// The report from `site`, if it comes from the recorded journal and was made under this very record.
    pub fn current<'a>(&self, site: &str, reports: Reports<'a>) -> Option<&'a Report> {
        reports.of(site).filter(|report| self.names(report) && report.record.as_ref() == Some(self))
    }
}
