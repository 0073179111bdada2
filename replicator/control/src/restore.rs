//! A restore: some of a group's pairs are overwritten from their shadows at the active site.
//!
//! It is part of the record, so that it holds across restarts of everything, and across the group's deletion.

use crate::{Orders, Record, Reports, shadow::Task};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// No node of a cluster has a colon in its name.
const SHADOW_NODE: &str = "shadow:";

/// The restore in progress. While it stands, the copy is suspended and applications cannot attach its pairs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Restore {
    /// The id of the request.
    pub id: String,
    /// The [`Record::moment`] at which it was made. It tells the restore from an earlier one of the same id.
    pub since: String,
    /// By pair, the shadow that it is restored from.
    pub shadows: BTreeMap<String, String>,
    /// The split that those shadows hold. If it is empty, only another restore can end this one.
    pub serial: String,
    /// The pairs may have been written, so the restore cannot be withdrawn.
    pub begun: bool,
}

/// The node under which a shadow attaches its own volume, or the pair that it restores.
pub fn shadow_node(shadow: &str) -> String {
    format!("{SHADOW_NODE}{shadow}")
}

pub fn is_shadow_node(node: &str) -> bool {
    node.starts_with(SHADOW_NODE)
}

impl Restore {
    /// What its shadows are told.
    pub fn task(&self) -> Task {
        Task { id: format!("{}@{}", self.id, self.since), serial: self.serial.clone(), begun: self.begun }
    }
}

impl Record {
    /// What [`Orders::reserved`] must be under this record.
    pub fn reserved(&self) -> BTreeMap<String, Option<String>> {
        let Some(Restore { shadows, begun, .. }) = &self.restore else { return BTreeMap::new() };
        shadows.iter().map(|(pair, shadow)| (pair.clone(), begun.then(|| shadow_node(shadow)))).collect()
    }

    /// Whether the standby can get no write of the restore other than by a resync.
    pub fn is_severed(&self, reports: Reports) -> bool {
        self.current(&self.active, reports).is_some_and(|active| active.severed && active.idle.is_none())
    }

    /// Names this revision, even among those of a group that was started over.
    pub fn moment(&self) -> String {
        format!("{}-{}", self.logs.get(&self.active).cloned().unwrap_or_default(), self.revision)
    }

    /// `restore` and `torn` once the standby leads. A torn site's pairs are not served, and not written unasked.
    pub(crate) fn restores_after_swap(&self) -> (Option<Restore>, Option<Restore>) {
        let torn = self.torn.clone().filter(|_| self.is_failing_over());
        let restore = torn.map(|torn| Restore { since: self.moment(), serial: String::new(), ..torn });
        (restore, self.restore.clone().filter(|restore| restore.begun))
    }

    /// The record with another restore, or with none.
    pub fn with_restore(&self, restore: Option<Restore>) -> Record {
        Record { revision: self.revision + 1, restore, ..self.clone() }
    }
}

impl Orders {
    /// Whether a binder on `node` may attach `pair`.
    pub fn admits(&self, pair: &str, node: &str) -> bool {
        self.reserved.get(pair).map_or(!is_shadow_node(node), |only| only.as_deref() == Some(node))
    }
}
