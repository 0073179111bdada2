//! How structures are run, failed over, lost and swapped. What their clients may rely on has tests of its own.

use gemel_harness::local::Local;
use gemel_harness::steps::{group, is_alive, object, pair, plan, with};
use gemel_testbed::until;
use rustix::process::Signal;
use serde_json::{Value, json};
use std::process::Command;

/// A busy machine must not break duplexing by itself.
fn structure(name: &str) -> Value {
    let sites = json!([{"name": "east"}, {"name": "west"}]);
    object("DuplexedStructure", name, json!({"type": "List", "size": "1Mi", "sites": sites, "breakAfter": "2s"}))
}

fn durable(name: &str) -> Value {
    with(structure(name), "storage", json!({"size": "256Mi"}))
}

fn duplex(objects: &[Value]) -> Local {
    let local = Local::new();
    local.up_with(objects);
    local.wait("dxs", "jobs", "Protected");
    local
}

/// What redis-cli prints for a command to one connector of `jobs`.
fn redis_at(local: &Local, connector: usize, password: Option<&str>, command: &[&str]) -> String {
    let status = local.status("dxs", "jobs");
    let (host, port) = status["endpoints"][connector].as_str().unwrap().split_once(':').unwrap();
    assert_eq!(host, "127.0.0.1");
    let mut cli = Command::new("redis-cli");
    cli.args(["-h", host, "-p", port]).args(command).env_remove("REDISCLI_AUTH");
    cli.envs(password.map(|password| ("REDISCLI_AUTH", password)));
    let output = cli.output().expect("redis-cli is installed");
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap().trim().into()
}

fn redis(local: &Local, command: &[&str]) -> String {
    redis_at(local, 0, Some(local.run(&["password", "jobs"]).trim()), command)
}

#[track_caller]
fn await_place(local: &Local, phase: &str, site: &str) {
    until(&format!("jobs is {phase} at {site}"), || {
        let status = local.status("dxs", "jobs");
        status["phase"] == phase && status["activeSite"] == site && status["conditions"][0]["status"] == "True"
    });
}

#[test]
fn a_structure_outlives_either_site_the_link_and_the_supervisor_without_a_plan() {
    let local = duplex(&[structure("jobs")]);
    assert_eq!(redis(&local, &["RPUSH", "queue", "first"]), "1");
    local.run(&["site", "kill", "east"]);
    await_place(&local, "Simplex", "west");
    assert!(local.run(&["status"]).contains("structure jobs: not Protected: site east was killed"));
    assert_eq!(redis(&local, &["RPUSH", "queue", "second"]), "2");
    local.run(&["site", "start", "east"]);
    await_place(&local, "Duplex", "west");

    local.run(&["link", "cut"]);
    local.wait("dxs", "jobs", "Simplex");
    assert_eq!(redis(&local, &["RPUSH", "queue", "third"]), "3");
    local.run(&["link", "heal"]);
    local.wait("dxs", "jobs", "Duplex");

    let processes = ["facility-jobs-east", "facility-jobs-west", "connector-jobs", "connector-jobs.2"];
    let pids = processes.map(|process| local.pid(process));
    local.kill_supervisor();
    local.run(&["up"]);
    assert_eq!(processes.map(|process| local.pid(process)), pids);

    // A site that hangs answers no call, and refuses none.
    local.wait("dxs", "jobs", "Duplex");
    let record = local.status("dxs", "jobs")["record"].take();
    let [active, standby] = ["active", "standby"].map(|role| record[role].as_str().unwrap());
    let frozen = local.pid(&format!("facility-jobs-{active}"));
    local.signal(frozen, Signal::STOP);
    await_place(&local, "Simplex", standby);
    local.signal(frozen, Signal::CONT);
    await_place(&local, "Duplex", standby);
    assert_eq!(redis(&local, &["LRANGE", "queue", "0", "-1"]), "first\nsecond\nthird");
    local.run(&["down"]);
    assert!(!pids.into_iter().any(is_alive));
}

