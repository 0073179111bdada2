//! Failovers without a request.

use super::scene::{EAST, Scene, WEST};
use crate::decide::loss;
use gemel_control::{Fitness, Idle, LossReport, Report, Vote, Watch};
use gemel_crds::{AUTOMATIC, Automatic, Kind, Outcome, READY};

fn armed(modes: &[&str]) -> Scene {
    let mut scene = Scene::new(modes);
    scene.plan.spec.automatic = Some(Automatic::default());
    scene.decide_plan();
    assert_eq!(scene.plan.condition(READY).unwrap().reason, "Arming");
    scene.settle(Vote::Yes);
    assert!(scene.plan.holds(READY) && scene.plan.holds(AUTOMATIC));
    scene
}

fn watch(scene: &mut Scene, group: usize, silence_millis: u64, loss_micros: Option<u64>) {
    let standby = scene.groups[group].record().standby.clone();
    scene.groups[group].site(&standby).watch = Some(Watch { silence_micros: silence_millis * 1000, loss_micros });
}

/// The first group's active site has been silent for `after`. Returns its last report.
fn lose_active(scene: &mut Scene) -> Report {
    watch(scene, 0, 2000, None);
    let active = scene.groups[0].record().active.clone();
    scene.groups[0].lose(&active)
}

fn waits_for(scene: &mut Scene) -> String {
    let before: Vec<_> = scene.places().into_iter().map(|(_, epoch)| epoch).collect();
    scene.settle(Vote::Yes);
    assert_eq!(scene.plan.attempt(), None);
    assert!(scene.places().into_iter().map(|(_, epoch)| epoch).eq(before));
    scene.plan.condition(AUTOMATIC).unwrap().reason.clone()
}

#[test]
fn both_the_operator_and_the_standby_must_have_lost_the_active_site() {
    let mut scene = armed(&["Sync"]);
    watch(&mut scene, 0, 60_000, None);
    waits_for(&mut scene);
    scene.groups[0].lose(EAST);
    watch(&mut scene, 0, 1999, None);
    waits_for(&mut scene);
    scene.pass(60);
    waits_for(&mut scene);
    watch(&mut scene, 0, 2000, None);
    scene.settle(Vote::Yes);
    assert_eq!(scene.places(), [(WEST, 2)]);
}

#[test]
fn a_disk_fault_that_lasts_is_failed_over_from() {
    let mut scene = armed(&["Sync"]);
    scene.groups[0].site(EAST).fault = Some("journal: EIO".into());
    waits_for(&mut scene);
    scene.pass(2);
    waits_for(&mut scene);
    scene.pass(1);
    scene.settle(Vote::Yes);
    assert_eq!(scene.places(), [(WEST, 2)]);
}

#[test]
fn a_planned_swap_gives_way_to_the_failover_from_a_site_that_cannot_store_its_mark() {
    let mut scene = armed(&["Sync"]);
    scene.ask("planned", WEST, false);
    scene.settle(Vote::Draining);
    let mut east = scene.groups[0].site(EAST).clone();
    (east.fault, east.vote) = (Some("journal: EIO".into()), None);
    for _ in 0..12 {
        *scene.groups[0].site(EAST) = east.clone();
        scene.step(Vote::Yes);
        scene.pass(1);
    }
    assert_eq!(scene.places(), [(WEST, 2)]);
    assert!(scene.plan.swaps().any(|swap| swap.id == "planned" && swap.outcome == Outcome::BackedOut));
}

#[test]
fn groups_that_share_only_their_active_site_are_not_said_to_fail_over() {
    let mut scene = armed(&["Sync", "Sync"]);
    scene.groups[1].stored.spec.sites[1].name = "north".into();
    scene.decide_plan();
    assert_eq!([READY, AUTOMATIC].map(|name| &*scene.plan.condition(name).unwrap().reason), ["SitesDiffer"; 2]);
}

#[test]
fn a_restart_is_waited_for_and_an_unfit_standby_is_offered_no_override() {
    let mut scene = armed(&["Sync"]);
    lose_active(&mut scene);
    scene.groups[0].around.restarting.insert(EAST.into());
    assert_eq!(waits_for(&mut scene), "Restarting");
    scene.groups[0].around.restarting.clear();
    scene.groups[0].site(WEST).fitness = Fitness::Unfit;
    assert_eq!(waits_for(&mut scene), "StandbyUnfit");
    assert!(!scene.plan.condition(AUTOMATIC).unwrap().message.contains("gemel swap"));
}

