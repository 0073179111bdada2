//! Structures by themselves, and in plans.

use super::scene::{EAST, Scene, WEST, object};
use crate::decide::events;
use crate::{Obstacle, SITE_DOWN};
use gemel_control::{Vote, Watch};
use gemel_crds::{AUTOMATIC, Automatic, Kind, Outcome, PROTECTED, READY, StructurePhase as Phase};
use serde_json::json;

/// A plan over Protected groups and `count` Duplex structures, all active at east.
pub fn duplex(modes: &[&str], count: usize) -> Scene {
    let mut scene = Scene::new(modes);
    (0..count).for_each(|_| scene.add_structure());
    scene.settle(Vote::Yes);
    assert!(scene.plan.holds(READY) && scene.structures.iter().all(|it| it.stored.holds(PROTECTED)));
    scene
}

pub fn sites(scene: &Scene) -> Vec<&str> {
    let groups = scene.groups.iter().map(|group| &*group.record().active);
    groups.chain(scene.structures.iter().map(|structure| &*structure.record().active)).collect()
}

/// The first structure's phase, and the reasons of Ready and Protected, once all has come to rest.
fn standing(scene: &mut Scene) -> (Phase, [&str; 2]) {
    scene.settle(Vote::Yes);
    let it = &scene.structures[0];
    (it.status().phase, [READY, PROTECTED].map(|name| &*it.stored.condition(name).unwrap().reason))
}

fn lose_both(scene: &mut Scene) {
    for site in [EAST, WEST] {
        scene.structures[0].lose(site);
        scene.structures[0].start(site);
    }
}

#[test]
fn a_structure_goes_on_alone_and_is_duplexed_again() {
    let mut scene = Scene::new(&[]);
    scene.add_structure();
    scene.structures[0].lose(WEST);
    assert_eq!(standing(&mut scene), (Phase::Pending, ["Unreachable"; 2]));
    scene.structures[0].start(WEST);
    assert_eq!(standing(&mut scene), (Phase::Duplex, [READY, PROTECTED]));

    scene.structures[0].lose(EAST);
    scene.structures[0].around.sites.insert(EAST.into(), Obstacle::new(SITE_DOWN, "killed"));
    assert_eq!(standing(&mut scene), (Phase::Simplex, [READY, SITE_DOWN]));
    scene.structures[0].copies = false;
    scene.structures[0].start(EAST);
    assert_eq!(standing(&mut scene), (Phase::Rebuilding, [READY, "Rebuilding"]));
    scene.structures[0].copies = true;
    assert_eq!(standing(&mut scene), (Phase::Duplex, [READY, PROTECTED]));
    assert_eq!(scene.structures[0].status().active_site.as_deref(), Some(WEST));

    scene.structures[0].reports.iter_mut().for_each(|report| report.connectors = 0);
    assert_eq!(standing(&mut scene), (Phase::Duplex, ["NoConnector", PROTECTED]));
}

#[test]
fn until_both_sites_have_been_called_only_the_active_one_is_named_and_protection_ends_with_it() {
    for (silent, named) in [(EAST, false), (WEST, true)] {
        let mut scene = duplex(&[], 1);
        scene.structures[0].fresh = false;
        scene.structures[0].lose(silent);
        scene.decide_structures();
        let it = &scene.structures[0];
        assert_eq!((it.record().epoch.0 == 2, it.stored.holds(PROTECTED)), (named, !named));
    }
}

#[test]
fn an_acknowledgement_counts_for_one_loss_only() {
    let mut scene = duplex(&[], 1);
    lose_both(&mut scene);
    assert_eq!(standing(&mut scene), (Phase::Lost, ["Lost"; 2]));
    scene.pass(60);
    let lost = scene.structures[0].stored.clone();
    scene.structures[0].stored.spec.acknowledge_loss = Some("a guess".into());
    assert_eq!(standing(&mut scene).0, Phase::Lost);
    scene.structures[0].stored.spec.acknowledge_loss = lost.status.clone().unwrap().loss_id;
    assert_eq!(standing(&mut scene).0, Phase::Duplex);
    assert_eq!(scene.structures[0].status().loss_id, None);
    let events = events::of_structure(&lost, &scene.structures[0].stored);
    assert!(events.iter().any(|event| event.warning && event.reason == "LossAcknowledged"), "{events:?}");

    lose_both(&mut scene);
    assert_eq!(standing(&mut scene).0, Phase::Lost);
}

