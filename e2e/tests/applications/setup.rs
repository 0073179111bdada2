//! `doctor` and `protect`, run as `kubectl gemel`.

use gemel_e2e::manifest::{claim, group};
use gemel_e2e::{Cluster, Namespace, Program, Writer, ensure, eventually};
use serde_json::json;

/// kubectl passes a plugin only the flags that follow its name.
fn plugin(namespace: &Namespace, words: &[&str]) -> Program {
    Program::new(&["kubectl", "gemel", "-n", &namespace.name]).args(words)
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn doctor_passes_the_installation_and_names_a_bad_site_and_missing_rights() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "doctor");
    let report = plugin(&namespace, &["doctor", "--wait", "2m"]).json();
    let checks = report["checks"].as_array().unwrap();
    assert!(checks.iter().all(|check| check["level"] != "unknown"), "{report:#}");
    assert!(checks.iter().any(|check| check["check"] == "csi-driver"), "{report:#}");

    let mut astray = group("astray");
    astray["spec"]["sites"][1]["nodeSelector"] = json!({"topology.kubernetes.io/zone": "north"});
    namespace.apply(&[astray]);
    let said = plugin(&namespace, &["doctor", "--zone-label", "none"]).refusal();
    for words in ["exit status: 3", "two values of none", "no node has the labels of site west"] {
        assert!(said.contains(words), "{said}");
    }

    // Someone who may only view the namespace gets the status without the live figures.
    namespace.kubectl(&["create", "rolebinding", "viewer", "--clusterrole=view", "--user=viewer"]).run();
    let mut kubeconfig = Program::new(&["kubectl", "config", "view", "--raw", "--minify"]).json();
    kubeconfig["users"][0]["user"]["as"] = json!("viewer");
    let as_viewer = |command| plugin(&namespace, &[command, "--kubeconfig", "/dev/stdin"]).input(&kubeconfig);
    eventually("the viewer's rights to take effect", || as_viewer("status").attempt());
    let status = as_viewer("status").json();
    assert!(
        status["groups"][0].is_object() && status["notGathered"][0].to_string().contains("forbidden"),
        "{status:#}"
    );
    let said = as_viewer("doctor").refusal();
    assert!(said.contains("patch swapplans") && said.contains("UNKNOWN zones"), "{said}");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn the_steps_of_protect_bring_a_stateful_sets_claims_into_a_protected_group() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "protect");
    // It has a claim by name, and one from a template.
    let mut set = Writer::stateful_set("writer", "data", &cluster.zone("east"));
    set["spec"]["volumeClaimTemplates"] = json!([claim("notes", None)]);
    let mounts = set["spec"]["template"]["spec"]["containers"][0]["volumeMounts"].as_array_mut().unwrap();
    mounts.push(json!({"name": "notes", "mountPath": "/notes"}));
    namespace.apply(&[claim("data", None), set]);
    let count = Writer::running(&namespace, "writer-0", "data").goes_on();
    namespace.shell("writer-0", "echo kept >/notes/file").run();

    let manifests = plugin(&namespace, &["protect", "statefulset/writer"]).run();
    assert_eq!(namespace.kubectl(&["get", "gemel", "-o=name"]).run(), "");
    for step in manifests.lines().filter_map(|line| line.strip_prefix("#      ")) {
        let step = step.replace("writer-gemel.yaml", "-").replace("24h", "5m");
        Program::new(&["sh", "-c", &step]).input(&manifests).limit_seconds(320).run();
    }
    let writer = Writer::running(&namespace, "writer-0", "data");
    assert!(writer.found() >= count, "{count} numbers were durable, and {} are left", writer.found());
    assert_eq!(namespace.shell("writer-0", "cat /notes/file").run(), "kept");
    eventually("both pairs to be in use and Protected, with a measured lag", || {
        let status = plugin(&namespace, &["status"]).json();
        let attached = [0, 1].iter().all(|&index| status["pairs"][index]["status"]["attachment"].is_object());
        ensure(attached && status["protected"] == true && status["lagSeconds"]["writer"].is_number(), &status)
    });
    assert!(plugin(&namespace, &["protect", "sts/writer"]).refusal().contains("Gemel's already"));
}
