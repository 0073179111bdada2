//! When a pair may grow.

use crate::{Record, Reports};
use serde::{Deserialize, Serialize};

/// Whether a site's backing volume could hold a pair at the size that is ordered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Room {
    /// For a volume of this many bytes.
    Ready(u64),
    /// The new space is being zeroed.
    Clearing,
    Lacking(String),
}

/// Why a pair does not grow yet.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cramped {
    #[error("waiting for the replicator at site {0} to find room; one of an older release must be upgraded first")]
    Waiting(String),
    #[error("site {0} is zeroing the new space")]
    Clearing(String),
    #[error("site {0} has no room: {1}")]
    Lacking(String, String),
}

/// Whether `pair` may grow to `size_bytes`. A release that cannot read the entry reports no room, so it never gets one.
pub fn may_grow(pair: &str, size_bytes: u64, record: &Record, reports: Reports) -> Result<(), Cramped> {
    [&record.active, &record.standby].into_iter().try_for_each(|site| {
        let report = reports.of(site).filter(|report| record.names(report));
        let size = report.and_then(|report| report.volumes.get(pair)).map(|volume| volume.size_bytes);
        match report.and_then(|report| report.room.get(pair)) {
            _ if size >= Some(size_bytes) => Ok(()),
            Some(&Room::Ready(bytes)) if bytes >= size_bytes => Ok(()),
            Some(Room::Clearing) => Err(Cramped::Clearing(site.clone())),
            Some(Room::Lacking(why)) => Err(Cramped::Lacking(site.clone(), why.clone())),
            Some(Room::Ready(_)) | None => Err(Cramped::Waiting(site.clone())),
        }
    })
}