#[test]
fn an_acknowledgement_that_came_too_late_does_not_apply_to_the_next_outage() {
    let mut scene = duplex(&[], 1);
    scene.structures[0].lose(WEST);
    scene.settle(Vote::Yes);
    let survivor = scene.structures[0].lose(EAST);
    scene.structures[0].start(WEST);
    assert_eq!(standing(&mut scene), (Phase::Simplex, ["Unreachable"; 2]));
    let (id, record) = (scene.structures[0].status().loss_id.clone().unwrap(), scene.structures[0].record().clone());

    scene.structures[0].copies = false;
    scene.structures[0].reports.push(survivor);
    scene.structures[0].stored.spec.acknowledge_loss = Some(id);
    scene.settle(Vote::Yes);
    scene.pass(1);
    scene.structures[0].lose(EAST);
    scene.settle(Vote::Yes);
    assert_eq!(*scene.structures[0].record(), record);

    scene.structures[0].stored.spec.acknowledge_loss = scene.structures[0].status().loss_id.clone();
    assert_eq!(standing(&mut scene), (Phase::Simplex, [READY, "Unreachable"]));
    assert_eq!(sites(&scene), [WEST]);
}

#[test]
fn one_decision_moves_groups_and_structures_and_runs_once() {
    for modes in [&["Sync"][..], &[]] {
        let mut scene = duplex(modes, 2);
        scene.ask("one", WEST, false);
        while scene.decision().is_none() {
            assert!(sites(&scene).iter().all(|site| *site == EAST));
            scene.step(Vote::Yes);
        }
        let last = scene.finish();
        assert_eq!((last.outcome, &*last.from), (Outcome::Committed, EAST));
        assert!(sites(&scene).iter().all(|site| *site == WEST) && scene.plan.holds(READY));
        assert_eq!(scene.plan.status.as_ref().unwrap().active_site.as_deref(), Some(WEST));

        scene.ask("two", EAST, false);
        scene.finish();
        scene.plan.status = None;
        scene.ask("one", WEST, false);
        assert_eq!(scene.finish().outcome, Outcome::Refused);
        assert!(sites(&scene).iter().all(|site| *site == EAST));
    }
}

#[test]
fn a_structure_that_cannot_move_holds_up_a_planned_swap_and_says_why() {
    let mut scene = duplex(&["Sync"], 2);
    scene.structures[1].lose(WEST);
    scene.ask("one", WEST, true);
    let last = scene.finish();
    assert_eq!((last.outcome, sites(&scene)), (Outcome::Refused, vec![EAST; 3]));
    assert_eq!(last.message, "structure s1: the facility at site west does not answer");
    let blockers = &scene.plan.status.as_ref().unwrap().blockers;
    assert!(matches!(&blockers[..], [only] if only.structure == "s1" && !only.overridable) && !scene.plan.holds(READY));
}

#[test]
fn a_site_that_no_connector_reaches_stops_writes_and_is_not_moved_to() {
    let mut scene = duplex(&["Sync"], 1);
    scene.structures[0].reports.iter_mut().for_each(|report| report.connectors = (report.site == EAST).into());
    assert_eq!(standing(&mut scene), (Phase::Duplex, ["NoConnector", PROTECTED]));
    scene.ask("one", WEST, false);
    assert_eq!(scene.finish().message, "structure s0: no connector reaches site west");

    scene.structures[0].lose(EAST);
    scene.structures[0].start(EAST);
    scene.structures[0].reports.iter_mut().for_each(|report| report.connectors = (report.site == WEST).into());
    assert_eq!(standing(&mut scene).0, Phase::Duplex);
    assert_eq!(sites(&scene), [EAST, WEST]);
    scene.structures[0].reports.iter_mut().for_each(|report| report.connectors = 1);
    assert_eq!(standing(&mut scene).1, [READY, PROTECTED]);
    assert_eq!(sites(&scene), [EAST; 2]);
}

