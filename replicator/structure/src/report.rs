//! What the operator tells a facility, and what the facility answers.

use crate::{Record, Traffic};
use gemel_control::Epoch;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The random name of an instance, or of one run of a facility's process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Id(pub String);

/// A call to a facility. The answer is a [`Report`], given at once.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Request {
    /// Ignored if their record is older than the one held.
    pub orders: Option<Orders>,
}

/// All that a facility needs to know. Both sites get the same orders.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Orders {
    pub record: Record,
    pub size_bytes: u64,
    /// How long a facility may hear nothing from its peer before it breaks duplexing.
    pub break_after_millis: u64,
}

/// What a facility is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum State {
    /// It holds nothing that the record counts on, and waits for a copy.
    #[default]
    Idle,
    /// It is being sent a copy.
    Receiving,
    /// It is the survivor, and waits for the leases that it granted to run out.
    Waiting,
    /// It serves alone.
    Alone,
    /// It serves alone, and has sent its peer this much of a copy.
    Copying { percent: u8 },
    /// It runs each command together with the peer's instance of this name.
    Duplexed { partner: Id },
    /// It serves nothing until the record names a survivor.
    Broken { cause: String },
}

/// A facility's account of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub site: String,
    pub run: Id,
    pub instance: Id,
    /// The last epoch in which the instance served, or none if it is blank or half copied.
    pub served_in: Option<Epoch>,
    /// The revision of the record that it holds, or 0.
    pub revision: u64,
    pub state: State,
    /// Why its storage cannot be used.
    pub fault: Option<String>,
    pub keys: u64,
    pub used_bytes: u64,
    /// A hash of all the committed data, if it serves.
    pub digest: Option<String>,
    pub connectors: u32,
    /// Those of the connectors.
    pub clients: u64,
    pub counters: Counters,
}

/// Totals since the facility started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Counters {
    pub commits: u64,
    pub reads: u64,
    /// Commands that gave way to one of higher priority, by a halt or by suppression.
    pub gave_way: u64,
    pub breaks: u64,
    /// By type: `readyToExecute`, `readyToComplete`, `halt`, `requestForSuppression`, `suppressionAccepted`.
    pub signals: BTreeMap<String, SignalCounters>,
    pub traffic: Traffic,
}

/// Totals for one type of signal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SignalCounters {
    pub sent: u64,
    pub received: u64,
    /// From a command's arrival until this side sent the signal.
    pub service_micros: u64,
    /// From a command's arrival until the peer's signal came.
    pub delay_micros: u64,
}
