//! Moving a site to the claims of another storageGeneration.
//!
//! 1. The new claims are bound, while the replicator runs on the old ones.
//! 2. If the site is the active one, the plan swaps away from it.
//! 3. While the other site serves a whole copy, the group's status takes the new generation, by compare-and-swap.
//! 4. The replicator starts on the new claims. Its journal is cold, so it is rebuilt.
//! 5. Once the group is Protected, the old claims are retired. Until then the site can go back to them.

use super::claims::{self, Storage, generation_of};
use super::{View, deletion, is_member, placement};
use crate::Obstacle;
use crate::kube::builtin::{Metadata, Pod, Volume};
use crate::kube::names::{self, role};
use crate::kube::step::{Step, Subject, Work, Written};
use gemel_control::{Fitness, Image, Report};
use gemel_crds::{ConsistencyGroup, Kind, PROTECTED, ReclaimPolicy, Site};
use serde_json::json;
use std::collections::BTreeSet;

/// The generation of the journal which a replicator or a placer names, if that claim exists.
pub fn generation_under(view: &View, pod: &Pod) -> Option<u64> {
    Some(generation_of(&**view.claims.get(pod.claims().next()?)?))
}

/// The volumes that a site's journals count on, of any generation.
fn volumes_at<'a>(view: &View<'a>, site: &str) -> impl Iterator<Item = &'a Volume> {
    let volumes = view.volumes_of(role::JOURNAL).chain(view.volumes_of(role::BACKING));
    volumes.filter(move |volume| volume.label(names::SITE) == Some(site) && volume.annotation(names::LEFT).is_none())
}

fn stored(group: &ConsistencyGroup, site: &Site) -> Option<u64> {
    group.status.as_ref()?.storage_generations.get(&site.name).copied()
}

fn store(group: &ConsistencyGroup, site: &Site, generation: u64) -> Step {
    Step::patch_status(group, json!({ "storageGenerations": { &site.name: generation } }))
}

/// The generation that the site runs on. A group that was made anew or restored finds that out from its volumes.
pub fn in_force(view: &View, group: &ConsistencyGroup, site: &Site) -> u64 {
    let is_active = group.record().is_some_and(|record| record.active == site.name);
    let serving = view.replicator(&site.name).filter(|_| is_active).and_then(|pod| generation_under(view, pod));
    let exists = |generation: &u64| volumes_at(view, &site.name).any(|volume| generation_of(volume) == *generation);
    let oldest = || volumes_at(view, &site.name).min_by_key(|volume| volume.created()).map(generation_of);
    let stored = stored(group, site).filter(|stored| *stored == site.storage_generation || exists(stored));
    serving.or(stored).or_else(oldest).unwrap_or(site.storage_generation)
}

/// The new pairs that have retained data on a site's replaced storage, and none on its present one. They must not start
/// blank, nor from the other site's copy, which may have been stale when the pair left.
pub fn left_behind<'a>(view: &View<'a>, group: &ConsistencyGroup, work: &mut Work) -> BTreeSet<&'a str> {
    let sites: Vec<_> = group.spec.sites.iter().map(|site| (&*site.name, in_force(view, group, site))).collect();
    let generation = |volume: &Volume| Some(sites.iter().find(|it| Some(it.0) == volume.label(names::SITE))?.1);
    let (current, former): (Vec<_>, Vec<_>) =
        view.volumes_of(role::BACKING).partition(|volume| generation(volume) == Some(generation_of(*volume)));
    let mut pairs = BTreeSet::new();
    for volume in former.into_iter().filter(|volume| volume.annotation(names::LEFT).is_some()) {
        let Some((&name, pair)) = volume.label(names::PAIR).and_then(|it| view.pairs.get_key_value(it)) else {
            continue;
        };
        let copies: Vec<_> = current.iter().filter(|it| it.label(names::PAIR) == Some(name)).collect();
        if !is_member(pair) && copies.iter().all(|it| it.label(names::SITE) != volume.label(names::SITE)) {
            let start = if copies.is_empty() { "blank" } else { "from the other site's copy, which may be older" };
            let message = format!(
                "PersistentVolume {} holds this pair's data, on storage that has been replaced; copy the data from \
                 there, or take its label {} off to start {start}",
                volume.name(),
                names::ROLE
            );
            work.obstruct(&Subject::Pair(name.into()), "DataOnOldStorage", message);
            pairs.insert(name);
        }
    }
    pairs
}

