//! From what the cluster holds of one group to the writes that it calls for. Nothing here does I/O.
//!
//! ```text
//!   claims ──> capacity ──> placement ──> replicators    what the two sites run on
//!   application, attachments, barrier                    what the application runs on
//!   class, source, intake                                pairs that are made for a claim, or from one
//!   growth, replacement, drain                           what changes under it
//!   shadows                                              second copies inside a site
//!   deletion                                             how each of them ends
//!   structure                                            the same for a DuplexedStructure
//! ```
//!
//! Each pass takes the next step from what it sees, so any operator can go on where another stopped.

mod application;
mod attachments;
mod barrier;
mod capacity;
mod claims;
pub mod class;
mod deletion;
mod drain;
mod growth;
mod intake;
mod placement;
mod pods;
mod replacement;
mod replicators;
mod scope;
mod shadows;
mod source;
pub mod structure;
#[cfg(test)]
mod tests;

use super::builtin::{Budget, Claim, Class, Metadata, NodeDrivers, Pod};
use super::cache::Named;
use super::names::{self, role};
use super::step::{Step, Subject, Work};
use gemel_control::{Epoch, Generation, Report, Reports};
use gemel_crds::{API_VERSION, ConsistencyGroup, PairPhase, VolumePair};
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};
use std::collections::BTreeMap;

pub use pods::Template;
pub use scope::Scope;

/// One group's name, and all that bears on it.
pub struct View<'a> {
    pub scope: Scope<'a>,
    pub group: Option<&'a ConsistencyGroup>,
    /// The pairs that name the group, without the shadows.
    pub pairs: BTreeMap<&'a str, &'a VolumePair>,
    /// Each with the report on its own volume, if it answers.
    pub shadows: BTreeMap<&'a str, (&'a VolumePair, Option<&'a Report>)>,
    pub reports: Reports<'a>,
    pub drivers: &'a Named<NodeDrivers>,
    pub classes: &'a Named<Class>,
    pub budgets: &'a Named<Budget>,
}

impl<'a> std::ops::Deref for View<'a> {
    type Target = Scope<'a>;

    fn deref(&self) -> &Scope<'a> {
        &self.scope
    }
}

/// What earlier passes saw. An operator that starts without this only waits longer, or plans for the roomiest node.
#[derive(Default)]
pub struct Memory {
    active_silent: Option<Timestamp>,
    /// By pair, node and the attachment that it holds, if any.
    disconnected: BTreeMap<(String, String, Option<Generation>), Timestamp>,
    /// The group's epoch, and when it began if that was seen and the old site was silent.
    epoch: Option<(Epoch, Option<Timestamp>)>,
    /// By site, the node on which its replicator ran last.
    homes: BTreeMap<String, String>,
    /// By site and pair, the UID of the replicator pod that may not open the device.
    refused_devices: BTreeMap<String, BTreeMap<String, String>>,
}

/// The next writes for the group, and what the engine should know of it.
pub fn provision(view: &View, memory: &mut Memory) -> Work {
    let mut work = Work::default();
    memory.active_silent = view.active_report().is_none().then(|| memory.active_silent.unwrap_or(view.now));
    let running = view.group.filter(|group| !deletion::is_over(view, group, memory));
    if let Some(group) = view.group {
        replicators::locate(view, group, &mut work);
        barrier::tend(view, group, memory, &mut work);
        attachments::tend(view, group, memory, &mut work);
    }
    match running {
        Some(group) if !group.has_finalizer() && !group.is_terminating() => {
            work.run(&Subject::Owner, [Step::set_finalizer(group, true)]);
        }
        Some(group) => run(view, group, memory, &mut work),
        None => {
            work.surroundings.restarting.extend(view.group.iter().flat_map(|it| it.spec.site_names()).map(Into::into));
            deletion::dismantle(view, &mut work);
            source::clear_away(view, &Default::default(), &mut work);
        }
    }
    shadows::tend(view, running, &mut work);
    for pair in view.pairs.values() {
        if !class::reclaim(view, pair, &mut work) {
            continue;
        }
        if pair.is_terminating() {
            deletion::end_pair(view, pair, running.is_some(), &mut work);
        } else if !pair.has_finalizer() {
            work.run(&Subject::Pair(pair.name().into()), [Step::set_finalizer(*pair, true)]);
        }
    }
    work
}

