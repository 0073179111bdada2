//! What the operator tells a replicator.

use crate::{Generation, LossReport, PerPair, Record, Report};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// The most pairs in one group.
pub const MAX_PAIRS: usize = 1024;

/// A call to a replicator.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Request {
    /// Asks for a report and changes nothing.
    Report,
    /// Answered with a report once the orders are durable, or within a second if the disk is slow. Orders whose
    /// record is older than the one held are ignored.
    Direct(Box<Orders>),
    /// Asks for one page of the last failover's loss report, leaving out the first `skip` writes.
    Loss { skip: u64 },
}

/// A replicator's answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Response {
    Report(Box<Report>),
    Loss(Option<LossReport>),
    /// The replicator cannot open its journal, and says why.
    Unavailable(String),
}

/// All that a replicator needs to know. Both sites get the same orders, and keep them across restarts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Orders {
    pub record: Record,
    /// The second step of a planned swap: hold I/O and vote. Until then a marked group only drains.
    pub quiesce: bool,
    pub settings: Settings,
    /// The pairs that should be in the group. Leaving one out never removes it.
    pub volumes: PerPair<VolumeOrder>,
    /// Pairs to take out of the group once they are detached. Their images stay.
    pub remove: BTreeSet<String>,
    /// Attachments whose node is lost, by pair.
    pub fence: BTreeMap<String, Generation>,
    pub verify: Option<Verify>,
    /// Pairs that no application may attach, each with the node of the one shadow that may.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub reserved: BTreeMap<String, Option<String>>,
}

/// One pair, as its replicators see it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VolumeOrder {
    /// A multiple of [`crate::BLOCK_BYTES`].
    pub size_bytes: u64,
    pub error_level: ErrorLevel,
    /// Whether [`crate::may_add`] agrees. Until then the replicators only look at the image and report.
    pub add: bool,
    /// Whether [`crate::may_grow`] agrees. Until then the replicators only make room for a smaller volume, and report.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub grow: bool,
}

/// Asks for one comparison of the copies for each `id`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Verify {
    /// The comparison runs once for each id.
    pub id: String,
    /// Copy the extents that differ from the active site to the standby.
    #[serde(default)]
    pub repair: bool,
}

/// The part of a group's spec that safety does not rest on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Settings {
    pub on_secondary_loss: SecondaryLoss,
    pub max_lag_millis: u64,
    pub high_water_percent: u8,
    pub offload_timeout_millis: u64,
    pub reserve_bytes: u64,
    pub when_full: WhenFull,
    pub copy_bytes_per_second: Option<u64>,
    pub suspend: Option<Suspend>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            on_secondary_loss: SecondaryLoss::Continue,
            max_lag_millis: 30_000,
            high_water_percent: 50,
            offload_timeout_millis: 5_000,
            reserve_bytes: 1 << 30,
            when_full: WhenFull::Proceed,
            copy_bytes_per_second: None,
            suspend: None,
        }
    }
}

/// Sync completes a flush once both sites have it; Async, once the active site has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    #[default]
    Sync,
    Async,
}

/// Without its standby, a Sync group goes on alone once that is recorded (Continue) or holds writes (Block).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SecondaryLoss {
    #[default]
    Continue,
    Block,
}

/// A resync that outgrows its reserve gives up the standby's last consistent image (Proceed) or waits (Hold).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WhenFull {
    #[default]
    Proceed,
    Hold,
}

/// A suspension first sends what is pending (Drain) or stops at once (Purge).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Suspend {
    Drain,
    Purge,
}

/// A failing standby volume stops the copy of all the group's pairs (Group) or of its own alone (Volume).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ErrorLevel {
    #[default]
    Group,
    Volume,
}
