//! Growing a pair, and leaving a site that is drained or gets new storage.

use super::scene::{EAST, Scene, WEST};
use crate::Obstacle;
use gemel_control::{Link, Room, Vote};
use gemel_crds::{Kind, Outcome, READY, RESIZED, SETTLED};

const LARGER: u64 = 2 << 20;

#[test]
fn a_pair_is_told_to_grow_only_once_both_sites_have_room() {
    let mut scene = Scene::new(&["Sync"]);
    scene.groups[0].create_pair("data");
    scene.groups[0].hold("data");
    scene.groups[0].pairs[0].spec.size = "2Mi".parse().unwrap();
    scene.groups[0].site(EAST).room.insert("data".into(), Room::Ready(LARGER));
    let stands = |scene: &mut Scene| {
        scene.settle(Vote::Yes);
        let (group, pair) = (&scene.groups[0], &scene.groups[0].pairs[0]);
        assert!(pair.holds(READY));
        let resized = pair.condition(RESIZED).unwrap();
        (group.orders().volumes["data"].grow, format!("{}: {}", resized.reason, resized.message))
    };
    // This is also how a release that cannot grow a pair looks.
    let (grows, why) = stands(&mut scene);
    assert!(!grows && why.starts_with("Growing: waiting for the replicator at site west"), "{why}");

    scene.groups[0].site(WEST).room.insert("data".into(), Room::Lacking("too small".into()));
    scene.groups[0].around.expansions.insert(("data".into(), WEST.into()), "no expansion".into());
    assert_eq!(stands(&mut scene), (false, "NoRoom: no expansion; site west has no room: too small".into()));

    scene.groups[0].site(WEST).room.insert("data".into(), Room::Ready(LARGER));
    assert!(stands(&mut scene).0);
}

fn vacate(scene: &mut Scene, group: usize, site: &str) {
    let around = &mut scene.groups[group].around;
    around.vacating.insert(site.into());
    (around.upkeep_generation, around.unsettled) = (Some(1), Some(Obstacle::new("Draining", "cordoned")));
}

#[test]
fn a_plan_leaves_a_site_that_one_of_its_groups_vacates_and_stays_away() {
    let mut scene = Scene::new(&["Sync", "Async"]);
    vacate(&mut scene, 1, EAST);
    let last = scene.finish();
    assert_eq!((last.outcome, last.lost_writes, last.automatic), (Outcome::Committed, Some(0), false));
    scene.groups[1].around.vacating.clear();
    scene.finish();
    assert_eq!(scene.places(), [(WEST, 2), (WEST, 2)]);
}

#[test]
fn a_site_is_never_left_by_a_failover_for_a_worse_copy_or_for_a_site_that_is_vacated_too() {
    let hindrances: [fn(&mut Scene); 4] = [
        |scene| drop(scene.groups[0].lose(EAST)),
        |scene| scene.groups[1].site(WEST).link = Link::Down,
        |scene| vacate(scene, 1, WEST),
        |scene| _ = scene.groups[1].around.restarting.insert(WEST.into()),
    ];
    for hinder in hindrances {
        let mut scene = Scene::new(&["Sync", "Sync"]);
        vacate(&mut scene, 0, EAST);
        hinder(&mut scene);
        scene.settle(Vote::Yes);
        assert_eq!((scene.plan.attempt(), scene.plan.last_swap()), (None, None));
        assert!(scene.groups[0].condition(SETTLED).message.starts_with("cordoned; plan plan swaps to site west"));
    }
}

#[test]
fn a_departure_that_was_backed_out_is_tried_again_after_a_while() {
    let mut scene = Scene::new(&["Sync"]);
    vacate(&mut scene, 0, EAST);
    scene.settle(Vote::No("busy".into()));
    assert_eq!(scene.finish().outcome, Outcome::BackedOut);
    scene.pass(30);
    assert_eq!(scene.finish().outcome, Outcome::Committed);
}