fn run(view: &View, group: &ConsistencyGroup, memory: &mut Memory, work: &mut Work) {
    if deletion::inherit_removals(view, group, work) {
        return;
    }
    replicators::check_selectors(view, group, work);
    let mut excess = capacity::excess(view);
    excess.extend(source::tend(view, group, &excess, work));
    excess.extend(replacement::left_behind(view, group, work));
    let settle = |site| claims::settle(view, group, site, replacement::in_force(view, group, site), &excess, work);
    let mut sites: Vec<_> = group.spec.sites.iter().map(settle).collect();
    for storage in &mut sites {
        capacity::limit(view, storage, memory, work);
        placement::place(view, group, storage, work);
        replacement::tend(view, group, storage, &excess, work);
    }
    growth::tend(view, group, &sites, work);
    drain::tend(view, group, work);
    work.surroundings.upkeep_generation = group.metadata.generation;
    replicators::run(view, group, &sites, memory, work);
    for pair in view.pairs.values().filter(|pair| !pair.is_terminating() && !excess.contains(pair.name())) {
        application::offer(view, pair, &sites, work);
    }
}

/// Whether the pair has joined its group.
fn is_member(pair: &VolumePair) -> bool {
    pair.status.as_ref().is_some_and(|status| status.phase != PairPhase::Simplex && !status.released)
}

fn is_released(pair: &VolumePair) -> bool {
    pair.is_terminating() && pair.status.as_ref().is_some_and(|status| status.released)
}

/// The metadata of an object that the garbage collector may take with `holder`. No claim that a replicator has
/// had is such an object.
fn owned_by<K: gemel_crds::Kind>(holder: &K, name: &str, labels: Value) -> Value {
    json!({ "name": name, "labels": labels, "ownerReferences": [owner(&K::kind(&()), holder.name(), holder.uid())] })
}

pub fn owner(kind: &str, name: &str, uid: &str) -> Value {
    json!({ "apiVersion": API_VERSION, "kind": kind, "name": name, "uid": uid, "controller": true })
}

impl<'a> View<'a> {
    fn active_report(&self) -> Option<&'a Report> {
        let record = self.group?.record()?;
        self.reports.of(&record.active).filter(|report| record.names(report))
    }

    /// A pair or a shadow.
    pub fn pair(&self, name: &str) -> Option<&'a VolumePair> {
        self.pairs.get(name).copied().or_else(|| Some(self.shadows.get(name)?.0))
    }

    fn replicator(&self, site: &str) -> Option<&'a Pod> {
        self.pods.get(&names::replicator(self.name, site)).map(|pod| &**pod)
    }

    /// The claim that was made for the application or bound to its volume, as opposed to any other of that name.
    fn application_claim(&self, pair: &str) -> Option<&'a Claim> {
        let claim = &**self.claims.get(pair)?;
        let volume = claim.spec.volume_name.as_ref().and_then(|name| self.volumes.get(name));
        let given =
            volume.is_some_and(|volume| self.is_ours(&**volume, role::APPLICATION) && volume.is_held_for(claim));
        (given || self.is_ours(claim, role::APPLICATION)).then_some(claim)
    }

    /// The unfinished pods that name the pair's claim.
    fn users(&self, pair: &str) -> impl Iterator<Item = &'a Pod> {
        let ours = self.application_claim(pair).is_some();
        let uses = move |pod: &&Pod| ours && !pod.is_finished() && pod.claims().any(|claim| claim == pair);
        self.pods.values().map(|pod| &**pod).filter(uses)
    }
}