#[test]
fn data_that_lived_in_memory_is_lost_until_a_person_says_so_and_each_time_anew() {
    let local = duplex(&[structure("jobs")]);
    assert_eq!(redis(&local, &["RPUSH", "queue", "first"]), "1");
    assert!(local.fail(&["acknowledge-loss", "jobs"]).contains("reports no loss"));
    assert!(String::from_utf8(local.output(&["down"]).stderr).unwrap().contains("will be Lost"));
    assert!(local.fail(&["up"]).contains("gemel acknowledge-loss jobs"));
    assert!(redis(&local, &["LLEN", "queue"]).starts_with("LOST"));

    let acknowledged = with(structure("jobs"), "acknowledgeLoss", local.status("dxs", "jobs")["lossId"].take());
    local.up_with(std::slice::from_ref(&acknowledged));
    assert_eq!(redis(&local, &["RPUSH", "queue", "second"]), "1");

    for action in ["kill", "start"] {
        ["east", "west"].into_iter().for_each(|site| drop(local.run(&["site", action, site])));
    }
    local.wait("dxs", "jobs", "Lost");
    local.apply(&[with(acknowledged, "size", json!("2Mi"))]);
    assert_eq!(local.status("dxs", "jobs")["phase"], "Lost");
    assert!(local.run(&["acknowledge-loss", "jobs"]).contains("goes on empty"));
    assert_eq!(redis(&local, &["LLEN", "queue"]), "0");
}

#[test]
fn a_site_that_was_left_behind_leads_only_by_force_and_then_empty() {
    let local = duplex(&[durable("jobs")]);
    assert_eq!(redis(&local, &["RPUSH", "queue", "first"]), "1");
    local.run(&["site", "kill", "west"]);
    assert_eq!(redis(&local, &["LPOP", "queue"]), "first");
    local.run(&["site", "kill", "east"]);
    local.run(&["site", "start", "west"]);
    until("the loss is offered", || local.status("dxs", "jobs")["lossId"].is_string());
    assert!(local.fail(&["acknowledge-loss", "jobs"]).contains("--force"));
    local.run(&["acknowledge-loss", "jobs", "--force"]);
    assert_eq!(redis(&local, &["RPUSH", "queue", "second"]), "1");
    local.run(&["site", "start", "east"]);
    await_place(&local, "Duplex", "west");
    assert_eq!(redis(&local, &["LRANGE", "queue", "0", "-1"]), "second");
}

#[test]
fn a_log_that_was_left_behind_does_not_lead_a_structure_that_is_made_anew() {
    let local = duplex(&[durable("jobs")]);
    assert_eq!(redis(&local, &["RPUSH", "queue", "first"]), "1");
    local.run(&["site", "kill", "west"]);
    assert_eq!(redis(&local, &["LPOP", "queue"]), "first");
    local.run(&["delete", "dxs", "jobs"]);
    std::fs::remove_dir_all(local.path().join("sites/east/structures/jobs")).unwrap();
    local.run(&["site", "start", "west"]);
    local.up_with(&[durable("jobs")]);
    assert_eq!(redis(&local, &["LLEN", "queue"]), "0");
    assert!(local.path().join("sites/west/structures/jobs.behind").exists());
}

#[test]
fn storage_outlives_a_stop_and_the_object_unless_it_is_to_be_deleted() {
    let local = duplex(&[durable("jobs")]);
    let password = local.run(&["password", "jobs"]);
    assert_eq!(redis(&local, &["RPUSH", "queue", "first"]), "1");
    local.run(&["down"]);
    local.run(&["up"]);
    assert_eq!(
        (local.run(&["password", "jobs"]), &*redis(&local, &["RPUSH", "queue", "second"])),
        (password.clone(), "2")
    );

    let pids = ["facility-jobs-east", "connector-jobs"].map(|process| local.pid(process));
    local.run(&["delete", "dxs", "jobs"]);
    assert!(!pids.into_iter().any(is_alive));
    local.up_with(&[with(durable("jobs"), "storage/reclaimPolicy", json!("Delete"))]);
    assert_ne!(local.run(&["password", "jobs"]), password);
    assert_eq!(redis(&local, &["LRANGE", "queue", "0", "-1"]), "first\nsecond");

    let logs = ["east", "west"].map(|site| local.path().join(format!("sites/{site}/structures/jobs")));
    assert!(logs.iter().all(|log| log.exists()));
    local.run(&["delete", "dxs", "jobs"]);
    assert!(!logs.iter().any(|log| log.exists()));
}

