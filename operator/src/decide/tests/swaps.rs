//! A swap in flight.

use super::scene::{EAST, Scene, WEST};
use crate::decide::{Progress, member};
use gemel_control::{Mode, Ticket, Vote};
use gemel_crds::{Force, GroupPhase, Kind, Outcome, PlanPhase, READY};

/// Two groups that are marked, and still draining.
fn marked() -> Scene {
    let mut scene = Scene::new(&["Sync", "Async"]);
    scene.ask("one", WEST, false);
    scene.settle(Vote::Draining);
    assert_eq!(scene.marks(), 2);
    scene
}

#[track_caller]
fn assert_backs_out(mut scene: Scene, cause: &str) {
    scene.decide_plan();
    assert_eq!(scene.decision(), Some(Outcome::BackedOut));
    // A yes that comes late changes nothing.
    let last = scene.finish();
    assert_eq!((last.outcome, last.lost_writes), (Outcome::BackedOut, Some(0)));
    assert!(last.message.contains(cause), "{}", last.message);
    assert!(scene.places().iter().all(|place| *place == (EAST, 1)));
    assert_eq!(scene.marks(), 0);
}

#[test]
fn a_swap_marks_drains_quiesces_decides_and_only_then_moves() {
    let mut scene = marked();
    assert_eq!(scene.plan.status.as_ref().unwrap().phase, PlanPhase::Preparing);
    assert_eq!(scene.groups[0].stored.status.as_ref().unwrap().phase, GroupPhase::Swapping);

    scene.groups[0].obey(Vote::Drained);
    scene.decide_plan();
    assert!(!scene.progress.quiesces("one"), "I/O is held while a group still drains");
    scene.groups[1].obey(Vote::Drained);
    scene.decide_plan();
    assert!(scene.progress.quiesces("one"));

    scene.groups[0].obey(Vote::Yes);
    scene.groups[1].site(EAST).vote = Some(Vote::Yes);
    scene.decide_plan();
    scene.decide_groups();
    assert_eq!(scene.decision(), None, "one standby has not voted");
    scene.groups[1].obey(Vote::Yes);
    scene.decide_groups();
    assert_eq!(scene.places(), [(EAST, 1); 2], "votes alone move nothing");
    scene.decide_plan();
    assert_eq!(scene.decision(), Some(Outcome::Committed));
    scene.decide_groups();
    assert_eq!((scene.places(), scene.marks()), (vec![(WEST, 2); 2], 0));

    scene.decide_plan();
    assert_eq!(scene.plan.last_swap(), None, "the new site does not serve yet");
    for (group, micros) in scene.groups.iter_mut().zip([7_100, 3_000]) {
        group.obey(Vote::Yes);
        group.site(WEST).pause_micros = Some(micros);
    }
    scene.settle(Vote::Yes);
    let last = scene.plan.last_swap().unwrap();
    assert_eq!((&*last.id, &*last.from, &*last.to, last.outcome), ("one", EAST, WEST, Outcome::Committed));
    assert_eq!((last.pause_millis, last.lost_writes), (8, Some(0)));
    assert_eq!(scene.plan.status.as_ref().unwrap().active_site.as_deref(), Some(WEST));
    assert!(scene.plan.holds(READY));
}

#[test]
fn a_vote_under_another_record_does_not_count() {
    let mut scene = marked();
    scene.groups.iter_mut().for_each(|group| group.obey(Vote::Yes));
    scene.groups[1].site(WEST).record.as_mut().unwrap().revision -= 1;
    scene.decide_plan();
    assert_eq!(scene.decision(), None);
}

#[test]
fn one_no_backs_every_group_out() {
    let mut scene = marked();
    scene.groups[0].obey(Vote::Yes);
    scene.groups[1].site(WEST).vote = Some(Vote::No("a disk fails".into()));
    assert_backs_out(scene, "group g1: site west: a disk fails");
}

#[test]
fn a_site_that_falls_silent_backs_the_swap_out() {
    for site in [EAST, WEST] {
        let mut scene = marked();
        scene.groups[0].lose(site);
        assert_backs_out(scene, &format!("the replicator at site {site} does not answer"));
    }
}

#[test]
fn an_active_site_that_loses_its_standby_backs_the_swap_out() {
    let mut scene = marked();
    scene.groups[0].site(EAST).wants_alone = true;
    assert_backs_out(scene, "site east has lost its standby");
}

#[test]
fn votes_that_do_not_come_back_the_swap_out() {
    let mut scene = marked();
    scene.settle(Vote::Drained);
    scene.pass(10);
    scene.decide_plan();
    assert_eq!(scene.decision(), None);
    scene.pass(1);
    assert_backs_out(scene, "did not vote within 10s");
}

#[test]
fn a_backlog_that_does_not_drain_backs_the_swap_out_without_holding_io() {
    let mut scene = marked();
    scene.pass(90);
    scene.decide_plan();
    assert_eq!(scene.decision(), None);
    assert!(!scene.progress.quiesces("one"));
    scene.pass(1);
    assert_backs_out(scene, "did not drain within 90s");
}

#[test]
fn a_group_that_is_deleted_backs_the_others_out() {
    let mut scene = marked();
    scene.groups.pop();
    assert_backs_out(scene, "group g1: it was deleted");
}

