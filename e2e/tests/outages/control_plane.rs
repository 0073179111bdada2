//! Gemel's operator, the API server or the whole installation goes away.

use gemel_e2e::manifest::{group, pair, plan};
use gemel_e2e::{Bank, Cluster, Namespace, Writer, ensure, eventually};
use serde_json::json;
use std::time::{Duration, Instant};

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn writes_go_on_and_no_plan_fails_over_without_the_api_server_the_watches_or_the_operator() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "operator");
    // With Block, every write that completes has reached both sites.
    let mut disks = group("disks");
    disks["spec"]["onSecondaryLoss"] = json!("Block");
    namespace.apply(&[disks, pair("data", "disks"), plan("disks")]);
    let writer = Writer::start(&namespace, "writer", "data");
    // The active site now serves only under a lease.
    namespace.arm("disks", json!({"after": "3s"}));
    let [node, uid] = [".spec.nodeName", ".metadata.uid"].map(|path| namespace.field("pod/writer", path));
    let logged = || -> u64 {
        let last = cluster.on_node(&node, r#"tail -n 1 /var/log/pods/*_"$1"/main/0.log"#, &[&uid]).run();
        last.rsplit(' ').next().unwrap().parse().unwrap_or_else(|_| panic!("the writer said: {last}"))
    };

    let paused = cluster.pause_control_plane();
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(60) {
        let before = logged();
        eventually("writes without an API server", || {
            let count = logged();
            ensure(count >= before + 20, count)
        });
    }
    drop(paused);
    writer.goes_on();

    let dropped = ["40s", "45s", "50s"].map(|lag| {
        let dropped = cluster.drop_watches();
        namespace.patch("consistencygroup/disks", json!({"spec": {"maxLag": lag}}));
        let generation = namespace.field("consistencygroup/disks", ".metadata.generation");
        namespace.wait_for_field("consistencygroup/disks", ".status.observedGeneration", &generation);
        dropped
    });
    drop(dropped);

    let stopped = cluster.stop_operator();
    namespace.patch("swapplan/disks", json!({"spec": {"request": {"id": "meanwhile", "site": "west"}}}));
    writer.goes_on();
    assert_eq!(namespace.field("swapplan/disks", ".status.lastSwap"), "");

    // Only the decision had to wait.
    drop(stopped);
    namespace.wait_for_field("swapplan/disks", ".status.lastSwap.id", "meanwhile");
    assert_eq!(namespace.field("swapplan/disks", ".status.lastSwap.outcome"), "Committed");
    namespace.assert_no_failover("disks");
    writer.goes_on();
    namespace.verify("disks");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn an_upgrade_completes_the_crds_and_restarts_the_replicators_in_turn_under_a_running_application() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "upgrade");
    namespace.apply(&[group("disks"), pair("data", "disks")]);
    let writer = Writer::start(&namespace, "writer", "data");
    namespace.wait("consistencygroup/disks", "Protected");

    // As in the release before: one kind is missing, and the record lacks a field.
    let [groups, structures] = ["crd/consistencygroups.gemel.dev", "crd/duplexedstructures.gemel.dev"];
    let field = "/spec/versions/0/schema/openAPIV3Schema/properties/status/properties/record/properties/maxLossMillis";
    namespace
        .kubectl(&["patch", groups, "--type=json", "-p", &json!([{"op": "remove", "path": field}]).to_string()])
        .run();
    namespace.remove(structures);

    let _upgraded = cluster.upgrade("replicator.resources.requests.cpu=90m");
    namespace.wait(structures, "Established");
    assert!(namespace.get(groups).pointer(field).is_some());
    let [west, east] = ["west", "east"].map(|site| {
        let pod = namespace.replicator("disks", site);
        namespace.wait_for_field(&pod, ".spec.containers[0].resources.requests.cpu", "90m");
        namespace.wait(&pod, "Ready");
        namespace.get(&pod)
    });
    let standby_ran = west["status"]["containerStatuses"][0]["state"]["running"]["startedAt"].as_str().unwrap();
    let active_made = east["metadata"]["creationTimestamp"].as_str().unwrap();
    assert!(standby_ran <= active_made, "the standby ran at {standby_ran}, and the active went at {active_made}");
    writer.goes_on();
    namespace.verify("disks");
    drop(namespace);
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn uninstalling_under_a_running_database_and_installing_again_loses_nothing() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "reinstall");
    let bank = Bank::open(&namespace);
    let load = bank.load();
    namespace.swap("bank", "west");
    load.goes_on();
    let committed = load.finish();
    let old_pod = namespace.field("pod/postgres-0", ".metadata.uid");

    drop(cluster.uninstall());

    // The devices ended with the node plugin, so the operator has the pod replaced.
    eventually("a new PostgreSQL pod", || {
        let pod = namespace.kubectl(&["get", "pod/postgres-0", "-o=jsonpath={.metadata.uid}"]).attempt()?;
        ensure(pod != old_pod, "the old one")
    });
    namespace.wait("pod/postgres-0", "Ready");
    assert_eq!(bank.audit(), committed);
    assert_eq!(namespace.field("consistencygroup/bank", ".status.activeSite"), "west");
    let load = bank.load();
    namespace.swap("bank", "east");
    load.finish();
    namespace.verify("bank");
}
