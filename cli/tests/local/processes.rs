//! The supervisor and its children.

use gemel_harness::local::Local;
use gemel_harness::scene::{GROUP, Scene};
use gemel_harness::script::Script;
use gemel_harness::steps::is_alive;
use gemel_testbed::{nbd::Client, until};
use rustix::process::Signal;
use serde_json::json;
use std::fs;

const CHILDREN: [&str; 4] = ["binder", "link", "replicator-copy-east", "replicator-copy-west"];

#[test]
fn io_and_the_copy_go_on_without_the_supervisor_and_the_next_one_adopts_its_children() {
    let scene = Scene::up(json!({}));
    let pids = CHILDREN.map(|child| scene.pid(child));
    scene.kill_supervisor();
    let mut script = Script::new(1);
    script.write(&scene.socket(), 2 << 20);
    until("the standby has every write", || scene.last_write_at("west") == script.log.len());

    scene.run(&["up"]);
    assert_eq!(CHILDREN.map(|child| scene.pid(child)), pids);
    CHILDREN.into_iter().for_each(|child| scene.kill(child));
    scene.run(&["up"]);
    script.write(&scene.socket(), 1 << 20);
    scene.await_standby("west", &script);

    let pids = CHILDREN.map(|child| scene.pid(child));
    scene.kill_supervisor();
    scene.assert_both_hold(&script);
    until("every process has ended", || !pids.into_iter().any(is_alive));
}

#[test]
fn up_recovers_every_flushed_write_after_all_processes_were_killed() {
    let scene = Scene::up(json!({}));
    let writer = Script::new(2).run(&scene.socket());
    writer.await_more(4 << 20);
    let pids: Vec<_> = ["supervisor"].into_iter().chain(CHILDREN).map(|process| scene.pid(process)).collect();
    for signal in [Signal::STOP, Signal::KILL] {
        pids.iter().for_each(|&pid| scene.signal(pid, signal));
    }
    let mut script = writer.stop();
    scene.run(&["up"]);
    let kept = script.prefix_in(&scene.served());
    assert!(kept >= script.flushed());
    script.rewind(kept);
    scene.await_protected();
    scene.assert_both_hold(&script);
}

#[test]
fn a_pair_that_a_killed_binder_held_is_freed_though_no_client_comes_back() {
    let scene = Scene::up(json!({}));
    let mut client = Client::open(&scene.socket(), "a");
    client.write(0, b"kept");
    client.flush();
    let holder = || scene.json(&["status"])["replicators"][GROUP][0]["volumes"]["a"]["attachment"]["node"].take();
    until("it is attached", || holder() == "local");
    scene.kill("binder");
    until("it is free", || holder().is_null());
    assert_eq!(Client::open(&scene.socket(), "a").read(0, 4), b"kept");
}

#[test]
fn a_stale_pid_file_leads_no_signal_to_a_stranger() {
    let local = Local::bank();
    local.run(&["down"]);
    let mut stranger = std::process::Command::new("sleep").arg("120").spawn().unwrap();
    fs::create_dir(local.path().join("run")).unwrap();
    for process in ["supervisor", "binder"] {
        fs::write(local.path().join(format!("run/{process}.pid")), stranger.id().to_string()).unwrap();
    }
    let outputs = [local.output(&["up"]), local.output(&["down"])];
    let survived = stranger.try_wait().unwrap().is_none();
    stranger.kill().and_then(|()| stranger.wait()).unwrap();
    assert!(survived && outputs.iter().all(|output| output.status.success()), "{outputs:?}");
}

#[test]
fn two_ups_at_once_start_one_of_everything() {
    let local = Local::new();
    for up in [(); 2].map(|()| local.spawn(&["up", "-f", gemel_harness::steps::BANK])) {
        let output = up.wait_with_output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    let log = fs::read_to_string(local.path().join("logs/supervisor.log")).unwrap();
    assert_eq!(log.matches("started replicator-bank-east").count(), 1, "{log}");
}

#[test]
fn deleting_the_directory_ends_its_processes() {
    let local = Local::bank();
    let pids = ["supervisor", "binder", "link", "replicator-bank-east", "replicator-bank-west"].map(|it| local.pid(it));
    // A replicator may make a file meanwhile.
    until("the directory is gone", || fs::remove_dir_all(local.path()).is_ok());
    until("every process has ended", || !pids.into_iter().any(is_alive));
}

#[test]
fn a_standby_that_has_lost_all_its_files_is_rebuilt_and_an_active_one_is_never_copied_from() {
    let scene = Scene::up(json!({}));
    let mut script = Script::new(3);
    let wipe = |site: &str| {
        scene.run(&["site", "kill", site]);
        fs::remove_dir_all(scene.path().join("sites").join(site)).unwrap();
        scene.run(&["site", "start", site]);
    };
    script.write(&scene.socket(), 2 << 20);
    wipe("west");
    scene.await_protected();
    scene.await_standby("west", &script);

    let mut client = Client::open(&scene.socket(), "a");
    let before = client.read(0, 1 << 20);
    wipe("east");
    assert!(scene.await_unready("NotServing").contains("fail over"));
    scene.run(&["swap", "copy", "--to", "west"]);
    assert!(client.read(0, 1 << 20) == before);
    scene.await_protected();
    scene.await_standby("east", &script);
    scene.assert_both_hold(&script);
}
