//! The statuses of groups and pairs between swaps.

use super::scene::{EAST, Scene, WEST, object};
use crate::decide::{conditions::time, events, pair};
use gemel_control::{AttachmentReport, Fitness, Generation, Image, Link, MAX_PAIRS, SuspendCause, Vote};
use gemel_crds::{GroupPhase, Kind, PROTECTED, PairPhase, READY, Truth, Verify, VerifyReport, VolumePair};
use serde_json::json;

fn with_pair(mode: &str) -> Scene {
    let mut scene = Scene::new(&[mode]);
    scene.groups[0].create_pair("data");
    scene.groups[0].hold("data");
    scene.settle(Vote::Yes);
    scene
}

fn phase(scene: &Scene) -> GroupPhase {
    scene.groups[0].stored.status.as_ref().unwrap().phase
}

/// Both sites have looked at the pair's images.
fn find(scene: &mut Scene, pair: &str, east: Image, west: Image) {
    scene.groups[0].site(EAST).candidates.insert(pair.into(), east);
    scene.groups[0].site(WEST).candidates.insert(pair.into(), west);
}

#[test]
fn a_group_gets_no_record_until_both_sites_answer() {
    let mut scene = Scene::unfounded(&["Sync"]);
    let west = scene.groups[0].lose(WEST);
    scene.decide_groups();
    assert_eq!((phase(&scene), scene.groups[0].stored.record()), (GroupPhase::Pending, None));
    assert_eq!(scene.groups[0].condition(READY).message, "the replicator at site west does not answer");
    scene.groups[0].reports.push(west);
    scene.decide_groups();
    assert_eq!(scene.places(), [(EAST, 1)]);
    assert!(!scene.groups[0].stored.holds(PROTECTED), "the standby has not caught up under this record");
}

#[test]
fn healthy_degraded_and_invalid_objects_stand_still() {
    let mut degraded = with_pair("Sync");
    degraded.groups[0].lose(WEST);
    let mut invalid = with_pair("Sync");
    invalid.plan.spec.groups.push("absent".into());
    for mut scene in [with_pair("Sync"), with_pair("Async"), degraded, invalid] {
        scene.settle(Vote::Yes);
        let before = scene.snapshot();
        scene.pass(3600);
        scene.step(Vote::Yes);
        assert_eq!(scene.snapshot(), before);
    }
}

#[test]
fn a_conditions_time_moves_with_its_status_and_not_with_its_reason() {
    let mut scene = with_pair("Sync");
    let (healthy, ready) = (scene.groups[0].stored.clone(), scene.groups[0].condition(READY).clone());
    scene.pass(10);
    let lost_at = time(scene.now);
    scene.groups[0].site(EAST).link = Link::Down;
    scene.settle(Vote::Yes);
    let events = events::of_group(&healthy, &scene.groups[0].stored);
    assert_eq!(events.iter().map(|event| (event.warning, &*event.reason)).collect::<Vec<_>>(), [(true, "LinkDown")]);
    scene.pass(10);
    scene.groups[0].lose(WEST);
    scene.settle(Vote::Yes);
    let protected = scene.groups[0].condition(PROTECTED);
    assert_eq!((&*protected.reason, &protected.last_transition_time), ("Unreachable", &lost_at));
    assert_eq!(scene.groups[0].condition(READY), &ready);
}

#[test]
fn an_async_group_is_protected_only_within_max_lag() {
    let mut scene = with_pair("Async");
    for (lag_micros, protected) in [(30_000_000, true), (30_001_000, false)] {
        scene.groups[0].site(EAST).lag_micros = lag_micros;
        scene.settle(Vote::Yes);
        assert_eq!(scene.groups[0].stored.holds(PROTECTED), protected);
        assert!(scene.plan.holds(READY), "a swap would drain the backlog");
    }
}

