//! Keeping one facility pod at each site.
//!
//! A pod's memory may be the only copy of the data. So a pod that runs is deleted only while the other site is
//! known to hold everything, or the record does not count on it.

use super::{View, logs, objects};
use crate::kube::builtin::{Metadata, Pod};
use crate::kube::names::{self, role};
use crate::kube::provision::claims::{self, State};
use crate::kube::provision::scope::address;
use crate::kube::step::{Kind, Step, Subject, Work};
use gemel_crds::{Kind as _, PROTECTED, StructureSite, Truth};
use k8s_openapi::jiff::SignedDuration;
use serde_json::json;

/// Until a pod is this old, the last report of its site may be that of the pod before.
const SETTLED: SignedDuration = SignedDuration::from_secs(10);

pub fn run(view: &View, work: &mut Work) {
    let sites = &view.structure.spec.sites;
    for site in sites {
        keep(view, site, work);
    }
    work.run(&Subject::Owner, view.keep(view.budgets, objects::budget(view, is_protected(view))));

    let active = view.structure.record().map(|record| &record.active);
    let outdated = sites.iter().filter_map(|site| Some((site, outdated(view, site)?)));
    // The standby goes first. If it does not come back, the active site keeps what it has.
    if let Some((site, pod)) = outdated.min_by_key(|(site, _)| Some(&site.name) == active)
        && (view.is_spare(&site.name) || (is_protected(view) && sites.iter().all(|site| is_settled(view, site))))
    {
        work.run(&Subject::Owner, [unchanged(view), Step::delete(pod)])
            .announce("RestartingFacility", format!("restarting the facility at site {} with new settings", site.name));
    }
}

fn keep(view: &View, site: &StructureSite, work: &mut Work) {
    let (scope, subject) = (&view.scope, Subject::Site(site.name.clone()));
    work.obstruct_by(&subject, scope.unmatched(&site.name, &site.node_selector));
    work.run(&subject, view.keep(scope.services, objects::facility_service(view, site)));
    let log = view.structure.spec.storage.as_ref().map(|storage| claims::settle_log(scope, site, storage, work));
    let certify = || objects::certify(view);
    let Some(pod) = scope.pods.get(&names::facility(scope.name, &site.name)).map(|pod| &**pod) else {
        // Most classes bind a claim only for a pod, so this one need not be bound yet.
        if log.is_none_or(|log| matches!(log.state, State::Ready(_) | State::Unbound(_))) {
            work.run(&subject, [certify(), Step::create(Kind::Pod, objects::facility(view, site))]);
        }
        return;
    };
    if !scope.is_ours(pod, role::FACILITY) {
        return work.obstruct(&subject, "NameTaken", format!("pod {} is not Gemel's; delete it", pod.name()));
    }
    if let Some(State::Unbound(claim)) = log.as_ref().map(|log| &log.state) {
        work.obstruct(&subject, "ClaimPending", claims::unbound(claim, &site.name, pod.unschedulable()));
    }
    work.obstruct_by(&subject, scope.trouble(pod, "FacilityFailing"));
    let objection = logs::objection(view, &site.name);
    work.obstruct_by(&subject, objection.clone());
    // It gets no orders, and so no data, before its volume is retained.
    if objection.is_none() && log.as_ref().is_none_or(|log| matches!(log.state, State::Ready(_) | State::Returning)) {
        work.surroundings.addresses.extend(address(pod).map(|address| (site.name.clone(), address)));
    }

    let silent = view.reports.of(&site.name).is_none();
    let stopped = silent && !pod.is_running() && !scope.is_stranded(pod);
    if log.is_none() && scope.is_stranded(pod) && silent && view.is_spare(&site.name) {
        // One with a log stays until Kubernetes removes it, since its node may still have the volume.
        let message =
            format!("deleted pod {}, because its node {} is lost", pod.name(), pod.node().unwrap_or_default());
        work.run(&subject, [unchanged(view), Step::force_delete(pod)]).warn("NodeLost", message);
    } else if !pod.is_terminating() && (pod.is_finished() || (stopped && differs(view, site, pod))) {
        work.run(&subject, [Step::delete(pod)]);
    } else {
        work.run(&subject, [certify()]);
    }
}

/// Fails if the record is not as it was seen.
fn unchanged(view: &View) -> Step {
    Step::patch(view.structure, json!({}))
}

fn pod<'a>(view: &View<'a>, site: &StructureSite) -> Option<&'a Pod> {
    let pod = view.scope.pods.get(&names::facility(view.scope.name, &site.name))?;
    Some(&**pod).filter(|pod| view.scope.is_ours(*pod, role::FACILITY) && !pod.is_terminating())
}

fn differs(view: &View, site: &StructureSite, pod: &Pod) -> bool {
    view.scope.lacks_claim(pod) || pod.annotation(names::TEMPLATE) != Some(&objects::digest(view, site))
}

/// The site's pod, if it runs, is to be replaced, and can be.
fn outdated<'a>(view: &View<'a>, site: &StructureSite) -> Option<&'a Pod> {
    let has_node = view.scope.unmatched(&site.name, &site.node_selector).is_none();
    let runs = |pod: &&Pod| pod.is_running() && !view.scope.is_stranded(pod);
    pod(view, site).filter(runs).filter(|pod| has_node && differs(view, site, pod))
}

/// The largest size that both pods have the memory for.
pub fn room_bytes(view: &View) -> Option<u64> {
    view.structure.spec.sites.iter().filter_map(|site| pod(view, site)?.annotation(names::SIZE)?.parse().ok()).min()
}

fn is_protected(view: &View) -> bool {
    // A swap whose plan is gone may wait for a person for ever.
    let is_stray = view.structure.condition(gemel_crds::SETTLED).is_some_and(|it| it.status == Truth::False);
    let record = view.structure.record().filter(|record| record.swap.is_none() || is_stray);
    view.structure.holds(PROTECTED) && record.is_some_and(|record| record.protection(view.reports).is_ok())
}

fn is_settled(view: &View, site: &StructureSite) -> bool {
    pod(view, site).is_some_and(|pod| pod.is_running() && view.scope.since(pod.created()) >= SETTLED)
}
