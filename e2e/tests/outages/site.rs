//! All the nodes of a site are killed.

use gemel_e2e::manifest::{group, pair, plan, structure};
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
fn async_plans_fail_over_only_within_max_data_loss_and_postgres_recovers_after_the_override() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "failover");
    // Beside the bank, which may lose nothing, is a plan that may lose five minutes.
    let mut lenient = group("lenient");
    lenient["spec"]["mode"] = json!("Async");
    namespace.apply(&[lenient, pair("notes", "lenient"), plan("lenient")]);
    namespace.apply(&[Writer::stateful_set("writer", "notes", &cluster.zone("east"))]);
    let bank = Bank::open(&namespace);
    assert!(cluster.zone("east").contains(&bank.node()), "PostgreSQL runs on {}", bank.node());
    bank.set_mode("Async");
    let writer = Writer::running(&namespace, "writer-0", "notes");
    namespace.wait_for_pod_on("writer-0", &cluster.zone("east"));
    namespace.arm("bank", json!({"after": "3s", "maxDataLoss": "0s"}));
    namespace.arm("lenient", json!({"after": "3s", "maxDataLoss": "5m"}));
    let noted = writer.goes_on();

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

    namespace.failover("lenient", "west");
    let advice = eventually("the bank's plan to say what it waits for", || {
        let seen = namespace.field("swapplan/bank", ".status.conditions[?(@.type=='Automatic')]['status','message']");
        ensure(seen.starts_with("False") && seen.contains("maxDataLoss"), &seen).map(|()| seen)
    });
    println!("Automatic: {advice}");
    let refusal = namespace.gemel(&["swap", "bank", "--to", "west", "--timeout", "3m"]).refusal();
    assert!(refusal.contains("--allow-data-loss") || refusal.contains("allowDataLoss"), "{refusal}");
    namespace.assert_no_failover("bank");
    assert_eq!(namespace.field("consistencygroup/bank", ".status.activeSite"), "east");
    assert!(advice.contains("`gemel swap bank --to west --allow-data-loss`"), "{advice}");
    namespace.gemel(&["swap", "bank", "--to", "west", "--allow-data-loss"]).run();
    assert_eq!(namespace.field("consistencygroup/bank", ".status.activeSite"), "west");

    namespace.wait_for_pod_on("writer-0", &cluster.zone("west"));
    let found = Writer::running(&namespace, "writer-0", "notes").found();
    assert!(found >= noted, "{noted} numbers were durable long before the loss, and {found} are left");
    bank.wait_in("west");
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
    bank.assert_both_sites_keep(load.finish());
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_lost_site_holds_up_neither_writes_at_the_other_nor_deletions() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "standby");
    let mut scratch = pair("scratch", "disks");
    scratch["spec"]["reclaimPolicy"] = json!("Delete");
    let mut pod = Writer::pod("writer", "data");
    pod["spec"]["nodeSelector"] = json!({"topology.kubernetes.io/zone": "east"});
    namespace.apply(&[group("disks"), pair("data", "disks"), scratch, pod, structure("locks", "Lock")]);
    // This group loses its active site, and its application with it.
    let mut western = group("western");
    western["spec"]["sites"].as_array_mut().unwrap().reverse();
    let mut doomed = pair("doomed", "western");
    doomed["spec"]["reclaimPolicy"] = json!("Delete");
    namespace.apply(&[western, doomed, Writer::stateful_set("doomed", "doomed", &cluster.zone("west"))]);
    Writer::running(&namespace, "doomed-0", "doomed");
    let writer = Writer::running(&namespace, "writer", "data");
    namespace.wait("consistencygroup/disks", "Protected");
    namespace.wait("duplexedstructure/locks", "Protected");

    let killed = cluster.kill_zone("west");
    let western = ["statefulset/doomed", "volumepair/doomed", "consistencygroup/western"];
    namespace.kubectl(&["delete", "--wait=false"]).args(&western).run();
    writer.goes_on();
    namespace.wait_for_field("consistencygroup/disks", ".status.phase", "Degraded");
    namespace.remove("volumepair/scratch");
    let count = writer.stop();
    namespace.remove("consistencygroup/disks");
    namespace.remove("duplexedstructure/locks");
    namespace.kubectl(&["wait", "--for=delete", "--timeout=3m"]).args(&western).run();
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
