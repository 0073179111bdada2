//! A recovery drill beside the running bank, and a table that comes back by reverse resync.

use gemel_e2e::{Bank, Cluster, Namespace};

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
