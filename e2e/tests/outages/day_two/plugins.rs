//! The node plugin is killed or replaced under a running database.

use gemel_e2e::{Bank, Load, Namespace, ensure, eventually, system};

/// A field of the pod of one component on `node`.
fn field(component: &str, node: &str, path: &str) -> String {
    let (label, place) = (format!("app.kubernetes.io/component={component}"), format!("spec.nodeName={node}"));
    system(&["get", "pods", "-l", &label, "--field-selector", &place, &format!("-o=jsonpath={{.items[*]{path}}}")])
        .run()
}

/// Upgrades the chart to another tag of the same image, which replaces every one of Gemel's pods.
pub fn upgrade(namespace: &Namespace, bank: &Bank, _: &Load) {
    const IMAGE: &str = "gemel:next";
    let cluster = namespace.cluster;
    for node in cluster.nodes() {
        let tag = r#"ctr -n k8s.io images tag --force docker.io/library/gemel:e2e "docker.io/library/$1""#;
        cluster.on_node(&node, tag, &[IMAGE]).run();
    }
    let active = namespace.field("consistencygroup/bank", ".status.activeSite");
    cluster.set("image.tag=next");

    let made = [if active == "east" { "west" } else { "east" }, &active].map(|site| {
        let pod = namespace.replicator("bank", site);
        assert_eq!(namespace.field(&pod, ".spec.containers[0].image"), IMAGE);
        namespace.field(&pod, ".metadata.creationTimestamp")
    });
    let on_node = ["keeper", "node"].map(|component| {
        assert_eq!(field(component, &bank.node(), ".spec.containers[0].image"), IMAGE);
        field(component, &bank.node(), ".metadata.creationTimestamp")
    });
    assert!([&made, &on_node].into_iter().flatten().is_sorted(), "replicators {made:?}, keeper and plugin {on_node:?}");
    namespace.wait("consistencygroup/bank", "Protected");
}

/// Kills the plugin on the database's node, and then deletes its pod and its keeper's together.
pub fn kill(namespace: &Namespace, bank: &Bank, load: &Load) {
    let node = bank.node();
    let container = || field("node", &node, ".status.containerStatuses[0].containerID");
    let killed = container();
    let id = killed.trim_start_matches("containerd://");
    namespace.cluster.on_node(&node, r#"ctr -n k8s.io tasks kill --signal SIGKILL "$1""#, &[id]).run();
    eventually("another container", || ensure(container() != killed, &killed));
    load.goes_on();

    let place = format!("spec.nodeName={node}");
    system(&["delete", "pods", "-l", "app.kubernetes.io/component in (node,keeper)", "--field-selector", &place]).run();
    eventually("the new pods to be ready", || {
        let ready = ["node", "keeper"].map(|component| field(component, &node, ".status.containerStatuses[0].ready"));
        ensure(ready == ["true"; 2], format!("{ready:?}"))
    });
}
