//! Planned swaps.

use gemel_harness::local::Local;
use gemel_harness::scene::{EAST, GROUP, Scene, WEST};
use gemel_harness::script::Script;
use gemel_harness::steps::{group, pair, plan, with};
use gemel_testbed::{nbd::Client, until};
use rustix::process::Signal;
use serde_json::{Value, json};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, sync::Arc, thread};

/// An Async group whose backlog takes a minute to send, until the link's limit is lifted.
fn with_backlog(seed: u64) -> (Scene, Script) {
    let scene = Scene::up(json!({"mode": "Async", "maxLag": "5m"}));
    scene.run(&["link", "limit", "128Ki"]);
    let mut script = Script::new(seed);
    script.write(&scene.socket(), 8 << 20);
    (scene, script)
}

fn request(id: &str, site: &str) -> Value {
    with(plan(GROUP, &[GROUP]), "request", json!({"id": id, "site": site}))
}

/// The swap that request `id` ended with.
#[track_caller]
fn outcome(local: &Local, plan: &str, id: &str) -> Value {
    let mut last = Value::Null;
    until("the request has ended", || {
        last = local.status("sp", plan)["lastSwap"].take();
        last["id"] == id
    });
    last
}

fn stored_plan(local: &Local) -> Value {
    local.stored_status(&format!("swapplans/{GROUP}"))
}

#[test]
fn a_group_swaps_ten_times_under_load_in_either_mode() {
    for mode in ["Sync", "Async"] {
        let scene = Scene::up(json!({"mode": mode}));
        let writer = Script::new(1).run(&scene.socket());
        for site in [WEST, EAST].repeat(5) {
            writer.await_more(256 << 10);
            scene.run(&["swap", GROUP, "--to", site]);
            assert_eq!(scene.group().active_site.unwrap(), site);
        }
        assert_eq!(scene.group().epoch.unwrap().0, 11);
        let script = writer.stop();
        assert_eq!(script.prefix_in(&scene.served()), script.log.len());
        scene.assert_both_hold(&script);
    }
}

#[test]
fn an_async_swap_drains_its_backlog_while_the_application_runs() {
    let (scene, script) = with_backlog(2);
    let writer = script.run(&scene.socket()).slowly();
    scene.apply(&[request("one", WEST)]);
    until("the group is marked", || scene.group().record.unwrap().swap.is_some());
    writer.await_more(128 << 10);
    assert!(scene.last_write_at(WEST) < scene.last_write_at(EAST));
    scene.run(&["link", "limit", "0"]);
    let last = outcome(&scene, GROUP, "one");
    assert_eq!((&last["outcome"], &last["lostWrites"]), (&json!("Committed"), &json!(0)), "{last}");
    writer.await_more(128 << 10);
    let script = writer.stop();
    assert_eq!(script.prefix_in(&scene.served()), script.log.len());
    scene.assert_both_hold(&script);
}

#[test]
fn an_async_swap_drains_under_writers_that_keep_a_deep_queue() {
    let (scene, _) = with_backlog(5);
    scene.apply(&[request("one", WEST)]);
    until("the group is marked", || scene.group().record.unwrap().swap.is_some());
    let noise = gemel_testbed::noise(5, 1 << 20);
    let is_over = Arc::new(AtomicBool::new(false));
    let writers = [(); 8].map(|()| {
        let (mut client, noise, is_over) = (Client::open(&scene.socket(), "a"), noise.clone(), is_over.clone());
        thread::spawn(move || {
            while !is_over.load(Relaxed) {
                client.write(0, &noise);
            }
        })
    });
    scene.run(&["link", "limit", "12Mi"]);
    let last = outcome(&scene, GROUP, "one");
    is_over.store(true, Relaxed);
    writers.into_iter().for_each(|writer| writer.join().unwrap());
    assert_eq!((&last["outcome"], &last["lostWrites"]), (&json!("Committed"), &json!(0)), "{last}");
    assert!(Client::open(&scene.socket(), "a").read(0, noise.len()) == noise);
}

#[test]
fn the_next_supervisor_finishes_an_async_swap_that_had_a_backlog() {
    let (scene, script) = with_backlog(3);
    let writer = script.run(&scene.socket()).slowly();
    scene.apply(&[request("one", WEST)]);
    until("the group is marked", || scene.group().record.unwrap().swap.is_some());
    scene.kill_supervisor();
    let attempt = stored_plan(&scene)["attempt"].take();
    assert!(attempt.is_object() && attempt["decision"].is_null(), "{attempt}");

    // `up` waits for the swap.
    let up = scene.spawn(&["up"]);
    until("the next supervisor answers", || scene.output(&["link", "limit", "0"]).status.success());
    assert!(up.wait_with_output().unwrap().status.success());
    assert_eq!(outcome(&scene, GROUP, "one")["outcome"], "Committed");
    writer.await_more(128 << 10);
    let script = writer.stop();
    assert_eq!(script.prefix_in(&scene.served()), script.log.len());
    scene.assert_both_hold(&script);
}

