//! Whether a failover now would keep the group's objective.

use crate::{Fitness, Idle, Link, Mode, Record, Reports, SuspendCause};

/// Why a group is not Protected.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unprotected {
    #[error("the replicator at site {0} does not answer")]
    Unreachable(String),
    #[error("site {0} has a new journal and must be rebuilt")]
    ColdLog(String),
    #[error("a disk fails at site {0}: {1}")]
    DiskFault(String, String),
    #[error("site {0} does not serve: {1}")]
    NotServing(String, Idle),
    #[error("the stored record is older than the replicators', and is being brought up to date")]
    RecordBehind,
    #[error("the sites are not connected")]
    LinkDown,
    #[error("the copy is being suspended")]
    Suspending,
    #[error("the copy is suspended: {0}")]
    Suspended(SuspendCause),
    #[error("site {0} is being resynced, and can fall back to its last consistent image until that ends")]
    Resyncing(String),
    #[error("site {0} is being copied to, and is unfit for promotion until that ends")]
    Copying(String),
    #[error("site {0} is catching up")]
    CatchingUp(String),
    #[error("site {0} is further behind than maxLag")]
    Lagging(String),
}

impl Record {
    /// Succeeds if the standby could take over with every flushed write (Sync) or within `max_lag_millis` (Async).
    pub fn protection(&self, max_lag_millis: u64, reports: Reports) -> Result<(), Unprotected> {
        if self.is_behind(reports) {
            return Err(Unprotected::RecordBehind);
        }
        let healthy = |site: &String| {
            let report = reports.of(site).ok_or_else(|| Unprotected::Unreachable(site.clone()))?;
            let fault = report.fault.iter().chain(report.volumes.values().flat_map(|volume| &volume.fault)).next();
            match fault {
                _ if !self.names(report) && self.is_foreign(report, reports) => {
                    Err(Unprotected::Suspended(SuspendCause::ForeignLog))
                }
                _ if !self.names(report) => Err(Unprotected::ColdLog(site.clone())),
                Some(fault) => Err(Unprotected::DiskFault(site.clone(), fault.clone())),
                None => Ok(report),
            }
        };
        let (active, standby) = (healthy(&self.active)?, healthy(&self.standby)?);
        if let Some(idle) = active.idle {
            return Err(Unprotected::NotServing(self.active.clone(), idle));
        }
        match (&active.link, &standby.link) {
            (Link::Suspended(cause), _) | (_, Link::Suspended(cause)) => return Err(Unprotected::Suspended(*cause)),
            (Link::Suspending, _) => return Err(Unprotected::Suspending),
            (Link::Streaming, Link::Streaming) => {}
            _ => return Err(Unprotected::LinkDown),
        }
        let site = self.standby.clone();
        // Both lists are in order, so one pass over them is enough.
        let mut copies = standby.volumes.keys();
        let lacks_pair = active.volumes.keys().any(|pair| !copies.any(|copy| copy == pair));
        match (standby.fitness, self.mode) {
            (Fitness::Fallback, _) => Err(Unprotected::Resyncing(site)),
            (fitness, _) if fitness == Fitness::Unfit || lacks_pair => Err(Unprotected::Copying(site)),
            (_, Mode::Sync) if self.stale.is_some() || !active.in_step => Err(Unprotected::CatchingUp(site)),
            (_, Mode::Async) if active.lag_micros / 1000 > max_lag_millis => Err(Unprotected::Lagging(site)),
            _ => Ok(()),
        }
    }
}
