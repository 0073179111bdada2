//! ConsistencyGroup.

use crate::rules::{Bounds, LABEL_PATTERN, Rule, check_label, immutable};
use crate::{Condition, Invalid, Kind, KindName, Quantity, RestoreRequest, RestoreStatus, Span, VolumeMode};
use gemel_control::{Epoch, Mode, Record, SecondaryLoss, Settings, Suspend, Verify, VerifyReport, WhenFull};
use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

pub(crate) const TWO_SITES: Rule = Rule {
    cel: "self.size() == 2 && self[0].name != self[1].name",
    message: "spec.sites must list exactly two sites, with different names",
};
pub(crate) const SAME_SITES: Rule = Rule {
    cel: "self.size() != 2 || (self[0].name == oldSelf[0].name && self[1].name == oldSelf[1].name)",
    message: "spec.sites: the names and their order cannot be changed; use a SwapPlan to change the active site",
};
const SAME_BACKING: Rule = Rule {
    cel: "self.size() != 2 || (self[0].backingVolumeMode == oldSelf[0].backingVolumeMode && \
          self[1].backingVolumeMode == oldSelf[1].backingVolumeMode)",
    message: "spec.sites[].backingVolumeMode cannot be changed",
};
const ROOT_FOR_BLOCK: Rule = Rule {
    cel: "!self.runAsRoot || self.backingVolumeMode == 'Block'",
    message: "spec.sites[].runAsRoot is allowed only with backingVolumeMode Block",
};
const BLOCK_FOR_SYNC: Rule = Rule {
    cel: "self.mode == 'Sync' || self.onSecondaryLoss == 'Continue'",
    message: "spec.onSecondaryLoss can be Block only when spec.mode is Sync",
};
const VERIFY_ID: Rule =
    Rule { cel: "self.id.size() >= 1 && self.id.size() <= 63", message: "spec.verify.id must have 1 to 63 characters" };
const HIGH_WATER: Rule =
    Rule { cel: "self >= 1 && self <= 99", message: "spec.journal.highWaterPercent must be between 1 and 99" };
const SAME_JOURNAL: Rule = immutable("spec.journal.size cannot be changed");
const MAX_LAG: Bounds = Bounds { field: "spec.maxLag", min: "10ms", max: "24h" };
const RATE_LIMIT: Bounds = Bounds { field: "spec.copyRateLimit", min: "4Ki", max: "1Ti" };
const JOURNAL_SIZE: Bounds = Bounds { field: "spec.journal.size", min: "16Mi", max: "1Ti" };
const OFFLOAD_TIMEOUT: Bounds = Bounds { field: "spec.journal.offloadTimeout", min: "10ms", max: "1h" };
const RESERVE: Bounds = Bounds { field: "spec.resync.reserve", min: "0", max: "64Ti" };

/// Where the group's copies live, and how closely the standby follows.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "gemel.dev", version = "v1alpha1", kind = "ConsistencyGroup", namespaced, status = "GroupStatus")]
#[kube(shortname = "cg", category = "gemel", derive = "PartialEq")]
#[kube(doc = "Volumes whose writes are copied between two sites in one order, and that change site together.")]
#[kube(printcolumn(name = "Mode", type_ = "string", json_path = ".spec.mode"))]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"))]
#[kube(printcolumn(name = "Active", type_ = "string", json_path = ".status.activeSite"))]
#[kube(printcolumn(name = "Epoch", type_ = "integer", json_path = ".status.epoch"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"))]
#[kube(printcolumn(
    name = "Protected",
    type_ = "string",
    json_path = ".status.conditions[?(@.type=='Protected')].status"
))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [BLOCK_FOR_SYNC.cel()]))]
pub struct GroupSpec {
    /// Sync completes a flush once both sites have it; Async, once the active site has it. May be changed in use.
    #[serde(default)]
    pub mode: Mode,
    /// Exactly two sites. The first starts active.
    #[schemars(length(max = 2))]
    #[schemars(extend("x-kubernetes-validations" = [TWO_SITES.cel(), SAME_SITES.cel(), SAME_BACKING.cel()]))]
    pub sites: Vec<Site>,
    /// What a Sync group does without its standby: go on alone once that is recorded (Continue), or hold writes
    /// until the standby is back (Block).
    #[serde(default)]
    pub on_secondary_loss: SecondaryLoss,
    /// How far an Async standby may be behind while the group counts as Protected. A standby that applies nothing
    /// for this long is suspended.
    #[serde(default = "default_max_lag")]
    #[schemars(extend("x-kubernetes-validations" = [MAX_LAG.span_cel()]))]
    pub max_lag: Span,
    /// The log at each site, which holds writes until both sites have applied them.
    #[serde(default)]
    pub journal: Journal,
    /// How the standby keeps its last consistent image while a resync overwrites it.
    #[serde(default)]
    pub resync: Resync,
    /// Bytes a second for first copy and resync. Unlimited if absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [RATE_LIMIT.size_cel()]))]
    pub copy_rate_limit: Option<Quantity>,
    /// Stops the copy, after sending what is pending (Drain) or at once (Purge). Remove the field to resume.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suspend: Option<Suspend>,
    /// Compares the two copies by checksums while they are in use, once for each id. The result is in status.verify.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [VERIFY_ID.cel()]))]
    pub verify: Option<Verify>,
    /// Settles a swap that this group is in doubt about, without its plan. The plan's other members may end elsewhere.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub force: Option<Force>,
    /// Overwrites pairs with their shadows, once for each id. The result is in status.restore.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restore: Option<RestoreRequest>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Force {
    /// The swap's id, as in status.record.swap.id.
    #[schemars(length(max = 63))]
    pub id: String,
    /// Move to the standby once the sites have voted for that. If false, stay.
    pub commit: bool,
}