pub fn tend(view: &View, group: &ConsistencyGroup, storage: &Storage, excess: &BTreeSet<&str>, work: &mut Work) {
    let (site, subject) = (storage.site, Subject::Site(storage.site.name.clone()));
    let pod = view.replicator(&site.name).filter(|pod| view.is_ours(*pod, role::REPLICATOR));
    let outgoing = pod.filter(|pod| generation_under(view, pod).is_some_and(|it| it != storage.generation));
    if let Some(pod) = outgoing {
        // Without its vote, no swap can make it the active one.
        work.surroundings.addresses.remove(&site.name);
        work.run(&subject, view.end(pod));
    }
    abandon(view, storage, work);
    let outcome = if stored(group, site).unwrap_or(0) != storage.generation && group.status.is_some() {
        work.run(&subject, [store(group, site, storage.generation)]);
        Err(Obstacle::new("Replacing", "its generation is being recorded"))
    } else if storage.generation != site.storage_generation {
        switch(view, group, storage, excess, work)
    } else {
        retire(view, group, storage, pod.filter(|_| outgoing.is_none()), work)
    };
    if let Err(Obstacle { reason, message }) = outcome {
        let message =
            format!("site {} is moving to storageGeneration {}: {message}", site.name, site.storage_generation);
        // The active site waits for the standby.
        let is_standby = group.record().is_some_and(|record| record.standby == site.name);
        if is_standby || work.surroundings.unsettled.is_none() {
            work.surroundings.unsettled = Some(Obstacle::new(reason, message));
        }
    }
}

/// Binds the new claims, and has the site take them once its own copy can be spared.
fn switch(
    view: &View,
    group: &ConsistencyGroup,
    storage: &Storage,
    excess: &BTreeSet<&str>,
    work: &mut Work,
) -> Result<(), Obstacle> {
    let (site, generation) = (storage.site, storage.site.storage_generation);
    let places = storage.images.keys().copied().map(Some).chain([None]);
    let mut old = places.filter_map(|pair| view.claims.get(&names::claim_in(generation, view.name, &site.name, pair)));
    if old.any(|claim| claim.has_role(role::RETIRED)) {
        let advice = format!("set it back to {}, or to a new number", storage.generation);
        return Err(Obstacle::new("GenerationRetired", format!("those claims are retired; {advice}")));
    }
    // What holds up the new claims is no trouble for the site or the pairs that run on the old ones.
    let mut apart = Work::default();
    let next = claims::settle(view, group, site, generation, excess, &mut apart);
    placement::place_anew(view, group, &next, &mut apart);
    work.tasks.append(&mut apart.tasks);
    if next.slots().any(|slot| slot.volume().is_none()) {
        let mut obstacles = apart.surroundings.sites.into_values().chain(apart.surroundings.pairs.into_values());
        return Err(obstacles.next().unwrap_or_else(|| Obstacle::new("Replacing", "its new claims are being made")));
    }
    work.surroundings.vacating.insert(site.name.clone());
    may_give_up(view, group, storage).map_err(|why| Obstacle::new("CopyNeeded", why))?;
    let message = format!("site {} moves to the claims of storageGeneration {generation}", site.name);
    work.run(&Subject::Site(site.name.clone()), [store(group, site, generation)]).announce("ReplacingStorage", message);
    Err(Obstacle::new("Replacing", "its replicator is about to restart"))
}

/// Why the group needs the copy that the site has now.
fn may_give_up(view: &View, group: &ConsistencyGroup, storage: &Storage) -> Result<(), String> {
    let (site, own) = (&storage.site.name, view.reports.of(&storage.site.name));
    let record = group.record().ok_or("the group has not started")?;
    if record.swap.is_some() {
        return Err("a swap is in progress".into());
    } else if record.active == *site {
        return Err("it is the active site".into());
    }
    // Halfway through a restore, the standby has the only whole copy.
    let is_good = |report: &&Report| {
        (report.idle, &report.fault, report.fitness) == (None, &None, Fitness::Whole)
            && record.restore.is_none()
            && report.volumes.values().all(|volume| volume.fault.is_none())
    };
    let Some(active) = record.current(&record.active, view.reports).filter(is_good) else {
        // This is the way back from a rebuild that can no longer finish.
        let has_been_used = storage.site.storage_generation < storage.generation;
        return match own.filter(|own| has_been_used && own.fitness == Fitness::Unfit) {
            Some(_) => Ok(()),
            None => Err(format!("it keeps its copy until site {} serves a whole one", record.active)),
        };
    };
    let is_copied = |pair: &str| {
        let blank = own.is_some_and(|own| own.candidates.get(pair) == Some(&Image::Blank));
        view.pairs.get(pair).is_some_and(|pair| !pair.is_terminating()) && (blank || active.volumes.contains_key(pair))
    };
    match storage.images.iter().find(|(pair, slot)| slot.volume().is_some() && !is_copied(pair)) {
        Some((pair, _)) => {
            Err(format!("it may have the only copy of pair {pair}, which must join or be deleted first"))
        }
        None => Ok(()),
    }
}

