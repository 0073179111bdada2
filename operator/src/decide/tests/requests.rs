//! Which requests begin a swap.

use super::scene::{EAST, Scene, WEST, object};
use crate::decide::{loss, member};
use gemel_control::{AttachmentReport, Fitness, Generation, Link, LogName, LossReport, Suspend, Vote};
use gemel_crds::{GENERATED_ID_PREFIX, Kind, Outcome, READY, Truth};
use serde_json::json;

#[track_caller]
fn assert_refused(mut scene: Scene, site: &str, allow_data_loss: bool, cause: &str) {
    scene.ask("one", site, allow_data_loss);
    let last = scene.finish();
    assert_eq!(last.outcome, Outcome::Refused);
    assert!(last.message.contains(cause), "{}", last.message);
    assert!(scene.places().iter().all(|place| *place == (EAST, 1)));
    assert_eq!(scene.marks(), 0);
}

/// After a swap to west and one back.
fn there_and_back() -> Scene {
    let mut scene = Scene::new(&["Sync"]);
    for (id, site) in [("there", WEST), ("back", EAST)] {
        scene.ask(id, site, false);
        assert_eq!(scene.finish().outcome, Outcome::Committed);
    }
    scene
}

#[test]
fn an_old_manifest_moves_nothing() {
    let mut scene = there_and_back();
    scene.ask("there", WEST, false);
    assert_eq!(scene.finish().id, "back");
    assert_eq!(scene.places(), [(EAST, 3)]);
}

#[test]
fn an_old_manifest_moves_nothing_in_a_recreated_plan() {
    let mut scene = there_and_back();
    (scene.plan.metadata.uid, scene.plan.status) = (Some("another".into()), None);
    scene.ask("there", WEST, false);
    assert_eq!(scene.finish().message, "request there has already run on group g0");
    assert_eq!(scene.places(), [(EAST, 3)]);
}

#[test]
fn a_refused_request_does_not_run_once_it_could() {
    let mut scene = Scene::new(&["Sync"]);
    let west = scene.groups[0].lose(WEST);
    scene.ask("one", WEST, false);
    assert_eq!(scene.finish().outcome, Outcome::Refused);
    scene.groups[0].reports.push(west);
    assert_eq!(scene.finish().outcome, Outcome::Refused);
    assert!(scene.plan.holds(READY));
    assert_eq!(scene.places(), [(EAST, 1)]);
}

#[test]
fn ids_that_a_manifest_may_hold_are_forgotten_last() {
    let mut recent = Vec::new();
    member::remember(&mut recent, "maintenance");
    (0..200).for_each(|count| member::remember(&mut recent, &format!("{GENERATED_ID_PREFIX}{count}")));
    assert_eq!((recent.len(), &*recent[0]), (64, "maintenance"));
    assert_eq!(recent[63], format!("{GENERATED_ID_PREFIX}199"));
}

#[test]
fn a_request_for_the_active_site_commits_and_changes_nothing() {
    let mut scene = Scene::new(&["Sync"]);
    scene.ask("one", EAST, false);
    assert_eq!(scene.finish().outcome, Outcome::Committed);
    assert_eq!(scene.places(), [(EAST, 1)]);
}

#[test]
fn a_request_waits_for_a_link_that_is_reconnecting() {
    let mut scene = Scene::new(&["Sync"]);
    scene.groups[0].site(EAST).link = Link::Connecting;
    scene.ask("one", WEST, false);
    scene.settle(Vote::Yes);
    scene.pass(4);
    scene.settle(Vote::Yes);
    scene.groups[0].site(EAST).link = Link::Streaming;
    assert_eq!(scene.finish().outcome, Outcome::Committed);
}

#[test]
fn silence_means_nothing_until_both_sites_have_been_called() {
    let mut scene = Scene::new(&["Sync"]);
    scene.groups[0].lose(EAST);
    scene.groups[0].fresh = false;
    scene.ask("one", WEST, true);
    for _ in 0..3 {
        scene.settle(Vote::Yes);
        scene.pass(60);
    }
    assert_eq!((scene.plan.attempt(), scene.plan.last_swap()), (None, None));
}

