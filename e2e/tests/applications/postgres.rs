//! The example application keeps committing while its storage moves or restarts.

use gemel_e2e::{Bank, Cluster, Namespace};

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn pgbench_runs_through_ten_swaps() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "swaps");
    let bank = Bank::open(&namespace);
    let epoch = || namespace.get("consistencygroup/bank")["status"]["epoch"].as_u64().unwrap();
    let first_epoch = epoch();

    let load = bank.load();
    let mut pauses = Vec::new();
    for site in ["west", "east"].repeat(5) {
        pauses.push(namespace.swap("bank", site));
        load.goes_on();
    }
    let committed = load.finish();
    println!("{committed} transactions; pauses in ms: {pauses:?}");
    assert_eq!(epoch(), first_epoch + 10);

    bank.restart();
    assert_eq!(bank.audit(), committed);
    namespace.verify("bank");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn pgbench_runs_on_when_either_replicator_is_deleted() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "replicators");
    let bank = Bank::open(&namespace);

    let load = bank.load();
    for site in ["west", "east"] {
        namespace.remove(&namespace.replicator("bank", site));
        load.goes_on();
        namespace.wait(&namespace.replicator("bank", site), "Ready");
        namespace.wait("consistencygroup/bank", "Protected");
        load.goes_on();
    }
    let committed = load.finish();

    // The audit reads the copy that had to catch up.
    namespace.verify("bank");
    namespace.swap("bank", "west");
    bank.restart();
    assert_eq!(bank.audit(), committed);
}
