//! A pair's `spec.source`.

use crate::Invalid;
use crate::rules::{LABEL_PATTERN, Rule, SUBDOMAIN_PATTERN, check_label, check_subdomain};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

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
    #[schemars(length(max = 253), regex(pattern = SUBDOMAIN_PATTERN))]
    pub claim_name: String,
}

impl Source {
    pub(crate) fn validate(&self) -> Result<(), Invalid> {
        check_label("spec.source.site", &self.site)?;
        check_subdomain("spec.source.claimName", &self.claim_name, "claim")
    }
}