#[test]
fn a_swap_ends_whole_wherever_the_supervisor_is_killed() {
    let scene = Scene::up(json!({"mode": "Async"}));
    scene.run(&["link", "delay", "80ms"]);
    let writer = Script::new(4).run(&scene.socket());
    let record = || scene.stored_status(&format!("consistencygroups/{GROUP}"))["record"].take();
    let moments: [&dyn Fn(&str) -> bool; 4] = [
        &|_| stored_plan(&scene)["attempt"].is_object(),
        &|_| record()["swap"].is_object(),
        &|_| stored_plan(&scene)["attempt"]["decision"].is_object(),
        &|site| record()["active"] == site,
    ];
    for (index, (reached, site)) in moments.into_iter().zip([WEST, EAST].repeat(2)).enumerate() {
        let (id, supervisor) = (format!("swap-{index}"), scene.pid("supervisor"));
        let apply = scene.spawn(&["apply", "-f", &scene.file_of(&[request(&id, site)])]);
        while !reached(site) && stored_plan(&scene)["lastSwap"]["id"] != id {}
        scene.signal(supervisor, Signal::KILL);
        apply.wait_with_output().unwrap();
        println!("killed at {}", stored_plan(&scene)["attempt"]);

        scene.run(&["up"]);
        let last = outcome(&scene, GROUP, &id);
        assert_eq!((&last["outcome"], &last["lostWrites"]), (&json!("Committed"), &json!(0)), "{last}");
        assert_eq!(scene.group().epoch.unwrap().0, index as u64 + 2);
        writer.await_more(1 << 20);
    }
    let script = writer.stop();
    assert_eq!(script.prefix_in(&scene.served()), script.log.len());
    scene.assert_both_hold(&script);
}

#[test]
fn a_swap_whose_target_dies_with_a_backlog_backs_out_and_the_older_copy_overwrites_nothing() {
    let (scene, script) = with_backlog(5);
    let writer = script.run(&scene.socket()).slowly();
    let swap = scene.spawn(&["swap", GROUP, "--to", WEST]);
    until("the group is marked", || scene.group().record.unwrap().swap.is_some());
    scene.run(&["site", "kill", WEST]);
    let output = swap.wait_with_output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("BackedOut"), "{output:?}");
    assert_eq!((scene.group().active_site.unwrap(), scene.group().epoch.unwrap().0), (EAST.into(), 1));
    writer.await_more(128 << 10);

    scene.run(&["link", "limit", "0"]);
    scene.run(&["site", "start", WEST]);
    let script = writer.stop();
    scene.await_standby(WEST, &script);
    scene.assert_both_hold(&script);
}

#[test]
fn a_request_runs_once_though_its_manifest_is_applied_again_or_its_plan_is_made_anew() {
    let scene = Scene::up(json!({}));
    scene.apply(&[request("maintenance", WEST)]);
    assert_eq!(outcome(&scene, GROUP, "maintenance")["outcome"], "Committed");
    scene.run(&["swap", GROUP, "--to", EAST]);

    scene.apply(&[request("maintenance", WEST)]);
    assert_eq!(scene.status("sp", GROUP)["lastSwap"]["to"], EAST);
    scene.run(&["delete", "sp", GROUP]);
    scene.apply(&[request("maintenance", WEST)]);
    assert_eq!(outcome(&scene, GROUP, "maintenance")["outcome"], "Refused");
    assert_eq!((scene.group().active_site.unwrap(), scene.group().epoch.unwrap().0), (EAST.into(), 3));
}

