//! Requested failovers, and `gemel lost`.

use gemel_harness::scene::{EAST, GROUP, Scene, WEST};
use gemel_harness::script::Script;
use gemel_testbed::{nbd::Client, until};
use serde_json::json;

#[test]
fn a_sync_group_fails_over_under_a_living_application_and_loses_nothing() {
    let scene = Scene::up(json!({}));
    assert!(scene.fail(&["lost", GROUP]).contains("has not swapped yet"));
    let writer = Script::new(1).run(&scene.socket());
    for (lost, survivor) in [(EAST, WEST), (WEST, EAST)] {
        writer.await_more(1 << 20);
        scene.run(&["site", "kill", lost]);
        scene.run(&["swap", GROUP, "--to", survivor]);
        assert_eq!(scene.status("sp", GROUP)["lastSwap"]["lostWrites"], 0);
        writer.await_more(1 << 20);
        assert!(!scene.is_protected());
        scene.run(&["site", "start", lost]);
        scene.await_protected();
    }
    scene.assert_both_hold(&writer.stop());
}

#[test]
fn an_async_group_fails_over_only_when_allowed_and_the_binder_replays_what_the_standby_lacks() {
    let scene = Scene::up(json!({"mode": "Async"}));
    let writer = Script::new(2).run(&scene.socket()).slowly();
    scene.run(&["link", "cut"]);
    writer.await_more(256 << 10);
    scene.run(&["site", "kill", EAST]);
    scene.assert_refused(&["--to", WEST], "--allow-data-loss");
    scene.fail_over(WEST);
    writer.await_more(256 << 10);
    assert!(scene.run(&["lost", GROUP]).contains("no completed write was lost"));
    let script = writer.stop();
    assert_eq!(script.prefix_in(&scene.served()), script.log.len());

    scene.run(&["link", "heal"]);
    scene.run(&["site", "start", EAST]);
    scene.await_standby(EAST, &script);
    assert!(scene.loss().completed);
    assert_eq!(scene.json(&["lost", GROUP])["lostWrites"], 0);
    scene.assert_both_hold(&script);
}

#[test]
fn lost_says_what_is_unknown_and_lists_it_once_the_old_site_returns() {
    let scene = Scene::up(json!({"mode": "Async"}));
    let mut client = Client::open(&scene.socket(), "b");
    client.write(0, b"copied");
    until("the standby has it", || scene.stored(WEST)[1].starts_with(b"copied"));
    scene.run(&["link", "cut"]);
    client.write(8192, &[7; 4096]);
    client.write(0, b"UNSENT");
    client.flush();
    scene.disaster(EAST);
    assert!(scene.run(&["swap", GROUP, "--to", WEST, "--allow-data-loss"]).contains("see `gemel lost copy`"));
    let printed = scene.run(&["lost", GROUP]);
    assert!(printed.contains("are unknown until site east returns"), "{printed}");
    assert_eq!(Client::open(&scene.socket(), "b").read(0, 6), b"copied");

    scene.run(&["link", "heal"]);
    scene.run(&["site", "start", EAST]);
    until("the plan counts them", || scene.status("sp", GROUP)["lastSwap"]["lostWrites"] == 2);
    scene.await_protected();
    // The report outlasts a restart, and a request that is refused.
    scene.assert_identical_after_down(&["b"]);
    scene.run(&["up"]);
    scene.assert_refused(&["--to", "north"], "no site north");
    let listed: Vec<_> = scene.loss().writes.into_iter().map(|lost| (lost.pair, lost.offset, lost.length)).collect();
    assert_eq!(listed, [("b".into(), 8192, 4096), ("b".into(), 0, 6)]);
    let printed = scene.run(&["lost", GROUP]);
    assert!(printed.contains("2 writes known to be lost") && printed.contains("east, offset"), "{printed}");
}

#[test]
fn a_cut_link_alone_is_no_reason_to_fail_over() {
    let scene = Scene::up(json!({"mode": "Async"}));
    scene.run(&["link", "cut"]);
    scene.await_unprotected("LinkDown");
    scene.assert_refused(&["--to", WEST, "--allow-data-loss"], "not connected");
}

#[test]
fn an_active_site_that_hangs_is_failed_over_from_and_wakes_as_the_standby() {
    let scene = Scene::up(json!({}));
    let writer = Script::new(3).run(&scene.socket());
    writer.await_more(1 << 20);
    let hung = scene.stall(EAST);
    scene.run(&["swap", GROUP, "--to", WEST]);
    writer.await_more(1 << 20);
    drop(hung);
    scene.await_protected();
    scene.assert_both_hold(&writer.stop());
}