#[test]
fn a_no_from_a_group_leaves_the_structures_where_they_were() {
    let mut scene = duplex(&["Sync"], 1);
    scene.ask("one", WEST, false);
    scene.settle(Vote::Drained);
    assert!(scene.structures[0].record().swap.is_some());
    scene.settle(Vote::No("no".into()));
    assert_eq!((scene.finish().outcome, sites(&scene)), (Outcome::BackedOut, vec![EAST; 2]));
    assert_eq!((&scene.structures[0].record().swap, scene.structures[0].record().epoch.0), (&None, 1));
}

#[test]
fn a_facility_may_die_at_any_step_of_a_swap_and_the_plan_ends_at_one_site() {
    let mut outcomes = Vec::new();
    for (steps, site) in (0..6).flat_map(|steps| [(steps, EAST), (steps, WEST)]) {
        let mut scene = duplex(&["Sync"], 2);
        scene.ask("one", WEST, false);
        (0..steps).for_each(|_| scene.step(Vote::Yes));
        scene.decide_plan();
        let decided = scene.decision() == Some(Outcome::Committed) || scene.plan.last_swap().is_some();
        scene.structures[0].lose(site);
        scene.decide_structures();
        let record = scene.structures[0].record();
        assert!(record.active != site && record.standby_instance.is_none(), "the survivor is named at once");

        let outcome = scene.finish().outcome;
        assert_eq!(outcome == Outcome::Committed, decided, "{site} after {steps} steps");
        scene.structures[0].start(site);
        scene.settle(Vote::Yes);
        assert_eq!(sites(&scene), [if decided { WEST } else { EAST }; 3], "{site} after {steps} steps");
        assert!(scene.plan.holds(READY));
        outcomes.push(outcome);
    }
    assert!(outcomes.contains(&Outcome::Committed) && outcomes.contains(&Outcome::BackedOut));
}

#[test]
fn facilities_that_never_vote_back_the_swap_out_before_any_io_is_held() {
    let mut scene = duplex(&["Sync"], 1);
    scene.ask("one", WEST, false);
    for _ in 0..4 {
        scene.decide_plan();
        scene.decide_groups();
        scene.decide_structures();
        scene.groups[0].obey(Vote::Drained);
        scene.pass(4);
    }
    assert!(!scene.progress.quiesces("one"));
    assert_eq!(scene.finish().message, "structure s0: its facilities did not vote in time");
}

#[test]
fn no_structure_holds_up_a_failover_and_those_that_can_follow_it() {
    for automatic in [false, true] {
        let mut scene = duplex(&["Sync"], 3);
        scene.plan.spec.automatic = automatic.then(Automatic::default);
        scene.plan.spec.structures.push("absent".into());
        lose_both(&mut scene);
        scene.structures[1].fresh = false;
        scene.settle(Vote::Yes);
        assert_eq!((scene.plan.holds(READY), scene.plan.holds(AUTOMATIC)), (false, automatic));

        scene.groups[0].site(WEST).watch = Some(Watch { silence_micros: 2_000_000, ..Watch::default() });
        scene.groups[0].lose(EAST);
        if !automatic {
            scene.ask("one", WEST, false);
        }
        scene.settle(Vote::Yes);
        scene.pass(6);
        scene.settle(Vote::Yes);
        scene.pass(60);
        assert_eq!((scene.finish().outcome, sites(&scene)), (Outcome::Committed, vec![WEST, EAST, WEST, WEST]));
    }
}

#[test]
fn a_structure_belongs_to_the_oldest_plan_that_names_it() {
    let mut scene = duplex(&["Sync"], 1);
    scene.rivals.push(object("older", json!({"structures": ["s0"]})));
    scene.ask("one", WEST, false);
    assert_eq!(scene.finish().message, "structure s0 belongs to plan older");
    assert_eq!(scene.plan.condition(READY).unwrap().reason, "StructureTaken");
}
