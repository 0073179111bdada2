//! What cannot work is refused at apply, or explained in a condition.

use gemel_e2e::manifest::{group, idle_pod, pair, plan, structure};
use gemel_e2e::{Cluster, Namespace, Program, Undo, Writer, ensure, eventually};
use gemel_harness::steps::with;
use serde_json::{Value, json};

#[track_caller]
fn assert_refused(namespace: &Namespace, object: &Value, field: &str) {
    let refusal = namespace.kubectl(&["apply", "-f-"]).input(object).refusal();
    // kubectl may quote the whole patch first.
    let message = refusal.rsplit_once("for: \"STDIN\"").map_or(&*refusal, |(_, message)| message);
    assert!(message.contains(field), "the refusal of {object} does not name {field}: {refusal}");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn an_invalid_spec_is_refused_with_the_name_of_the_field() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "invalid");
    let group = |path, value| with(group("one"), path, value);
    let pair = |path, value| with(pair("one", "none"), path, value);
    let plan = |path, value| with(plan("none"), path, value);
    let structure = |path, value| with(structure("one", "List"), path, value);

    for (object, field) in [
        (group("mode", json!("Sometimes")), "spec.mode"),
        (group("sites", json!([{"name": "east"}])), "spec.sites"),
        (group("sites/1/name", json!("east")), "spec.sites"),
        (group("sites/1/name", json!("Not a label")), "spec.sites[1].name"),
        (group("sites/0/runAsRoot", json!(true)), "runAsRoot"),
        (group("maxLag", json!("soon")), "spec.maxLag"),
        (group("journal/size", json!("1Ki")), "spec.journal.size"),
        (group("journal/highWaterPercent", json!(100)), "spec.journal.highWaterPercent"),
        (group("mdoe", json!("Async")), "spec.mdoe"),
        (with(group("mode", json!("Async")), "onSecondaryLoss", json!("Block")), "spec.onSecondaryLoss"),
        (pair("size", Value::Null), "spec.size"),
        (pair("size", json!("large")), "spec.size"),
        (pair("size", json!(0)), "spec.size"),
        (pair("fsType", json!("ntfs")), "spec.fsType"),
        (pair("fsType", json!("xfs")), "spec.size"),
        (pair("group", json!("other/bank")), "spec.group"),
        (pair("source", json!({"site": "east", "claimName": "other/old"})), "spec.source.claimName"),
        (plan("groups", json!([])), "spec.groups"),
        (plan("groups", json!(["one", "one"])), "spec.groups"),
        (plan("request", json!({"site": "west"})), "spec.request.id"),
        (structure("type", json!("Set")), "spec.type"),
        (structure("size", json!("1Ki")), "spec.size"),
        (structure("size", json!("512Gi")), "spec.size"),
        (structure("storage", json!({"size": "1Mi"})), "spec.storage.size"),
        (with(structure("size", json!("1Gi")), "storage", json!({"size": "1Gi"})), "spec.storage.size"),
        (structure("connectors", json!(0)), "spec.connectors"),
        (structure("breakAfter", json!("1ms")), "spec.breakAfter"),
        (structure("tls", json!({"secretName": "other/secret"})), "spec.tls.secretName"),
    ] {
        assert_refused(&namespace, &object, field);
    }
    assert_eq!(namespace.kubectl(&["get", "gemel", "-o=name"]).run(), "");

    namespace.apply(&[pair("fsType", json!("ext4"))]);
    assert_refused(&namespace, &pair("group", json!("other")), "spec.group");
    assert_refused(&namespace, &pair("source", json!({"site": "east", "claimName": "old"})), "spec.source");
    assert_refused(&namespace, &pair("volumeMode", json!("Block")), "spec.volumeMode");
    assert_refused(&namespace, &pair("size", json!("32Mi")), "spec.size");
    namespace.apply(&[structure("sites/0/nodeSelector", json!({"topology.kubernetes.io/zone": "north"}))]);
    assert_refused(&namespace, &structure("type", json!("Lock")), "spec.type");
    assert_refused(&namespace, &structure("storage", json!({"size": "1Gi"})), "spec.storage");
    namespace.wait_for_complaint("duplexedstructure/one", &["east", "north"]);
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn what_is_missing_is_named_in_a_condition() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "missing");
    namespace.apply(&[
        pair("orphan", "absent"),
        plan("absent"),
        with(group("unbound"), "sites/1/storageClassName", json!("no-such-class")),
        with(group("nowhere"), "sites/1/nodeSelector", json!({"topology.kubernetes.io/zone": "north"})),
        pair("data", "nowhere"),
    ]);
    namespace.wait_for_complaint("volumepair/orphan", &["absent"]);
    namespace.wait_for_complaint("swapplan/absent", &["absent"]);
    namespace.wait_for_complaint("consistencygroup/unbound", &["west", "no-such-class"]);
    namespace.wait_for_complaint("consistencygroup/nowhere", &["west", "north"]);

    // Correcting the spec is enough.
    namespace.apply(&[group("nowhere")]);
    namespace.wait("consistencygroup/nowhere", "Protected");
    Writer::start(&namespace, "writer", "data");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_pair_that_cannot_be_bound_or_attached_is_refused_and_causes_no_restart_and_no_failover() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "limit");
    namespace.apply(&[group("disks"), pair("data", "disks"), plan("disks")]);
    let writer = Writer::start(&namespace, "writer", "data");
    namespace.arm("disks", json!({"after": "5s"}));
    let replicators = ["east", "west"].map(|site| namespace.replicator("disks", site));
    let lives = || replicators.each_ref().map(|pod| namespace.field(pod, ".metadata.uid"));
    let (before, node) = (lives(), namespace.field(&replicators[1], ".spec.nodeName"));

    namespace.apply(&[with(group("disks"), "sites/1/storageClassName", json!("no-such-class")), pair("more", "disks")]);
    namespace.wait_for_complaint("volumepair/more", &["not bound", "no-such-class"]);
    writer.goes_on();

    // A class of two disks, of which the standby's node can attach one. No plugin is behind it, and none is called.
    let class = &namespace.name;
    let driver = format!("{class}.example.com");
    let declare = |entry: Value| {
        let patch = json!({"spec": {"drivers": [entry]}}).to_string();
        Program::new(&["kubectl", "patch", "csinode", &node, "--patch", &patch])
    };
    declare(json!({"name": driver, "nodeID": node, "allocatable": {"count": 1}})).run();
    let _driver = Undo::new([declare(json!({"name": driver, "$patch": "delete"}))]);
    let storage = json!({"storage": "1Gi"});
    let disk = |handle: &str| {
        json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": format!("{class}-{handle}")}, "spec": {
            "storageClassName": class, "accessModes": ["ReadWriteOnce"], "capacity": storage,
            "csi": {"driver": driver, "volumeHandle": handle},
        }})
    };
    let claim = json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "other"}, "spec": {
        "storageClassName": class, "accessModes": ["ReadWriteOnce"], "resources": {"requests": storage},
    }});
    let mut neighbour = idle_pod("neighbour", &["other"]);
    neighbour["spec"]["nodeName"] = json!(node);
    namespace.apply(&[disk("one"), disk("two"), claim, neighbour]);
    eventually("the neighbour to take the node's one place", || {
        let in_use = namespace.field(&format!("node/{node}"), ".status.volumesInUse");
        ensure(in_use.contains(&driver), in_use)
    });

    namespace.apply(&[with(group("disks"), "sites/1/storageClassName", json!(class))]);
    namespace.wait_for_complaint("volumepair/more", &[&node, "at most 1 ", &driver]);
    writer.goes_on();
    namespace.remove("volumepair/more");
    namespace.wait("consistencygroup/disks", "Protected");
    assert_eq!(lives(), before);
    namespace.assert_no_failover("disks");
}
