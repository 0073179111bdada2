//! What the four kinds have in common.

use crate::{Condition, Invalid, Truth, metadata};
use kube::{Resource, core::NamespaceResourceScope};
use serde::{Serialize, de::DeserializeOwned};
use std::{fmt, str::FromStr};

/// One of Gemel's kinds.
pub trait Kind:
    Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + Clone
    + fmt::Debug
    + Serialize
    + DeserializeOwned
    + Send
    + Sync
    + 'static
{
    const NAME: KindName;

    fn validate_spec(&self) -> Result<(), Invalid>;

    /// Checks that no immutable field differs from `old`.
    fn validate_change(&self, old: &Self) -> Result<(), Invalid>;

    fn conditions(&self) -> &[Condition];

    /// Applies the rules that the API server applies to a new object.
    fn validate(&self) -> Result<(), Invalid> {
        metadata::validate(self.meta())?;
        self.validate_spec()
    }

    fn condition(&self, type_: &str) -> Option<&Condition> {
        self.conditions().iter().find(|condition| condition.type_.eq_ignore_ascii_case(type_))
    }

    /// Whether the condition is True of the present spec.
    fn holds(&self, type_: &str) -> bool {
        self.condition(type_).is_some_and(|condition| {
            condition.status == Truth::True && condition.observed_generation == self.meta().generation
        })
    }

    fn is_deleting(&self) -> bool {
        self.meta().deletion_timestamp.is_some()
    }
}

/// A kind, as a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, serde::Deserialize)]
pub enum KindName {
    ConsistencyGroup,
    VolumePair,
    DuplexedStructure,
    SwapPlan,
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a kind; use consistencygroup (cg), volumepair (vp), duplexedstructure (dxs) or swapplan (sp)")]
pub struct UnknownKind(String);

impl KindName {
    pub const ALL: [Self; 4] = [Self::ConsistencyGroup, Self::VolumePair, Self::DuplexedStructure, Self::SwapPlan];

    pub fn singular(self) -> String {
        self.to_string().to_lowercase()
    }

    pub fn plural(self) -> String {
        self.singular() + "s"
    }

    fn short(self) -> &'static str {
        match self {
            Self::ConsistencyGroup => "cg",
            Self::VolumePair => "vp",
            Self::DuplexedStructure => "dxs",
            Self::SwapPlan => "sp",
        }
    }
}

impl fmt::Display for KindName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// Takes every spelling that kubectl takes.
impl FromStr for KindName {
    type Err = UnknownKind;

    fn from_str(text: &str) -> Result<Self, UnknownKind> {
        let lower = text.to_lowercase();
        let (name, group) = lower.split_once('.').unwrap_or((&lower, "gemel.dev"));
        let named = |kind: &Self| name == kind.singular() || name == kind.plural() || name == kind.short();
        let kind = Self::ALL.into_iter().find(named);
        kind.filter(|_| ["gemel", "gemel.dev", "v1alpha1.gemel.dev"].contains(&group))
            .ok_or_else(|| UnknownKind(text.into()))
    }
}
