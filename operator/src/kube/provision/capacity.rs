//! Keeping out the new pairs for which a group, or a replicator's node, has no room.
//!
//! The scheduler would refuse a replicator with too many volumes too, but only after the running one had been deleted.

use super::claims::{State, Storage};
use super::{Memory, View, is_member};
use crate::kube::builtin::{CsiSource, Metadata, Node};
use crate::kube::step::{Subject, Work};
use gemel_crds::MAX_PAIRS;
use std::collections::BTreeSet;

/// The pairs that came after the group was full. The engine tells them so.
pub fn excess<'a>(view: &View<'a>) -> BTreeSet<&'a str> {
    let mut pairs: Vec<_> = view.pairs.iter().filter(|(_, pair)| !pair.is_terminating()).collect();
    pairs.sort_by_key(|(_, pair)| (!is_member(pair), pair.created()));
    pairs.into_iter().skip(MAX_PAIRS).map(|(name, _)| *name).collect()
}

/// Refuses the newest of the site's new volumes, as far as their CSI driver's limit on the node demands.
pub fn limit(view: &View, storage: &mut Storage, memory: &mut Memory, work: &mut Work) {
    let site = storage.site;
    let pod = view.replicator(&site.name);
    if let Some(node) = pod.and_then(|pod| pod.node()) {
        memory.homes.insert(site.name.clone(), node.into());
    }
    let mounted: BTreeSet<_> = pod.into_iter().flat_map(|pod| pod.claims()).collect();
    let mut held: Vec<&CsiSource> =
        storage.journal.volume().and_then(|volume| volume.spec.csi.as_ref()).into_iter().collect();
    let mut newcomers = Vec::new();
    for (pair, slot) in &mut storage.images {
        match slot.volume().and_then(|volume| volume.spec.csi.as_ref()) {
            Some(source) if slot.needed || mounted.contains(&*slot.name) => held.push(source),
            Some(source) => newcomers.push((*pair, source, slot)),
            None => {}
        }
    }
    newcomers.sort_by_key(|(pair, ..)| view.pairs.get(pair).map(|pair| pair.created()));

    let eligible = || view.nodes.values().filter(|node| node.is_ready() && node.matches(&site.node_selector));
    let home = eligible().find(|node| memory.homes.get(&site.name).is_some_and(|home| home == node.name()));
    for driver in newcomers.iter().map(|(_, source, _)| source.driver.as_str()).collect::<BTreeSet<_>>() {
        let nodes = eligible().filter(|node| home.is_none_or(|home| home.name() == node.name()));
        let rooms = nodes.filter_map(|node| Some((room(view, node, driver, &held)?, node.name())));
        let Some(((free, limit), node)) = rooms.max() else { continue };
        for (pair, _, slot) in newcomers.iter_mut().filter(|(_, source, _)| source.driver == driver).skip(free) {
            slot.state = State::Refused;
            let message = format!(
                "the replicator at site {} cannot take another pair: its node {node} attaches at most {limit} volumes \
                 of driver {driver}; put the pair in another group, or make room on that node",
                site.name
            );
            work.obstruct(&Subject::Pair(pair.to_string()), "TooManyVolumes", message);
        }
    }
}

/// How many more of the driver's volumes the node could take once it has `held`, and how many it takes in all. None
/// if the driver is not on the node.
fn room(view: &View, node: &Node, driver: &str, held: &[&CsiSource]) -> Option<(usize, usize)> {
    let entry = view.drivers.get(node.name())?.spec.drivers.iter().flatten().find(|entry| entry.name == driver)?;
    let limit = entry.allocatable.count.unwrap_or(usize::MAX);
    let ours = held.iter().filter(|source| source.driver == driver).map(|source| source.volume_handle.as_str());
    let taken: BTreeSet<_> = node.attached(driver).chain(ours).collect();
    Some((limit.saturating_sub(taken.len()), limit))
}
