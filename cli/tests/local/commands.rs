//! What scripts rely on: the commands' spelling, their output, and the files in the directory.

use gemel_harness::local::Local;
use gemel_harness::scene::{GROUP, Scene};
use gemel_harness::script::Script;
use gemel_harness::steps::{BANK, is_alive};
use gemel_testbed::nbd::Client;
use serde_json::{Value, json};
use std::{fs, io::Write, process::Stdio};

#[test]
fn up_returns_when_all_is_ready_and_down_leaves_images_and_no_process() {
    let local = Local::bank();
    let status = local.json(&["status"]);
    for object in ["groups", "pairs", "plans"].iter().flat_map(|kind| status[kind].as_array().unwrap()) {
        assert_eq!(object["status"]["observedGeneration"], object["metadata"]["generation"]);
        let conditions = object["status"]["conditions"].as_array().unwrap();
        assert!(conditions[0]["type"] == "Ready" && conditions.iter().all(|it| it["status"] == "True"), "{object:#}");
    }
    let group = local.status("ConsistencyGroup", "bank");
    assert_eq!((&group["activeSite"], &group["epoch"]), (&json!("east"), &json!(1)));
    assert!(group["consistencyTime"].is_string(), "{group:#}");
    assert_eq!(local.status("VolumePair", "wal")["phase"], "Duplex");

    let mut client = Client::open(&local.socket(), "data");
    client.write(4096, b"not flushed");
    let pids = ["supervisor", "binder", "link", "replicator-bank-east", "replicator-bank-west"].map(|it| local.pid(it));
    assert!(pids.into_iter().all(is_alive));
    local.assert_identical_after_down(&["data", "wal"]);
    gemel_testbed::until("every process has ended", || !pids.into_iter().any(is_alive));
    let image = fs::read(local.image("west", "data")).unwrap();
    assert_eq!((image.len(), &image[4096..][..11]), (256 << 20, &b"not flushed"[..]));
    assert!(local.fail(&["status"]).contains("nothing is running"));
    local.run(&["down"]);
}

#[test]
fn down_waits_for_a_resync_and_warns_of_a_standby_that_cannot_catch_up() {
    let scene = Scene::up(json!({"copyRateLimit": "1Mi"}));
    let mut script = Script::new(1);
    scene.run(&["suspend", GROUP]);
    script.write(&scene.socket(), 3 << 20);
    let warning = String::from_utf8(scene.output(&["down"]).stderr).unwrap();
    assert!(warning.contains("images of group copy may differ: the copy is suspended"), "{warning}");
    scene.run(&["up"]);
    scene.run(&["resume", GROUP]);
    scene.assert_both_hold(&script);
}

#[test]
fn up_without_a_file_restarts_the_directory_where_it_was() {
    let local = Local::bank();
    // With nothing attached no I/O is held, and the pause may rightly be 0.
    let mut client = Client::open(&local.socket(), "wal");
    client.write(0, b"kept");
    local.run(&["swap", "bank", "--to", "west"]);
    drop(client);
    let last = local.status("swapplan", "bank")["lastSwap"].take();
    assert_eq!((&last["from"], &last["to"], &last["outcome"]), (&json!("east"), &json!("west"), &json!("Committed")));
    assert!(last["id"].is_string() && last["pauseMillis"].as_u64() > Some(0) && last["lostWrites"] == 0, "{last}");
    local.run(&["down"]);

    local.run(&["up"]);
    assert_eq!(Client::open(&local.socket(), "wal").read(0, 4), b"kept");
    // The first site of a manifest only starts active.
    assert_eq!(local.run(&["up", "-f", BANK]).matches("unchanged").count(), 4);
    let plan = local.status("swapplan", "bank");
    assert_eq!((&plan["activeSite"], &plan["lastSwap"]), (&json!("west"), &last));
    assert_eq!(local.status("cg", "bank")["epoch"], 2);
    assert_eq!(local.json(&["lost", "bank"])["lostWrites"], 0);
}

