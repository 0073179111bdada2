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

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn three_siblings_and_a_second_level_go_through_their_states_and_kills() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "family");
    let raw = |name: &str, of: Option<&str>| {
        let mut pair = pair(name, "disks");
        (pair["spec"]["volumeMode"], pair["spec"]["size"]) = (json!("Block"), json!("8Mi"));
        of.into_iter().for_each(|of| pair["spec"]["shadow"] = json!({"of": of, "site": "east"}));
        pair
    };
    let siblings = ["one", "two", "three"];
    namespace.apply(&[group("disks"), raw("raw", None), raw("child", Some("one")), raw_pod("raw", "raw")]);
    namespace.apply(&siblings.map(|name| raw(name, Some("raw"))));
    let ask =
        |name: &str, state: &str| namespace.patch(&format!("vp/{name}"), json!({"spec": {"shadow": {"state": state}}}));
    let settle = |name: &str| {
        namespace.gemel(&["wait", "vp", name, "--for", "Ready", "--timeout", "3m"]).limit_seconds(200).run()
    };
    let bring = |name: &str, state: &str| {
        ask(name, state);
        settle(name);
        assert_eq!(namespace.field(&format!("vp/{name}"), ".status.phase"), state);
    };
    let kill = |labels: &str| {
        let pod = namespace.kubectl(&["get", "pod", "-l", labels, "-o=name"]).run();
        namespace.kubectl(&["delete", &pod, "--grace-period=0", "--force", "--wait=false"]).run();
        namespace.wait(&pod, "Ready");
    };
    let (first, replicator) =
        ("gemel.dev/role=shadow,gemel.dev/pair=one", "gemel.dev/role=replicator,gemel.dev/site=east");
    let sum = |pod: &str| {
        namespace.wait(&format!("pod/{pod}"), "Ready");
        namespace.shell(pod, "sha256sum </dev/disk").run()
    };
    let scribble = || {
        namespace
            .shell("raw", "dd if=/dev/urandom of=/dev/disk bs=1M count=8 iflag=fullblock conv=fsync status=none")
            .run();
        sum("raw")
    };
    let refused = |from: &str, cause: &str| {
        let refusal = namespace.gemel(&["restore", "disks", "--yes", "--from", from]).refusal();
        assert!(refusal.contains(cause), "{refusal}");
    };
    siblings.into_iter().chain(["child"]).for_each(|name| bring(name, "Duplex"));
    namespace.apply(&[raw("four", Some("raw")), raw("third", Some("child"))]);
    namespace.wait_for_complaint("vp/four", &["3 shadows"]);
    namespace.wait_for_complaint("vp/third", &["a shadow of a shadow"]);
    ask("child", "Split");
    namespace.wait_for_complaint("vp/child", &["a shadow that is not split"]);

    namespace.wait("pod/raw", "Ready");
    let old = scribble();
    ask("one", "Split");
    kill(first);
    ["one", "child"].into_iter().for_each(|name| bring(name, "Split"));
    let new = scribble();
    bring("two", "Suspended");
    refused("three", "three is not split");
    refused("one", "three, another shadow of raw, is not split");
    refused("child", "a shadow of a shadow");
    ask("three", "Split");
    kill(replicator);
    bring("three", "Split");
    namespace.wait("cg/disks", "Protected");
    refused("one", "raw is attached");

    namespace.remove("pod/raw");
    namespace.wait_until_detached("raw");
    namespace
        .patch("cg/disks", json!({"spec": {"copyRateLimit": "8Ki", "restore": {"id": "back", "shadows": ["one"]}}}));
    namespace.wait_for_field("cg/disks", ".status.record.restore.begun", "true");
    namespace.wait_for_field("vp/one", ".status.phase", "ReverseResync");
    kill(first);
    kill(replicator);
    namespace.patch("cg/disks", json!({"spec": {"copyRateLimit": null}}));
    namespace.wait_for_field("cg/disks", ".status.restore.phase", "Done");

    // The restored blocks are changes for a sibling that follows again, and none for one that kept its moment.
    ["Suspended", "Duplex", "Split"].into_iter().for_each(|state| bring("three", state));
    bring("two", "Split");
    settle("raw");
    let readers = ["raw", "three", "child", "two"];
    namespace.apply(&readers.map(|name| raw_pod(name, name)));
    assert_eq!(readers.map(sum).each_ref(), [&old, &old, &old, &new]);
    ask("two", "Duplex");
    namespace.wait_for_complaint("vp/two", &["is attached on node"]);
    assert_eq!(sum("two"), new);
    namespace.remove("pod/two");
    bring("two", "Duplex");
    namespace.wait("cg/disks", "Protected");
    namespace.verify("disks");

    namespace.kubectl(&["delete", "vp/one", "--wait=false"]).run();
    namespace.wait_for_complaint("vp/one", &["its own shadow child"]);
}
