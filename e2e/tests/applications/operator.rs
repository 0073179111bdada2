//! What the operator writes and shows when nothing happens.

use gemel_e2e::manifest::{group, pair, plan, structure};
use gemel_e2e::{Cluster, Namespace, ensure, eventually};
use serde_json::json;

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn idle_objects_stand_still_beside_one_that_cannot_be_read() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "idle");
    // The replicators need no more than this.
    namespace.restrict();
    let mut spoiled = group("spoiled");
    spoiled["spec"]["sites"][0]["nodeSelector"] = json!({"topology.kubernetes.io/zone": "north"});
    spoiled["spec"]["sites"][1]["nodeSelector"] = json!({"topology.kubernetes.io/zone": "south"});
    namespace.apply(&[spoiled]);
    namespace.wait_for_complaint("consistencygroup/spoiled", &["north"]);
    // The API server takes this for a time.
    let patch = json!({"status": {"consistencyTime": "2030-01-01T00:00:00.000000+99:99"}}).to_string();
    namespace
        .kubectl(&["patch", "consistencygroup/spoiled", "--subresource=status", "--type=merge", "-p", &patch])
        .run();
    namespace.wait_for_complaint("consistencygroup/spoiled", &["cannot read", "status.consistencyTime"]);

    namespace.apply(&[group("disks"), pair("data", "disks"), plan("disks"), pair("orphan", "absent")]);
    namespace.apply(&[structure("locks", "Lock")]);
    namespace.wait("duplexedstructure/locks", "Ready");
    namespace.wait("duplexedstructure/locks", "Protected");
    namespace.wait("volumepair/data", "Ready");
    namespace.wait("swapplan/disks", "Ready");
    namespace.wait_for_field("volumepair/data", ".status.phase", "Duplex");
    let heartbeat = || {
        let time = || namespace.field("consistencygroup/disks", ".status.consistencyTime");
        let before = time();
        eventually("the group's next heartbeat", || ensure(time() != before, &before));
    };
    let state = || {
        let others = [
            "consistencygroup/spoiled",
            "volumepair/data",
            "volumepair/orphan",
            "swapplan/disks",
            "duplexedstructure/locks",
        ];
        let versions = others.map(|object| namespace.field(object, ".metadata.resourceVersion"));
        (versions, namespace.field("consistencygroup/disks", ".status.conditions"))
    };
    let before = state();
    heartbeat();
    assert_eq!(state(), before);

    let events = namespace.kubectl(&["events", "--for=consistencygroup/disks"]).run();
    assert!(events.contains("site east leads epoch 1"), "{events}");
    let metrics = cluster.metrics();
    for sample in [
        format!(r#"gemel_group_protected{{namespace="{}",group="disks"}} 1.0"#, namespace.name),
        format!(r#"gemel_replicator_serving{{namespace="{}",group="disks",site="west"}} 0.0"#, namespace.name),
    ] {
        assert!(metrics.contains(&sample), "{sample} is not in {metrics}");
    }
}
