//! What an attacher would do: freeing the volumes of lost nodes, and restarting pods whose device has failed.
//!
//! A fence makes the replicators refuse the old holder, so a wrong guess here costs a restart and never a second
//! writer. A node whose binder still has a session is not fenced, whatever the control plane thinks of it.

use super::{Memory, View, barrier, shadows};
use crate::kube::builtin::{Metadata, Pod};
use crate::kube::names;
use crate::kube::step::{Step, Subject, Work};
use gemel_control::{Report, VolumeReport};
use gemel_crds::ConsistencyGroup;
use k8s_openapi::jiff::SignedDuration;
use kube::Resource;
use std::collections::BTreeMap;

/// How long a binder on a node that is not Ready gets to come back to a replicator, which may itself be new.
const LOST_AFTER: SignedDuration = SignedDuration::from_secs(10);
/// The same on a node of a site that has just been failed over from. A living binder had a session ready.
const LOST_WITH_SITE_AFTER: SignedDuration = SignedDuration::from_secs(1);
/// The same on a Ready node with no pod that uses the volume. It may still be unmounting.
const ABANDONED_AFTER: SignedDuration = SignedDuration::from_secs(30);

pub fn tend(view: &View, group: &ConsistencyGroup, memory: &mut Memory, work: &mut Work) {
    let before = std::mem::take(&mut memory.disconnected);
    let Some(report) = view.active_report() else { return };
    let report = &shadows::with_their_volumes(view, report);
    free_unstarted(view, report, work);
    // For each node, its pairs, and whether all of them may be taken from it.
    let mut holders = BTreeMap::<&str, (Vec<&str>, bool)>::new();
    for (pair, volume) in &report.volumes {
        restart_broken(view, report, pair, volume, work);
        let holder = volume.attachment.as_ref().map(|it| (it.node.as_str(), Some(it.generation), it.connected));
        // A promoted site may never have had an attachment, or has dropped it with its binder. Its pod is left.
        let running = view.users(pair).filter(|pod| pod.status.phase == "Running" && report.idle.is_none());
        let bereft = running.filter_map(Pod::node).filter(|node| {
            holder.is_none_or(|(holder, ..)| holder != *node)
                && (view.is_lost(node) || barrier::suspects(view, group, memory, node))
        });
        let bereft: Vec<_> = bereft.map(|node| (node, None, false)).collect();
        for (node, generation, connected) in holder.into_iter().chain(bereft) {
            let forfeit = !connected && {
                let key = (pair.clone(), node.to_owned(), generation);
                let since = before.get(&key).copied().unwrap_or(view.now);
                memory.disconnected.insert(key, since);
                match view.is_lost(node) {
                    _ if barrier::suspects(view, group, memory, node) => view.since(since) >= LOST_WITH_SITE_AFTER,
                    true => view.since(since) >= LOST_AFTER,
                    false => {
                        view.since(since) >= ABANDONED_AFTER && view.users(pair).all(|pod| pod.node() != Some(node))
                    }
                }
            };
            let (pairs, all_forfeit) = holders.entry(node).or_insert((Vec::new(), true));
            pairs.push(pair);
            *all_forfeit &= forfeit;
        }
    }
    for (node, (pairs, _)) in holders.into_iter().filter(|(_, (_, forfeit))| *forfeit) {
        let pods = pairs.iter().flat_map(|pair| view.users(pair).map(move |pod| (pod.name(), (*pair, pod))));
        let pods: BTreeMap<_, _> = pods.filter(|(_, (_, pod))| pod.node() == Some(node)).collect();
        // The pods go first: after the fence nothing would be left to show that they must.
        if pods.values().all(|(_, pod)| pod.meta().deletion_grace_period_seconds == Some(0)) {
            work.surroundings.lost_nodes.insert(node.into());
            continue;
        }
        if barrier::suspects(view, group, memory, node)
            && let Some(step) = barrier::raise(view, group, node, pods.values().map(|(_, pod)| *pod))
        {
            work.run(&Subject::Owner, [step]);
            continue;
        }
        for (name, (pair, pod)) in pods {
            work.run(&Subject::Pair(pair.into()), [Step::force_delete(pod)])
                .warn("NodeLost", format!("deleted pod {name}, because its node {node} is lost"));
        }
    }
}

/// A pod that was put on a node just before it was known to be lost holds no attachment, and would wait there for ever.
fn free_unstarted(view: &View, report: &Report, work: &mut Work) {
    let waits =
        |pod: &&Pod| pod.status.phase == "Pending" && view.is_stranded(pod) && view.since(pod.created()) >= LOST_AFTER;
    for pod in view.pods.values().map(|pod| &**pod).filter(waits) {
        let ours = |claim| view.application_claim(claim).and(report.volumes.get_key_value(claim));
        let pairs: Vec<_> = pod.claims().filter_map(ours).collect();
        let mut holders = pairs.iter().filter_map(|(_, volume)| volume.attachment.as_ref());
        if let Some(((pair, _), node)) = pairs.first().zip(pod.node())
            && holders.all(|holder| holder.node != node)
            && pod.meta().deletion_grace_period_seconds != Some(0)
        {
            work.run(&Subject::Pair(pair.to_string()), [Step::force_delete(pod)])
                .warn("NodeLost", format!("deleted pod {}, which cannot start on the lost node {node}", pod.name()));
        }
    }
}

fn restart_broken(view: &View, report: &Report, pair: &str, state: &VolumeReport, work: &mut Work) {
    let volume = view.pair(pair).and_then(|pair| view.volumes.get(&names::application_volume(pair.uid())));
    let Some(volume) = volume else { return };
    let handled = volume.annotation(names::BREAKS).and_then(|count| count.parse().ok()).unwrap_or(0);
    // The count starts again over blank journals, but only a site that serves is sure of it.
    if state.breaks == handled || (state.breaks < handled && report.idle.is_some()) {
        return;
    }
    let broken_on = state.broken_on.as_deref().filter(|_| state.breaks > handled);
    let pods: Vec<_> = view.users(pair).filter(|pod| broken_on.is_some() && pod.node() == broken_on).collect();
    let steps = pods.iter().map(|pod| if view.is_stranded(pod) { Step::force_delete(pod) } else { Step::delete(*pod) });
    let done = Step::annotate(&**volume, names::BREAKS, Some(&state.breaks.to_string()));
    let task = work.run(&Subject::Pair(pair.into()), steps.chain([done]));
    if let Some(node) = broken_on.filter(|_| !pods.is_empty()) {
        let pods = pods.iter().map(|pod| pod.name()).collect::<Vec<_>>().join(", ");
        let why = state.broken_because.as_ref().map(|cause| format!(", because {cause}")).unwrap_or_default();
        task.warn(
            "DeviceFailed",
            format!("the device failed on node {node}{why}; deleted the pods that used it: {pods}"),
        );
    }
}
