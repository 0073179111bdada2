//! `gemel verify`.

use gemel_harness::scene::{EAST, GROUP, Scene, WEST};
use gemel_harness::script::Script;
use serde_json::json;
use std::{fs::File, os::unix::fs::FileExt};

/// Changes a site's image behind its replicator's back, in a place that the script does not write to.
fn damage(scene: &Scene, site: &str, pair: &str, offset: u64) {
    let image = File::options().write(true).open(scene.image(site, pair)).unwrap();
    image.write_all_at(b"rot", offset).and_then(|()| image.sync_all()).unwrap();
}

#[test]
fn copies_match_while_the_application_writes_and_the_standby_lags() {
    for mode in ["Sync", "Async"] {
        let scene = Scene::up(json!({"mode": mode}));
        scene.run(&["link", "delay", "40ms"]);
        let writer = Script::new(1).run(&scene.socket());
        for site in [WEST, EAST] {
            writer.await_more(1 << 20);
            assert!(scene.run(&["verify", GROUP]).contains("match: 32 MiB compared"));
            scene.run(&["swap", GROUP, "--to", site]);
        }
        writer.stop();
    }
}

#[test]
fn extents_that_differ_are_listed_and_repaired_only_on_request() {
    let scene = Scene::up(json!({"mode": "Async"}));
    let writer = Script::new(2).run(&scene.socket()).slowly();
    let places = [("a", (3 << 16) + 100), ("d", (8 << 20) - 3)];
    places.into_iter().for_each(|(pair, offset)| damage(&scene, WEST, pair, offset));
    for _ in 0..2 {
        let output = scene.output(&["verify", GROUP]);
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        let extents = scene.group().verify.unwrap().differences;
        assert_eq!(extents.len(), 2, "{extents:?}");
        for (extent, (pair, offset)) in extents.iter().zip(places) {
            assert!(extent.pair == pair && (extent.offset..extent.offset + extent.length).contains(&offset));
            assert!(String::from_utf8_lossy(&output.stdout).contains(&extent.offset.to_string()));
        }
    }
    assert!(!scene.is_protected());
    let script = writer.stop();
    assert!(String::from_utf8_lossy(&scene.output(&["down"]).stderr).contains("may differ"));
    scene.run(&["up"]);
    scene.await_unprotected("CopiesDiffer");

    let writer = script.run(&scene.socket()).slowly();
    assert!(scene.run(&["verify", GROUP, "--repair"]).contains("repaired"));
    scene.run(&["verify", GROUP]);
    scene.await_protected();
    scene.assert_both_hold(&writer.stop());
}

#[test]
fn damage_in_a_part_that_was_never_written_is_repaired() {
    let scene = Scene::up(json!({}));
    damage(&scene, WEST, "a", 7 << 20);
    assert!(scene.run(&["verify", GROUP, "--repair"]).contains("repaired"));
}

#[test]
fn verify_fails_when_there_is_nothing_to_compare_with_and_leaves_no_repair_waiting() {
    let scene = Scene::up(json!({}));
    scene.run(&["site", "kill", WEST]);
    let message = scene.fail(&["verify", GROUP, "--repair"]);
    assert!(message.contains("cannot compare") && message.contains("site west was killed"), "{message}");
    assert!(scene.json(&["get", "cg", GROUP])["spec"]["verify"].is_null());
}

#[test]
fn damage_at_the_active_site_is_repaired_after_a_swap_that_must_be_asked_for_by_name() {
    let scene = Scene::up(json!({}));
    let mut script = Script::new(3);
    script.write(&scene.socket(), 1 << 20);
    damage(&scene, EAST, "a", 3 << 16);
    scene.fail(&["verify", GROUP]);
    scene.assert_refused(&["--to", WEST], "the copies differ");
    scene.run(&["swap", GROUP, "--to", WEST, "--allow-data-loss"]);
    scene.run(&["verify", GROUP, "--repair"]);
    scene.assert_both_hold(&script);
}
