//! Keeping one replicator pod at each site, and restarting them in turn when they must change.

use super::claims::{State, Storage};
use super::{Memory, View, placement, pods, scope};
use crate::kube::builtin::{Metadata, Pod};
use crate::kube::names::{self, role};
use crate::kube::step::{Kind, Step, Subject, Work};
use gemel_control::Image;
use gemel_crds::ConsistencyGroup;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde_json::json;
use std::collections::BTreeSet;

/// A restart waits for more claims until none has been made or bound for this long.
const BATCH: SignedDuration = SignedDuration::from_secs(20);
/// How long the other site waits for the group to be Protected again after a restart.
const RESTART_DEADLINE: SignedDuration = SignedDuration::from_secs(60);

/// Tells the engine where the replicators are.
pub fn locate(view: &View, group: &ConsistencyGroup, work: &mut Work) {
    for site in group.spec.site_names() {
        let address = view.replicator(site).and_then(scope::address);
        work.surroundings.addresses.extend(address.map(|address| (site.into(), address)));
    }
}

pub fn check_selectors(view: &View, group: &ConsistencyGroup, work: &mut Work) {
    for site in &group.spec.sites {
        let Some(obstacle) = view.unmatched(&site.name, &site.node_selector) else { continue };
        let pairs = view.pairs.values().filter(|pair| !super::is_member(pair));
        for subject in pairs.map(|pair| Subject::Pair(pair.name().into())).chain([Subject::Site(site.name.clone())]) {
            work.obstruct_by(&subject, Some(obstacle.clone()));
        }
    }
}

pub fn run(view: &View, group: &ConsistencyGroup, sites: &[Storage], memory: &mut Memory, work: &mut Work) {
    for storage in sites {
        keep(view, group, storage, work);
        let trouble = view.replicator(&storage.site.name).and_then(|pod| view.trouble(pod, "ReplicatorFailing"));
        work.obstruct_by(&Subject::Site(storage.site.name.clone()), trouble);
        explain_devices(view, storage, memory, work);
    }
    let restarting = restart_in_progress(view, group, work);
    if restarting || is_batching(view, sites) || group.record().is_some_and(|record| record.swap.is_some()) {
        return;
    }
    let mut in_turn: Vec<_> = sites.iter().map(|storage| (storage, outdated(view, group, storage, sites))).collect();
    let active = group.record().map_or(group.spec.site_names()[0], |record| &record.active);
    in_turn.sort_by_key(|(storage, _)| storage.site.name == active);
    let [(standby, standby_cause), (active, active_cause)] = &in_turn[..] else { return };
    let answers = |storage: &Storage| view.reports.of(&storage.site.name).is_some();
    let (storage, cause) = match (standby_cause, active_cause) {
        (Some(cause), _) => (standby, cause),
        // A standby that does not come back is a warning of what the same change would do to the active site.
        (None, Some(cause)) if answers(standby) || !answers(active) => (active, cause),
        (None, Some(cause @ Cause::ClaimDeleted)) if is_absent(view, standby) => (active, cause),
        _ => return,
    };
    restart(view, group, storage, cause, work);
}

fn keep(view: &View, group: &ConsistencyGroup, storage: &Storage, work: &mut Work) {
    let (site, subject) = (storage.site, Subject::Site(storage.site.name.clone()));
    let name = names::replicator(view.name, &site.name);
    if !view.services.contains_key(&name) {
        let labels = view.labels(role::REPLICATOR, Some(&site.name), None);
        work.run(&subject, [Step::create(Kind::Service, pods::service(group, &name, labels))]);
    }
    match view.replicator(&site.name) {
        Some(pod) if !view.is_ours(pod, role::REPLICATOR) => {
            work.obstruct(&subject, "NameTaken", format!("pod {} is not Gemel's; delete it", pod.name()));
        }
        Some(pod) if pod.is_terminating() => {}
        Some(pod) if pod.is_finished() => drop(work.run(&subject, [Step::delete(pod)])),
        // It would wait for that claim for ever, and keep it from going.
        Some(pod) if !pod.is_running() && view.lacks_claim(pod) => drop(work.run(&subject, [Step::delete(pod)])),
        Some(_) => drop(work.run(&subject, [Step::certify(group, None)])),
        None if can_start(view, group, storage) => {
            work.run(&subject, [Step::certify(group, None), pods::replicator(view, group, storage)]);
        }
        None => {}
    }
}

/// A replicator waits for data that it had, but not for a claim that may never bind.
fn can_start(view: &View, group: &ConsistencyGroup, storage: &Storage) -> bool {
    let gathering = placement::is_gathering(view, group, storage);
    let awaited = storage.images.values().any(|slot| match slot.state {
        State::Ready(_) | State::Refused => false,
        State::Returning => gathering || slot.needed,
        State::Settling | State::Unbound(_) => gathering,
    });
    storage.journal.volume().is_some() && !awaited && !placement::is_arriving(view, group)
}

