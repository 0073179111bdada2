//! The state of one namespace, and how each input changes it.

use super::caller::Heard;
use super::jobs::{self, StoredLoss, Written};
use super::pairs::Backlog;
use super::shadows::Shadows;
use super::site::Sites;
use super::structures::{Structures, structures_of};
use crate::decide::{Progress, events};
use crate::{Change, Driver, Event, Key, Surroundings};
use gemel_crds::{ConsistencyGroup, DuplexedStructure, Kind, KindName, Object, SwapPlan, VolumePair};
use gemel_net::Tls;
use kube::ResourceExt;
use std::collections::{BTreeMap, BTreeSet};
use std::{sync::Arc, time::Duration, time::Instant};
use tokio::{sync::mpsc, task::JoinSet, time::MissedTickBehavior};

/// Deadlines are noticed at least this often.
const TICK: Duration = Duration::from_millis(500);

/// The newest stored version of an object that the engine has seen.
pub struct Tracked<K> {
    pub object: K,
    /// A write is in flight. There is never a second.
    pub busy: bool,
    pub written: Option<Instant>,
}

impl<K: Kind> Tracked<K> {
    pub fn new(object: K) -> Self {
        Self { object, busy: false, written: None }
    }

    pub fn is(&self, other: &K) -> bool {
        self.object.meta().uid == other.meta().uid
    }

    /// A watch may deliver a version that the answer to a write has overtaken.
    pub fn is_newer_than(&self, other: &K) -> bool {
        let version = |object: &K| object.meta().resource_version.as_ref()?.parse::<u128>().ok();
        self.is(other) && version(other).is_some_and(|other| Some(other) < version(&self.object))
    }

    pub fn is_due(&self, wait: Option<Duration>, now: Instant) -> bool {
        !self.busy && wait.is_some_and(|wait| self.written.is_none_or(|written| now >= written + wait))
    }
}

pub struct Group {
    pub stored: Tracked<ConsistencyGroup>,
    pub sites: Sites,
}

pub struct Plan {
    pub stored: Tracked<SwapPlan>,
    pub progress: Progress,
    pub loss: StoredLoss,
    pub loss_busy: bool,
}

/// A job that has ended, with the object that it began from.
pub enum Done {
    Group(Box<(ConsistencyGroup, Written<ConsistencyGroup>)>),
    Pair(Box<(VolumePair, Written<VolumePair>)>),
    Shadow(Box<(VolumePair, Written<VolumePair>)>),
    Structure(Box<(DuplexedStructure, Written<DuplexedStructure>)>),
    Plan(Box<(SwapPlan, Written<SwapPlan>)>),
    Loss(Box<SwapPlan>, StoredLoss),
    Published,
}

pub struct Namespace<D> {
    pub name: String,
    pub driver: Arc<D>,
    pub tls: Tls,
    listed: bool,
    pub groups: BTreeMap<String, Group>,
    pub surroundings: BTreeMap<String, Surroundings>,
    /// By group, then by name.
    pub pairs: BTreeMap<String, BTreeMap<String, Tracked<VolumePair>>>,
    pub shadows: Shadows,
    pub structures: Structures,
    pub plans: BTreeMap<String, Plan>,
    /// The names of the groups, existing or not, to decide on again.
    pub touched: BTreeSet<String>,
    pub jobs: JoinSet<Done>,
    pub backlog: Backlog,
    rounds: u64,
}

/// The groups that a plan names or has in its swap.
pub fn groups_of(plan: &SwapPlan) -> impl Iterator<Item = &String> {
    let members = plan.attempt().into_iter().flat_map(|attempt| &attempt.members);
    plan.spec.groups.iter().chain(members.map(|member| &member.group))
}

impl<D: Driver> Namespace<D> {
    pub fn new(name: String, driver: Arc<D>, tls: Tls, listed: bool) -> Self {
        Self {
            name,
            driver,
            tls,
            listed,
            groups: BTreeMap::new(),
            surroundings: BTreeMap::new(),
            pairs: BTreeMap::new(),
            shadows: Shadows::new(),
            structures: Structures::new(),
            plans: BTreeMap::new(),
            touched: BTreeSet::new(),
            jobs: JoinSet::new(),
            backlog: Backlog::default(),
            rounds: 0,
        }
    }

