//! VolumePair.

use crate::rules::{Bounds, LABEL_PATTERN, Rule, check_label, immutable};
use crate::shadow::{SHADOW_OR_SOURCE, STAYS_SHADOW, Shadow, ShadowStatus};
use crate::source::{SAME_SOURCE, Source};
use crate::{Condition, Invalid, Kind, KindName, NO_ROOM, Quantity, RESIZED};
use gemel_control::ErrorLevel;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const SIZE: Bounds = Bounds { field: "spec.size", min: "1Mi", max: "64Ti" };
const XFS_MIN_BYTES: u64 = 300 << 20;
const XFS_SIZE: Rule = Rule {
    cel: "self.volumeMode == 'Block' || self.fsType != 'xfs' || \
          (type(self.size) == int ? self.size >= 314572800 : quantity(self.size).compareTo(quantity('300Mi')) >= 0)",
    message: "spec.size must be at least 300Mi when spec.fsType is xfs",
};
const SAME_GROUP: Rule = immutable("spec.group cannot be changed");
/// A rule on the whole object, because a size for which there is no room may be taken back.
pub(crate) const NO_SHRINKING: Rule = Rule {
    cel: "(type(self.spec.size) == int ? double(self.spec.size) : quantity(self.spec.size).asApproximateFloat()) >= \
          (has(oldSelf.status) && has(oldSelf.status.sizeBytes) && has(oldSelf.status.conditions) && \
          oldSelf.status.conditions.exists(c, c.reason == 'NoRoom') ? double(oldSelf.status.sizeBytes - 4095) : \
          (type(oldSelf.spec.size) == int ? double(oldSelf.spec.size) : \
          quantity(oldSelf.spec.size).asApproximateFloat()))",
    message: "spec.size cannot be lowered: a pair never shrinks",
};
const SAME_MODE: Rule = immutable("spec.volumeMode cannot be changed");
const SAME_FS: Rule = immutable("spec.fsType cannot be changed");

