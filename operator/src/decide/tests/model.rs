//! Every order in which one swap over two Sync groups can run, checked with stateright.
//!
//! The statuses come from the shipping decisions; the store and the replicators are modelled. Each decision is made by
//! a new operator, as if the last had been killed, on reports as old as the last orders. One more operator may decide
//! at any moment and write at any later one. The first group's link may be cut, and its active site may stop
//! answering the operator while it goes on serving.

use super::scene::{EAST, Scene, WEST};
use crate::decide::Progress;
use gemel_control::{Idle, Link, Record, Report, Ticket, Vote};
use gemel_crds::{GroupStatus, Outcome, PlanStatus};
use stateright::{Checker, HasDiscoveries, Model, Property};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::{cell::RefCell, fmt::Debug, sync::Arc};

const SITES: [&str; 2] = [EAST, WEST];
const TICKET: Ticket = Ticket { incarnation: 1, count: 1 };

/// Makes a value that has no hash of its own part of a state.
#[derive(Clone, Debug)]
struct Hashed<T>(Arc<T>, u64);

impl<T: Debug> Hashed<T> {
    fn new(value: T) -> Self {
        let mut hasher = DefaultHasher::new();
        format!("{value:?}").hash(&mut hasher);
        Self(value.into(), hasher.finish())
    }
}

impl<T> Hash for Hashed<T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.1.hash(hasher);
    }
}

impl<T> PartialEq for Hashed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.1 == other.1
    }
}

#[derive(Clone, Debug, Hash, PartialEq)]
struct Replicator {
    record: Hashed<Record>,
    quiesced: bool,
    /// Whether the link was cut when it last reported.
    saw_cut: bool,
}

/// A status to be stored, with the one that it was decided from.
#[derive(Clone, Debug, Hash, PartialEq)]
enum Write {
    Plan(Hashed<PlanStatus>, Hashed<PlanStatus>),
    Group(usize, Hashed<GroupStatus>, Hashed<GroupStatus>),
}

#[derive(Clone, Debug, Hash, PartialEq)]
struct State {
    plan: Hashed<PlanStatus>,
    groups: [Hashed<GroupStatus>; 2],
    replicators: [[Replicator; 2]; 2],
    delayed: Option<Write>,
    may_delay: bool,
    cut: bool,
    east_silent: bool,
    /// East has completed a flush of the first group that west lacks.
    east_ahead: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Decision {
    /// After this many seconds of waiting.
    Plan(u64),
    Group(usize),
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Decide(Decision),
    DecideSlowly(Decision),
    WriteLate,
    Direct { group: usize, site: usize },
    Cut,
    SilenceEast,
}

impl State {
    fn record(&self, group: usize) -> &Record {
        self.groups[group].0.record.as_ref().unwrap()
    }

    fn is_cut(&self, group: usize) -> bool {
        self.cut && group == 0
    }

    fn is_heard(&self, group: usize, site: usize) -> bool {
        !(self.east_silent && (group, site) == (0, 0))
    }

    /// Whether the site could complete a flush now.
    fn writes(&self, group: usize, site: usize) -> bool {
        let [own, peer] = [site, 1 - site].map(|site| &self.replicators[group][site]);
        let (record, theirs) = (&own.record.0, &peer.record.0);
        let serving = record.active == SITES[site] && !own.quiesced && !record.is_failing_over();
        let acknowledged = !self.is_cut(group) && theirs.epoch == record.epoch && !theirs.is_failing_over();
        serving && (acknowledged || record.stale == Some(TICKET))
    }

    fn report(&self, group: usize, site: usize, healthy: &Report) -> Report {
        let Replicator { record, quiesced, saw_cut } = &self.replicators[group][site];
        let active = record.0.active == SITES[site];
        let vote = match active {
            true if *saw_cut => Vote::Draining,
            true if !quiesced => Vote::Drained,
            _ => Vote::Yes,
        };
        Report {
            idle: (!active).then_some(Idle::Standby),
            link: if *saw_cut { Link::Down } else { Link::Streaming },
            wants_alone: active && *saw_cut,
            in_step: active && !saw_cut,
            vote: record.0.swap.as_ref().map(|_| vote),
            record: Some((*record.0).clone()),
            ..healthy.clone()
        }
    }

