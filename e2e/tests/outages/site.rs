//! All the nodes of a site are killed.

use gemel_e2e::manifest::{group, pair};
use gemel_e2e::{Bank, Cluster, Namespace, Writer, ensure, eventually};
use serde_json::json;

/// A count of committed transactions, and a time after the last of them, written as Kubernetes writes times.
fn sample(bank: &Bank) -> (u64, String) {
    let query = r#"select count(*), to_char(clock_timestamp() at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')
        from pgbench_history"#;
    let row = bank.sql(query).run();
    let (count, time) = row.split_once('|').unwrap();
    (count.parse().unwrap(), time.into())
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn postgres_recovers_from_an_async_copy_when_its_site_is_killed() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "failover");
    let bank = Bank::open(&namespace);
    assert!(cluster.zone("east").contains(&bank.node()), "PostgreSQL runs on {}", bank.node());
    namespace.patch("consistencygroup/bank", json!({"spec": {"mode": "Async"}}));
    namespace.wait_for_field("consistencygroup/bank", ".status.record.mode", "Async");
    namespace.wait("consistencygroup/bank", "Protected");

    let load = bank.load();
    let samples = [(); 5].map(|()| {
        let sample = sample(&bank);
        load.goes_on();
        sample
    });
    // The link fails a moment before the nodes do, so that there is something to lose. The rule ends with its node.
    let [east, west] = ["east", "west"].map(|site| namespace.replicator("bank", site));
    let cut = r#"iptables --table mangle --insert FORWARD --destination "$1" --jump DROP"#;
    let standby = namespace.field(&west, ".status.podIP");
    cluster.on_node(&namespace.field(&east, ".spec.nodeName"), cut, &[&standby]).run();
    let committed = load.goes_on();
    let killed = cluster.kill_zone("east");

    let refusal = namespace.gemel(&["swap", "bank", "--to", "west", "--timeout", "3m"]).refusal();
    assert!(refusal.contains("--allow-data-loss") || refusal.contains("allowDataLoss"), "{refusal}");
    assert_eq!(namespace.field("consistencygroup/bank", ".status.activeSite"), "east");
    namespace.gemel(&["swap", "bank", "--to", "west", "--allow-data-loss"]).run();
    assert_eq!(namespace.field("consistencygroup/bank", ".status.activeSite"), "west");

    eventually("PostgreSQL to move", || {
        let node = namespace.kubectl(&["get", "pod/postgres-0", "-o=jsonpath={.spec.nodeName}"]).attempt()?;
        ensure(cluster.zone("west").contains(&node), node)
    });
    namespace.wait("pod/postgres-0", "Ready");
    let recovered = bank.audit();
    let loss = namespace.gemel(&["lost", "bank"]).json();
    let time = loss["groups"][0]["consistencyTime"].as_str().unwrap_or_else(|| panic!("no time in {loss}"));
    let promised = samples.iter().rfind(|(_, sampled)| **sampled < *time).map(|(count, _)| *count);
    let promised = promised.unwrap_or_else(|| panic!("the copy is of {time}, before all of {samples:?}"));
    println!("recovered {recovered} of {committed} or more transactions; {promised} were made before {time}");
    assert!((promised..committed).contains(&recovered));

    // The old site returns as the standby, and tells what it had that the other lacked.
    let load = bank.load();
    drop(killed);
    namespace.wait("consistencygroup/bank", "Protected");
    let loss = eventually("the old site's part of the loss report", || {
        let loss = namespace.gemel(&["lost", "bank"]).json();
        ensure(loss["groups"][0]["completed"] == true, &loss).map(|()| loss)
    });
    assert!(loss["lostWrites"].as_u64() > Some(0), "{loss}");
    assert_eq!(namespace.field("consistencygroup/bank", ".status.activeSite"), "west");
    namespace.swap("bank", "east");
    load.goes_on();
    let committed = load.finish();
    namespace.verify("bank");
    bank.restart();
    assert_eq!(bank.audit(), committed);
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_lost_standby_holds_up_neither_writes_nor_deletions() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "standby");
    let mut scratch = pair("scratch", "disks");
    scratch["spec"]["reclaimPolicy"] = json!("Delete");
    let mut pod = Writer::pod("writer", "data");
    pod["spec"]["nodeSelector"] = json!({"topology.kubernetes.io/zone": "east"});
    namespace.apply(&[group("disks"), pair("data", "disks"), scratch, pod]);
    let writer = Writer::running(&namespace, "writer", "data");
    namespace.wait("consistencygroup/disks", "Protected");

    let killed = cluster.kill_zone("west");
    writer.goes_on();
    namespace.wait_for_field("consistencygroup/disks", ".status.phase", "Degraded");
    namespace.remove("volumepair/scratch");
    let count = writer.stop();
    namespace.remove("consistencygroup/disks");
    namespace.delete();
    let retained = namespace.volumes().into_iter().filter(|it| it["spec"]["persistentVolumeReclaimPolicy"] == "Retain");
    let mut pairs: Vec<_> = retained.map(|it| it["metadata"]["labels"]["gemel.dev/pair"].to_string()).collect();
    pairs.sort();
    assert_eq!(pairs, [r#""data""#, r#""data""#, "null", "null"], "each site keeps an image and its journal");

    drop(killed);
    namespace.create();
    namespace.apply(&[group("disks"), pair("data", "disks")]);
    let writer = Writer::start(&namespace, "writer", "data");
    assert!(writer.found() >= count, "{count} numbers were durable, and {} are left", writer.found());
    namespace.verify("disks");
}
