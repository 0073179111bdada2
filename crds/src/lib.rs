//! Gemel's Kubernetes API.
//!
//! Each rule on a spec is stated twice, side by side: in CEL for the API server, and in [`Kind::validate`] for
//! local mode. The YAML in `yaml/` is generated from these types by [`definitions`].

#![allow(clippy::duplicated_attributes, reason = "it takes printer columns of one type for repeats")]

mod condition;
mod conform;
mod group;
mod kind;
mod loss;
mod manifest;
mod metadata;
mod object;
mod pair;
mod plan;
mod rules;
mod schema;
mod shadow;
mod source;
mod structure;
mod units;
pub mod yaml;

pub use condition::{AUTOMATIC, Condition, NO_ROOM, PROTECTED, READY, RESIZED, SETTLED, Truth};
pub use gemel_control::is_label;
pub use gemel_control::shadow::{State as ShadowState, Together};
pub use gemel_control::{ErrorLevel, MAX_PAIRS, Mode, SecondaryLoss, Suspend, Verify, VerifyReport, WhenFull};
pub use gemel_structure::{Kind as StructureType, Phase as StructurePhase};
pub use group::{ConsistencyGroup, Force, GroupPhase, GroupSpec, GroupStatus, Journal, Resync, Site};
pub use kind::{Kind, KindName, UnknownKind};
pub use loss::{GroupLoss, LOSS_KEY, Loss, LostWrite, loss_config_map};
pub use manifest::{Manifest, ManifestError};
pub use object::{Object, drop_nulls};
pub use pair::{Attachment, FsType, PairPhase, PairSpec, PairStatus, ReclaimPolicy, VolumeMode, VolumePair};
pub use plan::{
    Attempt, Automatic, Blocker, Damage, Decision, GENERATED_ID_PREFIX, LastSwap, Member, Outcome, PlanPhase, PlanSpec,
    PlanStatus, Steps, StructureMember, SwapPlan, SwapRequest,
};
pub use rules::Invalid;
pub use schema::{SCHEMA_POINTER, definitions, variants};
pub use shadow::{RestorePhase, RestoreRequest, RestoreStatus, Shadow, ShadowStatus, SplitStatus};
pub use source::Source;
pub use structure::{
    Auth, ClientTls, DuplexedStructure, PASSWORD_KEY, StructureSite, StructureSpec, StructureStatus, StructureStorage,
    Usage,
};
pub use units::{Quantity, Span, UnitError};

/// The `apiVersion` of every kind.
pub const API_VERSION: &str = "gemel.dev/v1alpha1";
