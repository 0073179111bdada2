//! The `gemel` command against a kubeconfig.

use gemel_e2e::manifest::{group, pair, plan};
use gemel_e2e::{Cluster, Namespace, Program, Writer};
use serde_json::json;

#[track_caller]
fn assert_says(output: String, words: &[&str]) {
    assert!(words.iter().all(|word| output.contains(word)), "not all of {words:?} are in: {output}");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn the_commands_suspend_compare_and_swap_a_group_in_use() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "commands");
    let gemel = |line: &str| namespace.gemel(&line.split(' ').collect::<Vec<_>>());
    namespace.apply(&[group("disks"), pair("data", "disks"), plan("disks")]);
    gemel("wait consistencygroup disks --for Protected --timeout 3m").run();
    let writer = Writer::start(&namespace, "writer", "data");
    assert_says(gemel("lost disks").refusal(), &["has not swapped"]);

    gemel("suspend disks").run();
    assert_eq!(namespace.field("volumepair/data", ".status.phase"), "Suspended");
    assert_says(gemel("status").run(), &["group disks: not Protected", "spec.suspend"]);
    assert_says(gemel("wait cg/disks --for Protected --timeout 1s").refusal(), &["Suspended"]);
    assert_says(gemel("swap disks --to west").refusal(), &["Refused"]);
    assert_says(gemel("verify disks").refusal(), &["resume"]);
    writer.goes_on();
    gemel("resume disks").run();
    gemel("wait vp data --for Duplex --timeout 3m").run();
    assert_says(gemel("verify disks").run(), &["match"]);

    // The writer keeps to the start of the volume, so only the comparison can mend this.
    let standby = namespace.replicator("disks", "west");
    namespace.shell(&standby, "echo rot | dd of=/volumes/v0/volume.img bs=1M seek=63 conv=notrunc,fsync").run();
    assert_says(gemel("verify disks").refusal(), &["differ", &(63 << 20).to_string()]);
    assert_says(gemel("verify disks --repair").run(), &["repaired", "match"]);

    assert_says(gemel("swap disks --to north").refusal(), &["no site north"]);
    namespace.swap("disks", "west");
    writer.goes_on();
    assert_says(gemel("lost disks").run(), &["from site east to site west", "lost nothing"]);
    assert_eq!(gemel("lost disks").json()["lostWrites"], 0);
    let status = gemel("status").json();
    assert_eq!(status["groups"][0]["status"]["activeSite"], "west");
    assert_eq!(status["plans"][0]["status"]["lastSwap"]["outcome"], "Committed");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn the_commands_find_and_print_objects_as_kubectl_does() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "printing");
    namespace.apply(&[pair("data", "absent")]);
    namespace.wait_for_complaint("volumepair/data", &["absent"]);
    // The status and the finalizer come in either order, and the object is still only once it has both.
    namespace.wait_for_field("volumepair/data", ".metadata.finalizers[*]", "gemel.dev/cleanup");
    for words in [&["get", "volumepair", "data"][..], &["get", "vp/data"], &["get", "volumepairs.gemel.dev"]] {
        assert_eq!(namespace.gemel(words).json(), namespace.kubectl(words).json(), "{words:?}");
    }
    assert_says(namespace.gemel(&["get", "vp", "other"]).refusal(), &["no VolumePair \"other\"", &namespace.name]);
    assert_says(namespace.gemel(&["swap", "none", "--to", "west"]).refusal(), &["no SwapPlan \"none\""]);

    // A second context, which names the namespace.
    let mut kubeconfig = Program::new(&["kubectl", "config", "view", "--raw", "--minify"]).json();
    let mut context = kubeconfig["contexts"][0].clone();
    context["name"] = json!("ours");
    context["context"]["namespace"] = json!(namespace.name);
    kubeconfig["contexts"].as_array_mut().unwrap().push(context);
    let with = |words: &[&str]| {
        Program::new(&["gemel", "get", "vp", "--kubeconfig", "/dev/stdin"]).args(words).input(&kubeconfig)
    };
    assert_eq!(with(&[]).json()["items"], json!([]));
    assert_eq!(with(&["--context", "ours"]).json()["items"][0]["metadata"]["name"], "data");
    assert_says(with(&["--context", "theirs"]).refusal(), &["theirs"]);
}