#[test]
fn get_and_wait_take_what_kubectl_takes_and_print_what_it_prints() {
    let local = Local::bank();
    for kind in ["vp", "volumepair", "volumepairs", "VolumePair", "volumepairs.gemel.dev"] {
        let pair = local.json(&["get", kind, "data"]);
        assert_eq!((&pair["apiVersion"], &pair["kind"]), (&json!("gemel.dev/v1alpha1"), &json!("VolumePair")));
        assert_eq!((&pair["spec"]["size"], &pair["spec"]["fsType"]), (&json!("256Mi"), &json!("ext4")));
    }
    let list = local.json(&["get", "volumepairs"]);
    let names: Vec<_> = list["items"].as_array().unwrap().iter().map(|pair| &pair["metadata"]["name"]).collect();
    assert_eq!((&list["kind"], names), (&json!("List"), vec![&json!("data"), &json!("wal")]));
    for goal in ["Ready", "Protected", "condition=Protected", "condition=ready=true"] {
        local.run(&["wait", "consistencygroup/bank", "--for", goal]);
    }
    local.run(&["wait", "vp", "data", "--for=Duplex", "--timeout=30s"]);

    let late = local.fail(&["wait", "cg", "bank", "--for", "Protected=False", "--timeout", "100ms"]);
    assert!(late.contains("after 100ms"), "{late}");
    assert!(local.fail(&["wait", "vp", "data", "--for", "Protected"]).contains("never"));
    assert!(local.fail(&["get", "pods"]).contains("not a kind"));
    for command in ["get cg", "delete vp", "suspend", "resume", "verify", "lost", "site kill", "swap --to west"] {
        let message = local.fail(&[command.split(' ').collect(), vec!["nobody"]].concat());
        assert!(message.contains("there is no") && message.contains("nobody"), "{command}: {message}");
    }

    // What `get` prints is a manifest.
    let mut apply = local.command(&["apply", "-f", "-"]).stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    apply.stdin.take().unwrap().write_all(local.run(&["get", "vp", "-o", "yaml"]).as_bytes()).unwrap();
    assert!(apply.wait().unwrap().success());
    assert_eq!(local.json(&["get", "vp", "data"])["metadata"]["generation"], 1);
}

#[test]
fn status_names_the_faults_in_force_and_what_they_do() {
    let local = Local::bank();
    local.run(&["link", "delay", "40ms"]);
    local.run(&["link", "cut"]);
    local.run(&["site", "kill", "west"]);
    let printed = local.run(&["status"]);
    for line in ["the link is cut", "round trip of 40ms", "group bank: not Protected: site west was killed"] {
        assert!(printed.contains(line), "{printed}");
    }
    assert_eq!(local.pid_if_any("replicator-bank-west"), None);
    local.run(&["site", "start", "west"]);
    local.run(&["link", "heal"]);
    local.wait("cg", "bank", "Protected");

    // A Sync flush cannot be quicker than the link.
    let (mut client, start) = (Client::open(&local.socket(), "data"), std::time::Instant::now());
    client.write(0, b"far");
    client.flush();
    assert!(start.elapsed().as_millis() >= 40);
    assert_eq!(local.json(&["status"])["killedSites"], Value::Array(Vec::new()));
}

#[test]
fn a_directory_may_have_a_long_and_odd_name_and_be_given_relative() {
    let outer = Local::new();
    let name = format!("it's $HOME; {}é", "long ".repeat(30));
    let gemel = |arguments: &[&str]| {
        let mut command = std::process::Command::new(gemel_harness::local::program());
        command.current_dir(outer.path()).args(["--local", &name]).args(arguments).output().unwrap()
    };
    let outputs = [&["up", "-f", BANK][..], &["swap", "bank", "--to", "west"], &["down"]].map(gemel);
    assert!(outputs.iter().all(|output| output.status.success()), "{outputs:?}");
    assert!(outer.path().join(name).join("sites/west/volumes/data.img").exists());
}
