//! What cannot work is refused at apply, or explained in a condition.

use gemel_harness::local::{Local, wiring};
use gemel_harness::steps::{group, object, pair, plan, with};
use gemel_net::{Error, Pem, Purpose, Tls};
use serde_json::{Value, json};
use std::fs;
use std::process::{Command, Stdio};

#[track_caller]
fn assert_refused(local: &Local, invalid: Value, field: &str) {
    let message = local.fail(&["apply", "-f", &local.file_of(&[group("innocent"), invalid.clone()])]);
    assert!(message.contains(field), "the refusal of {invalid} does not name {field}: {message}");
}

#[test]
fn an_invalid_spec_is_refused_with_the_name_of_the_field_and_nothing_is_stored() {
    let local = Local::new();
    local.run(&["up"]);
    let group = |path, value| with(group("one"), path, value);
    let pair = |path, value| with(pair("one", "none"), path, value);
    let plan = |path, value| with(plan("one", &["none"]), path, value);
    for (invalid, field) in [
        (group("mode", json!("Sometimes")), "spec.mode"),
        (group("sites", json!([{"name": "east"}])), "spec.sites"),
        (group("sites/1/name", json!("east")), "spec.sites"),
        (group("sites/1/name", json!("../west")), "spec.sites[1].name"),
        (group("maxLag", json!("soon")), "spec.maxLag"),
        (group("journal/size", json!("1Ki")), "spec.journal.size"),
        (group("journal/highWaterPercent", json!(100)), "spec.journal.highWaterPercent"),
        (group("copyRateLimit", json!(0)), "spec.copyRateLimit"),
        (group("suspend", json!(true)), "spec.suspend"),
        (group("mdoe", json!("Async")), "spec.mdoe"),
        (with(group("mode", json!("Async")), "onSecondaryLoss", json!("Block")), "spec.onSecondaryLoss"),
        (pair("size", Value::Null), "spec.size"),
        (pair("size", json!("1GB")), "spec.size"),
        (pair("size", json!(-1)), "spec.size"),
        (pair("fsType", json!("ntfs")), "spec.fsType"),
        (pair("fsType", json!("xfs")), "spec.size"),
        (pair("group", json!("other/bank")), "spec.group"),
        (pair("shadow", json!({"of": "data"})), "spec.shadow"),
        (pair("shadow", json!({"of": "../data", "site": "east"})), "spec.shadow.of"),
        (pair("shadow", json!({"of": "a", "site": "east", "state": "Frozen"})), "spec.shadow.state"),
        (pair("shadow", json!({"of": "a", "site": "east", "together": {"name": "x", "count": 0}})), "together.count"),
        (pair("source", json!({"site": "east", "claimName": "other/old"})), "spec.source.claimName"),
        (pair("source", json!({"site": "east", "claimName": "old"})), "local mode has no claims"),
        (plan("groups", json!([])), "spec.groups"),
        (plan("groups", json!(["one", "one"])), "spec.groups"),
        (plan("automatic", json!({"after": "100ms"})), "spec.automatic.after"),
        (plan("request", json!({"site": "west"})), "spec.request.id"),
        (object("VolumePair", "../up", json!({"group": "one", "size": "1Mi"})), "metadata.name"),
        (object("Pod", "one", json!({})), "kind"),
    ] {
        assert_refused(&local, invalid, field);
    }

    local.apply(&[pair("size", json!("3Mi")), group("mode", json!("Sync"))]);
    assert_refused(&local, pair("group", json!("other")), "spec.group");
    assert_refused(&local, pair("size", json!("2Mi")), "spec.size");
    assert_refused(&local, group("sites/1/name", json!("north")), "spec.sites");
    assert_refused(&local, group("journal/size", json!("32Mi")), "spec.journal.size");
    assert_eq!(local.json(&["get", "cg"])["items"].as_array().unwrap().len(), 1);
}

#[test]
fn a_missing_group_is_named_in_a_condition_and_creating_it_is_enough() {
    let local = Local::new();
    let message = local.fail(&["up", "-f", &local.file_of(&[pair("orphan", "absent"), plan("plan", &["absent"])])]);
    assert!(message.contains("VolumePair orphan: there is no ConsistencyGroup \"absent\""), "{message}");
    for (kind, name) in [("vp", "orphan"), ("sp", "plan")] {
        let ready = local.status(kind, name)["conditions"][0].take();
        assert_eq!((&ready["status"], &ready["reason"]), (&json!("False"), &json!("GroupMissing")));
    }
    assert!(local.fail(&["swap", "plan", "--to", "west"]).contains("Refused"));
    local.apply(&[group("absent")]);
    local.wait("vp", "orphan", "Duplex");
    local.wait("sp", "plan", "Ready");
}

#[test]
fn a_caller_with_no_certificate_or_another_groups_is_refused() {
    let local = Local::new();
    local.up_with(&[group("ours"), group("theirs")]);
    let address = &wiring(local.path()).groups["ours"].sites[1].address.to_string();
    assert!(address.starts_with("127.0.0.1:"));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let call = |holder: &str, purpose: Purpose| {
        let tls = Tls::new(&Pem::read(local.path().join("run/tls").join(holder)).unwrap()).unwrap();
        runtime.block_on(gemel_net::connect(&tls, "default", "ours", address, purpose)).map(drop)
    };

    let peer = Purpose::Peer { link: 1, lane: 0 };
    call("binder-ours", Purpose::VotingSession).unwrap();
    for (holder, purpose) in [
        ("binder-theirs", Purpose::VotingSession),
        ("replicator-theirs", peer.clone()),
        ("binder-ours", peer),
        ("replicator-ours", Purpose::Control),
    ] {
        let outcome = call(holder, purpose.clone());
        assert!(matches!(outcome, Err(Error::Refused(_))), "{purpose:?} for {holder}: {outcome:?}");
    }
    let mut openssl = Command::new("openssl");
    let output = openssl.args(["s_client", "-quiet", "-connect", address]).stdin(Stdio::null()).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("certificate required"), "{output:?}");
    local.wait("cg", "ours", "Protected");
}

#[test]
fn a_directory_with_someone_elses_files_is_left_alone() {
    let local = Local::new();
    fs::create_dir(local.path().join("run")).unwrap();
    fs::write(local.path().join("run/notes"), "mine").unwrap();
    assert!(local.fail(&["up"]).contains("is not Gemel's"));
    local.run(&["down"]);
    assert_eq!(fs::read(local.path().join("run/notes")).unwrap(), b"mine");
}

#[test]
fn a_directory_of_a_newer_release_is_refused_by_its_format() {
    let local = Local::new();
    fs::write(local.path().join("gemel.json"), r#"{"format":99}"#).unwrap();
    assert!(local.fail(&["up"]).contains("has format 99, and this release reads only format"));
    assert_eq!(fs::read_dir(local.path()).unwrap().count(), 1);
}
