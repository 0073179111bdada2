//! What the operator tells a shadow, and what it answers.

use crate::Generation;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Duplex follows the source, and cannot be read. Split is a volume of its own, which began as the source was at one
/// moment. Suspended holds such a moment, and is neither served nor tracked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum State {
    #[default]
    Duplex,
    Split,
    Suspended,
}

/// Shadows of one group and site that split at one sequence number.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Together {
    /// The same in each member.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,
    /// How many members there are. None splits before all can.
    #[schemars(range(min = 1, max = 1024))]
    pub count: u32,
}

/// All that a shadow needs to know. It keeps them across restarts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Orders {
    /// Of the shadow's object.
    pub uid: String,
    pub generation: i64,
    /// Of the group's record.
    pub revision: u64,
    pub size_bytes: u64,
    pub state: State,
    pub together: Option<Together>,
    /// The split that every member of the set holds.
    pub commit: Option<String>,
    /// The status shows a split, so a volume that holds none has been lost or replaced.
    pub was_split: bool,
    /// The record's restore, if it names this shadow. It goes before `state`.
    pub restore: Option<Task>,
    pub copy_bytes_per_second: Option<u64>,
    /// An attachment whose node is lost.
    pub fence: Option<Generation>,
}

/// One shadow's part of a [`crate::Restore`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Task {
    pub id: String,
    pub serial: String,
    /// Until then the shadow only keeps its own users out.
    pub begun: bool,
}

impl Orders {
    /// Whether they must not replace `held`: an old word to follow the source would overwrite a later split.
    pub fn are_older_than(&self, held: &Self) -> bool {
        self.generation < held.generation || (held.restore.is_some() && self.revision < held.revision)
    }
}

/// The moment of the source that a shadow holds, or began from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Split {
    /// The same in all shadows that were split together.
    pub serial: String,
    /// The number and the time of the source's last entry.
    pub number: u64,
    pub time_micros: u64,
    /// Until then it is not served, and is given up if another member of its set has missed it.
    pub committed: bool,
}

/// Why a shadow is not where its orders want it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trouble {
    pub reason: String,
    pub message: String,
}

impl Trouble {
    /// The reason while an application has the shadow attached.
    pub const IN_USE: &str = "InUse";
    /// The reason while it is told to restore a split that it does not hold.
    pub const OTHER_SPLIT: &str = "OtherSplit";

    pub fn new(reason: &str, message: impl ToString) -> Self {
        Self { reason: reason.into(), message: message.to_string() }
    }
}

/// One shadow's state at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Report {
    /// Those under which the rest was found.
    pub orders: Option<Orders>,
    /// It has been a whole copy of its source before.
    pub was_whole: bool,
    /// It lacks only what its source has tracked.
    pub following: bool,
    pub split: Option<Split>,
    /// Applications may attach it.
    pub serving: bool,
    /// No application has it, or can get it.
    pub held: bool,
    /// The last restore whose writes are all durable at the source.
    pub restored: Option<String>,
    /// During a copy in either direction.
    pub percent: Option<u8>,
    /// By the copy that is running, or ran last.
    pub copied_bytes: u64,
    pub trouble: Option<Trouble>,
    /// That of the replicator which keeps the shadow's own volume.
    pub site: Option<crate::Report>,
}