    pub async fn run(mut self, mut changes: mpsc::Receiver<Change>) {
        let (callers, mut answers) = mpsc::channel(64);
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                change = changes.recv() => match change {
                    Some(change) => self.change(change),
                    None => return,
                },
                Some(heard) = answers.recv() => self.hear(heard),
                Some(answer) = self.structures.answers.recv() => self.hear_facility(answer),
                Some(answer) = self.shadows.answers.recv() => self.hear_shadow(answer),
                Some(done) = self.jobs.join_next() => self.finish(done.expect("jobs do not panic")),
                _ = tick.tick() => self.touch_all(),
            }
            // Deciding costs as much for one input as for many.
            for _ in 0..changes.len() {
                changes.try_recv().into_iter().for_each(|change| self.change(change));
            }
            for _ in 0..answers.len() {
                answers.try_recv().into_iter().for_each(|heard| self.hear(heard));
            }
            for _ in 0..self.structures.answers.len() {
                self.structures.answers.try_recv().into_iter().for_each(|answer| self.hear_facility(answer));
            }
            for _ in 0..self.shadows.answers.len() {
                self.shadows.answers.try_recv().into_iter().for_each(|answer| self.hear_shadow(answer));
            }
            while let Some(done) = self.jobs.try_join_next() {
                self.finish(done.expect("jobs do not panic"));
            }
            if self.listed {
                self.step(&callers);
            }
        }
    }

    fn touch_all(&mut self) {
        let planned = self.plans.values().flat_map(|plan| groups_of(&plan.stored.object));
        self.touched.extend(self.groups.keys().chain(self.pairs.keys()).chain(planned).cloned());
        self.touched.extend(self.shadows.known.values().map(|shadow| shadow.stored.object.spec.group.clone()));
        let planned = self.plans.values().flat_map(|plan| structures_of(&plan.stored.object));
        self.structures.touched.extend(self.structures.known.keys().chain(planned).cloned());
    }

    fn start_round(&mut self, group: &str) {
        self.rounds += 1;
        self.groups.get_mut(group).into_iter().for_each(|group| group.sites.start_round(self.rounds));
        self.touched.insert(group.into());
    }

    fn change(&mut self, change: Change) {
        match change {
            Change::Put(Object::Group(group)) => self.put_group(*group),
            Change::Put(Object::Pair(pair)) => self.put_pair(*pair),
            Change::Put(Object::Structure(structure)) => self.structures.put(*structure),
            Change::Put(Object::Plan(plan)) => self.put_plan(*plan),
            Change::Gone(kind, Key { name, .. }) => {
                match kind {
                    KindName::ConsistencyGroup => {
                        self.groups.remove(&name);
                        self.backlog.doubt(&name);
                        self.surroundings.remove(&name);
                    }
                    KindName::VolumePair => {
                        self.forget_pair(&name);
                        self.forget_shadow(&name);
                    }
                    KindName::DuplexedStructure => self.structures.forget(&name),
                    KindName::SwapPlan => drop(self.plans.remove(&name)),
                }
                self.touch_all();
            }
            // A driver may repeat these many times a second, and news has every pair reviewed.
            Change::Surroundings(Key { name, .. }, around) if self.surroundings.get(&name) == Some(&around) => {}
            Change::Surroundings(Key { name, .. }, around) => {
                self.groups.get_mut(&name).into_iter().for_each(|group| group.sites.keep_only(&around.addresses));
                if self.surroundings.get(&name).is_none_or(|old| old.addresses != around.addresses) {
                    self.start_round(&name);
                }
                self.backlog.doubt(&name);
                self.touched.insert(name.clone());
                self.surroundings.insert(name, around);
            }
            Change::StructureSurroundings(Key { name, .. }, around) => self.structures.surround(name, around),
            Change::Listed => {
                self.listed = true;
                self.touch_all();
            }
        }
    }

    fn put_group(&mut self, group: ConsistencyGroup) {
        fn asks(group: &ConsistencyGroup) -> impl PartialEq {
            (group.metadata.generation, group.record().is_some(), group.status.as_ref().map(|status| &status.removing))
        }
        fn shows(group: &ConsistencyGroup) -> impl PartialEq {
            group.status.as_ref().map(|status| (&status.record, &status.conditions))
        }
        let name = group.name_any();
        self.touched.insert(name.clone());
        match self.groups.get_mut(&name).map(|known| &mut known.stored).filter(|stored| stored.is(&group)) {
            Some(stored) if stored.is_newer_than(&group) => {}
            Some(stored) => {
                let same = asks(&stored.object) == asks(&group);
                if !same || shows(&stored.object) != shows(&group) {
                    self.backlog.doubt(&name);
                }
                stored.object = group;
                if !same {
                    self.start_round(&name);
                }
            }
            None => {
                self.rounds += 1;
                self.backlog.doubt(&name);
                self.groups.insert(name, Group { stored: Tracked::new(group), sites: Sites::new(self.rounds) });
            }
        }
    }

    fn put_pair(&mut self, pair: VolumePair) {
        let (name, group) = (pair.name_any(), pair.spec.group.clone());
        if pair.spec.shadow.is_some() {
            if !self.shadows.known.contains_key(&name) {
                self.forget_pair(&name);
            }
            self.touched.insert(group);
            return self.shadows.put(pair);
        }
        self.forget_shadow(&name);
        match self.pairs.get_mut(&group).and_then(|pairs| pairs.get_mut(&name)).filter(|stored| stored.is(&pair)) {
            Some(stored) if stored.is_newer_than(&pair) || stored.object == pair => return,
            Some(stored) => stored.object = pair,
            None => {
                self.forget_pair(&name);
                self.pairs.entry(group.clone()).or_default().insert(name, Tracked::new(pair));
            }
        }
        self.backlog.doubt(&group);
        self.touched.insert(group);
    }

    fn forget_pair(&mut self, name: &str) {
        self.pairs.retain(|group, pairs| {
            if pairs.remove(name).is_some() {
                self.backlog.doubt(group);
            }
            !pairs.is_empty()
        });
    }

    fn put_plan(&mut self, plan: SwapPlan) {
        let name = plan.name_any();
        let groups: Vec<_> = groups_of(&plan).cloned().collect();
        self.structures.touched.extend(structures_of(&plan).cloned());
        let new_spec = match self.plans.get_mut(&name).map(|known| &mut known.stored).filter(|stored| stored.is(&plan))
        {
            Some(stored) if stored.is_newer_than(&plan) => false,
            Some(stored) => {
                let generation = plan.metadata.generation;
                std::mem::replace(&mut stored.object, plan).metadata.generation != generation
            }
            None => {
                let (stored, progress) = (Tracked::new(plan), Progress::default());
                self.plans.insert(name, Plan { stored, progress, loss: None, loss_busy: false });
                true
            }
        };
        for group in groups {
            if new_spec {
                self.start_round(&group);
            }
            self.touched.insert(group);
        }
    }

    fn hear(&mut self, heard: Heard) {
        let key = Key::new(&self.name, &heard.group);
        if let Some(group) = self.groups.get_mut(&key.name) {
            let news = group.sites.hear(heard, group.stored.object.spec.max_lag.millis());
            self.driver.observe(&key, group.sites.reports());
            if news {
                self.backlog.doubt(&key.name);
                self.touched.insert(key.name);
            }
        }
    }

    fn finish(&mut self, done: Done) {
        match done {
            Done::Group(done) => {
                let (old, written) = *done;
                let stored = self.groups.get_mut(&old.name_any()).map(|group| &mut group.stored);
                if let Some(new) = conclude(stored, &old, written, events::of_group, &self.driver, &mut self.jobs) {
                    self.put_group(new);
                }
                self.touched.insert(old.name_any());
            }
            Done::Pair(done) => {
                let (old, written) = *done;
                let (group, own) = (&old.spec.group, matches!(written, Written::Stored(_)));
                let mut known = self.pairs.get_mut(group).and_then(|pairs| pairs.get_mut(&old.name_any()));
                let new = conclude(known.as_deref_mut(), &old, written, events::of_pair, &self.driver, &mut self.jobs);
                match new.zip(known) {
                    // The group is looked at once after all of its writes, and not after each.
                    Some((new, known)) if own && !known.is_newer_than(&new) => known.object = new,
                    Some((new, _)) => self.put_pair(new),
                    None => {}
                }
                if self.backlog.end_write(group) {
                    self.touched.insert(group.clone());
                }
            }
            Done::Shadow(done) => {
                let (old, written) = *done;
                let stored = self.shadows.known.get_mut(&old.name_any()).map(|known| &mut known.stored);
                if let Some(new) = conclude(stored, &old, written, events::of_pair, &self.driver, &mut self.jobs) {
                    self.shadows.put(new);
                }
                self.touched.insert(old.spec.group);
            }
            Done::Structure(done) => {
                let (old, written) = *done;
                let stored = self.structures.known.get_mut(&old.name_any()).map(|known| &mut known.stored);
                if let Some(new) = conclude(stored, &old, written, events::of_structure, &self.driver, &mut self.jobs) {
                    self.structures.put(new);
                }
                self.structures.touched.insert(old.name_any());
            }
            Done::Plan(done) => {
                let (old, written) = *done;
                let stored = self.plans.get_mut(&old.name_any()).map(|plan| &mut plan.stored);
                if let Some(new) = conclude(stored, &old, written, events::of_plan, &self.driver, &mut self.jobs) {
                    self.put_plan(new);
                }
                self.touched.extend(groups_of(&old).cloned());
            }
            Done::Loss(old, loss) => {
                if let Some(plan) = self.plans.get_mut(&old.name_any()).filter(|plan| plan.stored.is(&old)) {
                    (plan.loss, plan.loss_busy) = (loss, false);
                    self.touched.extend(groups_of(&old).cloned());
                    self.structures.touched.extend(structures_of(&old).cloned());
                }
            }
            Done::Published => {}
        }
    }
}

/// Ends a write of `old`, and returns the object to track from now on. One that was deleted meanwhile stays gone.
fn conclude<K: Kind, D: Driver>(
    tracked: Option<&mut Tracked<K>>,
    old: &K,
    written: Written<K>,
    events: fn(&K, &K) -> Vec<Event>,
    driver: &Arc<D>,
    jobs: &mut JoinSet<Done>,
) -> Option<K> {
    let tracked = tracked.filter(|tracked| tracked.is(old))?;
    tracked.busy = false;
    match written {
        Written::Stored(new) => {
            tracked.written = Some(Instant::now());
            let (events, driver, about) = (events(old, &new), driver.clone(), new.clone());
            if !events.is_empty() {
                jobs.spawn(async move {
                    jobs::publish(&*driver, &about, events).await;
                    Done::Published
                });
            }
            Some(new)
        }
        Written::Found(new) => Some(new),
        Written::Unknown => None,
    }
}
