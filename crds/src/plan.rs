//! SwapPlan.

use crate::rules::{Bounds, LABEL_PATTERN, Rule, check_label};
use crate::{Condition, Invalid, Kind, KindName, Span};
use gemel_control::Epoch;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, Time};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// Begins the ids that `gemel swap` makes up. No manifest holds them, so they are the first to be forgotten.
pub const GENERATED_ID_PREFIX: &str = "gemel-swap-";

const DISTINCT: &str = "self.all(one, self.exists_one(other, other == one))";
const GROUPS: Rule = Rule { cel: DISTINCT, message: "spec.groups must name at most 64 groups, each once" };
const STRUCTURES: Rule = Rule { cel: DISTINCT, message: "spec.structures must name at most 64 structures, each once" };
const MEMBERS: Rule = Rule {
    cel: "(has(self.groups) && self.groups.size() > 0) || (has(self.structures) && self.structures.size() > 0)",
    message: "spec.groups or spec.structures must name at least one member",
};
const REQUEST_ID: Rule = Rule { cel: "self.size() >= 1", message: "spec.request.id must have 1 to 63 characters" };
const AFTER: Bounds = Bounds { field: "spec.automatic.after", min: "1s", max: "60s" };
const MAX_DATA_LOSS: Bounds = Bounds { field: "spec.automatic.maxDataLoss", min: "0s", max: "24h" };
const HOLD_DOWN: Bounds = Bounds { field: "spec.automatic.holdDown", min: "0s", max: "24h" };

/// What swaps together, and the request to do so.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "gemel.dev", version = "v1alpha1", kind = "SwapPlan", namespaced, status = "PlanStatus")]
#[kube(shortname = "sp", category = "gemel", derive = "PartialEq")]
#[kube(doc = "Moves groups and structures to their other site under running applications: all of them, or none.")]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"))]
#[kube(printcolumn(name = "Active", type_ = "string", json_path = ".status.activeSite"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"))]
#[kube(printcolumn(name = "Last-Swap", type_ = "string", json_path = ".status.lastSwap.outcome"))]
#[kube(printcolumn(name = "Pause-ms", type_ = "integer", json_path = ".status.lastSwap.pauseMillis"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [MEMBERS.cel()]))]
pub struct PlanSpec {
    /// The ConsistencyGroups in this namespace that swap together. A group belongs to the oldest plan that names it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 63), regex(pattern = LABEL_PATTERN)))]
    #[schemars(extend("x-kubernetes-validations" = [GROUPS.cel()]))]
    pub groups: Vec<String>,
    /// Asks for a swap. The outcome is in status.lastSwap.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<SwapRequest>,
    /// The DuplexedStructures in this namespace that swap with them. Each belongs to the oldest plan that names it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 63), regex(pattern = LABEL_PATTERN)))]
    #[schemars(extend("x-kubernetes-validations" = [STRUCTURES.cel()]))]
    pub structures: Vec<String>,
    /// Fails over without a request when a group loses its active site. If absent, swaps happen only on request.
    /// An empty mapping takes the defaults.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub automatic: Option<Automatic>,
    /// The id in status.damage, to clear that report.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63))]
    pub acknowledge: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Automatic {
    /// How long the active site must be unreachable. One that reaches neither its standby nor the operator for this
    /// long stops serving.
    #[schemars(extend("x-kubernetes-validations" = [AFTER.span_cel()]))]
    pub after: Span,
    /// How far back a failover may go. With 0s, an Async group fails over only if its binders hold all that the
    /// standby lacks.
    #[schemars(extend("x-kubernetes-validations" = [MAX_DATA_LOSS.span_cel()]))]
    pub max_data_loss: Span,
    /// The least time from one automatic failover to the next, unless a request has moved the plan in between.
    #[schemars(extend("x-kubernetes-validations" = [HOLD_DOWN.span_cel()]))]
    pub hold_down: Span,
}

impl Default for Automatic {
    fn default() -> Self {
        Self { after: Span::seconds(2), max_data_loss: Span::seconds(0), hold_down: Span::seconds(60) }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct SwapRequest {
    /// A request runs once for each id, whatever its outcome, so applying an old manifest again moves nothing.
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = [REQUEST_ID.cel()]))]
    pub id: String,
    /// The site that is to serve.
    #[schemars(length(max = 63), regex(pattern = LABEL_PATTERN))]
    pub site: String,
    /// If the active site is gone, fail over even to a standby that may lack flushed writes.
    #[serde(default)]
    pub allow_data_loss: bool,
}