    /// Runs `decide` on the stored objects and the last reports.
    fn with_scene<T>(&self, decide: impl FnOnce(&mut Scene) -> T) -> T {
        thread_local!(static SCENE: RefCell<(Scene, Vec<Report>)> = {
            let scene = start();
            let healthy = scene.groups[0].reports.clone();
            (scene, healthy).into()
        });
        SCENE.with_borrow_mut(|(scene, healthy)| {
            (scene.plan.status, scene.progress, scene.loss) = (Some((*self.plan.0).clone()), Progress::default(), None);
            for (index, group) in scene.groups.iter_mut().enumerate() {
                group.stored.status = Some((*self.groups[index].0).clone());
                let heard = (0..2).filter(|&site| self.is_heard(index, site));
                group.reports = heard.map(|site| self.report(index, site, &healthy[site])).collect();
            }
            decide(scene)
        })
    }

    fn decide(&self, decision: Decision) -> Write {
        self.with_scene(|scene| match decision {
            Decision::Plan(seconds) => {
                let (stored, now) = (scene.plan.status.clone(), scene.now);
                scene.decide_plan();
                scene.plan.status = stored;
                scene.now.steady += std::time::Duration::from_secs(seconds);
                scene.decide_plan();
                scene.now = now;
                Write::Plan(self.plan.clone(), plan_essence(scene))
            }
            Decision::Group(group) => {
                scene.groups[group].decide(&[&scene.plan], scene.now);
                Write::Group(group, self.groups[group].clone(), group_essence(scene, group))
            }
        })
    }

    fn direct(&mut self, group: usize, site: usize) {
        let record = Hashed::new(self.record(group).clone());
        let planned = record.0.swap.is_some() && record.0.active == SITES[site];
        let quiesce = planned
            && self.with_scene(|scene| {
                scene.decide_plan();
                scene.progress.quiesces("first")
            });
        let (saw_cut, old) = (self.is_cut(group), &self.replicators[group][site]);
        if record.0.revision >= old.record.0.revision {
            let quiesced = quiesce || (old.quiesced && old.record == record);
            self.replicators[group][site] = Replicator { record, quiesced, saw_cut };
        }
    }

    fn store(&mut self, write: Write, compares: bool) {
        match write {
            Write::Plan(old, new) if !compares || old == self.plan => self.plan = new,
            Write::Group(group, old, new) if !compares || old == self.groups[group] => self.groups[group] = new,
            _ => {}
        }
    }

