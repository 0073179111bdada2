//! `doctor` and `protect`.

use gemel_harness::local::Local;
use gemel_harness::steps::{group, pair, plan};
use gemel_testbed::{nbd::Client, noise};
use std::fs;

#[test]
fn doctor_passes_before_and_after_up_and_names_what_has_died() {
    let local = Local::new();
    assert!(local.run(&["doctor"]).contains("nothing is here yet"));
    assert_eq!(fs::read_dir(local.path()).unwrap().count(), 0);
    local.up_with(&[group("g"), pair("a", "g"), plan("p", &["g"])]);
    let report = local.json(&["doctor", "--wait", "1m"]);
    assert!(report["ok"] == true && report["checks"][4]["finding"].to_string().contains("all Protected"), "{report:#}");

    let failure = || {
        let output = local.output(&["doctor"]);
        assert_eq!(output.status.code(), Some(3), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    local.run(&["site", "kill", "west"]);
    let said = failure();
    assert!(
        said.contains("FAIL    groups        group g: not Protected") && said.contains("site start west`"),
        "{said}"
    );
    local.kill_supervisor();
    assert!(failure().contains("the supervisor has died"));
    fs::write(local.path().join("gemel.json"), r#"{"format": 99}"#).unwrap();
    let said = failure();
    fs::write(local.path().join("gemel.json"), r#"{"format": 1}"#).unwrap();
    assert!(said.contains("has format 99"), "{said}");
}

#[test]
fn doctor_reports_a_kubeconfig_that_cannot_be_used() {
    let mut command = std::process::Command::new(gemel_harness::local::program());
    let output = command.args(["doctor", "--kubeconfig", "/dev/null/none", "-o", "json"]).output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(output.status.code() == Some(3) && report["checks"][0]["level"] == "fail", "{report:#}");
}

#[test]
fn protect_changes_nothing_and_its_steps_bring_an_image_to_both_sites() {
    let local = Local::new();
    local.up_with(&[group("g")]);
    let (image, data) = (local.path().join("My $Disk's.raw"), noise(1, 2 << 20));
    fs::write(&image, &data).unwrap();
    let protect = ["protect", image.to_str().unwrap(), "--group", "g"];
    let manifests = local.run(&protect);
    assert_eq!(local.json(&protect)["items"][0]["spec"]["size"], "2Mi");
    assert!(local.json(&["get", "vp"])["items"][0].is_null() && !local.image("east", "my--disk-s").exists());
    assert_eq!(local.json(&protect[..2])["items"][1]["kind"], "SwapPlan");

    fs::write(local.path().join("g-gemel.yaml"), &manifests).unwrap();
    manifests.lines().filter_map(|line| line.strip_prefix("#      ")).for_each(|step| local.shell(step));
    assert!(Client::open(&local.socket(), "my--disk-s").read(0, data.len()) == data);
    assert!(local.fail(&protect).contains("that name is taken"));
    local.run(&["down"]);
    assert!(fs::read(local.image("west", "my--disk-s")).unwrap() == data);
}
