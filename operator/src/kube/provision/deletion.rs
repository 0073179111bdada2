//! How pairs and groups end. No deletion waits for a site that is lost, and only `reclaimPolicy: Delete` ends data.

use super::{Memory, Scope, View, is_released};
use crate::kube::builtin::{Metadata, Volume};
use crate::kube::names::{self, role};
use crate::kube::step::{Step, Subject, Work};
use gemel_crds::{ConsistencyGroup, ReclaimPolicy, VolumePair};
use k8s_openapi::jiff::SignedDuration;
use serde_json::json;
use std::collections::BTreeSet;

/// A deleted group that is in use waits this long for an active replicator that does not answer.
const SILENCE: SignedDuration = SignedDuration::from_secs(30);

/// Whether the group is to stop. One that is deleted under an application goes on serving it for as long as it can.
pub fn is_over(view: &View, group: &ConsistencyGroup, memory: &Memory) -> bool {
    if view.namespace_terminating || !group.is_terminating() {
        return view.namespace_terminating;
    }
    let dismantled = !view.services.values().any(|service| view.is_ours(&**service, role::REPLICATOR));
    let in_use = match view.active_report() {
        Some(report) => report.volumes.values().any(|volume| volume.attachment.is_some()),
        None => {
            memory.active_silent.is_some_and(|since| view.since(since) < SILENCE)
                && view.pairs.keys().any(|pair| view.users(pair).next().is_some())
        }
    };
    dismantled || (!in_use && group.record().is_none_or(|record| record.swap.is_none()))
}

/// Takes away all that runs for a group that is over or gone. Without its Services, the binders fail waiting I/O.
pub fn dismantle(view: &View, work: &mut Work) {
    let (mut remains, subject) = (false, Subject::Owner);
    for service in view.services.values().filter(|service| view.is_ours(&***service, role::REPLICATOR)) {
        remains = true;
        work.run(&subject, (!service.is_terminating()).then(|| Step::delete(&**service)));
    }
    for pod in view.pods.values().map(|pod| &**pod) {
        if view.is_ours(pod, role::REPLICATOR) || view.is_ours(pod, role::PLACER) {
            remains = true;
            work.run(&subject, view.end(pod));
        }
    }
    if view.namespace_terminating {
        for pair in view.pairs.keys() {
            hurry_users(view, pair, work);
        }
    }
    let Some(group) = view.group.filter(|group| group.is_terminating() && group.has_finalizer()) else { return };
    if !remains {
        let removing = group.status.iter().flat_map(|status| &status.removing);
        let steps = match view.volumes_of(role::BACKING).next() {
            Some(_) => removing.flat_map(|pair| note_removal(view, pair)).collect(),
            None => discard(view, role::JOURNAL, None),
        };
        work.run(&subject, steps.into_iter().chain([Step::set_finalizer(group, false)]));
    }
}

pub fn hurry_users(view: &View, pair: &str, work: &mut Work) {
    for step in view.users(pair).filter_map(|pod| view.hurry(pod)) {
        work.run(&Subject::Pair(pair.into()), [step]);
    }
}

/// Deletes the application's claim, and returns whether that is still there.
pub fn end_claim(view: &View, pair: &VolumePair, work: &mut Work) -> bool {
    let (name, subject) = (pair.name(), Subject::Pair(pair.name().into()));
    let volume_name = Some(names::application_volume(pair.uid()));
    let Some(claim) = view.application_claim(name).filter(|claim| claim.spec.volume_name == volume_name) else {
        return false;
    };
    if !claim.is_terminating() {
        work.run(&subject, [Step::delete(claim)]);
    }
    if let Some(pod) = view.users(name).next() {
        work.obstruct(&subject, "InUse", format!("the deletion waits for pod {}, which uses the claim", pod.name()));
    }
    hurry_users(view, name, work);
    true
}

