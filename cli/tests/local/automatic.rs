//! Failovers that nobody asks for.

use gemel_harness::local::Local;
use gemel_harness::scene::{EAST, GROUP, Scene, WEST};
use gemel_harness::script::Script;
use gemel_harness::steps::{group, pair, plan, with};
use gemel_testbed::{nbd::Client, until};
use rustix::process::Signal;
use serde_json::{Value, json};

fn automatic(mode: &str, terms: Value) -> Scene {
    let scene = Scene::up(json!({"mode": mode}));
    scene.apply(&[with(plan(GROUP, &[GROUP]), "automatic", terms)]);
    scene.wait("sp", GROUP, "Automatic");
    scene
}

/// Waits for the plan to have moved to `site` by itself.
#[track_caller]
fn await_failover(local: &Local, plan: &str, site: &str) -> Value {
    let mut last = Value::Null;
    until("the plan has failed over", || {
        last = local.status("sp", plan)["lastSwap"].take();
        last["automatic"] == true && last["to"] == site && last["outcome"] == "Committed"
    });
    last
}

/// Waits until the failover is held up for `reason`, and returns the message.
#[track_caller]
fn await_waiting(local: &Local, reason: &str) -> String {
    let mut condition = Value::Null;
    until("the plan says what it waits for", || {
        condition = local.status("sp", GROUP)["conditions"][1].take();
        condition["reason"] == reason
    });
    condition["message"].as_str().unwrap().into()
}

#[test]
fn a_killed_site_costs_a_living_application_no_error_and_no_write_in_either_mode() {
    for mode in ["Sync", "Async"] {
        let scene = automatic(mode, json!({}));
        scene.run(&["link", "delay", "20ms"]);
        let writer = Script::new(1).run(&scene.socket()).slowly();
        writer.await_more(512 << 10);
        scene.run(&["site", "kill", EAST]);
        assert_eq!(await_failover(&scene, GROUP, WEST)["lostWrites"], 0);
        writer.await_more(512 << 10);

        scene.run(&["site", "start", EAST]);
        scene.await_protected();
        scene.run(&["swap", GROUP, "--to", EAST]);
        let history = scene.run(&["history", GROUP]);
        let rows: Vec<Vec<_>> = history.lines().map(|line| line.split_whitespace().skip(1).take(9).collect()).collect();
        assert_eq!(rows[1][..4], ["request", WEST, EAST, "Committed"], "{history}");
        assert_eq!(rows[2][..4], ["automatic", EAST, WEST, "Committed"], "{history}");
        assert!(rows[1][4..].iter().all(|figure| figure.parse::<u64>().is_ok()), "{history}");
        let script = writer.stop();
        let waits = script.log.iter().filter_map(|write| write.completed?.duration_since(write.issued).ok());
        println!("{mode}: the longest write took {:.2?}", waits.max().unwrap());
        assert_eq!(script.prefix_in(&scene.served()), script.log.len());
        scene.assert_both_hold(&script);
    }
}

#[test]
fn a_site_that_hangs_is_failed_over_from_and_the_plan_does_not_bounce_back() {
    let scene = automatic("Sync", json!({"holdDown": "1h"}));
    let writer = Script::new(2).run(&scene.socket()).slowly();
    writer.await_more(256 << 10);
    let hung = scene.stall(EAST);
    await_failover(&scene, GROUP, WEST);
    writer.await_more(256 << 10);
    drop(hung);
    scene.await_protected();

    let hung = scene.stall(WEST);
    assert!(await_waiting(&scene, "HoldDown").contains("run `gemel swap copy --to east`"));
    drop(hung);
    writer.await_more(256 << 10);
    scene.await_protected();
    assert_eq!(scene.group().epoch.unwrap().0, 2);
    scene.assert_both_hold(&writer.stop());
}

#[test]
fn an_async_plan_fails_over_only_within_max_data_loss_and_says_how_to_override_that() {
    let scene = automatic("Async", json!({"maxDataLoss": "1s"}));
    let writer = Script::new(3).run(&scene.socket()).slowly();
    writer.await_more(256 << 10);
    scene.disaster(EAST);
    let script = writer.stop();
    assert!(await_waiting(&scene, "BeyondMaxDataLoss").contains("run `gemel swap copy --to west --allow-data-loss`"));
    assert!(scene.run(&["status"]).contains("no automatic failover now"));
    assert!(scene.fail(&["swap", GROUP, "--to", WEST, "--dry-run"]).contains("may lack writes"));
    scene.run(&["swap", GROUP, "--to", WEST, "--dry-run", "--allow-data-loss"]);
    assert_eq!(scene.group().epoch.unwrap().0, 1);

    scene.apply(&[with(plan(GROUP, &[GROUP]), "automatic", json!({"maxDataLoss": "5m"}))]);
    await_failover(&scene, GROUP, WEST);
    script.prefix_in(&scene.served());
}

#[test]
fn a_cut_link_a_lost_standby_and_a_stop_cause_no_failover() {
    let scene = automatic("Sync", json!({"after": "5s"}));
    let writer = Script::new(4).run(&scene.socket()).slowly();
    let revision = || scene.group().record.unwrap().revision;
    for [fault, remedy] in
        [[&["link", "cut"][..], &["link", "heal"]], [&["site", "kill", WEST], &["site", "start", WEST]]]
    {
        let before = revision();
        scene.run(fault);
        // The standby grants no lease, so each of these is the operator's.
        until("the first lease has run out", || revision() >= before + 4);
        writer.await_more(128 << 10);
        scene.run(remedy);
        scene.await_protected();
    }
    scene.assert_both_hold(&writer.stop());
    scene.run(&["up"]);
    assert_eq!(scene.status("sp", GROUP)["lastSwap"], Value::Null);
}

#[test]
fn one_lost_group_takes_the_whole_plan_with_it() {
    let local = Local::new();
    let both = with(plan("both", &["one", "two"]), "automatic", json!({}));
    local.up_with(&[group("one"), group("two"), pair("a", "one"), pair("b", "two"), both]);
    let mut clients = ["a", "b"].map(|name| Client::open(&local.socket(), name));
    clients.iter_mut().for_each(|client| client.write(0, b"before"));
    let hung = local.pid("replicator-two-east");
    local.signal(hung, Signal::STOP);
    await_failover(&local, "both", WEST);
    local.signal(hung, Signal::CONT);
    assert_eq!(["one", "two"].map(|name| local.status("cg", name)["activeSite"].take()), [WEST; 2]);
    clients.iter_mut().for_each(|client| assert_eq!(client.read(0, 6), b"before"));
    local.wait("cg", "two", "Protected");
    local.assert_identical_after_down(&["a", "b"]);
}
