//! What happens to an installation over the years, all under one running database.

mod plugins;
mod renewal;
mod storage;

use gemel_e2e::{Bank, Cluster, Load, Namespace, manifest};
use serde_json::json;
use std::time::Instant;

/// Each leaves the group Protected, with either site active.
type Step = fn(&Namespace, &Bank, &Load);

const STEPS: &[(&str, Step)] = &[
    // The others begin with the west active.
    ("a swap", |namespace, _, _| _ = namespace.swap("bank", "west")),
    ("a storage replacement", storage::replace),
    ("two resizes", storage::grow),
    ("a drain", storage::drain),
    ("an upgrade", plugins::upgrade),
    ("a killed plugin", plugins::kill),
    ("a certificate renewal", |namespace, _, _| renewal::renew(namespace, "bank")),
];

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn pgbench_runs_without_an_error_or_a_restart_through_every_kind_of_upkeep() {
    let cluster = Cluster::exclusive();
    let _restored = cluster.restore_values();
    let namespace = Namespace::new(&cluster, "day-two");
    // Unlike ext4, xfs grows on a machine that lacks CAP_SYS_RESOURCE.
    let mut data = manifest::pair("data", "bank");
    (data["spec"]["fsType"], data["spec"]["size"]) = (json!("xfs"), json!("320Mi"));
    let bank = Bank::open_with(&namespace, data);

    let load = bank.load();
    for (name, step) in STEPS {
        let start = Instant::now();
        step(&namespace, &bank, &load);
        load.goes_on();
        println!("{name} took {:.0?}", start.elapsed());
    }
    let committed = load.finish();

    bank.restart();
    assert_eq!(bank.audit(), committed);
    namespace.verify("bank");
}
