//! Binding new claims where the replicator can reach them, without disturbing it.
//!
//! Most classes bind a claim only for a pod. A placer is such a pod: it names the claim and the journal, is held to
//! the replicator's node if there is one, and is deleted as soon as the claim is bound.

use super::claims::{self, State, Storage};
use super::{View, pods, replacement, source};
use crate::kube::builtin::{Claim, Metadata};
use crate::kube::names::{self, role};
use crate::kube::step::{Step, Subject, Work};
use gemel_crds::ConsistencyGroup;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde_json::json;
use std::collections::BTreeMap;

/// For this long a new site looks for a node that suits all of its claims. Then it starts with those that bind.
const GATHERING: SignedDuration = SignedDuration::from_secs(30);
/// Lets the pairs of one manifest arrive before a node is chosen. Creation times have whole seconds.
const ARRIVAL: SignedDuration = SignedDuration::from_secs(2);
const MAX_PLACERS: usize = 16;

/// Whether the site is new, and still waits to start with all of its claims.
pub fn is_gathering(view: &View, group: &ConsistencyGroup, storage: &Storage) -> bool {
    group.record().is_none()
        && view.replicator(&storage.site.name).is_none()
        && view.claims.get(&storage.journal.name).is_none_or(|claim| view.since(claim.created()) < GATHERING)
}

pub fn is_arriving(view: &View, group: &ConsistencyGroup) -> bool {
    group.record().is_none() && has_just_come(view, group.created())
}

pub fn has_just_come(view: &View, created: Timestamp) -> bool {
    (SignedDuration::ZERO..ARRIVAL).contains(&view.since(created))
}

pub fn place(view: &View, group: &ConsistencyGroup, storage: &Storage, work: &mut Work) {
    let node = view.replicator(&storage.site.name).and_then(|pod| pod.node());
    bind(view, group, storage, is_gathering(view, group, storage), node, work);
}

/// Binds the claims that are to replace the site's present ones, all on one node of any that suits them.
pub fn place_anew(view: &View, group: &ConsistencyGroup, storage: &Storage, work: &mut Work) {
    bind(view, group, storage, true, None, work);
}

/// Such a claim gets its volume without a pod, so a placer would only cost writes.
fn binds_at_once(view: &View, claim: &Claim) -> bool {
    let class = claim.spec.storage_class_name.as_ref().and_then(|name| view.classes.get(name));
    class.is_some_and(|class| class.volume_binding_mode == "Immediate")
}

fn bind(view: &View, group: &ConsistencyGroup, storage: &Storage, together: bool, node: Option<&str>, work: &mut Work) {
    let (site, journal) = (storage.site, storage.journal.name.as_str());
    let mut unbound: Vec<_> = storage
        .slots()
        .filter_map(|slot| if let State::Unbound(claim) = slot.state { Some((slot, claim)) } else { None })
        .collect();
    // The newest come first, so that claims which never bind hold up no others.
    unbound.sort_by_key(|(slot, claim)| (slot.name != journal, std::cmp::Reverse(claim.created())));
    let waiting: Vec<_> = unbound.iter().filter(|(_, claim)| !binds_at_once(view, claim)).collect();
    let sets: Vec<Vec<&str>> = match storage.journal.state {
        State::Settling if view.claims.get(journal).is_none() => vec![],
        State::Returning => vec![],
        _ if waiting.is_empty() || is_arriving(view, group) => vec![],
        _ if together => {
            let own = storage.slots().map(|slot| slot.name.as_str()).filter(|name| view.claims.contains_key(*name));
            vec![own.chain(source::anchors(view, &site.name)).collect()]
        }
        State::Unbound(_) => vec![vec![journal]],
        _ => waiting.iter().take(MAX_PLACERS).map(|(slot, _)| vec![journal, &slot.name]).collect(),
    };
    let name = |claims: &[&str]| {
        let purpose = json!([claims, node, site.node_selector, group.uid()]);
        names::placer(view.name, &site.name, &purpose.to_string())
    };
    let wanted: BTreeMap<_, _> = sets.into_iter().map(|claims| (name(&claims), claims)).collect();

    let subject = Subject::Site(site.name.clone());
    for (name, pod) in view.pods.iter() {
        let ours = view.is_ours(&**pod, role::PLACER) && pod.label(names::SITE) == Some(&site.name);
        let ours = ours && replacement::generation_under(view, pod).is_none_or(|it| it == storage.generation);
        if ours && !wanted.contains_key(name) && !pod.is_terminating() {
            work.run(&subject, [Step::force_delete(pod)]);
        }
    }
    for (name, claims) in wanted.iter().filter(|(name, _)| !view.pods.contains_key(*name)) {
        work.run(&subject, [pods::placer(view, group, site, name, claims, node)]);
    }
    for (slot, claim) in unbound {
        let placer = wanted.iter().find(|(_, claims)| claims.contains(&slot.name.as_str()));
        let refusal = placer.and_then(|(name, _)| view.pods.get(name)?.unschedulable());
        work.obstruct(&slot.subject, "ClaimPending", claims::unbound(claim, &site.name, refusal));
    }
}