#[test]
fn a_new_operator_finishes_a_swap_from_any_step() {
    for steps in 0..6 {
        let mut scene = Scene::new(&["Sync", "Async"]);
        scene.ask("one", WEST, false);
        (0..steps).for_each(|_| scene.step(Vote::Yes));
        scene.progress = Progress::default();
        assert_eq!(scene.finish().outcome, Outcome::Committed, "after {steps} steps");
        assert_eq!(scene.places(), [(WEST, 2); 2]);
    }
}

#[test]
fn a_decision_to_commit_stands_whatever_fails_after_it() {
    let mut scene = marked();
    scene.groups.iter_mut().for_each(|group| group.obey(Vote::Yes));
    scene.decide_plan();
    scene.groups[1].lose(WEST);
    scene.settle(Vote::No("too late".into()));
    assert_eq!(scene.places(), [(WEST, 2); 2]);
    scene.pass(46);
    let last = scene.finish();
    assert_eq!(last.outcome, Outcome::Committed);
    assert!(last.message.contains("group g1 does not serve there yet"), "{}", last.message);
}

#[test]
fn a_marked_record_takes_no_stale_mark_and_no_other_mode() {
    let mut scene = marked();
    let group = &mut scene.groups[0];
    let before = group.record().clone();
    group.stored.spec.mode = Mode::Async;
    (group.site(EAST).wants_alone, group.site(EAST).ticket) = (true, Ticket { incarnation: 1, count: 2 });
    scene.decide_groups();
    assert_eq!(scene.groups[0].record(), &before);
    scene.finish();
    assert_eq!(scene.groups[0].record().mode, Mode::Async);
}

#[test]
fn a_slow_operator_cannot_mark_a_group_after_the_swap_has_backed_out() {
    let mut scene = Scene::new(&["Sync", "Sync"]);
    scene.ask("one", WEST, false);
    scene.decide_plan();
    let undecided = scene.plan.clone();
    scene.groups[1].lose(WEST);
    assert_eq!(scene.finish().outcome, Outcome::BackedOut);
    scene.groups[0].decide(&[&undecided], scene.now);
    assert_eq!(scene.marks(), 0);
}

#[test]
fn a_recreated_plan_does_not_own_the_mark_and_does_not_repeat_the_request() {
    let mut scene = marked();
    assert_eq!(member::stray_mark(&scene.groups[0].stored, &[&scene.plan]), None);
    (scene.plan.metadata.uid, scene.plan.status) = (Some("another".into()), None);
    scene.settle(Vote::Yes);
    assert_eq!((scene.places(), scene.marks()), (vec![(EAST, 1); 2], 2));
    assert_eq!(scene.groups[0].condition(READY).reason, "InDoubt");
    scene.groups.iter_mut().for_each(|group| group.stored.spec.force = Some(Force { id: "one".into(), commit: false }));
    assert_eq!(scene.finish().outcome, Outcome::Refused);
    assert_eq!((scene.places(), scene.marks()), (vec![(EAST, 1); 2], 0));
}

#[test]
fn a_swap_that_is_slow_lists_who_is_in_doubt_and_the_history_keeps_its_steps() {
    let mut scene = marked();
    scene.pass(3);
    scene.settle(Vote::Drained);
    scene.groups[0].site(WEST).vote = Some(Vote::Yes);
    for expected in [&[][..], &["g0/west"]] {
        scene.decide_plan();
        assert_eq!(scene.plan.status.as_ref().unwrap().in_doubt, expected);
        scene.pass(2);
    }
    let first = scene.finish();
    let [began, quiesced] =
        [&first.steps.began, &first.steps.quiesced].map(|time| time.as_ref().unwrap().0.as_second());
    assert_eq!(quiesced - began, 3);
    scene.ask("two", EAST, false);
    scene.finish();
    let status = scene.plan.status.unwrap();
    assert_eq!((status.history, status.in_doubt.len()), (vec![first], 0));
}

#[test]
fn a_forced_commit_still_needs_the_votes_and_names_its_swap() {
    let mut scene = marked();
    for (id, vote, site) in [("other", Vote::Yes, EAST), ("one", Vote::Draining, EAST), ("one", Vote::Yes, WEST)] {
        scene.groups[0].stored.spec.force = Some(Force { id: id.into(), commit: true });
        scene.groups[0].obey(vote);
        scene.decide_groups();
        assert_eq!(scene.places()[0].0, site);
    }
}

#[test]
fn a_group_that_is_forced_back_as_the_plan_commits_is_reported_as_damage() {
    let mut scene = marked();
    scene.groups.iter_mut().for_each(|group| group.obey(Vote::Yes));
    let undecided = scene.plan.clone();
    scene.decide_plan();
    scene.groups[1].stored.spec.force = Some(Force { id: "one".into(), commit: false });
    scene.groups[1].decide(&[&undecided], scene.now);
    assert_eq!(scene.finish().outcome, Outcome::Committed);
    assert_eq!(scene.places(), [(WEST, 2), (EAST, 1)]);
    assert!(scene.plan.status.unwrap().damage.unwrap().message.ends_with("forced to back out: g1"));
}