pub fn end_pair(view: &View, pair: &VolumePair, group_runs: bool, work: &mut Work) {
    let (name, subject) = (pair.name(), Subject::Pair(pair.name().into()));
    let volume_name = names::application_volume(pair.uid());
    if end_claim(view, pair, work) || !pair.has_finalizer() || (group_runs && !is_released(pair)) {
        return;
    }
    let volume = view.volumes.get(&volume_name).filter(|volume| !volume.is_terminating());
    let mut steps: Vec<_> = volume.map(|volume| Step::delete(&**volume)).into_iter().collect();
    // Otherwise it stays in the journals, and a re-created group needs its volumes.
    let has_left = group_runs && view.group.is_some_and(|group| group.record().is_some());
    let is_own = |volume: &&Volume| volume.label(names::PAIR) == Some(name) && !is_left(volume);
    let backing = || view.volumes_of(role::BACKING).filter(is_own);
    match pair.spec.reclaim_policy {
        ReclaimPolicy::Retain if has_left => {
            steps.extend(backing().map(|volume| Step::annotate(volume, names::LEFT, Some("true"))));
        }
        ReclaimPolicy::Retain => {}
        ReclaimPolicy::Delete if backing().next().is_some() => {
            if !has_left {
                steps.extend(note_removal(view, name));
            }
            // The next pass sees whether any other pair still needs the journals.
            work.run(&subject, steps.into_iter().chain(discard(view, role::BACKING, Some(name))));
            return;
        }
        ReclaimPolicy::Delete => steps.extend(discard(view, role::BACKING, Some(name))),
    }
    // A claim that never got a volume holds nothing to retain.
    let empty = view.claims.values().map(|claim| &**claim).filter(|claim| {
        claim.spec.volume_name.is_none()
            && view.is_ours(*claim, role::BACKING)
            && claim.label(names::PAIR) == Some(name)
    });
    steps.extend(empty.map(Step::delete));
    let group_deleted = !group_runs && view.group.is_none_or(|group| group.is_terminating());
    if group_deleted && view.volumes_of(role::BACKING).next().is_none() {
        steps.extend(discard(view, role::JOURNAL, None));
    }
    work.run(&subject, steps.into_iter().chain([Step::set_finalizer(pair, false)]));
}

/// Gives volumes back the reclaim policy that they came with, and deletes their claims. So a tenant can destroy
/// through Gemel only what deleting a claim would have destroyed anyway.
pub fn discard(view: &Scope, role: &'static str, pair: Option<&str>) -> Vec<Step> {
    discard_at(view, None, role, pair)
}

/// The same, at one site if that is given.
pub fn discard_at(view: &Scope, site: Option<&str>, role: &'static str, pair: Option<&str>) -> Vec<Step> {
    let is_meant = |labels: [Option<&str>; 2]| labels[0] == pair && (site.is_none() || labels[1] == site);
    let volumes = view.volumes_of(role).filter(|it| is_meant([it.label(names::PAIR), it.label(names::SITE)]));
    let (spared, volumes): (Vec<_>, Vec<_>) = volumes.partition(|volume| is_left(volume));
    let claims = view.claims.values().map(|claim| &**claim).filter(|claim| {
        view.is_ours(*claim, role)
            && is_meant([claim.label(names::PAIR), claim.label(names::SITE)])
            && !claim.is_terminating()
            && spared.iter().all(|volume| claim.spec.volume_name.as_deref() != Some(volume.name()))
    });
    volumes.into_iter().map(|volume| give_back(view, volume)).chain(claims.map(Step::delete)).collect()
}

/// Whether the volume waits to be taken up. Until then it is no pair's to destroy, though it may have one's name.
fn is_left(volume: &Volume) -> bool {
    volume.annotation(names::LEFT).is_some()
}

pub fn give_back(view: &Scope, volume: &Volume) -> Step {
    let labels = json!({
        names::ROLE: null, names::NAMESPACE: null, view.key: null, names::SITE: null, names::PAIR: null,
        names::GENERATION: null,
    });
    let policy = volume.annotation(names::FORMER_POLICY).unwrap_or("Retain");
    let annotations = json!({ names::FORMER_POLICY: null, names::LEFT: null, names::BEHIND: null, names::SIZE: null });
    let metadata = json!({ "labels": labels, "annotations": annotations });
    Step::patch(volume, json!({ "metadata": metadata, "spec": { "persistentVolumeReclaimPolicy": policy } }))
}

/// Leaves word on the journals that they hold a pair which is no more.
fn note_removal(view: &View, pair: &str) -> Vec<Step> {
    let key = format!("{}{pair}", names::REMOVED_PREFIX);
    let unaware = view.volumes_of(role::JOURNAL).filter(|volume| volume.annotation(&key).is_none());
    unaware.map(|volume| Step::annotate(volume, &key, Some("true"))).collect()
}

/// Moves such word into the status of the group that takes the journals up. Says whether there was any.
pub fn inherit_removals(view: &View, group: &ConsistencyGroup, work: &mut Work) -> bool {
    let mut removing: BTreeSet<&str> =
        group.status.iter().flat_map(|status| &status.removing).map(String::as_str).collect();
    let mut erasures = Vec::new();
    for volume in view.volumes_of(role::JOURNAL) {
        for (key, _) in volume.metadata.annotations.iter().flatten() {
            if let Some(pair) = key.strip_prefix(names::REMOVED_PREFIX) {
                removing.insert(pair);
                erasures.push(Step::annotate(volume, key, None));
            }
        }
    }
    let found = !erasures.is_empty();
    if found {
        work.run(
            &Subject::Owner,
            [Step::patch_status(group, json!({ "removing": removing }))].into_iter().chain(erasures),
        );
    }
    found
}
