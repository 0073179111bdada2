//! The structures of one namespace: how each input changes them, and the work that they call for.

use super::facilities::{Answer, Facilities};
use super::jobs;
use super::namespace::{Done, Namespace, Tracked};
use super::pace;
use crate::decide::Now;
use crate::decide::structure::{self, Watched, member};
use crate::{Driver, Key, StructureSurroundings};
use gemel_crds::{DuplexedStructure, SwapPlan};
use kube::ResourceExt;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;
use tokio::sync::mpsc;

pub struct Structure {
    pub stored: Tracked<DuplexedStructure>,
    facilities: Facilities,
}

pub struct Structures {
    pub known: BTreeMap<String, Structure>,
    surroundings: BTreeMap<String, StructureSurroundings>,
    /// The names of the structures, existing or not, to decide on again.
    pub touched: BTreeSet<String>,
    pub answers: mpsc::Receiver<Answer>,
    callers: mpsc::Sender<Answer>,
}

/// The structures that a plan names or has in its swap.
pub fn structures_of(plan: &SwapPlan) -> impl Iterator<Item = &String> {
    let members = plan.attempt().into_iter().flat_map(|attempt| &attempt.structures);
    plan.spec.structures.iter().chain(members.map(|member| &member.structure))
}

impl Structures {
    pub fn new() -> Self {
        let (callers, answers) = mpsc::channel(64);
        Self { known: BTreeMap::new(), surroundings: BTreeMap::new(), touched: BTreeSet::new(), answers, callers }
    }

    pub fn put(&mut self, structure: DuplexedStructure) {
        let name = structure.name_any();
        self.touched.insert(name.clone());
        match self.known.get_mut(&name).map(|known| &mut known.stored).filter(|stored| stored.is(&structure)) {
            Some(stored) if stored.is_newer_than(&structure) => {}
            Some(stored) => stored.object = structure,
            None => {
                let new = Structure { stored: Tracked::new(structure), facilities: Facilities::default() };
                self.known.insert(name, new);
            }
        }
    }

    pub fn forget(&mut self, name: &str) {
        self.known.remove(name);
        self.surroundings.remove(name);
    }

    pub fn surround(&mut self, name: String, around: StructureSurroundings) {
        self.known.get_mut(&name).into_iter().for_each(|known| known.facilities.keep_only(&around.addresses));
        self.touched.insert(name.clone());
        self.surroundings.insert(name, around);
    }

    pub fn seen(&self, name: &String) -> Option<(&str, Watched<'_>)> {
        let (name, known) = self.known.get_key_value(name)?;
        Some((name, known.facilities.seen(&known.stored.object, self.surroundings.get(name))))
    }
}

impl<D: Driver> Namespace<D> {
    pub(super) fn hear_facility(&mut self, answer: Answer) {
        let (key, now) = (Key::new(&self.name, &answer.structure), Instant::now());
        let Some(Structure { stored, facilities }) = self.structures.known.get_mut(&key.name) else { return };
        if facilities.hear(answer, now) {
            stored.object.record().into_iter().for_each(|record| facilities.give_up_on_active(record, now));
            self.structures.touched.insert(key.name.clone());
        }
        self.driver.observe_structure(&key, facilities.reports());
    }

    pub(super) fn step_structure(&mut self, name: &String, now: Now) {
        let Some((_, seen)) = self.structures.seen(name) else { return };
        let stored = &self.structures.known[name].stored;
        let plans = self.plans.values().map(|plan| &plan.stored.object);
        let plans: Vec<_> = plans.filter(|plan| structures_of(plan).any(|structure| structure == name)).collect();
        let home = member::home(name, &plans, |group| Some(&self.groups.get(group)?.stored.object));

        let status = structure::status(seen, &plans, home, now);
        let writes = stored.is_due(pace::structure(seen.structure.status.as_ref(), &status, D::HEARTBEAT), now.steady);
        let orders = structure::orders(seen);
        if writes {
            let (driver, old) = (self.driver.clone(), seen.structure.clone());
            self.jobs.spawn(async move {
                let written = jobs::write(&*driver, &DuplexedStructure { status: Some(status), ..old.clone() }).await;
                Done::Structure(Box::new((old, written)))
            });
        }

        let Structures { known, surroundings, callers, .. } = &mut self.structures;
        let known = known.get_mut(name).expect("it was just read");
        known.stored.busy |= writes;
        known.facilities.direct(orders);
        if let Some(around) = surroundings.get(name) {
            known.facilities.connect(&Key::new(&self.name, name), around, &self.tls, callers);
        }
    }
}
