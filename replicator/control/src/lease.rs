//! Leases, which let a failover stop an active site that it cannot reach.
//!
//! The active site serves only for a lease's length after it sent a request that was then granted, by the standby
//! or in the record. A failover's mark ends both kinds of grant, and the standby votes once the last has run out.

use crate::{Record, Reports};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The terms on which the active site serves under automatic failover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Lease {
    /// How long one grant lasts.
    pub millis: u64,
    /// Both sites have stored these terms, so a failover can rely on them.
    pub armed: bool,
    /// The last request that the operator granted in this epoch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub granted: Option<Stamp>,
    /// The last entry of this epoch by which a binder joined unknown to the standby.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub arrival: Option<Arrival>,
}

/// An entry by which a binder joined. A standby that lacks it cannot know all who have written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Arrival {
    /// The start of the active replicator in which it was numbered.
    pub incarnation: u64,
    /// The entry's number.
    pub number: u64,
}

/// A moment on one replicator's monotonic clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Stamp {
    /// Counts the replicator's starts.
    pub incarnation: u64,
    /// Since that start.
    pub micros: u64,
}

/// What a standby knows of the active site, under automatic failover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Watch {
    /// For how long the active site has not asked it for a lease.
    pub silence_micros: u64,
    /// A failover now would go back at most this far, if it can tell. With 0, the binders hold all that it lacks.
    pub loss_micros: Option<u64>,
}

impl Lease {
    pub fn length(&self) -> Duration {
        Duration::from_millis(self.millis)
    }
}

impl Record {
    /// The lease, if a failover would stop the active site.
    pub fn armed_lease(&self) -> Option<Lease> {
        self.lease.filter(|lease| lease.armed)
    }

    /// Whether neither the operator nor, for a whole lease, the standby has heard the active site.
    pub fn has_lost_active(&self, reports: Reports) -> bool {
        let watch = reports.of(&self.standby).and_then(|standby| standby.watch);
        let silent =
            watch.zip(self.armed_lease()).is_some_and(|(watch, lease)| watch.silence_micros / 1000 >= lease.millis);
        silent && reports.of(&self.active).is_none()
    }

    /// The next terms, for leases of `millis`.
    pub(crate) fn next_lease(&self, millis: u64, reports: Reports) -> Lease {
        let both_hold = [&self.active, &self.standby].into_iter().all(|site| self.current(site, reports).is_some());
        let asked = reports.of(&self.active).filter(|active| self.names(active)).and_then(|active| active.wants_lease);
        let granted = self.lease.and_then(|lease| lease.granted);
        // A site that was restored from a snapshot counts from an earlier moment again.
        let newer = asked.filter(|_| self.current(&self.active, reports).is_some());
        let arrival = self.leader(reports).and_then(|active| active.arrival);
        Lease {
            millis,
            armed: self.lease.is_some_and(|lease| lease.millis == millis && (lease.armed || both_hold)),
            granted: newer.or(granted.max(asked)),
            arrival: self.lease.and_then(|lease| lease.arrival).max(arrival),
        }
    }
}
