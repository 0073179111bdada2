//! What one operator knows at one moment, which is all that the metrics and the page tell of.

use crate::Key;
use gemel_control::{Report, Reports};
use gemel_crds::{
    Condition, ConsistencyGroup, DuplexedStructure, Kind, KindName, PairPhase, READY, SwapPlan, VolumePair,
};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// An operator that does not lead knows only of itself.
#[derive(Default)]
pub struct Snapshot {
    pub leading: bool,
    pub writes: u64,
    pub failed_writes: u64,
    pub groups: Vec<ConsistencyGroup>,
    /// With the shadows.
    pub pairs: Vec<Pair>,
    pub plans: Vec<SwapPlan>,
    pub reports: HashMap<Key, Arc<[Report]>>,
    pub structures: Vec<DuplexedStructure>,
    pub facilities: HashMap<Key, Arc<[gemel_structure::Report]>>,
    /// The objects that are left out above, each with the cause.
    pub unreadable: Vec<(KindName, Key, String)>,
    /// By node, whether its plugin is ready.
    pub plugins: BTreeMap<String, bool>,
    pub keepers: BTreeMap<String, bool>,
    pub certificate_lifetime_seconds: Option<u64>,
    /// In seconds since 1970, as are those of the certificates in each Secret.
    pub authority_expiry: Option<u64>,
    pub expiries: Vec<(Key, u64)>,
}

/// What is shown of a pair. There may be too many to copy them whole.
pub struct Pair {
    pub key: Key,
    pub group: String,
    pub phase: PairPhase,
    pub ready: bool,
    /// The first of its conditions that does not hold.
    pub unmet: Option<Condition>,
    pub size_bytes: u64,
    pub copied_percent: Option<u8>,
    pub node: Option<String>,
    pub breaks: u64,
    pub shadow: Option<Shadow>,
}

pub struct Shadow {
    pub of: String,
    pub site: String,
    /// Since 1970.
    pub split_seconds: Option<i64>,
    pub copied_bytes: u64,
}

impl From<&VolumePair> for Pair {
    fn from(pair: &VolumePair) -> Self {
        let (status, seen) = (pair.status.as_ref(), pair.shadow_status());
        let shadow = pair.spec.shadow.as_ref().map(|shadow| Shadow {
            of: shadow.of.clone(),
            site: shadow.site.clone(),
            split_seconds: seen.and_then(|seen| Some(seen.split.as_ref()?.time.as_ref()?.0.as_second())),
            copied_bytes: seen.map_or(0, |seen| seen.copied_bytes),
        });
        Self {
            key: Key::of(pair),
            group: pair.spec.group.clone(),
            phase: status.map(|status| status.phase).unwrap_or_default(),
            ready: pair.holds(READY),
            unmet: unmet(pair).next().cloned(),
            size_bytes: status.and_then(|status| status.size_bytes).unwrap_or(pair.spec.size.block_bytes()),
            copied_percent: status.and_then(|status| status.copied_percent),
            node: status.and_then(|status| Some(status.attachment.as_ref()?.node.clone())),
            breaks: status.map_or(0, |status| status.breaks),
            shadow,
        }
    }
}

pub(super) fn unmet(object: &impl Kind) -> impl Iterator<Item = &Condition> {
    object.conditions().iter().filter(|condition| condition.status != gemel_crds::Truth::True)
}

/// The pairs that one node holds in one group.
pub(super) struct Binding {
    pub pairs: u64,
    pub connected: bool,
}

/// By node.
pub(super) fn bindings(report: &Report) -> BTreeMap<&str, Binding> {
    let mut nodes = BTreeMap::new();
    for holder in report.volumes.values().filter_map(|volume| volume.attachment.as_ref()) {
        let binding = nodes.entry(holder.node.as_str()).or_insert(Binding { pairs: 0, connected: true });
        binding.pairs += 1;
        binding.connected &= holder.connected;
    }
    nodes
}

/// What is still to be copied to the site.
pub(super) fn missing_bytes(report: &Report) -> u64 {
    report.volumes.values().fold(0, |sum, volume| sum.saturating_add(volume.missing_bytes))
}

/// What fails on the site's disks.
pub(super) fn fault(report: &Report) -> Option<&String> {
    report.fault.as_ref().or_else(|| report.volumes.values().find_map(|volume| volume.fault.as_ref()))
}

impl Snapshot {
    pub(super) fn replicators(&self, group: &ConsistencyGroup) -> Reports<'_> {
        Reports(self.reports.get(&Key::of(group)).map_or(&[], |reports| reports))
    }

    pub(super) fn facilities(&self, structure: &DuplexedStructure) -> gemel_structure::Reports<'_> {
        gemel_structure::Reports(self.facilities.get(&Key::of(structure)).map_or(&[], |reports| reports))
    }
}
