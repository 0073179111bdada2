//! Commands and faults in a random order, under a writer that must notice none of them.
//!
//! `GEMEL_STEPS` sets how many, and `GEMEL_SEED` chooses others.

use gemel_harness::scene::{EAST, GROUP, Scene, WEST, other};
use gemel_harness::script::Script;
use gemel_harness::steps::pair;
use gemel_testbed::setting;
use serde_json::json;

/// Lifts every fault, and returns once the group is Protected.
fn heal(scene: &Scene) {
    scene.run(&["link", "heal"]);
    [EAST, WEST].into_iter().for_each(|site| drop(scene.run(&["site", "start", site])));
    scene.run(&["resume", GROUP]);
    scene.await_protected();
}

#[test]
fn no_order_of_commands_and_faults_fails_a_write_or_loses_one() {
    let seed = setting("GEMEL_SEED", 1);
    let (scene, mut random) = (Scene::up(json!({})), fastrand::Rng::with_seed(seed));
    let writer = Script::new(seed).run(&scene.socket()).slowly();
    let mut extra = false;
    for step in 0..setting("GEMEL_STEPS", 20) {
        let (choice, site) = (random.u8(..13), [EAST, WEST][random.usize(..2)]);
        let active = scene.group().active_site.unwrap();
        let (standby, replicator) = (other(&active), format!("replicator-{GROUP}-{site}"));
        println!("step {step}: choice {choice}, site {site}, with {active} active");
        match choice {
            0 => drop(scene.run(&["link", "cut"])),
            1 => drop(scene.run(&["link", "delay", ["0", "20ms"][random.usize(..2)]])),
            2 => drop(scene.run(&["site", "kill", standby])),
            3 => drop(scene.run(&["suspend", GROUP, "--purge"][..random.usize(2..=3)])),
            4 => scene.change(json!({"mode": if random.bool() { "Sync" } else { "Async" }})),
            5 if scene.pid_if_any(&replicator).is_some() => scene.kill(&replicator),
            6 => {
                heal(&scene);
                scene.run(&["swap", GROUP, "--to", standby]);
            }
            7 => {
                // Whatever its outcome, it must end.
                heal(&scene);
                let swap = scene.spawn(&["swap", GROUP, "--to", standby, "--timeout", "60s"]);
                std::thread::sleep(std::time::Duration::from_millis(random.u64(..80)));
                scene.kill(&replicator);
                let output = swap.wait_with_output().unwrap();
                let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
                assert!(["Committed:", "BackedOut:", "Refused:"].iter().any(|it| said.contains(it)), "{said}");
            }
            8 => {
                heal(&scene);
                scene.run(&["site", "kill", &active]);
                scene.fail_over(standby);
            }
            9 => {
                heal(&scene);
                scene.kill_supervisor();
                scene.run(&["up"]);
            }
            10 if std::mem::take(&mut extra) => drop(scene.run(&["delete", "vp", "extra"])),
            10 => {
                scene.apply(&[gemel_harness::steps::with(pair("extra", GROUP), "reclaimPolicy", json!("Delete"))]);
                extra = true;
            }
            11 => {
                heal(&scene);
                scene.run(&["verify", GROUP]);
            }
            _ => heal(&scene),
        }
        writer.await_more(64 << 10);
    }
    heal(&scene);
    let script = writer.stop();
    assert_eq!(script.prefix_in(&scene.served()), script.log.len());
    scene.assert_both_hold(&script);
}
