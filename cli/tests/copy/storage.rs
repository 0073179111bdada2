//! A standby that gets blank storage in place of its own.

use gemel_harness::scene::{EAST, Scene, WEST};
use gemel_harness::script::Script;
use serde_json::json;
use std::fs;

#[test]
fn the_old_storage_can_lead_if_the_active_site_is_lost_during_the_rebuild() {
    let (scene, mut script) = (Scene::up(json!({"copyRateLimit": "4Ki"})), Script::new(1));
    script.write(&scene.socket(), 1 << 20);
    scene.await_standby(WEST, &script);
    let [site, old, new] = ["sites/west", "old", "new"].map(|folder| scene.path().join(folder));

    scene.run(&["site", "kill", WEST]);
    fs::rename(&site, &old).unwrap();
    scene.run(&["site", "start", WEST]);
    scene.await_unprotected("Copying");
    let kept = script.log.len();
    script.write(&scene.socket(), 1 << 16);
    scene.disaster(EAST);
    scene.assert_refused(&["--to", WEST, "--allow-data-loss"], "half-finished copy");

    scene.run(&["site", "kill", WEST]);
    fs::rename(&site, new).unwrap();
    fs::rename(old, &site).unwrap();
    scene.run(&["site", "start", WEST]);
    scene.await_plan_hindered("MayLoseWrites");
    scene.fail_over(WEST);
    assert_eq!(script.prefix_in(&scene.served()), kept);
}