fn default_max_lag() -> Span {
    Span::seconds(30)
}

/// One of the two places that hold a copy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [ROOT_FOR_BLOCK.cel()]))]
pub struct Site {
    /// A DNS label, by which swaps and status refer to the site.
    #[schemars(length(max = 63), regex(pattern = LABEL_PATTERN))]
    pub name: String,
    /// The labels of the nodes on which this site's replicator may run. Any node if there are none.
    #[serde(default)]
    pub node_selector: BTreeMap<String, String>,
    /// The class of this site's new journal and backing claims. The cluster's default class if absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
    /// Raise this to move the site to new, blank claims of its present storageClassName while the group is in use.
    /// 0 if absent.
    #[serde(default, skip_serializing_if = "is_zero")]
    #[schemars(range(max = 1_000_000))]
    pub storage_generation: u64,
    /// Whether a backing claim holds its raw image as one sparse file (Filesystem) or is the image (Block).
    #[serde(default)]
    pub backing_volume_mode: VolumeMode,
    /// Runs the replicator as root, with no capabilities. Block backing claims need this unless the container
    /// runtime sets device_ownership_from_security_context.
    #[serde(default)]
    pub run_as_root: bool,
    /// The compute resources of this site's replicator, in place of the operator's defaults.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Journal {
    /// The size of the log. Cannot be changed.
    #[schemars(extend("x-kubernetes-validations" = [JOURNAL_SIZE.size_cel(), SAME_JOURNAL.cel()]))]
    pub size: Quantity,
    /// Writers are slowed once the standby still needs this much of the log.
    #[schemars(extend("x-kubernetes-validations" = [HIGH_WATER.cel()]))]
    pub high_water_percent: u8,
    /// If nothing drains for this long past the high-water mark, the copy is suspended and writers run on.
    #[schemars(extend("x-kubernetes-validations" = [OFFLOAD_TIMEOUT.span_cel()]))]
    pub offload_timeout: Span,
}

