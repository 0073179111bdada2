//! Keeping the successors of an application's pods off a site that Kubernetes does not yet know to be dead.
//!
//! A barrier is a pod that is bound to a suspect node, with an anti-affinity for the labels of the pods that are
//! deleted there. The scheduler honours that as long as the barrier has not finished. On a node that lives after all
//! it finishes at once, and no pod of another namespace or with other labels is affected.

use super::{Memory, View, pods};
use crate::kube::builtin::{Metadata, Pod};
use crate::kube::names::{self, role};
use crate::kube::step::{Step, Subject, Work};
use gemel_crds::{ConsistencyGroup, Site};
use k8s_openapi::jiff::SignedDuration;
use serde_json::json;
use std::collections::BTreeMap;

/// For this long after a failover the old site's nodes are suspect, whatever their status says.
const SUSPICION: SignedDuration = SignedDuration::from_secs(15);
/// By then Kubernetes has tainted the dead nodes itself.
const LIFETIME: SignedDuration = SignedDuration::from_secs(90);

/// Notes a failover, and takes old barriers away.
pub fn tend(view: &View, group: &ConsistencyGroup, memory: &mut Memory, work: &mut Work) {
    if let Some(record) = group.record() {
        let began = match memory.epoch {
            Some((epoch, began)) if epoch == record.epoch => began,
            earlier => earlier.map(|_| view.now),
        };
        memory.epoch = Some((record.epoch, began.filter(|_| view.reports.of(&record.standby).is_none())));
    }
    for pod in view.pods.values().map(|pod| &**pod).filter(|pod| view.is_ours(*pod, role::BARRIER)) {
        if view.since(pod.created()) >= LIFETIME && !pod.is_terminating() {
            work.run(&Subject::Owner, [Step::force_delete(pod)]);
        }
    }
}

/// The standby site and the active one.
fn sites(group: &ConsistencyGroup) -> Option<(&Site, &Site)> {
    let named = |name: &String| group.spec.sites.iter().find(|site| site.name == *name);
    group.record().and_then(|record| named(&record.standby).zip(named(&record.active)))
}

/// Whether `node` belongs to a site that has just been failed over from, and to that site alone.
pub fn suspects(view: &View, group: &ConsistencyGroup, memory: &Memory, node: &str) -> bool {
    let recent = memory.epoch.and_then(|(_, began)| began).is_some_and(|began| view.since(began) < SUSPICION);
    let (Some((lost, living)), Some(node)) = (sites(group), view.nodes.get(node)) else { return false };
    recent && node.matches(&lost.node_selector) && !node.matches(&living.node_selector)
}

/// The barrier that must stand before `doomed` are deleted from `node`, unless it does.
pub fn raise<'a>(
    view: &View,
    group: &ConsistencyGroup,
    node: &str,
    doomed: impl Iterator<Item = &'a Pod>,
) -> Option<Step> {
    let (lost, living) = sites(group)?;
    let differs =
        |key: &&String| living.node_selector.get(*key).is_some_and(|value| *value != lost.node_selector[*key]);
    let key = lost.node_selector.keys().find(differs).map_or("kubernetes.io/hostname", String::as_str);
    // A pod without a controller has no successor, and no labels would select every pod.
    let controlled = |pod: &&Pod| pod.metadata.owner_references.iter().flatten().any(|it| it.controller == Some(true));
    let labels = doomed.filter(controlled).map(inherited_labels).filter(|labels| !labels.is_empty());
    let terms: Vec<_> =
        labels.map(|labels| json!({ "topologyKey": key, "labelSelector": { "matchLabels": labels } })).collect();
    let stands = view.pods.contains_key(&names::barrier(view.name, node));
    (!stands && !terms.is_empty()).then(|| pods::barrier(view, group, lost, node, terms))
}

/// The labels that the pod's successor will have when it is scheduled. A running pod may have gained others.
fn inherited_labels(pod: &Pod) -> BTreeMap<&str, &str> {
    const BY_CONTROLLERS: [&str; 3] =
        ["statefulset.kubernetes.io/pod-name", "pod-template-hash", "batch.kubernetes.io/controller-uid"];
    if let Some(label) = BY_CONTROLLERS.into_iter().find_map(|key| Some((key, pod.label(key)?))) {
        return [label].into();
    }
    let labels = pod.metadata.labels.iter().flatten().map(|(key, value)| (key.as_str(), value.as_str()));
    labels.filter(|(key, _)| !key.starts_with("topology.kubernetes.io/")).collect()
}