#[test]
fn a_pair_follows_its_copy_through_every_phase() {
    let mut scene = with_pair("Async");
    let mut shows = |link: Link, fitness, missing_bytes, first_copy| {
        scene.groups[0].site(EAST).link = link;
        let west = scene.groups[0].site(WEST);
        west.fitness = fitness;
        let copy = west.volumes.get_mut("data").unwrap();
        (copy.missing_bytes, copy.first_copy) = (missing_bytes, first_copy);
        scene.settle(Vote::Yes);
        let pair = scene.groups[0].pair("data");
        assert_eq!(pair.conditions[0].status, Truth::True);
        (phase(&scene), pair.phase, pair.copied_percent, pair.cause.clone())
    };
    let (degraded, full) = (GroupPhase::Degraded, SuspendCause::JournalFull);
    assert_eq!(shows(Link::Streaming, Fitness::Unfit, 3 << 18, true), (degraded, PairPhase::Pending, Some(25), None));
    assert_eq!(
        shows(Link::Streaming, Fitness::Whole, 0, false),
        (GroupPhase::Protected, PairPhase::Duplex, None, None)
    );
    assert_eq!(shows(Link::Suspending, Fitness::Whole, 0, false), (degraded, PairPhase::Suspending, None, None));
    assert_eq!(
        shows(Link::Suspended(full), Fitness::Whole, 0, false),
        (GroupPhase::Suspended, PairPhase::Suspended, None, Some(full.to_string()))
    );
    assert_eq!(
        shows(Link::Streaming, Fitness::Fallback, 1 << 19, false),
        (degraded, PairPhase::Resync, Some(50), None)
    );
}

#[test]
fn a_pair_is_added_only_after_the_stored_status_has_stopped_saying_protected() {
    let mut scene = with_pair("Sync");
    scene.groups[0].create_pair("more");
    find(&mut scene, "more", Image::Blank, Image::Blank);
    assert!(scene.groups[0].stored.holds(PROTECTED) && !scene.groups[0].orders().volumes["more"].add);
    scene.decide_groups();
    assert!(!scene.groups[0].stored.holds(PROTECTED) && scene.groups[0].orders().volumes["more"].add);
    scene.groups[0].hold("more");
    scene.decide_groups();
    assert!(scene.groups[0].stored.holds(PROTECTED));
}

#[test]
fn a_blank_volume_is_not_copied_over_data() {
    let mut scene = with_pair("Sync");
    scene.groups[0].create_pair("more");
    find(&mut scene, "more", Image::Blank, Image::Written);
    scene.settle(Vote::Yes);
    assert!(!scene.groups[0].orders().volumes["more"].add);
    assert_eq!(scene.groups[0].pair("more").conditions[0].reason, "WouldOverwrite");
}

#[test]
fn a_pair_beyond_the_limit_is_left_out_and_costs_the_group_nothing() {
    let mut scene = Scene::new(&["Sync"]);
    scene.groups[0].reports.iter_mut().for_each(|report| report.volumes.clear());
    for name in (0..MAX_PAIRS).map(|index| format!("pair-{index}")) {
        scene.groups[0].create_pair(&name);
        scene.groups[0].hold(&name);
    }
    scene.groups[0].create_pair("another");
    scene.decide_groups();
    let group = &scene.groups[0];
    assert_eq!(group.pair("another").conditions[0].message, "group g0 is full: a group holds at most 1024 pairs");
    assert!(group.stored.holds(PROTECTED) && !group.orders().volumes.contains_key("another"));
}

#[test]
fn a_deleted_pair_is_released_once_it_is_detached_and_has_left_both_sites() {
    let mut scene = with_pair("Sync");
    let holder = AttachmentReport { node: "n1".into(), generation: Generation(3), connected: true, replaced: false };
    scene.groups[0].site(EAST).volumes.get_mut("data").unwrap().attachment = Some(holder);
    scene.groups[0].pairs[0].metadata.deletion_timestamp = Some(time(scene.now));
    assert!(scene.groups[0].orders().remove.is_empty(), "the removal is stored first");
    scene.settle(Vote::Yes);
    assert!(scene.groups[0].orders().remove.contains("data"));
    assert_eq!(scene.groups[0].pair("data").conditions[0].message, "the deletion waits for n1 to detach it");
    for (site, released) in [(EAST, false), (WEST, true)] {
        scene.groups[0].site(site).volumes.clear();
        scene.settle(Vote::Yes);
        assert_eq!(scene.groups[0].pair("data").released, released);
    }
    assert!(scene.groups[0].orders().remove.is_empty());
}

