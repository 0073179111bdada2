//! A recovery drill beside the running bank, and a table that comes back by reverse resync.

use gemel_e2e::manifest::{group, pair, raw_pod};
use gemel_e2e::{Bank, Cluster, Namespace};
use serde_json::json;

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_second_postgres_recovers_from_a_drill_and_a_dropped_table_is_restored() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "shadows");
    let bank = Bank::open(&namespace);
    let protected = || {
        let condition = r#".status.conditions[?(@.type=="Protected")]"#;
        ["status", "lastTransitionTime"].map(|field| namespace.field("cg/bank", &format!("{condition}.{field}")))
    };
    let before = protected();
    assert_eq!(before[0], "True");
    let load = bank.load();
    let committed = load.goes_on();
    let drill =
        |words: &[&str]| namespace.gemel(&["drill", "bank", "--timeout", "4m"]).args(words).limit_seconds(260).run();
    drill(&[]);
    load.goes_on();
    let last = load.finish();

    let second = Bank::open_on_shadows(&namespace, "drill", "west");
    let recovered = second.audit();
    assert!((committed..last).contains(&recovered), "{recovered} is not within {committed}..{last}");
    second.stop();
    drill(&["--resync"]);
    assert_eq!(protected(), before);
    let copied = namespace.field("vp/data-drill", ".status.shadow.copiedBytes");
    println!("the drill recovered {recovered} of {last} transactions; the resync of data copied {copied} bytes");
    drill(&["--delete"]);

    drill(&["--name", "safe", "--site", "east"]);
    bank.sql("drop table pgbench_history").run();
    let restore = || namespace.gemel(&["restore", "bank", "--name", "safe", "--yes"]);
    let refusal = restore().attempt().expect_err("PostgreSQL is running");
    assert!(refusal.contains("is attached on node"), "{refusal}");
    bank.restart_after(|| drop(restore().run()));
    assert_eq!(bank.audit(), last);

    // The remote copy follows.
    namespace.wait("cg/bank", "Protected");
    namespace.verify("bank");
    namespace.swap("bank", "west");
    assert_eq!(bank.audit(), last);
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_resync_after_one_block_in_a_hundred_has_changed_copies_at_most_two() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "resync");
    namespace.restrict();
    let mut source = pair("raw", "disks");
    source["spec"]["volumeMode"] = json!("Block");
    let mut shadow = source.clone();
    (shadow["metadata"]["name"], shadow["spec"]["shadow"]) = (json!("copy"), json!({"of": "raw", "site": "west"}));
    namespace.apply(&[group("disks"), source, shadow]);
    let bring = |state: &str| {
        namespace.patch("vp/copy", json!({"spec": {"shadow": {"state": state}}}));
        namespace.gemel(&["wait", "vp/copy", "--for", "Ready", "--timeout", "3m"]).limit_seconds(200).run();
    };
    bring("Duplex");
    let moved =
        namespace.kubectl(&["patch", "vp/copy", "--type=merge", "-p", r#"{"spec":{"shadow":{"site":"east"}}}"#]);
    assert!(moved.attempt().expect_err("it is refused").contains("spec.shadow.site cannot be changed"));

    // The shadow's pod was admitted as restricted. Those that use the devices are root.
    namespace.kubectl(&["label", "namespace", &namespace.name, "pod-security.kubernetes.io/enforce-"]).run();
    let start = |claim: &str| {
        namespace.apply(&[raw_pod(claim, claim)]);
        namespace.wait(&format!("pod/{claim}"), "Ready");
    };
    start("raw");
    let write = "dd if=/dev/urandom of=/dev/disk iflag=fullblock conv=fsync status=none";
    namespace.shell("raw", &format!("{write} bs=1M count=64")).run();
    bring("Split");
    namespace.shell("raw", &format!("for at in $(seq 0 100 16383); do {write} bs=4k count=1 seek=$at; done")).run();
    bring("Duplex");
    let copied: u64 = namespace.field("vp/copy", ".status.shadow.copiedBytes").parse().unwrap();
    println!("the resync copied {copied} bytes of {}", 64 << 20);
    assert!(((64 << 20) / 100..=(64 << 20) / 50).contains(&copied), "{copied}");
    bring("Split");
    start("copy");
    let [source, shadow] = ["raw", "copy"].map(|pod| namespace.shell(pod, "sha256sum </dev/disk").run());
    assert_eq!(source, shadow);
}