/// Whether a claim or a volume is of a generation that the site neither has nor wants.
fn is_former(object: &impl Metadata, storage: &Storage) -> bool {
    object.label(names::SITE) == Some(&storage.site.name)
        && !object.is_terminating()
        && ![storage.generation, storage.site.storage_generation].contains(&generation_of(object))
}

/// Takes away the placers and the empty claims of such generations.
fn abandon(view: &View, storage: &Storage, work: &mut Work) {
    for pod in view.pods.values().filter(|pod| view.is_ours(&***pod, role::PLACER) && !pod.is_terminating()) {
        let journal = pod.claims().next().and_then(|claim| view.claims.get(claim));
        if journal.is_some_and(|claim| is_former(&**claim, storage)) {
            work.run(&Subject::Owner, [Step::force_delete(pod)]);
        }
    }
    for claim in view.claims.values().map(|claim| &**claim).filter(|claim| is_former(*claim, storage)) {
        let ours = view.is_ours(claim, role::JOURNAL) || view.is_ours(claim, role::BACKING);
        let is_unmarked = |volume: &Volume| volume.annotation(names::FORMER_POLICY).is_none();
        let unused =
            claim.spec.volume_name.as_ref().is_none_or(|it| view.volumes.get(it).is_some_and(|it| is_unmarked(it)));
        if ours && (unused || claim.status.phase == "Lost") {
            work.run(&Subject::Owner, [Step::delete(claim)]);
        }
    }
}

/// Lets go of the volumes of such generations once the new copy is whole.
fn retire(
    view: &View,
    group: &ConsistencyGroup,
    storage: &Storage,
    pod: Option<&Pod>,
    work: &mut Work,
) -> Result<(), Obstacle> {
    let former: Vec<_> = volumes_at(view, &storage.site.name).filter(|volume| is_former(*volume, storage)).collect();
    if former.is_empty() {
        return Ok(());
    }
    // The reports and the condition could both be those of the pod before.
    let since = group.condition(PROTECTED).filter(|_| group.holds(PROTECTED)).map(|it| it.last_transition_time.0);
    let is_rebuilt = pod.is_some_and(|pod| pod.is_running() && !pod.is_terminating() && since >= Some(pod.created()))
        && group.record().is_some_and(|record| record.protection(group.spec.max_lag.millis(), view.reports).is_ok());
    if !is_rebuilt {
        return Err(Obstacle::new("Replacing", "its old claims are kept until the group is Protected"));
    }
    let deletes = |pair: &str| view.pairs.get(pair).is_some_and(|it| it.spec.reclaim_policy == ReclaimPolicy::Delete);
    // The journal may be the last to be retired, so the volumes that remain do not tell which pairs it served.
    let mut served = former.iter().filter_map(|volume| volume.label(names::PAIR)).chain(view.pairs.keys().copied());
    let deletes_all = !view.pairs.is_empty() && served.all(deletes);
    for volume in former {
        let claim = volume.spec.claim_ref.as_ref().and_then(|claim| view.claims.get(&claim.name));
        let claim = claim.map(|claim| &**claim).filter(|claim| volume.is_bound_to(claim));
        let (steps, fate) = match volume.label(names::PAIR).map_or(deletes_all, deletes) {
            true => ([claim.map(Step::delete), Some(deletion::give_back(view, volume))], "reclaimed"),
            false => ([claim.map(mark_retired), Some(mark_retired(volume))], "kept"),
        };
        let message = format!("site {} no longer needs volume {}, which is {fate}", storage.site.name, volume.name());
        work.run(&Subject::Owner, steps.into_iter().flatten()).announce("VolumeRetired", message);
    }
    Err(Obstacle::new("Replacing", "its old claims are being retired"))
}

fn mark_retired(object: &impl Written) -> Step {
    Step::patch(object, json!({ "metadata": { "labels": { names::ROLE: role::RETIRED } } }))
}