    fn outcome(&self) -> Option<Outcome> {
        self.plan.0.last_swap.as_ref().map(|last| last.outcome)
    }
}

fn start() -> Scene {
    let mut scene = Scene::new(&["Sync", "Sync"]);
    scene.ask("first", WEST, false);
    scene
}

/// Without what is only for people, which would multiply the states.
fn plan_essence(scene: &Scene) -> Hashed<PlanStatus> {
    let PlanStatus { mut attempt, mut last_swap, recent_requests, .. } = scene.plan.status.clone().unwrap();
    attempt.iter_mut().flat_map(|attempt| &mut attempt.decision).for_each(|decision| decision.message.clear());
    if let Some(last) = &mut last_swap {
        (last.message, last.pause_millis, last.lost_writes) = Default::default();
    }
    Hashed::new(PlanStatus { attempt, last_swap, recent_requests, ..PlanStatus::default() })
}

fn group_essence(scene: &Scene, group: usize) -> Hashed<GroupStatus> {
    let GroupStatus { record, recent_requests, .. } = scene.groups[group].stored.status.clone().unwrap();
    Hashed::new(GroupStatus { record, recent_requests, ..GroupStatus::default() })
}

struct Swap {
    /// A write succeeds only on the status that it was decided from.
    compares: bool,
}

impl Model for Swap {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let scene = start();
        let replicator = |group: usize| {
            let record = Hashed::new(scene.groups[group].record().clone());
            SITES.map(|_| Replicator { record: record.clone(), quiesced: false, saw_cut: false })
        };
        vec![State {
            plan: plan_essence(&scene),
            groups: [0, 1].map(|group| group_essence(&scene, group)),
            replicators: [0, 1].map(replicator),
            delayed: None,
            may_delay: true,
            cut: false,
            east_silent: false,
            east_ahead: false,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        for decision in [Decision::Plan(2), Decision::Plan(600), Decision::Group(0), Decision::Group(1)] {
            actions.push(Action::Decide(decision));
            actions.extend(state.may_delay.then_some(Action::DecideSlowly(decision)));
        }
        let sites = [(0, 0), (0, 1), (1, 0), (1, 1)].into_iter().filter(|&(group, site)| state.is_heard(group, site));
        actions.extend(sites.map(|(group, site)| Action::Direct { group, site }));
        actions.extend([Action::WriteLate, Action::Cut, Action::SilenceEast]);
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        match action {
            Action::Decide(decision) => next.store(state.decide(decision), self.compares),
            Action::DecideSlowly(decision) => {
                let write = state.decide(decision);
                // An operator writes only what differs.
                let idle = matches!(&write, Write::Plan(old, new) if old == new)
                    || matches!(&write, Write::Group(_, old, new) if old == new);
                (next.delayed, next.may_delay) = (Some((!idle).then_some(write)?), false);
            }
            Action::WriteLate => {
                let write = next.delayed.take()?;
                next.store(write, self.compares);
            }
            Action::Direct { group, site } => next.direct(group, site),
            Action::Cut => next.cut = true,
            Action::SilenceEast => next.east_silent = true,
        }
        next.east_ahead |= next.cut && next.writes(0, 0);
        (next != *state).then_some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("no group has two writers", |_, state: &State| {
                (0..2).all(|group| !(state.writes(group, 0) && state.writes(group, 1)))
            }),
            Property::always("no flushed write is left behind", |_, state: &State| {
                !state.east_ahead || state.record(0).active == EAST
            }),
            Property::always("the groups end at the site that the outcome names", |_, state: &State| {
                let site = |outcome| if outcome == Outcome::Committed { WEST } else { EAST };
                state.outcome().is_none_or(|outcome| {
                    (0..2)
                        .map(|group| state.record(group))
                        .all(|record| record.active == site(outcome) && record.swap.is_none())
                })
            }),
            Property::sometimes("a planned swap commits", |_, state: &State| {
                state.outcome() == Some(Outcome::Committed) && !state.east_silent
            }),
            Property::sometimes("a failover commits", |_, state: &State| {
                state.writes(0, 1)
                    && state.replicators[0][0].record.0.swap.is_none()
                    && state.cut
                    && state.replicators[0][0].record.0.active == EAST
            }),
            Property::sometimes("a swap backs out", |_, state: &State| state.outcome() == Some(Outcome::BackedOut)),
            Property::sometimes("east goes on alone", |_, state: &State| state.east_ahead),
        ]
    }
}

#[test]
fn no_order_of_events_breaks_a_swap() {
    let checker = Swap { compares: true }.checker().spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn without_the_compare_and_swap_a_late_write_breaks_it() {
    let checker = Swap { compares: false }.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    let safety = checker.model().properties().into_iter().take(3);
    let (name, path) =
        safety.filter_map(|property| Some((property.name, checker.discovery(property.name)?))).next().unwrap();
    let actions = path.into_actions();
    println!("{name}: {actions:?}");
    assert!(actions.contains(&Action::WriteLate));
}