#[test]
fn connectors_follow_the_spec_and_the_data_stays() {
    let local = duplex(&[with(structure("jobs"), "connectors", json!(1))]);
    assert!(redis_at(&local, 0, None, &["LLEN", "queue"]).starts_with("NOAUTH"));
    assert_eq!(redis(&local, &["RPUSH", "queue", "first"]), "1");
    let endpoint = local.status("dxs", "jobs")["endpoint"].take();

    let open = with(structure("jobs"), "auth", json!("None"));
    local.up_with(&[with(open.clone(), "connectors", json!(3))]);
    (0..3).for_each(|connector| assert_eq!(redis_at(&local, connector, None, &["LLEN", "queue"]), "1"));
    assert!(local.fail(&["password", "jobs"]).contains("spec.auth is None"));
    let third = local.pid("connector-jobs.3");
    local.kill("connector-jobs");
    local.up_with(std::slice::from_ref(&open));
    assert!(!is_alive(third));
    assert_eq!(local.status("dxs", "jobs")["endpoint"], endpoint);

    let message = local.fail(&["up", "-f", &local.file_of(&[with(open, "tls/secretName", json!("absent"))])]);
    assert!(message.contains("secrets/absent"), "{message}");
}

#[test]
fn a_plan_moves_a_structure_with_a_group_of_the_same_name_and_keeps_them_together() {
    let members = with(plan("jobs", &["jobs"]), "structures", json!(["jobs"]));
    let local = duplex(&[group("jobs"), pair("jobs", "jobs"), structure("jobs"), members]);
    assert_eq!(redis(&local, &["RPUSH", "queue", "first"]), "1");
    local.run(&["swap", "jobs", "--to", "west"]);
    assert_eq!(["cg", "dxs", "sp"].map(|kind| local.status(kind, "jobs")["activeSite"].take()), ["west"; 3]);

    let frozen = local.pid("facility-jobs-east");
    local.wait("sp", "jobs", "Ready");
    local.signal(frozen, Signal::STOP);
    local.wait("sp", "jobs", "Ready=False");
    assert!(local.fail(&["swap", "jobs", "--to", "east", "--dry-run"]).contains("structure jobs: "));
    local.signal(frozen, Signal::CONT);
    await_place(&local, "Duplex", "west");

    let epoch = local.status("dxs", "jobs")["epoch"].as_u64();
    local.kill("facility-jobs-west");
    until("the survivor has handed back", || local.status("dxs", "jobs")["epoch"].as_u64() > epoch.map(|it| it + 1));
    await_place(&local, "Duplex", "west");

    local.wait("cg", "jobs", "Protected");
    local.run(&["site", "kill", "west"]);
    local.run(&["swap", "jobs", "--to", "east", "--dry-run"]);
    local.run(&["swap", "jobs", "--to", "east"]);
    await_place(&local, "Simplex", "east");
    assert_eq!(redis(&local, &["LPOP", "queue"]), "first");
}

#[test]
fn a_plan_of_structures_alone_swaps_and_a_mark_without_a_plan_waits_for_force_or_for_the_next_swap() {
    let members = object("SwapPlan", "plan", json!({"structures": ["jobs", "locks"]}));
    let local = duplex(&[structure("jobs"), structure("locks"), members]);
    local.run(&["swap", "plan", "--to", "west"]);
    assert_eq!(["jobs", "locks"].map(|name| local.status("dxs", name)["activeSite"].take()), ["west"; 2]);

    let orphan = |name: &str, id: &str| {
        local.kill_supervisor();
        let file = local.path().join(format!("objects/duplexedstructures/{name}.json"));
        let mut stored: Value = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
        stored["status"]["record"]["swap"] =
            json!(gemel_control::Mark { plan: "gone".into(), id: id.into(), ..Default::default() });
        std::fs::write(&file, stored.to_string()).unwrap();
        local.run(&["up"]);
        local.wait("dxs", name, "Settled=False");
    };
    assert!(local.fail(&["force", "--structure", "jobs", "commit"]).contains("structure jobs is in no swap"));
    for (way, site) in [("back-out", "west"), ("commit", "east")] {
        orphan("jobs", way);
        assert_eq!(redis(&local, &["SET", "key", way]), "OK");
        assert!(local.run(&["status"]).contains("force --structure jobs commit"));
        assert_eq!(
            local.json(&["force", "--structure", "jobs", way]),
            json!({"structure": "jobs", "activeSite": site})
        );
        local.wait("dxs", "jobs", "Settled");
        assert_eq!(local.json(&["get", "dxs", "jobs"])["spec"].get("force"), None);
        assert_eq!(redis(&local, &["GET", "key"]), way);
    }

    orphan("locks", "old");
    local.run(&["swap", "plan", "--to", "east"]);
    assert_eq!(["jobs", "locks"].map(|name| local.status("dxs", name)["activeSite"].take()), ["east"; 2]);
    local.wait("dxs", "locks", "Settled");
}