/// The replicators are not asked about a pair that has an obstacle, so a refusal is remembered for as long as its pod
/// lives.
fn explain_devices(view: &View, storage: &Storage, memory: &mut Memory, work: &mut Work) {
    let site = &storage.site.name;
    // Until a pod runs, the report may be that of the one before.
    let Some(pod) = view.replicator(site).filter(|pod| pod.is_running()) else { return };
    let refused = memory.refused_devices.entry(site.clone()).or_default();
    refused.retain(|pair, uid| uid == pod.uid() && storage.images.contains_key(pair.as_str()));
    for (pair, image) in view.reports.of(site).iter().flat_map(|report| &report.candidates) {
        let volume = storage.images.get(pair.as_str()).and_then(|slot| slot.volume());
        let is_device = volume.is_some_and(|volume| volume.spec.volume_mode == "Block");
        if is_device && matches!(image, Image::Unusable(why) if why.contains("ermission denied")) {
            refused.insert(pair.clone(), pod.uid().into());
        }
    }
    for pair in refused.keys() {
        let message = format!(
            "the replicator at site {site} may not open a Block claim; set runAsRoot for that site, or set \
             device_ownership_from_security_context in the container runtime and delete pod {}",
            pod.name()
        );
        work.obstruct(&Subject::Pair(pair.clone()), "DeviceNotPermitted", message);
    }
}

#[derive(Debug)]
enum Cause {
    ClaimDeleted,
    ClaimsAdded,
    Settings,
}

fn outdated(view: &View, group: &ConsistencyGroup, storage: &Storage, sites: &[Storage]) -> Option<Cause> {
    let site = storage.site;
    let pod = view.replicator(&site.name).filter(|pod| view.is_ours(*pod, role::REPLICATOR))?;
    if pod.is_terminating()
        || view.is_stranded(pod)
        || !view.nodes.values().any(|node| node.matches(&site.node_selector))
    {
        return None;
    }
    let mounted: BTreeSet<_> = pod.claims().collect();
    // A new pair is worth a restart only once it can join.
    let everywhere =
        |pair| sites.iter().all(|storage| storage.images.get(pair).is_some_and(|slot| slot.volume().is_some()));
    let mut missing =
        storage.images.iter().filter(|(_, slot)| slot.volume().is_some() && !mounted.contains(&*slot.name));
    if view.lacks_claim(pod) {
        Some(Cause::ClaimDeleted)
    } else if missing.any(|(pair, slot)| slot.needed || everywhere(pair)) {
        Some(Cause::ClaimsAdded)
    } else {
        (pod.annotation(names::TEMPLATE) != Some(&pods::digest(view, group, site))).then_some(Cause::Settings)
    }
}

/// Whether more claims are on their way that the same restart could take.
fn is_batching(view: &View, sites: &[Storage]) -> bool {
    let slots = || sites.iter().flat_map(Storage::slots);
    let is_recent = |time| view.since(time) < BATCH;
    let coming = slots().any(|slot| matches!(slot.state, State::Settling | State::Unbound(_)));
    let progress = slots().any(|slot| {
        view.claims.get(&slot.name).is_some_and(|claim| is_recent(claim.created()))
            || slot.volume().is_some_and(|volume| is_recent(volume.created()))
    });
    let newest_pair = view.pairs.values().map(|pair| pair.created()).max();
    (coming && (progress || newest_pair.is_some_and(is_recent)))
        || newest_pair.is_some_and(|time| placement::has_just_come(view, time))
}

/// Whether the site has nowhere to run, as opposed to a replicator that fails.
fn is_absent(view: &View, storage: &Storage) -> bool {
    view.replicator(&storage.site.name).is_none_or(|pod| view.is_stranded(pod) || pod.unschedulable().is_some())
}

/// Whether a recorded restart still holds up the next one. Clears the record of one that does not.
fn restart_in_progress(view: &View, group: &ConsistencyGroup, work: &mut Work) -> bool {
    let Some(recorded) = group.annotation(names::RESTART) else { return false };
    let restart = recorded.split_once(" until ").and_then(|(site, time)| Some((site, time.parse::<Timestamp>().ok()?)));
    let pending = restart.is_some_and(|(site, deadline)| {
        let began = deadline.checked_sub(RESTART_DEADLINE).unwrap_or(deadline);
        let replaced = view.replicator(site).is_some_and(|pod| !pod.is_terminating() && pod.created() >= began);
        let recovered = match group.record() {
            Some(record) if group.spec.suspend.is_none() => {
                record.protection(group.spec.max_lag.millis(), view.reports).is_ok()
            }
            _ => view.reports.0.len() == 2,
        };
        let running = view.replicator(site).is_some_and(Pod::is_running);
        (-RESTART_DEADLINE * 2..SignedDuration::ZERO).contains(&view.since(deadline))
            && !(replaced && running && recovered)
    });
    match restart.filter(|_| pending) {
        Some((site, _)) => _ = work.surroundings.restarting.insert(site.into()),
        None => _ = work.run(&Subject::Owner, [Step::annotate(group, names::RESTART, None)]),
    }
    true
}

fn restart(view: &View, group: &ConsistencyGroup, storage: &Storage, cause: &Cause, work: &mut Work) {
    let site = &storage.site.name;
    let Some(pod) = view.replicator(site) else { return };
    let deadline = Timestamp::from_second((view.now + RESTART_DEADLINE).as_second()).unwrap_or(view.now);
    // By compare-and-swap, so that no swap has begun and no site has changed its role since this was decided.
    let record = json!({ "metadata": { "annotations": { names::RESTART: format!("{site} until {deadline}") } } });
    let cause = match cause {
        Cause::ClaimDeleted => "to let go of deleted claims",
        Cause::ClaimsAdded => "to mount new claims",
        Cause::Settings => "with new settings",
    };
    // The engine hears of this before the pod goes. The next pass may come later than a failover would.
    work.surroundings.restarting.insert(site.clone());
    work.run(&Subject::Owner, [Step::patch(group, record), Step::delete(pod)])
        .announce("RestartingReplicator", format!("restarting the replicator at site {site} {cause}"));
}