#[test]
fn an_async_group_fails_over_only_within_max_data_loss() {
    let mut scene = armed(&["Async"]);
    lose_active(&mut scene);
    for loss_micros in [None, Some(1)] {
        watch(&mut scene, 0, 2000, loss_micros);
        assert_eq!(waits_for(&mut scene), "BeyondMaxDataLoss");
    }
    watch(&mut scene, 0, 2000, Some(0));
    scene.settle(Vote::Draining);
    assert_eq!(scene.groups[0].record().swap.as_ref().unwrap().max_loss_millis, Some(0));
}

#[test]
fn a_healthy_group_moves_along_once_it_is_known_to_be_healthy() {
    let mut scene = armed(&["Sync", "Async"]);
    lose_active(&mut scene);
    watch(&mut scene, 1, 1800, None);
    waits_for(&mut scene);
    watch(&mut scene, 1, 0, None);
    scene.settle(Vote::Yes);
    let members = &scene.plan.attempt().unwrap().members;
    assert_eq!((members[0].failover, members[1].failover, scene.places()), (true, false, vec![(WEST, 2); 2]));
}

#[test]
fn the_next_failover_waits_for_the_hold_down() {
    let mut scene = armed(&["Sync"]);
    let east = lose_active(&mut scene);
    scene.settle(Vote::Yes);
    loss::absorb(scene.loss.as_mut().unwrap(), 0, WEST, LossReport::default(), 10);
    scene.groups[0].reports.push(east);
    let last = scene.finish();
    assert!(last.automatic && last.outcome == Outcome::Committed);

    // Nor does a cordon take it back meanwhile.
    scene.groups[0].around.vacating.insert(WEST.into());
    waits_for(&mut scene);
    lose_active(&mut scene);
    assert_eq!(waits_for(&mut scene), "HoldDown");
    scene.pass(60);
    scene.settle(Vote::Yes);
    assert_eq!(scene.places(), [(EAST, 3)]);
}

#[test]
fn a_plan_that_stops_being_automatic_ends_the_lease() {
    let mut scene = armed(&["Sync"]);
    scene.plan.spec.automatic = None;
    scene.settle(Vote::Yes);
    assert_eq!((scene.groups[0].record().lease, scene.plan.condition(AUTOMATIC)), (None, None));
}

#[test]
fn one_failed_call_during_a_cut_between_the_sites_is_no_lost_site() {
    let mut scene = armed(&["Sync"]);
    lose_active(&mut scene);
    scene.groups[0].active_heard = Some(scene.now.steady);
    scene.pass(1);
    waits_for(&mut scene);
    scene.pass(1);
    scene.settle(Vote::Yes);
    assert_eq!(scene.places(), [(WEST, 2)]);
}

#[test]
fn a_planned_swap_is_backed_out_once_its_mark_has_cost_the_active_site_its_lease() {
    let mut scene = armed(&["Async"]);
    scene.ask("one", WEST, false);
    scene.settle(Vote::Draining);
    assert_eq!((scene.marks(), scene.decision()), (1, None));
    scene.groups[0].site(EAST).idle = Some(Idle::Unleased);
    scene.decide_plan();
    assert_eq!(scene.decision(), Some(Outcome::BackedOut));
}

#[test]
fn a_site_that_dies_as_a_swap_commits_is_failed_over_from_at_once() {
    let mut scene = armed(&["Sync"]);
    scene.ask("one", WEST, false);
    while scene.places() != [(WEST, 2)] {
        scene.step(Vote::Yes);
    }
    lose_active(&mut scene);
    scene.settle(Vote::Yes);
    assert_eq!(scene.places(), [(EAST, 3)]);
}

#[test]
fn only_a_new_request_that_allows_data_loss_lets_a_site_go_on_without_its_replay() {
    let mut scene = armed(&["Async"]);
    lose_active(&mut scene);
    watch(&mut scene, 0, 2000, Some(0));
    while scene.places() != [(WEST, 2)] {
        scene.step(Vote::Yes);
    }
    let limit_after = |scene: &mut Scene, request: Option<(&str, &str, bool)>| {
        request.into_iter().for_each(|(id, site, allow_data_loss)| scene.ask(id, site, allow_data_loss));
        scene.groups[0].site(WEST).idle = Some(Idle::Unreplayed);
        for _ in 0..3 {
            scene.decide_groups();
            scene.decide_plan();
            scene.pass(3);
        }
        scene.groups[0].record().max_loss_millis
    };
    assert_eq!(limit_after(&mut scene, None), Some(0));
    assert_eq!(scene.plan.attempt(), None);
    assert!(scene.groups[0].condition(READY).message.contains("allow data loss"));
    assert_eq!(limit_after(&mut scene, Some(("one", WEST, false))), Some(0));
    assert_eq!(limit_after(&mut scene, Some(("one", WEST, true))), Some(0));
    assert_eq!(limit_after(&mut scene, Some(("two", EAST, true))), Some(0));
    assert_eq!(limit_after(&mut scene, Some(("three", WEST, true))), None);
}
