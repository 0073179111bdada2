//! Facilities and binders that wait for a decision, and structures that are forced.

use super::scene::{EAST, Scene, WEST};
use super::structures::{duplex, sites};
use gemel_control::{AttachmentReport, Generation, VolumeReport, Vote};
use gemel_crds::{Force, Kind, Outcome, PROTECTED, READY, SETTLED};

/// Swap `one`, in which the facilities have voted and the group has yet to.
fn voting(structures: usize) -> Scene {
    let mut scene = duplex(&["Sync"], structures);
    scene.ask("one", WEST, false);
    scene.settle(Vote::Drained);
    scene
}

/// As [`voting`], but with the plan made anew, from the same manifest, and without the group.
fn orphaned() -> Scene {
    let mut scene = voting(2);
    (scene.plan.metadata.uid, scene.plan.status) = (Some("another".into()), None);
    scene.plan.spec.groups.clear();
    scene.groups.clear();
    assert_eq!(scene.finish().outcome, Outcome::Refused);
    scene
}

fn in_doubt(scene: &mut Scene) -> Vec<String> {
    scene.decide_plan();
    scene.plan.status.clone().unwrap().in_doubt
}

fn force(scene: &mut Scene, index: usize, id: &str, commit: bool) {
    scene.structures[index].stored.spec.force = Some(Force { id: id.into(), commit });
}

#[test]
fn a_facility_is_in_doubt_from_its_vote_until_it_holds_the_settled_record() {
    let mut scene = voting(1);
    assert_eq!(in_doubt(&mut scene), [""; 0]);
    scene.pass(2);
    assert_eq!(in_doubt(&mut scene), ["structure/s0/east", "structure/s0/west"]);

    scene.groups[0].obey(Vote::Yes);
    scene.decide_plan();
    scene.decide_groups();
    scene.decide_structures();
    scene.groups[0].obey(Vote::Yes);
    let settled = scene.structures[0].record().revision;
    scene.structures[0].reports.iter_mut().filter(|it| it.site == WEST).for_each(|it| it.revision = settled);
    assert_eq!(in_doubt(&mut scene), ["structure/s0/east"]);
    assert_eq!(scene.finish().outcome, Outcome::Committed);
    assert_eq!(in_doubt(&mut scene), [""; 0]);
}

#[test]
fn a_binder_is_in_doubt_on_the_standbys_word_only_if_it_does_not_reach_the_active_site() {
    let mut scene = duplex(&["Sync"], 0);
    let volume = |node: &str, connected| {
        let attachment = AttachmentReport { node: node.into(), generation: Generation(1), connected, replaced: false };
        (node.to_owned(), VolumeReport { attachment: Some(attachment), ..VolumeReport::default() })
    };
    let active = scene.groups[0].site(EAST);
    active.volumes = [volume("away", false), volume("near", true), volume("waiting", true)].into_iter().collect();
    active.binders_in_doubt = vec!["waiting".into()];
    scene.groups[0].site(WEST).binders_in_doubt = ["away", "fenced", "near", "waiting"].map(String::from).into();
    assert_eq!(in_doubt(&mut scene), ["binder/g0/away", "binder/g0/waiting"]);
}

#[test]
fn a_structure_whose_plan_is_gone_serves_on_and_is_settled_only_as_a_person_says() {
    let mut scene = orphaned();
    force(&mut scene, 0, "other", true);
    scene.pass(600);
    scene.settle(Vote::Yes);
    for it in &scene.structures {
        assert!(it.record().swap.is_some() && it.stored.holds(READY) && it.stored.holds(PROTECTED));
        assert_eq!(it.stored.condition(SETTLED).unwrap().reason, "InDoubt");
    }
    force(&mut scene, 0, "one", true);
    force(&mut scene, 1, "one", false);
    scene.settle(Vote::Yes);
    assert_eq!(sites(&scene), [WEST, EAST]);
    for it in &scene.structures {
        assert!(it.record().swap.is_none() && it.stored.holds(SETTLED));
        assert_eq!(it.status().forced, it.stored.spec.force);
    }
}

#[test]
fn a_new_request_takes_the_place_of_a_swap_whose_plan_is_gone() {
    let mut scene = orphaned();
    assert!(scene.plan.holds(READY));
    scene.ask("two", WEST, false);
    assert_eq!((scene.finish().outcome, sites(&scene)), (Outcome::Committed, vec![WEST; 2]));
    assert!(scene.structures.iter().all(|it| it.stored.holds(SETTLED)));
}

#[test]
fn a_forced_commit_of_a_structure_needs_both_facilities_votes() {
    let mut scene = voting(1);
    force(&mut scene, 0, "one", true);
    scene.structures[0].reports[1].revision -= 1;
    scene.decide_structures();
    assert_eq!(sites(&scene), [EAST; 2]);
    scene.structures[0].obey();
    scene.decide_structures();
    assert_eq!(sites(&scene), [EAST, WEST]);
}

#[test]
fn a_structure_that_is_forced_against_the_decision_is_reported_until_that_is_acknowledged() {
    for commit in [true, false] {
        let mut scene = voting(2);
        force(&mut scene, 1, "one", commit);
        scene.decide_structures();
        assert_eq!(scene.finish().outcome, Outcome::BackedOut);
        let damage = |scene: &Scene| scene.plan.status.clone().unwrap().damage.map(|damage| damage.message);
        let expected = "swap one was backed out, but these structures were forced to commit: s1";
        assert_eq!(damage(&scene).as_deref(), commit.then_some(expected));
        scene.plan.spec.acknowledge = Some("one".into());
        scene.decide_plan();
        assert_eq!(damage(&scene), None);
    }
}

#[test]
fn a_structure_that_is_forced_back_as_the_plan_commits_is_damage_and_no_break() {
    let mut scene = voting(1);
    scene.groups[0].obey(Vote::Yes);
    let undecided = scene.plan.clone();
    scene.decide_plan();
    let decided = std::mem::replace(&mut scene.plan, undecided);
    force(&mut scene, 0, "one", false);
    scene.decide_structures();
    scene.plan = decided;
    assert_eq!(scene.finish().message, "swapped to site west");
    assert!(scene.plan.status.unwrap().damage.unwrap().message.ends_with("structures were forced to back out: s0"));
}
