//! What a person sees while things happen: `status`, and the progress of long commands.

use gemel_harness::local::Local;
use gemel_harness::scene::{GROUP, Scene};
use gemel_harness::script::Script;
use gemel_harness::steps::{group, pair, plan};
use serde_json::json;
use std::process::Command;

#[test]
fn status_follows_the_loss_of_a_site_and_its_advice_works_as_it_is_printed() {
    let local = Local::new();
    local.up_with(&[group("g"), pair("a", "g"), plan("p", &["g"])]);
    local.wait("cg", "g", "Protected");
    let status = local.json(&["status", "--check"]);
    assert_eq!(status["sites"][0], json!({"name": "east", "state": "Up", "activeFor": ["g"], "standbyFor": []}));
    assert!(status["protected"] == true && status["lagSeconds"]["g"].is_number(), "{status:#}");
    let (watch, screen) = (local.piped(&["status", "--watch"]), local.at_terminal("status -w"));
    assert!(!watch.await_words("\nPROTECTED").contains('\x1b'));
    screen.await_words("\x1b[H");

    local.run(&["site", "kill", "east"]);
    for session in [&watch, &screen] {
        session.await_words("NOT SERVING: group g");
    }
    local.wait("sp", "p", "Ready");
    assert_eq!(local.output(&["status", "--check"]).status.code(), Some(3));
    let status = local.json(&["status"]);
    assert!(status["sites"][0]["state"] == "Down" && status["problems"][0]["reason"] == "SiteDown", "{status:#}");
    let remedy = status["problems"][0]["remedy"].as_str().unwrap();
    let [start, fail_over] = [1, 3].map(|index| remedy.split('`').nth(index).expect(remedy));
    local.shell(fail_over);
    watch.await_words("NOT PROTECTED: group g");
    local.shell(start);
    watch.await_words("\nPROTECTED");
    assert_eq!(local.status("cg", "g")["activeSite"], "west");

    local.kill_supervisor();
    watch.await_words("not gathered: nothing is running");
    local.run(&["up"]);
    watch.await_words("\nPROTECTED");
}

#[test]
fn a_watch_ends_when_its_reader_leaves() {
    let local = Local::new();
    local.up_with(&[group("g")]);
    let mut watch = local.spawn(&["status", "--watch", "-o", "json"]);
    drop(watch.stdout.take());
    gemel_testbed::until("the watch has ended", || watch.try_wait().unwrap().is_some());
    assert!(watch.wait().unwrap().success());
}

#[test]
fn a_copy_and_a_comparison_show_how_far_they_are_and_the_time_left() {
    let scene = Scene::up(json!({"copyRateLimit": "256Ki"}));
    scene.run(&["suspend", GROUP]);
    Script::new(1).write(&scene.socket(), 24 << 20);
    scene.run(&["resume", GROUP]);
    let wait = format!("wait cg {GROUP} --for Protected --timeout 5m");
    let (piped, screen) = (scene.piped(&Vec::from_iter(wait.split(' '))), scene.at_terminal(&wait));
    let (verify, watch) = (scene.piped(&["verify", GROUP]), scene.piped(&["status", "--watch"]));
    let lines = piped.await_words(" left\n");
    assert!(lines.contains("copying group copy to site west: ") && !lines.contains(['\r', '\x1b']), "{lines:?}");
    assert!(!screen.await_words(" left").contains('\n'));
    watch.await_words("/s, about ");
    verify.await_words("waiting to compare");

    scene.change(json!({"copyRateLimit": null}));
    let (code, shown) = screen.finish();
    assert!(code == 0 && shown.contains("\r\x1b[Kconsistencygroup"), "{shown:?}");
    assert_eq!((piped.finish().0, verify.finish().0), (0, 0));

    scene.change(json!({"copyRateLimit": "128Ki"}));
    assert!(scene.piped(&["verify", GROUP]).await_words(" left\n").contains("comparing group copy: "));
}

#[test]
fn a_swap_shows_its_backlog_draining() {
    let scene = Scene::up(json!({"mode": "Async", "maxLag": "10m"}));
    scene.run(&["link", "limit", "256Ki"]);
    let mut client = gemel_testbed::nbd::Client::open(&scene.socket(), "a");
    // The backlog falls by whole batches of the journal, and a flush ends one. Without, a slow disk would make few.
    for index in 0..64 {
        client.write(index << 17, &gemel_testbed::noise(index, 1 << 17));
        client.flush();
    }
    let swap = scene.piped(&["swap", GROUP, "--to", "west"]);
    assert!(swap.await_words(" left\n").contains("swap 1/3: sending the backlog to site west: "));
    scene.run(&["link", "limit", "0"]);
    let (code, shown) = swap.finish();
    assert!(code == 0 && shown.contains("Committed"), "{shown}");
}

#[test]
fn control_characters_in_a_path_or_a_name_are_shown_and_not_obeyed() {
    let outer = Local::new();
    let gemel = |arguments: &[&str]| {
        let mut command = Command::new(gemel_harness::local::program());
        let output = command.arg("--local").arg(outer.path().join("a\x1b[2J\u{9b}b")).args(arguments).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    let lines = [&["status"][..], &["doctor"], &["up"], &["status"], &["get", "cg", "\x07"], &["down"]];
    let said = lines.map(gemel).concat();
    assert!(said.matches(r"a\u{1b}[2J\u{9b}b").count() >= 4, "{said}");
    assert!(!said.contains(|c: char| c.is_control() && c != '\n'), "{said:?}");
}
