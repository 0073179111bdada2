//! The loss report of a plan's last committed swap, as it is stored and as `gemel lost -o json` prints it.

use gemel_control::Epoch;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use serde::{Deserialize, Serialize};

/// The ConfigMap, in the plan's namespace, that holds its report.
pub fn loss_config_map(plan: &str) -> String {
    format!("gemel-loss-{plan}")
}

/// The key of the report in that ConfigMap.
pub const LOSS_KEY: &str = "report.json";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Loss {
    /// The id of the request.
    pub id: String,
    pub from: String,
    pub to: String,
    /// The sum over the groups.
    pub lost_writes: u64,
    /// The groups that failed over. One that swapped as planned lost nothing, and is left out.
    pub groups: Vec<GroupLoss>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct GroupLoss {
    pub group: String,
    /// The site that was lost.
    pub from: String,
    /// The epoch that the failover began.
    pub epoch: Epoch,
    /// Whether a site has made its report. Until then the fields below say nothing.
    pub reported: bool,
    /// Whether the old site has returned and added what its journal knows.
    pub completed: bool,
    /// The binders replayed all that the promoted copy lacked, so no completed write was lost.
    pub replayed: bool,
    /// The number of the last entry that the promoted copy held.
    pub consistency_point: u64,
    pub consistency_time: Option<MicroTime>,
    /// The number of the last entry that is known. Writes after it are unknown.
    pub last_token: u64,
    pub last_token_time: Option<MicroTime>,
    /// Writes up to this entry had left the old site's journal. They are lost too, but neither listed nor counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unlisted_through: Option<u64>,
    /// How many writes are known to be lost. `writes` lists the first of them if there is no room for all.
    pub lost_writes: u64,
    pub writes: Vec<LostWrite>,
}

/// A write that the old site numbered and the promoted copy does not hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LostWrite {
    pub number: u64,
    pub pair: String,
    pub offset: u64,
    pub length: u64,
    /// On the old site's clock.
    pub time: Option<MicroTime>,
    /// Whether its data reached the promoted site, which keeps it for salvage.
    pub arrived: bool,
    /// Where its data lies in the promoted site's salvage file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub salvage_offset: Option<u64>,
    /// Where its data lies in the old site's salvage file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub old_salvage_offset: Option<u64>,
}
