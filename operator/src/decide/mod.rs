//! Every decision of the operator, as functions from what was observed to what should be stored or sent.
//!
//! Nothing here reads a clock, a socket or a store. Orders are made only from stored records, and a new record is
//! only ever part of a status that the engine writes by compare-and-swap.

pub mod automatic;
mod conditions;
mod doubt;
pub mod events;
pub mod group;
pub mod loss;
pub mod member;
pub mod pair;
pub mod plan;
pub mod restore;
pub mod roster;
pub mod shadow;
pub mod structure;
mod swap;
#[cfg(test)]
mod tests;
mod upkeep;

pub use swap::Progress;

use crate::{Obstacle, Surroundings};
use gemel_control::{Record, Report, Reports};
use gemel_crds::{ConsistencyGroup, GroupStatus};
use k8s_openapi::jiff::Timestamp;
use std::{collections::BTreeMap, time::Instant};

/// One moment. Deadlines use `steady`; `wall` goes into statuses.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub wall: Timestamp,
    pub steady: Instant,
}

/// All that is known of one group.
#[derive(Clone, Copy, Debug)]
pub struct Seen<'a> {
    /// As it is stored.
    pub group: &'a ConsistencyGroup,
    pub around: &'a Surroundings,
    pub reports: Reports<'a>,
    /// By site, why a replicator that answers has no report to give.
    pub excuses: &'a BTreeMap<String, String>,
    /// Both replicators have been called since the spec, the pairs to remove or the swap request last changed.
    /// Until then a missing report means nothing, and a present one may describe the past.
    pub fresh: bool,
    /// When the active site last gave a report, or else when this operator began to call it.
    pub active_heard: Option<Instant>,
}

impl<'a> Seen<'a> {
    fn record(&self) -> Option<&'a Record> {
        self.group.record()
    }

    fn status(&self) -> Option<&'a GroupStatus> {
        self.group.status.as_ref()
    }

    fn active(&self) -> Option<&'a Report> {
        self.reports.of(&self.record()?.active)
    }

    fn standby(&self) -> Option<&'a Report> {
        self.reports.of(&self.record()?.standby)
    }

    fn is_removing(&self, pair: &str) -> bool {
        self.status().is_some_and(|status| status.removing.contains(pair))
    }

    fn remembers(&self, request: &str) -> bool {
        self.status().is_some_and(|status| status.recent_requests.iter().any(|id| id == request))
    }

    fn max_lag_millis(&self) -> u64 {
        self.group.spec.max_lag.millis()
    }

    /// The best explanation of a site that gives no report.
    fn silence(&self, site: &str) -> Obstacle {
        match (self.excuses.get(site), self.around.sites.get(site)) {
            (Some(why), _) => Obstacle::new("JournalUnusable", format!("site {site} is unavailable: {why}")),
            (None, Some(obstacle)) => obstacle.clone(),
            (None, None) => Obstacle::new("Unreachable", format!("the replicator at site {site} does not answer")),
        }
    }
}

/// The site of all the members, if each has one and it is the same.
fn common_site<'a>(mut sites: impl Iterator<Item = Option<&'a String>>) -> Option<&'a String> {
    let first = sites.next()??;
    sites.all(|site| site == Some(first)).then_some(first)
}
