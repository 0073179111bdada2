//! Pairs, pods and namespaces come and go.

use gemel_e2e::manifest::{group, pair, plan};
use gemel_e2e::{Cluster, Namespace, Writer, ensure, eventually};
use serde_json::json;

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_pair_joins_and_leaves_a_group_in_use() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "pairs");
    namespace.apply(&[group("disks"), pair("first", "disks"), plan("disks")]);
    let first = Writer::start(&namespace, "first", "first");
    let volumes = namespace.volumes().len();
    // The restarts that a new pair costs must not pass for the loss of a site.
    namespace.arm("disks", json!({"after": "5s"}));

    let mut added = pair("second", "disks");
    added["spec"]["reclaimPolicy"] = json!("Delete");
    namespace.apply(&[added]);
    let second = Writer::start(&namespace, "second", "second");
    namespace.wait_for_field("volumepair/second", ".status.phase", "Duplex");
    assert_eq!(namespace.volumes().len(), volumes + 3, "one volume for the pod, and one behind it at each site");
    first.goes_on();
    namespace.swap("disks", "west");
    second.stop();

    namespace.remove("volumepair/second");
    eventually("the pair's volumes to be deleted", || {
        let count = namespace.volumes().len();
        ensure(count == volumes, count)
    });
    first.goes_on();
    namespace.swap("disks", "east");
    first.goes_on();
    namespace.verify("disks");
    namespace.assert_no_failover("disks");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn data_is_taken_up_again_after_its_namespace_was_deleted() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "deleted");
    // The journals still hold this pair when its volumes are gone.
    let mut scratch = pair("scratch", "disks");
    scratch["spec"]["reclaimPolicy"] = json!("Delete");
    let manifests = [group("disks"), pair("data", "disks"), scratch, plan("disks")];
    namespace.apply(&manifests);
    let writer = Writer::start(&namespace, "writer", "data");
    // The newest data is now only at the site that the manifest names second.
    namespace.swap("disks", "west");
    namespace.gemel(&["suspend", "disks"]).run();
    namespace.wait_for_field("volumepair/data", ".status.phase", "Suspended");
    let count = writer.goes_on();

    namespace.delete();
    namespace.create();
    namespace.apply(&manifests);
    let writer = Writer::start(&namespace, "writer", "data");
    assert!(writer.found() >= count, "{count} numbers were durable, and {} are left", writer.found());
    namespace.wait("volumepair/scratch", "Ready");
    namespace.verify("disks");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_deployment_rolls_to_another_node_once_its_old_pod_has_ended() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "rollout");
    let deployment = |zone: &str| {
        let mut pod = Writer::pod("writer", "data")["spec"].take();
        pod["restartPolicy"] = json!("Always");
        pod["nodeSelector"] = json!({"topology.kubernetes.io/zone": zone});
        json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "writer"}, "spec": {
            "selector": {"matchLabels": {"app": "writer"}},
            "template": {"metadata": {"labels": {"app": "writer", "zone": zone}}, "spec": pod},
        }})
    };
    let pod_in = |zone: &str| {
        let name = ["get", "pods", "-l", &format!("zone={zone}"), "-o=jsonpath={.items[0].metadata.name}"];
        eventually("the Deployment's pod", || namespace.kubectl(&name).attempt())
    };
    namespace.apply(&[group("disks"), pair("data", "disks"), deployment("east")]);
    let old_pod = pod_in("east");
    let old = Writer::running(&namespace, &old_pod, "data");
    let old_node = namespace.field(&format!("pod/{old_pod}"), ".spec.nodeName");

    // By default the new pod starts beside the old one. It must wait, and say for whom.
    namespace.apply(&[deployment("west")]);
    let new_pod = pod_in("west");
    eventually("the new pod to be refused the volume", || {
        let events = namespace.kubectl(&["events", "--for", &format!("pod/{new_pod}"), "--types=Warning"]).attempt()?;
        ensure(events.contains(&old_node), events)
    });
    let count = old.goes_on();
    assert_eq!(namespace.field(&format!("pod/{new_pod}"), ".status.phase"), "Pending");

    namespace.patch("deployment/writer", json!({"spec": {"strategy": {"rollingUpdate": {"maxUnavailable": 1}}}}));
    let new = Writer::running(&namespace, &new_pod, "data");
    assert!(new.found() >= count, "{count} numbers were durable, and {} are left", new.found());
    let new_node = namespace.field(&format!("pod/{new_pod}"), ".spec.nodeName");
    namespace.wait_for_field("volumepair/data", ".status.attachment.node", &new_node);
    assert_eq!(namespace.field("volumepair/data", ".status.breaks"), "0");
}