/// What the operator has decided and observed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PlanStatus {
    /// Ready, NotReady, or during a swap Preparing, then Committing or BackingOut.
    #[serde(default)]
    pub phase: PlanPhase,
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready: a swap now would succeed, without allowDataLoss. Automatic, with spec.automatic: nothing holds up a
    /// failover. If False, it says what does, and which command would override that.
    #[serde(default)]
    pub conditions: Vec<Condition>,
    /// The site that serves, if it is the same for all groups; in a plan without groups, for all structures.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub active_site: Option<String>,
    /// The members of the swap in flight and its decision, from which any operator can finish it. Never edit it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<Attempt>,
    /// How the last request ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_swap: Option<LastSwap>,
    /// The ten swaps before the last, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<LastSwap>,
    /// What would keep each group or structure from changing site now.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub blockers: Vec<Blocker>,
    /// Those that may have voted on a swap and not have heard its decision, from a second after it began to hold I/O:
    /// replicators as GROUP/SITE, facilities as structure/NAME/SITE, and binders as binder/GROUP/NODE, up to 16 from
    /// each site's report.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub in_doubt: Vec<String>,
    /// The last swap in which a member was forced against the decision. It stays until spec.acknowledge has its id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub damage: Option<Damage>,
    /// The ids of recent requests, none of which will run again. Never edit it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recent_requests: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Damage {
    /// The id of the request.
    pub id: String,
    /// Which members went the other way.
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Blocker {
    /// The group's name, if it is about a group.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub group: String,
    /// The structure's name, if it is about a structure.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub structure: String,
    /// The cause, for people.
    pub message: String,
    /// A request with allowDataLoss would go ahead.
    pub overridable: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PlanPhase {
    #[default]
    NotReady,
    Ready,
    Preparing,
    Committing,
    BackingOut,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Attempt {
    /// The request, as it was when the swap began.
    pub request: SwapRequest,
    /// The site that served.
    pub from: String,
    /// The groups that change site. Each is in doubt from its vote until it hears the decision.
    pub members: Vec<Member>,
    /// The structures that change site. A failover has none: they follow it when they can.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub structures: Vec<StructureMember>,
    /// Present if the operator began the swap by itself: spec.automatic.maxDataLoss as it was then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_loss_millis: Option<u64>,
    /// Written once. Until then the swap can still go either way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decision: Option<Decision>,
}

/// One group's part in a swap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Member {
    /// The group's name.
    pub group: String,
    /// The group's UID.
    pub uid: String,
    /// The group's epoch before the swap.
    pub epoch: Epoch,
    /// The site that served this group.
    pub from: String,
    /// That site is gone, and has no vote.
    pub failover: bool,
    /// The revision of the marked record that was voted on. Set with a decision to commit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<u64>,
}

/// One structure's part in a swap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StructureMember {
    /// The structure's name.
    pub structure: String,
    /// The structure's UID.
    pub uid: String,
    /// The structure's epoch before the swap.
    pub epoch: Epoch,
    /// The site that served this structure.
    pub from: String,
    /// The revision of the marked record that was voted on. Set with a decision to commit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Decision {
    /// Committed, BackedOut or Refused.
    pub outcome: Outcome,
    /// Why.
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Outcome {
    Committed,
    BackedOut,
    Refused,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LastSwap {
    /// The id of the request.
    pub id: String,
    /// The site that served before.
    pub from: String,
    /// The site that was asked for.
    pub to: String,
    /// Committed: the target serves. BackedOut: the swap began and was undone. Refused: it never began.
    pub outcome: Outcome,
    /// Why it ended so.
    pub message: String,
    /// How long I/O was held.
    pub pause_millis: u64,
    /// How many writes the loss report lists. It can grow when the old site returns, and is absent until the
    /// promoted site has made its report.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost_writes: Option<u64>,
    /// When it ended.
    pub time: Time,
    /// The operator began it, under spec.automatic.
    #[serde(default)]
    pub automatic: bool,
    /// When it reached each step. One that it did not reach, or reached under an earlier operator, is absent.
    #[serde(default)]
    pub steps: Steps,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Steps {
    /// The operator took it up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub began: Option<MicroTime>,
    /// Every backlog had drained, and I/O was to be held.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quiesced: Option<MicroTime>,
    /// Every group had stored the decision.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decided: Option<MicroTime>,
    /// Every group served again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub served: Option<MicroTime>,
}

impl SwapPlan {
    pub fn attempt(&self) -> Option<&Attempt> {
        self.status.as_ref()?.attempt.as_ref()
    }

    pub fn last_swap(&self) -> Option<&LastSwap> {
        self.status.as_ref()?.last_swap.as_ref()
    }

    /// The last swap and those before it, newest first.
    pub fn swaps(&self) -> impl Iterator<Item = &LastSwap> {
        self.status.iter().flat_map(|status| status.last_swap.iter().chain(&status.history))
    }
}

impl Kind for SwapPlan {
    const NAME: KindName = KindName::SwapPlan;

    fn validate_spec(&self) -> Result<(), Invalid> {
        let spec = &self.spec;
        if let Some(automatic) = &spec.automatic {
            AFTER.check_span(&automatic.after)?;
            MAX_DATA_LOSS.check_span(&automatic.max_data_loss)?;
            HOLD_DOWN.check_span(&automatic.hold_down)?;
        }
        MEMBERS.check(!spec.groups.is_empty() || !spec.structures.is_empty())?;
        for (field, names, rule) in [("groups", &spec.groups, GROUPS), ("structures", &spec.structures, STRUCTURES)] {
            rule.check(names.len() <= 64 && names.iter().collect::<BTreeSet<_>>().len() == names.len())?;
            for (index, name) in names.iter().enumerate() {
                check_label(&format!("spec.{field}[{index}]"), name)?;
            }
        }
        spec.request.iter().try_for_each(|request| {
            REQUEST_ID.check((1..=63).contains(&request.id.chars().count()))?;
            check_label("spec.request.site", &request.site)
        })
    }

    fn validate_change(&self, _old: &Self) -> Result<(), Invalid> {
        Ok(())
    }

    fn conditions(&self) -> &[Condition] {
        self.status.as_ref().map_or(&[], |status| &status.conditions)
    }
}
