//! What a failover lost.

use crate::Epoch;
use serde::{Deserialize, Serialize};

/// The outline of a loss report. The promoted site makes one; the old site makes another when it returns.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct LossSummary {
    /// The epoch that the failover began.
    pub epoch: Epoch,
    /// The last entry that the promoted copy held.
    pub consistency_point: u64,
    /// That entry's time, since the Unix epoch.
    pub consistency_time_micros: u64,
    /// Every write after the consistency point, up to this entry, is listed. Later ones are unknown.
    pub last_token: u64,
    /// That entry's time, since the Unix epoch.
    pub last_token_time_micros: u64,
    /// Writes up to this entry had left the old site's journal, and are lost but not listed.
    pub unlisted_through: Option<u64>,
    /// The binders replayed all that the promoted copy lacked, so no completed write was lost and none is listed.
    pub replayed: bool,
    /// Old site: it took writes after an attachment or a restart that the promoted copy lacks. No replay had those.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub beyond_replay: bool,
    /// How many writes are known to be lost. The first 100,000 are listed.
    pub writes: u64,
}

/// One page of a loss report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LossReport {
    pub summary: LossSummary,
    pub writes: Vec<LossEntry>,
}

/// What one site knows of a lost write. The operator joins both sites' entries into what users read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LossEntry {
    pub number: u64,
    pub pair: String,
    pub offset: u64,
    pub length: u64,
    /// Since the Unix epoch, on the old site's clock.
    pub time_micros: u64,
    /// Where its data lies in the reporting site's salvage file, if it was kept.
    pub salvage_offset: Option<u64>,
}