#[test]
fn the_next_supervisor_finishes_a_swap_with_a_structure_before_or_after_its_decision() {
    let members = with(plan("plan", &["bank"]), "structures", json!(["jobs"]));
    let local = duplex(&[group("bank"), pair("data", "bank"), structure("jobs"), members]);
    for (path, step) in [("duplexedstructures/jobs", "/record/swap"), ("swapplans/plan", "/attempt/decision")] {
        local.wait("sp", "plan", "Ready");
        let before = local.status("sp", "plan");
        let to = if before["activeSite"] == "east" { "west" } else { "east" };
        let (mut swap, supervisor) = (local.spawn(&["swap", "plan", "--to", to]), local.pid("supervisor"));
        // A step lasts milliseconds. The command ends by its own timeout at the latest.
        while !local.stored_status(path).pointer(step).is_some_and(Value::is_object)
            && swap.try_wait().unwrap().is_none()
        {}
        local.signal(supervisor, Signal::KILL);
        until("the supervisor has ended", || !is_alive(supervisor));
        local.run(&["up"]);
        swap.wait().unwrap();
        local.wait("sp", "plan", "Ready");

        let (last, status) = (local.status("sp", "plan")["lastSwap"].take(), local.status("dxs", "jobs"));
        let site = if last["outcome"] == "Committed" { &last["to"] } else { &last["from"] };
        assert_eq!([&local.status("cg", "bank")["activeSite"], &status["activeSite"]], [site; 2], "{last}");
        assert!(last["id"] != before["lastSwap"]["id"] && status["record"]["swap"].is_null(), "{last}");
    }
}

#[test]
fn an_invalid_structure_is_refused_with_the_name_of_the_field() {
    let local = Local::new();
    local.run(&["up"]);
    local.apply(&[with(durable("a-b"), "connectors", json!(1))]);
    let new = |path, value| with(structure("jobs"), path, value);
    let changed = |path, value| with(durable("a-b"), path, value);
    for (invalid, field) in [
        (new("type", json!("Stack")), "spec.type"),
        (new("size", Value::Null), "spec.size"),
        (new("size", json!("1Ki")), "spec.size"),
        (new("sites/1/name", json!("east")), "spec.sites"),
        (new("sites/1/name", json!("../west")), "spec.sites[1].name"),
        (new("storage/size", json!("64Mi")), "spec.storage.size"),
        (new("breakAfter", json!("1ms")), "spec.breakAfter"),
        (new("connectors", json!(0)), "spec.connectors"),
        (new("tls/secretName", json!("../run")), "spec.tls.secretName"),
        (changed("type", json!("Lock")), "spec.type"),
        (changed("size", json!("1Gi")), "spec.storage.size"),
        (changed("storage", json!({"size": "1Gi"})), "spec.storage.size"),
        (with(structure("a"), "sites/0/name", json!("b-east")), "facility-a-b-east"),
        (object("SwapPlan", "plan", json!({"structures": ["one", "one"]})), "spec.structures"),
        (object("SwapPlan", "plan", json!({})), "spec.structures"),
    ] {
        let message = local.fail(&["apply", "-f", &local.file_of(std::slice::from_ref(&invalid))]);
        assert!(message.contains(field), "the refusal of {invalid} does not name {field}: {message}");
    }
}
