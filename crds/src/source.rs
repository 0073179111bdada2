//! A pair's `spec.source`.

use crate::Invalid;
use crate::rules::{LABEL_PATTERN, Rule, check_label};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const CLAIM_PATTERN: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";

/// On the pair's spec.
pub(crate) const SAME_SOURCE: Rule = Rule {
    cel: "!has(self.source) || (has(oldSelf.source) && self.source == oldSelf.source)",
    message: "spec.source cannot be added or changed, only removed",
};

/// The claim whose data a new pair starts with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Source {
    /// The site that the claim's volume is at, which must be the active one.
    #[schemars(length(max = 63), regex(pattern = LABEL_PATTERN))]
    pub site: String,
    /// A claim in this namespace that no pod uses.
    #[schemars(length(max = 253), regex(pattern = CLAIM_PATTERN))]
    pub claim_name: String,
}

impl Source {
    pub(crate) fn validate(&self) -> Result<(), Invalid> {
        check_label("spec.source.site", &self.site)?;
        // Unlike a label, a part of a name may have any length.
        let is_part = |part: &str| {
            part.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
                && !part.is_empty()
                && part.trim_matches('-') == part
        };
        if self.claim_name.len() <= 253 && self.claim_name.split('.').all(is_part) {
            return Ok(());
        }
        Err(Invalid(format!("spec.source.claimName is {:?}, which is not the name of a claim", self.claim_name)))
    }
}
