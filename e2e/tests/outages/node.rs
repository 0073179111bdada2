//! One node is lost, with or without its Node object, and comes back.

use gemel_e2e::manifest::{group, pair, plan};
use gemel_e2e::{Cluster, Namespace, Undo, Writer, eventually};
use serde_json::json;

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_pod_leaves_a_deleted_node_which_cannot_write_when_it_is_revived() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "node");
    namespace.apply(&[group("disks"), pair("data", "disks"), plan("disks")]);
    namespace.arm("disks", json!({"after": "5s"}));
    // The standby is lost too, and has to wait for its node, which holds its volumes.
    let node = [namespace.field(&namespace.replicator("disks", "west"), ".spec.nodeName")];
    let others: Vec<_> = [cluster.zone("east"), cluster.zone("west")].concat();
    let others: Vec<_> = others.into_iter().filter(|other| *other != node[0]).collect();
    let on_node = |script: &str, arguments: &[&str]| cluster.on_node(&node[0], script, arguments);
    namespace.apply(&[Writer::stateful_set("writer", "data", &node)]);
    let count = Writer::running(&namespace, "writer-0", "data").goes_on();
    namespace.wait_for_pod_on("writer-0", &node);
    let uid = namespace.field("pod/writer-0", ".metadata.uid");

    // To the cluster this is a power cut. But the old pod lives, with its device and a write that waits.
    let cut = "iptables --table mangle --insert PREROUTING --in-interface eth0 --jump DROP
        iptables --table mangle --insert POSTROUTING --out-interface eth0 --jump DROP";
    on_node(cut, &[]).run();
    let mend = Undo::new([on_node("iptables --table mangle --flush", &[])]);
    namespace.remove(&format!("node/{}", node[0]));
    namespace.wait_for_pod_on("writer-0", &others);
    let writer = Writer::running(&namespace, "writer-0", "data");
    let found = writer.found();
    assert!(found >= count, "{count} numbers were durable, and {found} are left");

    // It reaches the replicators again, but not the API server, so no kubelet ends the old pod.
    let revive = "iptables --table mangle --insert OUTPUT --protocol tcp --dport 6443 --jump DROP
        iptables --table mangle --delete PREROUTING --in-interface eth0 --jump DROP
        iptables --table mangle --delete POSTROUTING --out-interface eth0 --jump DROP";
    on_node(revive, &[]).run();
    let log = eventually("the old pod's write to fail", || {
        on_node(r#"grep -h -B 1 -m 1 ' stderr ' /var/log/pods/*_"$1"/main/0.log"#, &[&uid]).attempt()
    });
    let last = log.lines().next().and_then(|line| line.rsplit(' ').next()?.parse::<u64>().ok());
    assert!(last.is_some_and(|last| last <= found), "the new pod found {found} numbers, and the old one said: {log}");
    writer.goes_on();

    drop(mend);
    drop(cluster.kill(node.to_vec()));
    namespace.verify("disks");
    let count = writer.goes_on();
    namespace.remove("pod/writer-0");
    let found = Writer::running(&namespace, "writer-0", "data").found();
    assert!(found >= count, "{count} numbers were durable, and {found} are left");
    namespace.assert_no_failover("disks");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_pod_leaves_a_node_that_is_only_powered_off() {
    let cluster = Cluster::exclusive();
    let namespace = Namespace::new(&cluster, "power");
    namespace.apply(&[group("disks"), pair("data", "disks")]);
    namespace.wait("consistencygroup/disks", "Protected");
    // No replicator is lost with it, so no failover tells the operator that the node is gone.
    let spared = namespace.field(&namespace.replicator("disks", "west"), ".spec.nodeName");
    let node: Vec<_> = cluster.zone("west").into_iter().filter(|node| *node != spared).take(1).collect();
    namespace.apply(&[Writer::stateful_set("writer", "data", &node)]);
    let count = Writer::running(&namespace, "writer-0", "data").goes_on();
    namespace.wait_for_pod_on("writer-0", &node);

    let killed = cluster.kill(node.clone());
    namespace.wait_for_pod_on("writer-0", &[cluster.zone("east"), vec![spared]].concat());
    let writer = Writer::running(&namespace, "writer-0", "data");
    assert!(writer.found() >= count, "{count} numbers were durable, and {} are left", writer.found());
    drop(killed);
    writer.goes_on();
    namespace.verify("disks");
}
