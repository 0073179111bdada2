//! A site that comes back after a failover, still believing that it leads.

use gemel_control::Idle;
use gemel_harness::scene::{EAST, Scene, WEST};
use gemel_harness::script::Script;
use gemel_testbed::nbd::{Client, ERROR};
use gemel_testbed::until;
use serde_json::json;
use std::fs;
use std::process::{Child, Command, Stdio};

/// A replicator that the supervisor does not know of, and so never calls.
struct Stray(Child);

impl Drop for Stray {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn config_of(pid: u32) -> String {
    let command_line = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap();
    command_line.split('\0').skip_while(|&word| word != "--config").nth(1).unwrap().into()
}

fn returns_with_no_route(mode: &str) {
    let scene = Scene::up(json!({"mode": mode}));
    let (mut script, config) = (Script::new(1), config_of(scene.replicator(EAST)));
    script.write(&scene.socket(), 1 << 20);
    scene.await_standby(WEST, &script);
    let writer = script.run(&scene.socket());
    writer.await_more(1 << 20);
    scene.disaster(EAST);
    script = writer.stop();
    scene.fail_over(WEST);
    script.rewind(script.prefix_in(&scene.served()));
    script.write(&scene.socket(), 1 << 20);

    // All that it can hear now is a new binder, which knows of no newer epoch either.
    scene.run(&["link", "cut"]);
    scene.disaster(WEST);
    let mut command = Command::new(gemel_harness::local::program());
    let stray = Stray(command.args(["replicator", "--config", &config]).stderr(Stdio::null()).spawn().unwrap());
    let before = scene.report(EAST);
    assert_eq!(before.record.unwrap().active, EAST);
    // The binder tries for longer than a Sync site waits for its standby.
    let (answer, why) = Client::greet(&scene.socket(), 3).go("a");
    assert!(answer & ERROR != 0 && why.contains("once a site serves it"), "{answer}: {why}");
    let after = scene.report(EAST);
    assert_eq!((after.idle, after.head), (Some(Idle::Unconfirmed), before.head));

    // Nor does it serve once it hears its peer, though no operator has told it anything.
    scene.run(&["site", "start", WEST]);
    scene.run(&["link", "heal"]);
    until("the old site learns of the new epoch", || scene.report(EAST).idle == Some(Idle::Deposed));
    script.write(&scene.socket(), 1 << 20);
    assert_eq!(scene.report(EAST).head, before.head);

    drop(stray);
    scene.run(&["site", "start", EAST]);
    scene.await_protected();
    assert_eq!(scene.group().active_site.as_deref(), Some(WEST));
    scene.assert_both_hold(&script);
}

#[test]
fn an_old_sync_site_with_no_route_serves_nothing_and_then_becomes_the_standby() {
    returns_with_no_route("Sync");
}

#[test]
fn an_old_async_site_with_no_route_serves_nothing_and_then_becomes_the_standby() {
    returns_with_no_route("Async");
}