/// The volume that the application sees.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "gemel.dev", version = "v1alpha1", kind = "VolumePair", namespaced, status = "PairStatus")]
#[kube(shortname = "vp", category = "gemel", derive = "PartialEq")]
#[kube(doc = "A volume with a copy at each site of its group. Applications mount the claim of the same name.")]
#[kube(printcolumn(name = "Group", type_ = "string", json_path = ".spec.group"))]
#[kube(printcolumn(name = "Size", type_ = "string", json_path = ".spec.size"))]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"))]
#[kube(printcolumn(name = "Copied", type_ = "integer", json_path = ".status.copiedPercent"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"))]
#[kube(printcolumn(name = "Node", type_ = "string", json_path = ".status.attachment.node"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [STAYS_SHADOW.cel(), SHADOW_OR_SOURCE.cel(), XFS_SIZE.cel(), SAME_SOURCE.cel()]))]
pub struct PairSpec {
    /// The ConsistencyGroup in this namespace that copies the pair. Cannot be changed.
    #[schemars(length(max = 63), regex(pattern = LABEL_PATTERN))]
    #[schemars(extend("x-kubernetes-validations" = [SAME_GROUP.cel()]))]
    pub group: String,
    /// The size of the volume, rounded up to a multiple of 4Ki. May be raised in use. A volume never shrinks.
    #[schemars(extend("x-kubernetes-validations" = [SIZE.size_cel()]))]
    pub size: Quantity,
    /// Whether the application gets a mounted filesystem or a raw device. Cannot be changed.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-validations" = [SAME_MODE.cel()]))]
    pub volume_mode: VolumeMode,
    /// The filesystem that is made on first use, if volumeMode is Filesystem. Cannot be changed.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-validations" = [SAME_FS.cel()]))]
    pub fs_type: FsType,
    /// When this pair's standby volume fails: suspend the whole group at one point (Group), or this pair alone,
    /// which is then unfit for recovery with the others (Volume).
    #[serde(default)]
    pub error_level: ErrorLevel,
    /// Whether the two backing volumes are kept or deleted when the pair is deleted.
    #[serde(default)]
    pub reclaim_policy: ReclaimPolicy,
    /// Starts the pair with the data of an existing claim. A Block claim's volume is taken over and the claim deleted;
    /// a Filesystem claim's files are copied. Can be removed, and not added or changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<Source>,
    /// Makes this a shadow: a second copy of another pair, inside one site.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shadow: Option<Shadow>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum VolumeMode {
    #[default]
    Filesystem,
    Block,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum FsType {
    #[default]
    Ext4,
    Xfs,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ReclaimPolicy {
    #[default]
    Retain,
    Delete,
}

/// What the operator has observed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PairStatus {
    /// Simplex (not in its group yet), Pending (first copy), Duplex, Suspending, Suspended, Resync or Deleting. A
    /// shadow can also be SplitPending, Split or ReverseResync.
    #[serde(default)]
    pub phase: PairPhase,
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready: the volume can be attached, and serves I/O. Resized: it has the size in spec.size.
    #[serde(default)]
    pub conditions: Vec<Condition>,
    /// The size that the volume has at the active site.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size_bytes: Option<u64>,
    /// Why the pair is Suspended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// During a first copy or resync, how much of the volume the standby has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copied_percent: Option<u8>,
    /// Who holds the volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attachment: Option<Attachment>,
    /// How often a device of this pair has failed under an application, whose pod must then restart.
    #[serde(default)]
    pub breaks: u64,
    /// The node of the last such device.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub broken_on: Option<String>,
    /// The pair is being deleted and has left its group, so its backing volumes may be reclaimed.
    #[serde(default)]
    pub released: bool,
    /// Present once a shadow has been admitted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shadow: Option<ShadowStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Attachment {
    /// The node whose binder holds the volume.
    pub node: String,
    /// Grows with each attachment. Holders of an older one are refused.
    pub generation: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PairPhase {
    #[default]
    Simplex,
    Pending,
    Duplex,
    Suspending,
    Suspended,
    Resync,
    Deleting,
    SplitPending,
    Split,
    ReverseResync,
}

impl Kind for VolumePair {
    const NAME: KindName = KindName::VolumePair;

    fn validate_spec(&self) -> Result<(), Invalid> {
        let spec = &self.spec;
        check_label("spec.group", &spec.group)?;
        SIZE.check_size(&spec.size)?;
        let xfs = spec.volume_mode == VolumeMode::Filesystem && spec.fs_type == FsType::Xfs;
        XFS_SIZE.check(!xfs || spec.size.bytes() >= XFS_MIN_BYTES)?;
        spec.source.iter().try_for_each(Source::validate)?;
        SHADOW_OR_SOURCE.check(spec.shadow.is_none() || spec.source.is_none())?;
        spec.shadow.iter().try_for_each(Shadow::validate)
    }

    fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        let cramped = old.condition(RESIZED).is_some_and(|resized| resized.reason == NO_ROOM);
        let held = old.status.as_ref().and_then(|status| status.size_bytes).filter(|_| cramped);
        let (new, old) = (&self.spec, &old.spec);
        SAME_GROUP.check(new.group == old.group)?;
        Shadow::validate_change(new.shadow.as_ref(), old.shadow.as_ref())?;
        NO_SHRINKING.check(held.map_or(new.size.bytes() >= old.size.bytes(), |held| new.size.block_bytes() >= held))?;
        SAME_SOURCE.check(new.source.is_none() || new.source == old.source)?;
        SAME_MODE.check(new.volume_mode == old.volume_mode)?;
        SAME_FS.check(new.fs_type == old.fs_type)
    }

    fn conditions(&self) -> &[Condition] {
        self.status.as_ref().map_or(&[], |status| &status.conditions)
    }
}