impl Default for Journal {
    fn default() -> Self {
        Self { size: Quantity::gibibytes(1), high_water_percent: 50, offload_timeout: Span::seconds(5) }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Resync {
    /// Room for the old blocks that a resync overwrites. Adds to the size of the journal's claim. Salvaged writes count
    /// against it.
    #[schemars(extend("x-kubernetes-validations" = [RESERVE.size_cel()]))]
    pub reserve: Quantity,
    /// When the old blocks outgrow the reserve: mark the standby unfit for promotion and go on (Proceed), or stay
    /// suspended (Hold).
    pub when_full: WhenFull,
}

impl Default for Resync {
    fn default() -> Self {
        Self { reserve: Quantity::gibibytes(1), when_full: WhenFull::Proceed }
    }
}

/// What the operator has recorded and observed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GroupStatus {
    /// Pending until both replicators have answered; then Protected, Degraded (serving but not Protected),
    /// Suspended, Swapping, Unavailable (not serving) or Deleting.
    #[serde(default)]
    pub phase: GroupPhase,
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready: the active site serves. Protected: a failover now would keep every flushed write (Sync), or lose at most
    /// maxLag (Async). Settled, on Kubernetes: no drain or replacement of storage waits for anything.
    #[serde(default)]
    pub conditions: Vec<Condition>,
    /// The site that serves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub active_site: Option<String>,
    /// Grows each time the active site changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub epoch: Option<Epoch>,
    /// The time up to which the standby could recover. Refreshed every 30 seconds, and with any other change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consistency_time: Option<MicroTime>,
    /// The progress and result of spec.verify.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verify: Option<VerifyReport>,
    /// What the last finished comparison found to differ and did not repair. Above 0, the group is not Protected.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub unrepaired_bytes: u64,
    /// The last spec.force that took effect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forced: Option<Force>,
    /// The progress and result of spec.restore.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<RestoreStatus>,
    /// The record of epochs, which decides which copy may lead. Never edit it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub record: Option<Record>,
    /// By site, the storageGeneration of the claims that it uses. Never edit it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub storage_generations: BTreeMap<String, u64>,
    /// The ids of recent swap requests, none of which will run again. Never edit it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recent_requests: Vec<String>,
    /// Deleted pairs that a replicator may still hold. Never edit it.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    #[schemars(with = "Vec<String>")]
    pub removing: BTreeSet<String>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum GroupPhase {
    #[default]
    Pending,
    Protected,
    Degraded,
    Suspended,
    Swapping,
    Unavailable,
    Deleting,
}

impl GroupSpec {
    /// What the replicators are told of this spec.
    pub fn settings(&self) -> Settings {
        Settings {
            on_secondary_loss: self.on_secondary_loss,
            max_lag_millis: self.max_lag.millis(),
            high_water_percent: self.journal.high_water_percent,
            offload_timeout_millis: self.journal.offload_timeout.millis(),
            reserve_bytes: self.resync.reserve.bytes(),
            when_full: self.resync.when_full,
            copy_bytes_per_second: self.copy_rate_limit.as_ref().map(Quantity::bytes),
            suspend: self.suspend,
        }
    }

    /// The names of the two sites of a valid spec.
    pub fn site_names(&self) -> [&str; 2] {
        [0, 1].map(|index| self.sites.get(index).map_or("", |site| site.name.as_str()))
    }
}

impl ConsistencyGroup {
    pub fn record(&self) -> Option<&Record> {
        self.status.as_ref()?.record.as_ref()
    }
}

impl Kind for ConsistencyGroup {
    const NAME: KindName = KindName::ConsistencyGroup;

    fn validate_spec(&self) -> Result<(), Invalid> {
        let spec = &self.spec;
        TWO_SITES.check(matches!(&spec.sites[..], [first, second] if first.name != second.name))?;
        for (index, site) in spec.sites.iter().enumerate() {
            check_label(&format!("spec.sites[{index}].name"), &site.name)?;
            ROOT_FOR_BLOCK.check(!site.run_as_root || site.backing_volume_mode == VolumeMode::Block)?;
        }
        BLOCK_FOR_SYNC.check(spec.mode == Mode::Sync || spec.on_secondary_loss == SecondaryLoss::Continue)?;
        MAX_LAG.check_span(&spec.max_lag)?;
        JOURNAL_SIZE.check_size(&spec.journal.size)?;
        HIGH_WATER.check((1..=99).contains(&spec.journal.high_water_percent))?;
        OFFLOAD_TIMEOUT.check_span(&spec.journal.offload_timeout)?;
        RESERVE.check_size(&spec.resync.reserve)?;
        spec.copy_rate_limit.iter().try_for_each(|limit| RATE_LIMIT.check_size(limit))?;
        spec.restore.iter().try_for_each(RestoreRequest::validate)?;
        VERIFY_ID.check(spec.verify.as_ref().is_none_or(|verify| (1..=63).contains(&verify.id.chars().count())))
    }

    fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        let (new, old) = (&self.spec, &old.spec);
        SAME_SITES.check(new.site_names() == old.site_names())?;
        let mut sites = new.sites.iter().zip(&old.sites);
        SAME_BACKING.check(sites.all(|(new, old)| new.backing_volume_mode == old.backing_volume_mode))?;
        SAME_JOURNAL.check(new.journal.size == old.journal.size)
    }

    fn conditions(&self) -> &[Condition] {
        self.status.as_ref().map_or(&[], |status| &status.conditions)
    }
}
