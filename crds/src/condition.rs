//! Standard conditions.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A group, pair or structure serves; a plan could swap now.
pub const READY: &str = "Ready";

/// A failover now would keep the group's objective, or lose none of the structure's data.
pub const PROTECTED: &str = "Protected";

/// Nothing holds up a plan's automatic failover.
pub const AUTOMATIC: &str = "Automatic";

/// A pair has the size in its spec.
pub const RESIZED: &str = "Resized";

/// The reason of a pair that is not Resized because a backing volume is too small.
pub const NO_ROOM: &str = "NoRoom";

/// No drain or replacement of storage is under way in a group, or held up by it. In a structure: no swap has lost its
/// plan.
pub const SETTLED: &str = "Settled";

/// One aspect of an object's state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// The aspect: Ready, or one of those that the kind's list of conditions names.
    #[serde(rename = "type")]
    pub type_: String,
    /// Whether it holds.
    pub status: Truth,
    /// The cause, in one word for programs.
    pub reason: String,
    /// The cause, for people.
    pub message: String,
    /// When the status last changed.
    pub last_transition_time: Time,
    /// The generation of the spec that this describes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Truth {
    True,
    False,
    Unknown,
}
