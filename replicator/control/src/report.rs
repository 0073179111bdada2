//! What a replicator tells the operator.

use crate::{Arrival, Epoch, Generation, LogName, LossSummary, PerPair, Record, Room, Stamp, Ticket, Watch};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// One replicator's state at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Report {
    pub site: String,
    pub log: LogName,
    /// The log in which this copy's history began. A cold copy has none.
    pub lineage: Option<LogName>,
    /// The newest record that it holds durably.
    pub record: Option<Record>,
    /// Why it does not serve I/O; none if it does. Holding I/O for a swap or for the standby counts as serving.
    pub idle: Option<Idle>,
    pub link: Link,
    pub fitness: Fitness,
    /// What fails on its disks, naming the file.
    pub fault: Option<String>,
    /// Active: the ticket under which it would go on alone.
    pub ticket: Ticket,
    /// Active: asks for `ticket` to be recorded.
    pub wants_alone: bool,
    /// Active, Sync: the standby has every committed write, and will have each later one unless `ticket` is
    /// recorded.
    pub in_step: bool,
    /// Active, in a restore: the copy is suspended, and only a resync can take it up again.
    pub severed: bool,
    /// Active: asks for a lease from this moment on, as the standby grants none.
    pub wants_lease: Option<Stamp>,
    /// Active: the last entry by which a binder joined, while the standby has not acknowledged it.
    pub arrival: Option<Arrival>,
    /// Standby, while the record has a lease.
    pub watch: Option<Watch>,
    /// On the swap that `record` is marked with.
    pub vote: Option<Vote>,
    /// The nodes whose binders voted for a swap over [`crate::DOUBT`] ago, and have not said that they know its end.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub binders_in_doubt: Vec<String>,
    /// Active: how long the last swap that this process took part in held I/O, as the binders measured it.
    pub pause_micros: Option<u64>,
    /// The number of its last entry.
    pub head: u64,
    /// Active: the age of the oldest entry that the standby lacks.
    pub lag_micros: u64,
    /// Standby: the time, on the active site's clock, up to which it could recover. Since the Unix epoch.
    pub consistency_time_micros: Option<u64>,
    pub journal_bytes: u64,
    /// Active: the part of the journal that the standby still needs.
    pub backlog_bytes: u64,
    /// The pairs that are in the group, by name.
    pub volumes: PerPair<VolumeReport>,
    /// The images of pairs that are ordered but not in the group yet.
    pub candidates: BTreeMap<String, Image>,
    /// The pairs that are smaller here than is ordered.
    pub room: BTreeMap<String, Room>,
    /// Standby: the comparison that was last asked for.
    pub verify: Option<VerifyReport>,
    /// What this site knows of the last failover.
    pub loss: Option<LossSummary>,
    pub counters: Counters,
}

/// Why a replicator does not serve I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Idle {
    #[error("it has no orders yet")]
    NoOrders,
    #[error("it is the standby")]
    Standby,
    #[error("its journal is not the one that the record names; restore the journal's volume, or fail over")]
    WrongLog,
    #[error("it has restarted, and neither its peer nor the operator has confirmed its epoch yet")]
    Unconfirmed,
    #[error("the other site has a newer epoch")]
    Deposed,
    #[error("its copy is incomplete; restore the missing volume, delete its pair, or fail over")]
    Incomplete,
    #[error("it has lost writes that the standby holds; fail over to keep them")]
    Behind,
    #[error("it is applying its journal")]
    Recovering,
    #[error("it is returning to its last consistent image")]
    RollingBack,
    #[error("it is gathering the binders' unfinished writes")]
    Gathering,
    #[error(
        "its failover would lose more than maxDataLoss unless the binders replay their writes, and one has not; to go on without them, swap to this site and allow data loss; to keep them, do so to the other once it is back"
    )]
    Unreplayed,
    #[error("neither the standby nor the operator has renewed its lease")]
    Unleased,
}

/// The state of the copy between the sites.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Link {
    /// The peer is not heard.
    #[default]
    Down,
    /// The peer is heard, and the two are finding where their logs part.
    Connecting,
    Streaming,
    /// Sending what was pending when a Drain was asked for.
    Suspending,
    Suspended(SuspendCause),
}

/// Why changes are tracked in a bitmap and not sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum SuspendCause {
    #[error("spec.suspend is set")]
    Requested,
    #[error("the journal passed its high-water mark and nothing drained")]
    JournalFull,
    #[error("the standby applied nothing for longer than maxLag")]
    StandbyStalled,
    #[error("the resync needs more than resync.reserve and whenFull is Hold; raise the reserve or choose Proceed")]
    ReserveFull,
    #[error("the two journals hold unrelated histories; delete the journal claim of the site to be overwritten")]
    ForeignLog,
}

/// Whether a copy could lead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fitness {
    /// It holds an exact prefix of the group's writes.
    Whole,
    /// It is in a resync, and can return to the prefix that it held before.
    Fallback,
    /// It is blank or half-copied.
    #[default]
    Unfit,
}

/// A participant's word on a marked swap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Vote {
    /// Still sending its backlog.
    Draining,
    /// Close enough to quiesce, or quiescing.
    Drained,
    /// Prepared: it holds still until it gets a record without the mark.
    Yes,
    No(String),
}

/// One pair at one site.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct VolumeReport {
    pub size_bytes: u64,
    /// Still to be copied to this site.
    pub missing_bytes: u64,
    /// This site has never held the whole volume.
    pub first_copy: bool,
    /// Why this site cannot use its image.
    pub fault: Option<String>,
    pub attachment: Option<AttachmentReport>,
    /// Counts the times that a device of this pair has failed under an application, whose pod must then restart.
    pub breaks: u64,
    /// The node of the last such device.
    pub broken_on: Option<String>,
    /// Why it failed, if that node has told this process.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub broken_because: Option<String>,
}

/// Who holds a pair.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AttachmentReport {
    pub node: String,
    pub generation: Generation,
    /// Whether its binder has a session with this replicator.
    pub connected: bool,
    /// Whether it has none, and a later binder on its node has.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub replaced: bool,
}

/// What a site finds where a new pair's image belongs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Image {
    /// It is not mounted, or cannot be opened.
    Unusable(String),
    /// No file yet, a file with no data, or a device that begins with zeros.
    Blank,
    /// Data of which this site's journal knows nothing.
    Written,
    /// It was whole when its pair left the group here, in this epoch and after this entry. Unless it is `last`,
    /// the other site may have written to the pair later.
    Left { at: (Epoch, u64), last: bool },
    /// It was half-copied when its pair left the group.
    Partial,
}

/// The progress and result of a comparison.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct VerifyReport {
    /// The id of the request.
    pub id: String,
    /// Whether everything was compared, and repaired if that was asked for.
    pub done: bool,
    /// The size of all the pairs.
    pub total_bytes: u64,
    /// How much has been compared.
    pub compared_bytes: u64,
    /// How much was found to differ.
    pub differing_bytes: u64,
    /// The first 100 extents that differ.
    pub differences: Vec<Difference>,
}

/// An extent in which the two copies differ.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Difference {
    /// The pair's name.
    pub pair: String,
    /// In bytes.
    pub offset: u64,
    /// In bytes.
    pub length: u64,
}

/// Totals since the process started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Counters {
    pub writes: u64,
    pub written_bytes: u64,
    pub replayed_writes: u64,
    /// Read for first copy and resync.
    pub copied_bytes: u64,
    /// Every frame to the peer, after compression.
    pub link_sent_bytes: u64,
}