#[test]
fn a_lost_standby_holds_up_no_deletion_and_is_told_when_it_returns() {
    let mut scene = with_pair("Sync");
    let west = scene.groups[0].lose(WEST);
    scene.groups[0].pairs[0].metadata.deletion_timestamp = Some(time(scene.now));
    scene.groups[0].site(EAST).volumes.clear();
    scene.settle(Vote::Yes);
    assert!(scene.groups[0].pair("data").released);

    scene.groups[0].pairs.clear();
    scene.groups[0].create_pair("data");
    scene.groups[0].reports.push(west);
    scene.settle(Vote::Yes);
    assert!(scene.groups[0].orders().remove.contains("data"));
    assert_eq!(scene.groups[0].pair("data").conditions[0].reason, "NameInUse");
}

#[test]
fn only_attachments_on_lost_nodes_are_fenced() {
    let mut scene = with_pair("Sync");
    let holder = AttachmentReport { node: "n1".into(), generation: Generation(3), connected: false, replaced: false };
    scene.groups[0].site(EAST).volumes.get_mut("data").unwrap().attachment = Some(holder);
    scene.groups[0].around.lost_nodes.insert("n2".into());
    assert!(scene.groups[0].orders().fence.is_empty());
    scene.groups[0].around.lost_nodes.insert("n1".into());
    assert_eq!(scene.groups[0].orders().fence["data"], Generation(3));
}

#[test]
fn the_attachment_of_a_replaced_binder_is_fenced_only_on_a_node_without_a_keeper() {
    for (node, replaced, fenced) in [("local", true, true), ("local", false, false), ("n1", true, false)] {
        let mut scene = with_pair("Sync");
        let holder = AttachmentReport { node: node.into(), generation: Generation(3), connected: false, replaced };
        scene.groups[0].site(EAST).volumes.get_mut("data").unwrap().attachment = Some(holder);
        scene.groups[0].around.unkept_node = Some("local".into());
        assert_eq!(scene.groups[0].orders().fence.contains_key("data"), fenced, "{node} {replaced}");
    }
}

#[test]
fn a_pair_without_a_group_says_so_once() {
    let (mut scene, new) = (Scene::new(&[]), object::<VolumePair>("data", json!({"group": "absent", "size": "1Mi"})));
    let judged = VolumePair { status: Some(pair::orphaned(&new, scene.now)), ..new.clone() };
    assert_eq!(events::of_pair(&new, &judged)[0].message, "there is no ConsistencyGroup \"absent\" in this namespace");
    scene.pass(60);
    assert_eq!(Some(pair::orphaned(&judged, scene.now)), judged.status);
}

#[test]
fn copies_that_differ_are_not_protected_until_a_comparison_ends_well() {
    let mut scene = with_pair("Sync");
    for (id, repair, done, differing_bytes, protected) in [
        ("first", false, false, 4096, true),
        ("first", false, true, 4096, false),
        ("second", true, false, 0, false),
        ("second", true, true, 4096, true),
    ] {
        scene.groups[0].stored.spec.verify = Some(Verify { id: id.into(), repair });
        let report = VerifyReport { id: id.into(), done, differing_bytes, ..VerifyReport::default() };
        scene.groups[0].site(WEST).verify = Some(report);
        scene.settle(Vote::Yes);
        assert_eq!(scene.groups[0].stored.holds(PROTECTED), protected, "{id}, done: {done}");
        assert_eq!(scene.groups[0].orders().verify.is_none(), done);
        assert_eq!(scene.plan.holds(READY), protected);
    }
}

#[test]
fn a_group_is_suspended_as_soon_as_either_site_says_so() {
    let mut scene = with_pair("Async");
    scene.groups[0].site(EAST).link = Link::Suspending;
    scene.groups[0].site(WEST).link = Link::Suspended(SuspendCause::Requested);
    scene.settle(Vote::Yes);
    assert_eq!((phase(&scene), scene.groups[0].pair("data").phase), (GroupPhase::Suspended, PairPhase::Suspended));
}

#[test]
fn no_stored_status_lets_a_site_go_on_alone_and_says_protected() {
    let mut scene = with_pair("Sync");
    (scene.groups[0].fresh, scene.groups[0].site(EAST).wants_alone) = (false, true);
    scene.decide_groups();
    assert!(scene.groups[0].record().stale.is_some());
    assert_eq!((scene.groups[0].condition(PROTECTED).status, phase(&scene)), (Truth::False, GroupPhase::Degraded));
}
