//! Suspending the copy, and changing the mode of a running group.

use gemel_crds::{GroupPhase, Mode, PairPhase};
use gemel_harness::scene::{EAST, GROUP, Scene, WEST};
use gemel_harness::script::Script;
use gemel_testbed::nbd::{Client, FUA, WRITE};
use gemel_testbed::until;
use serde_json::json;

#[track_caller]
fn assert_suspended(scene: &Scene) {
    assert_eq!(scene.group().phase, GroupPhase::Suspended);
    let pair = scene.pair("a");
    assert_eq!((pair.phase, pair.cause.as_deref()), (PairPhase::Suspended, Some("spec.suspend is set")));
}

#[test]
fn drain_sends_what_is_pending_and_nothing_after_it() {
    for mode in ["Sync", "Async"] {
        let scene = Scene::up(json!({"mode": mode}));
        scene.run(&["link", "delay", "200ms"]);
        let mut script = Script::new(1);
        script.write(&scene.socket(), 256 << 10);
        scene.run(&["suspend", GROUP]);
        assert_suspended(&scene);
        let drained = script.log.len();
        script.write(&scene.socket(), 2 << 20);

        // The suspension outlasts a restart, and a manifest that does not mention it.
        scene.run(&["down"]);
        assert_eq!(script.prefix_in(&scene.stored(WEST)), drained, "{mode}");
        scene.run(&["up"]);
        scene.change(json!({"maxLag": "20s"}));
        scene.await_unprotected("Suspended");
        assert!(scene.fail(&["verify", GROUP]).contains("resume it first"));
        scene.assert_refused(&["--to", WEST], "suspend");

        scene.run(&["resume", GROUP]);
        scene.await_standby(WEST, &script);
        scene.await_phases([PairPhase::Duplex; 4]);
        scene.assert_both_hold(&script);
    }
}

#[test]
fn purge_stops_at_once_and_leaves_the_standby_a_prefix() {
    let scene = Scene::up(json!({"mode": "Async", "maxLag": "5m"}));
    scene.run(&["link", "limit", "128Ki"]);
    let mut script = Script::new(2);
    script.write(&scene.socket(), 8 << 20);
    scene.run(&["suspend", GROUP, "--purge"]);
    assert_suspended(&scene);
    scene.run(&["down"]);
    assert!(script.prefix_in(&scene.stored(WEST)) < script.log.len());

    scene.run(&["up"]);
    scene.run(&["resume", GROUP]);
    scene.await_standby(WEST, &script);
    scene.assert_both_hold(&script);
}

#[test]
fn a_group_is_suspended_and_resumed_again_and_again_under_load() {
    for mode in ["Sync", "Async"] {
        let scene = Scene::up(json!({"mode": mode}));
        let writer = Script::new(3).run(&scene.socket());
        for suspend in [&["suspend", GROUP][..], &["suspend", GROUP, "--purge"]].repeat(2) {
            scene.run(suspend);
            assert_suspended(&scene);
            writer.await_more(1 << 20);
            scene.run(&["resume", GROUP]);
            scene.await_protected();
        }
        scene.assert_both_hold(&writer.stop());
    }
}

#[test]
fn a_suspended_standby_is_promoted_only_with_loss_allowed() {
    let scene = Scene::up(json!({}));
    let mut script = Script::new(4);
    script.write(&scene.socket(), 1 << 20);
    scene.run(&["suspend", GROUP]);
    let drained = script.log.len();
    script.write(&scene.socket(), 1 << 20);
    scene.disaster(EAST);
    scene.assert_refused(&["--to", WEST], "may lack writes that were flushed");
    scene.fail_over(WEST);
    assert_eq!(script.prefix_in(&scene.served()), drained);
}

#[test]
fn the_mode_changes_under_load_and_decides_whether_a_flush_waits_for_the_standby() {
    let scene = Scene::up(json!({}));
    let writer = Script::new(5).run(&scene.socket());
    for mode in [Mode::Async, Mode::Sync, Mode::Async] {
        writer.await_more(1 << 20);
        scene.change(json!({"mode": mode}));
        scene.await_protected();
        assert_eq!(scene.group().record.unwrap().mode, mode);
    }
    let mut script = writer.stop();
    scene.run(&["link", "limit", "2Mi"]);
    script.write(&scene.socket(), 4 << 20);

    // Once it is Protected in Sync, the standby has the backlog and each later flush, with no binder to replay them.
    scene.change(json!({"mode": "Sync"}));
    scene.await_protected();
    scene.apply(&[gemel_harness::steps::pair("extra", GROUP)]);
    scene.wait("vp", "extra", "Duplex");
    scene.await_protected();
    assert_eq!(Client::open(&scene.socket(), "extra").call(WRITE, FUA, 0, 4, b"sync"), 0);
    scene.disaster(EAST);
    scene.run(&["swap", GROUP, "--to", WEST]);
    assert_eq!(script.prefix_in(&scene.served()), script.log.len());
    assert_eq!(Client::open(&scene.socket(), "extra").read(0, 4), b"sync");
    until("the report is made", || scene.loss().reported);
}
