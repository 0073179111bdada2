//! Which changes are acted on at once, and which can wait.

use gemel_control::{Counters, Report};
use gemel_crds::{GroupStatus, PairStatus, StructureStatus};
use std::time::Duration;

/// The least time between two writes that only show progress.
const PROGRESS: Duration = Duration::from_secs(2);

/// How long after the last write `new` is worth another; none if it never is.
pub fn group(old: Option<&GroupStatus>, new: &GroupStatus, heartbeat: Duration) -> Option<Duration> {
    let Some(old) = old else { return Some(Duration::ZERO) };
    let running =
        |status: &GroupStatus| status.verify.as_ref().filter(|verify| !verify.done).map(|verify| verify.id.clone());
    let mut rest = new.clone();
    let mut wait = None;
    if old.consistency_time != new.consistency_time && old.consistency_time.is_some() && new.consistency_time.is_some()
    {
        (rest.consistency_time, wait) = (old.consistency_time.clone(), Some(heartbeat));
    }
    if old.verify != new.verify && running(old).is_some() && running(old) == running(new) {
        (rest.verify, wait) = (old.verify.clone(), Some(PROGRESS.min(heartbeat)));
    }
    if rest == *old { wait } else { Some(Duration::ZERO) }
}

pub fn structure(old: Option<&StructureStatus>, new: &StructureStatus, heartbeat: Duration) -> Option<Duration> {
    match old {
        Some(old) if old == new => None,
        Some(old) if *old == (StructureStatus { usage: old.usage, ..new.clone() }) => Some(heartbeat),
        _ => Some(Duration::ZERO),
    }
}

pub fn pair(old: Option<&PairStatus>, new: &PairStatus) -> Option<Duration> {
    match old {
        Some(old) if old == new => None,
        Some(old) if *old == (PairStatus { copied_percent: old.copied_percent, ..new.clone() }) => Some(PROGRESS),
        _ => Some(Duration::ZERO),
    }
}

/// A report without the figures that move all the time in a healthy group.
pub fn gist(report: &Report, max_lag_millis: u64) -> Report {
    let lease_millis = report.record.as_ref().and_then(|record| record.lease).map_or(0, |lease| lease.millis);
    Report {
        head: 0,
        lag_micros: u64::from(report.lag_micros / 1000 > max_lag_millis),
        consistency_time_micros: report.consistency_time_micros.map(|micros| micros.min(1)),
        backlog_bytes: 0,
        counters: Counters::default(),
        watch: report.watch.filter(|watch| watch.silence_micros / 1000 > lease_millis / 4),
        ..report.clone()
    }
}
