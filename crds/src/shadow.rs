//! The parts of VolumePair and ConsistencyGroup that are about shadows.

use crate::rules::{LABEL_PATTERN, Rule, check_label, immutable};
use crate::{Invalid, Kind, VolumePair};
use gemel_control::MAX_PAIRS;
use gemel_control::shadow::{State, Together};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) const STAYS_SHADOW: Rule = Rule {
    cel: "has(self.shadow) == has(oldSelf.shadow)",
    message: "spec.shadow cannot be added or removed; make another pair",
};
pub(crate) const SHADOW_OR_SOURCE: Rule =
    Rule { cel: "!has(self.shadow) || !has(self.source)", message: "spec.shadow and spec.source exclude each other" };
const SAME_OF: Rule = immutable("spec.shadow.of cannot be changed");
const SAME_SITE: Rule = immutable("spec.shadow.site cannot be changed");

/// Makes the pair a second copy of another, inside one site.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Shadow {
    /// The source: a pair of the same group, or one of its shadows at the same site. Cannot be changed.
    #[schemars(length(max = 63), regex(pattern = LABEL_PATTERN))]
    #[schemars(extend("x-kubernetes-validations" = [SAME_OF.cel()]))]
    pub of: String,
    /// The site whose copy of the source it follows, active or standby. Cannot be changed.
    #[schemars(length(max = 63), regex(pattern = LABEL_PATTERN))]
    #[schemars(extend("x-kubernetes-validations" = [SAME_SITE.cel()]))]
    pub site: String,
    /// Duplex follows the source, overwrites what was written while Split, and cannot be read. Split is a writable
    /// volume with a claim of its own. Suspended keeps one moment of the source, and is neither served nor tracked.
    #[serde(default)]
    pub state: State,
    /// Splits it at the same sequence number as the other shadows of this group and site that name the same set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub together: Option<Together>,
}

/// What the operator has decided and observed of a shadow. Present once the shadow is within the rules and limits.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShadowStatus {
    /// The moment of the source that it holds, or began from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub split: Option<SplitStatus>,
    /// What its last first copy, resync or reverse resync copied.
    #[serde(default)]
    pub copied_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SplitStatus {
    /// The same in all shadows that were split together.
    pub serial: String,
    /// The number of the source's last entry.
    pub sequence: u64,
    /// The time of that entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<MicroTime>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RestoreRequest {
    /// The restore runs once for each id.
    #[schemars(length(min = 1, max = 63))]
    pub id: String,
    /// Shadows at the active site that were split together. Each overwrites its source.
    #[schemars(length(min = 1, max = 1024), inner(length(max = 63), regex(pattern = LABEL_PATTERN)))]
    pub shadows: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RestoreStatus {
    /// The id of the request.
    pub id: String,
    /// Running, Done, Refused (nothing was written) or Abandoned (the group failed over to the copy from before).
    pub phase: RestorePhase,
    /// What it waits for, or why it ended as it did.
    pub message: String,
    /// The ids of recent requests, none of which will run again.
    #[serde(default)]
    pub recent: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum RestorePhase {
    Running,
    Done,
    Refused,
    Abandoned,
}

fn check_count(field: &str, count: usize, max: usize, unit: &str) -> Result<(), Invalid> {
    if (1..=max).contains(&count) { Ok(()) } else { Err(Invalid(format!("{field} must have 1 to {max} {unit}"))) }
}

impl Shadow {
    pub(crate) fn validate(&self) -> Result<(), Invalid> {
        check_label("spec.shadow.of", &self.of)?;
        check_label("spec.shadow.site", &self.site)?;
        self.together.iter().try_for_each(|Together { name, count }| {
            check_count("spec.shadow.together.name", name.chars().count(), 63, "characters")?;
            check_count("spec.shadow.together.count", *count as usize, MAX_PAIRS, "members")
        })
    }

    pub(crate) fn validate_change(new: Option<&Self>, old: Option<&Self>) -> Result<(), Invalid> {
        STAYS_SHADOW.check(new.is_some() == old.is_some())?;
        let Some((new, old)) = new.zip(old) else { return Ok(()) };
        SAME_OF.check(new.of == old.of)?;
        SAME_SITE.check(new.site == old.site)
    }
}

impl RestoreRequest {
    /// What the ids of `gemel restore` begin with.
    pub const GENERATED: &str = "gemel-restore-";

    pub(crate) fn validate(&self) -> Result<(), Invalid> {
        check_count("spec.restore.id", self.id.chars().count(), 63, "characters")?;
        check_count("spec.restore.shadows", self.shadows.len(), MAX_PAIRS, "names")?;
        self.shadows.iter().try_for_each(|name| check_label("spec.restore.shadows[]", name))
    }
}

impl VolumePair {
    pub fn shadow_status(&self) -> Option<&ShadowStatus> {
        self.status.as_ref()?.shadow.as_ref()
    }

    /// The spec of a shadow whose process should be running.
    pub fn running_shadow(&self) -> Option<&Shadow> {
        let released = self.is_deleting() && self.status.as_ref().is_some_and(|status| status.released);
        self.spec.shadow.as_ref().filter(|_| self.shadow_status().is_some() && !released)
    }
}