#[test]
fn one_group_that_cannot_swap_keeps_all_where_they_are_and_the_plan_says_so_beforehand() {
    type Spoil = fn(&mut Scene);
    let cases: [(Spoil, &str, &str); 7] = [
        (|scene| drop(scene.groups.pop()), "GroupMissing", "there is no ConsistencyGroup \"g1\""),
        (|scene| scene.rivals.push(object("older", json!({"groups": ["g1"]}))), "GroupTaken", "plan older"),
        (|scene| drop(scene.groups[1].lose(WEST)), "Unreachable", "site west does not answer"),
        (|scene| scene.groups[1].site(EAST).link = Link::Down, "LinkDown", "not connected"),
        (|scene| scene.groups[1].site(WEST).fitness = Fitness::Unfit, "Copying", "unfit for promotion"),
        (|scene| scene.groups[1].site(WEST).fault = Some("ring: EIO".into()), "DiskFault", "ring: EIO"),
        (|scene| scene.groups[1].stored.spec.suspend = Some(Suspend::Drain), "Suspending", "suspended"),
    ];
    for (spoil, reason, cause) in cases {
        let mut scene = Scene::new(&["Sync", "Async"]);
        spoil(&mut scene);
        scene.settle(Vote::Yes);
        let ready = scene.plan.condition(READY).unwrap();
        assert_eq!((ready.status, &*ready.reason), (Truth::False, reason));
        // Allowing loss is for a site that is gone, and forces nothing else.
        assert_refused(scene, WEST, true, cause);
    }
}

#[test]
fn an_unknown_site_is_refused() {
    assert_refused(Scene::new(&["Sync"]), "north", false, "no site north, only east and west");
}

#[test]
fn a_failover_that_may_lose_writes_must_be_allowed_to() {
    let mut lagging = Scene::new(&["Async"]);
    lagging.groups[0].lose(EAST);
    assert_refused(lagging, WEST, false, "allow data loss");

    let mut stale = Scene::new(&["Sync"]);
    stale.groups[0].site(EAST).wants_alone = true;
    stale.settle(Vote::Yes);
    stale.groups[0].lose(EAST);
    assert_refused(stale, WEST, false, "allow data loss");
}

#[test]
fn a_half_copied_or_cold_standby_is_not_promoted_even_with_loss_allowed() {
    for cold in [false, true] {
        let mut scene = Scene::new(&["Async"]);
        scene.groups[0].lose(EAST);
        let west = scene.groups[0].site(WEST);
        west.fitness = Fitness::Unfit;
        if cold {
            west.log = LogName("new".into());
        }
        assert_refused(scene, WEST, true, "blank or half-finished");
    }
}

#[test]
fn a_failover_needs_only_the_standbys_vote_and_leaves_the_old_site_stale() {
    for (mode, allow_data_loss) in [("Sync", false), ("Async", true)] {
        let mut scene = Scene::new(&[mode]);
        scene.groups[0].lose(EAST);
        scene.ask("one", WEST, allow_data_loss);
        scene.settle(Vote::Yes);
        assert_eq!(scene.plan.attempt(), None, "east may only be restarting");
        scene.pass(1);
        scene.groups[0].site(WEST).in_step = false;
        scene.settle(Vote::Yes);
        assert_eq!(scene.places(), [(WEST, 2)]);
        assert!(scene.groups[0].record().stale.is_some());

        assert_eq!(scene.plan.last_swap(), None, "the outcome waits for the loss report");
        loss::absorb(scene.loss.as_mut().unwrap(), 0, WEST, LossReport::default(), 10);
        let last = scene.finish();
        assert_eq!((last.outcome, last.lost_writes), (Outcome::Committed, Some(0)));
        assert_eq!(last.message.contains("may go on taking writes"), allow_data_loss);
    }
}

#[test]
fn a_plan_is_not_ready_while_a_binder_has_no_session_with_the_standby() {
    let mut scene = Scene::new(&["Sync"]);
    scene.groups[0].hold("data");
    for (site, connected) in [(EAST, true), (WEST, false)] {
        let holder = AttachmentReport { node: "n1".into(), generation: Generation(1), connected, replaced: false };
        scene.groups[0].site(site).volumes.get_mut("data").unwrap().attachment = Some(holder);
    }
    scene.settle(Vote::Yes);
    assert_eq!(scene.plan.condition(READY).unwrap().reason, "NoStandbySession");
    assert_refused(scene, WEST, false, "node n1 has no session with site west");
}

#[test]
fn a_copy_that_is_known_to_differ_leads_only_with_loss_allowed() {
    let mut scene = Scene::new(&["Sync"]);
    scene.groups[0].stored.status.as_mut().unwrap().unrepaired_bytes = 4096;
    for (id, allow_data_loss, outcome) in [("one", false, Outcome::Refused), ("two", true, Outcome::Committed)] {
        scene.ask(id, WEST, allow_data_loss);
        assert_eq!(scene.finish().outcome, outcome);
    }
}