#[test]
fn the_groups_of_a_plan_move_together_or_not_at_all() {
    let local = Local::new();
    let groups = [group("one"), with(group("two"), "mode", json!("Async"))];
    local.up_with(&[&groups[..], &[pair("a", "one"), pair("b", "two"), plan("both", &["one", "two"])]].concat());
    let mut clients = ["a", "b"].map(|name| Client::open(&local.socket(), name));
    let places = || ["one", "two"].map(|name| local.status("cg", name)["activeSite"].take());
    clients.iter_mut().for_each(|client| client.write(0, b"before"));

    local.run(&["swap", "both", "--to", WEST, "--dry-run"]);
    local.run(&["suspend", "two"]);
    until("a dry run names the group", || {
        String::from_utf8_lossy(&local.output(&["swap", "both", "--to", WEST, "--dry-run"]).stderr)
            .contains("group two")
    });
    let message = local.fail(&["swap", "both", "--to", WEST]);
    assert!(message.contains("Refused: group two") && message.contains("suspend"), "{message}");
    assert_eq!(places(), [EAST; 2]);
    local.run(&["resume", "two"]);
    local.wait("sp", "both", "Ready");
    local.run(&["swap", "both", "--to", WEST]);
    assert_eq!(places(), [WEST; 2]);
    clients.iter_mut().for_each(|client| assert_eq!(client.read(0, 6), b"before"));
    assert!(local.run(&["swap", "both", "--to", WEST]).contains("already serves"));
    assert!(local.fail(&["swap", "both", "--to", "north"]).contains("no site north"));
}

#[test]
fn a_group_whose_plan_was_removed_in_a_swap_stays_in_doubt_until_it_is_forced() {
    for (way, site) in [("commit", WEST), ("back-out", EAST)] {
        let (scene, script) = with_backlog(6);
        assert!(scene.fail(&["force", GROUP, way]).contains("in no swap"));
        scene.apply(&[request("one", WEST)]);
        until("the group is marked", || scene.group().record.unwrap().swap.is_some());
        scene.kill_supervisor();
        fs::remove_file(scene.path().join(format!("objects/swapplans/{GROUP}.json"))).unwrap();
        let message = scene.fail(&["up", "-f", &scene.file_of(&[plan(GROUP, &[GROUP])])]);
        assert!(message.contains("was removed during swap one") && message.contains("gemel force"), "{message}");

        scene.run(&["link", "limit", "0"]);
        scene.run(&["force", GROUP, way]);
        assert_eq!(scene.group().active_site.unwrap(), site);
        scene.wait("sp", GROUP, "Ready");
        scene.assert_both_hold(&script);
    }
}

#[test]
fn a_binder_that_has_voted_holds_its_io_and_is_listed_until_the_swap_is_settled() {
    for (way, site) in [("commit", WEST), ("back-out", EAST)] {
        let (scene, script) = with_backlog(7);
        let mut client = Client::open(&scene.socket(), "a");
        let before = client.read(0, 4096);
        scene.apply(&[request("one", WEST)]);
        until("the group is marked", || scene.group().record.unwrap().swap.is_some());
        // This asks for the votes at once, and the backlog keeps the active site from giving its own.
        assert!(scene.fail(&["force", GROUP, "commit", "--timeout", "1s"]).contains("still in doubt"));
        let binder = format!("binder/{GROUP}/local");
        let listed = || scene.status("sp", GROUP)["inDoubt"].as_array().is_some_and(|all| all.contains(&json!(binder)));
        until("the binder is listed", listed);
        let read = thread::spawn(move || client.read(0, 4096));
        assert!(scene.run(&["status"]).contains(&binder));
        assert!(!read.is_finished());

        if way == "commit" {
            scene.run(&["link", "limit", "0"]);
        } else {
            scene.run(&["force", GROUP, way]);
        }
        assert!(read.join().unwrap() == before);
        until("it is listed no more", || !listed());
        assert_eq!(scene.group().active_site.unwrap(), site);
        scene.run(&["link", "limit", "0"]);
        scene.assert_both_hold(&script);
    }
}

#[test]
fn a_plan_reports_a_group_that_was_forced_against_its_decision_until_that_is_acknowledged() {
    let local = Local::new();
    let both = plan("both", &["one", "slow"]);
    let slow = with(with(group("slow"), "mode", json!("Async")), "maxLag", json!("5m"));
    local.up_with(&[group("one"), slow, pair("a", "one"), with(pair("b", "slow"), "size", json!("8Mi")), both.clone()]);
    local.run(&["link", "limit", "64Ki"]);
    Client::open(&local.socket(), "b").write(0, &gemel_testbed::noise(1, 6 << 20));
    local.apply(&[with(both, "request", json!({"id": "one", "site": WEST}))]);
    until("the group is marked", || local.status("cg", "one")["record"]["swap"].is_object());
    local.run(&["force", "one", "commit"]);
    assert_eq!(outcome(&local, "both", "one")["outcome"], "BackedOut");
    assert!(local.run(&["status"]).contains("backed out, but these groups were forced to commit: one"));

    local.run(&["link", "limit", "0"]);
    local.run(&["swap", "both", "--to", WEST]);
    assert_eq!(local.status("sp", "both")["damage"]["id"], "one");
    local.run(&["acknowledge", "both"]);
    until("the report is cleared", || local.status("sp", "both")["damage"].is_null());
}
