//! A plan with `spec.automatic` fails over by itself. The times are printed, not judged.

use gemel_e2e::manifest::structure;
use gemel_e2e::{Bank, Client, Cluster, Namespace, Receipts};
use serde_json::json;
use std::time::Instant;

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn pgbench_runs_on_when_the_active_replicators_node_is_killed() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "storage");
    let [safe, doomed] = cluster.zones_by_leader();
    let bank = Bank::open_in(&namespace, safe);
    let node = namespace.field(&namespace.replicator("bank", doomed), ".spec.nodeName");
    namespace.arm("bank", json!({"after": "2s"}));

    let load = bank.load();
    for mode in ["Sync", "Async"] {
        bank.set_mode(mode);
        namespace.swap("bank", doomed);
        load.goes_on();
        let since = bank.sql("select localtimestamp").run();
        let killed = cluster.kill(vec![node.clone()]);
        let swap = namespace.failover("bank", safe);
        assert_eq!(swap["lostWrites"], 0, "{swap}");
        load.goes_on();
        let gaps =
            format!("select mtime - lag(mtime) over (order by mtime) from pgbench_history where mtime > '{since}'");
        let gap = bank.sql(&format!("select max(gap) from ({gaps}) gaps (gap)")).run();
        println!("{mode}: pauseMillis {}, and at most {gap} between two transactions", swap["pauseMillis"]);
        drop(killed);
        namespace.wait("consistencygroup/bank", "Protected");
    }
    bank.assert_both_sites_keep(load.finish());
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn postgres_and_a_queue_move_when_their_site_is_killed_along_with_the_leading_operator() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "site");
    let [doomed, safe] = cluster.zones_by_leader();
    namespace.apply(&[structure("jobs", "List")]);
    let bank = Bank::open_in(&namespace, doomed);
    let client = Client::start(&namespace, "jobs", safe);
    namespace.patch("swapplan/bank", json!({"spec": {"structures": ["jobs"]}}));
    assert!(cluster.zone(doomed).contains(&bank.node()), "PostgreSQL runs on {}", bank.node());
    namespace.swap("bank", doomed);
    namespace.arm("bank", json!({"after": "2s"}));

    let load = bank.load();
    let committed = load.goes_on();
    assert_eq!(client.cli("rpush todo one two").run(), "2");
    let receipts = Receipts::start(&bank);
    let killed = cluster.kill_zone(doomed);
    let start = Instant::now();
    bank.wait_in(safe);
    println!("PostgreSQL took connections at the other site after {:.1?}", start.elapsed());
    // Kubernetes does not know yet that the other connector is dead.
    namespace.wait_for_field("service/gemel-jobs", r".spec.selector.gemel\.dev/site", safe);
    client.wait_for("lrange todo 0 -1", "one\ntwo");
    println!("the queue answered through its Service after at most {:.1?}", start.elapsed());
    let events = namespace.kubectl(&["events", "--for=pod/postgres-0"]).run();
    assert_eq!(events.matches("Successfully assigned").count(), 2, "a pod was put on a dead node: {events}");
    println!("all {} commits that were acknowledged until the kill are there", receipts.audit());
    let recovered = bank.audit();
    assert!(recovered >= committed, "{committed} transactions were committed, and {recovered} are left");
    assert_eq!(namespace.field("consistencygroup/bank", ".status.activeSite"), safe);

    drop(killed);
    client.wait_until_protected();
    client.kill_facilities(safe);
    client.wait_for("lrange todo 0 -1", "one\ntwo");
    namespace.verify("bank");
}
