//! A plan with `spec.automatic` fails over by itself. The times are printed, not judged.

use gemel_e2e::{Bank, Cluster, Namespace, ensure, eventually};
use serde_json::{Value, json};
use std::time::Instant;

/// Makes the plan automatic, and waits until a lost site could be stopped.
fn arm(namespace: &Namespace) {
    namespace.patch("swapplan/bank", json!({"spec": {"automatic": {"after": "2s"}}}));
    namespace.wait("swapplan/bank", "Automatic");
    namespace.wait("consistencygroup/bank", "Protected");
}

/// The swap that moved the plan to `site`.
fn failover(namespace: &Namespace, site: &str) -> Value {
    let swap = eventually("the failover", || {
        let swap = namespace.get("swapplan/bank")["status"]["lastSwap"].take();
        ensure(swap["to"] == site && swap["outcome"] == "Committed" && swap["automatic"] == true, &swap).map(|()| swap)
    });
    assert_eq!(swap["lostWrites"], 0, "{swap}");
    swap
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn pgbench_runs_on_when_the_active_replicators_node_is_killed() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "storage");
    let [safe, doomed] = cluster.zones_by_leader();
    let bank = Bank::open_in(&namespace, safe);
    let node = namespace.field(&namespace.replicator("bank", doomed), ".spec.nodeName");
    arm(&namespace);

    let load = bank.load();
    for mode in ["Sync", "Async"] {
        namespace.patch("consistencygroup/bank", json!({"spec": {"mode": mode}}));
        namespace.wait_for_field("consistencygroup/bank", ".status.record.mode", mode);
        namespace.wait("consistencygroup/bank", "Protected");
        namespace.swap("bank", doomed);
        load.goes_on();
        let since = bank.sql("select localtimestamp").run();
        let killed = cluster.kill(vec![node.clone()]);
        let swap = failover(&namespace, safe);
        load.goes_on();
        let gaps =
            format!("select mtime - lag(mtime) over (order by mtime) from pgbench_history where mtime > '{since}'");
        let gap = bank.sql(&format!("select max(gap) from ({gaps}) gaps (gap)")).run();
        println!("{mode}: pauseMillis {}, and at most {gap} between two transactions", swap["pauseMillis"]);
        drop(killed);
        namespace.wait("consistencygroup/bank", "Protected");
    }
    let committed = load.finish();
    namespace.verify("bank");
    bank.restart();
    assert_eq!(bank.audit(), committed);
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn postgres_moves_when_its_site_is_killed_along_with_the_leading_operator() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "site");
    let [doomed, safe] = cluster.zones_by_leader();
    let bank = Bank::open_in(&namespace, doomed);
    assert!(cluster.zone(doomed).contains(&bank.node()), "PostgreSQL runs on {}", bank.node());
    namespace.swap("bank", doomed);
    arm(&namespace);
    let survivors = cluster.zone(safe);

    let load = bank.load();
    let committed = load.goes_on();
    let killed = cluster.kill_zone(doomed);
    let start = Instant::now();
    eventually("PostgreSQL to move", || {
        let node = namespace.kubectl(&["get", "pod/postgres-0", "-o=jsonpath={.spec.nodeName}"]).attempt()?;
        ensure(survivors.contains(&node), node)
    });
    eventually("PostgreSQL to take connections", || bank.sql("select 1").attempt());
    println!("PostgreSQL took connections at the other site after {:.1?}", start.elapsed());
    let events = namespace.kubectl(&["events", "--for=pod/postgres-0"]).run();
    assert_eq!(events.matches("Successfully assigned").count(), 2, "a pod was put on a dead node: {events}");
    let recovered = bank.audit();
    assert!(recovered >= committed, "{committed} transactions were committed, and {recovered} are left");
    assert_eq!(namespace.field("consistencygroup/bank", ".status.activeSite"), safe);

    drop(killed);
    namespace.verify("bank");
}
