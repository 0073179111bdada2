//! A pair that joins with data at the active site.

use gemel_crds::PairPhase;
use gemel_harness::scene::{EAST, Scene, WEST};
use gemel_testbed::{nbd::Client, noise, run, until};
use serde_json::json;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

const SIZE: u64 = 256 << 20;
const ISLAND_BYTES: usize = 1 << 20;
const ISLANDS: u64 = 8;

fn islands() -> impl Iterator<Item = (u64, Vec<u8>)> {
    (0..ISLANDS).map(|index| (index * (SIZE / ISLANDS), noise(index, ISLAND_BYTES)))
}

fn add_sparse_pair(scene: &Scene) {
    let image = File::create(scene.image(EAST, "new")).unwrap();
    image.set_len(SIZE).unwrap();
    islands().for_each(|(offset, data)| image.write_all_at(&data, offset).unwrap());
    scene.add_pair("new", json!({"size": SIZE.to_string()}));
}

fn assert_all_is_there(scene: &Scene) {
    let mut client = Client::open(&scene.socket(), "new");
    assert!(islands().all(|(offset, data)| client.read(offset, ISLAND_BYTES) == data));
    drop(client);
    scene.run(&["down"]);
    run("cmp", &[&scene.image(EAST, "new"), &scene.image(WEST, "new")]);
}

#[test]
fn half_a_copy_is_not_promoted_and_goes_on_where_it_was_when_the_site_returns() {
    let scene = Scene::up(json!({"copyRateLimit": "512Ki"}));
    add_sparse_pair(&scene);
    let allocated = || fs::metadata(scene.image(WEST, "new")).map_or(0, |image| image.blocks() as usize * 512);
    until("some has been copied", || allocated() >= 2 * ISLAND_BYTES);
    scene.change(json!({"copyRateLimit": "4Ki"}));
    until("the pair shows its progress", || {
        let pair = scene.pair("new");
        pair.phase == PairPhase::Pending && pair.copied_percent.is_some_and(|percent| (1..100).contains(&percent))
    });
    scene.await_unprotected("Copying");

    scene.disaster(EAST);
    scene.assert_refused(&["--to", WEST, "--allow-data-loss"], "half-finished copy");
    assert_eq!(scene.group().active_site.as_deref(), Some(EAST));
    scene.await_plan_hindered("StandbyUnfit");

    scene.change(json!({"copyRateLimit": null}));
    scene.run(&["site", "start", EAST]);
    scene.await_protected();
    let (data_bytes, sent) = (ISLANDS as usize * ISLAND_BYTES, scene.sent_bytes(EAST));
    assert!(sent < data_bytes - ISLAND_BYTES, "{sent} bytes were sent after the restart");
    assert!(allocated() < data_bytes + ISLAND_BYTES, "the holes were filled");
    assert_all_is_there(&scene);
}

#[test]
fn a_group_is_not_protected_from_the_moment_that_a_pair_is_added() {
    let scene = Scene::up(json!({"copyRateLimit": "4Ki"}));
    add_sparse_pair(&scene);
    until("the pair is Ready", || {
        // In this order, since a pair that has a status has been taken into account.
        let (pair, protected) = (scene.pair("new"), scene.is_protected());
        assert!(pair.observed_generation.is_none() || !protected, "Protected, with {pair:?}");
        pair.phase == PairPhase::Pending
    });
    scene.disaster(EAST);
    assert!(!scene.is_protected());
    scene.change(json!({"copyRateLimit": null}));
    scene.run(&["site", "start", EAST]);
    scene.await_protected();
    assert_all_is_there(&scene);
}
