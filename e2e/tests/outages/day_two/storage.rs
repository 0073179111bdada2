//! What is done to the bank's storage over the years, each under a running pgbench. Each leaves the group Protected.

use gemel_e2e::{Bank, Load, Namespace, Program, Undo, ensure, eventually};
use serde_json::{Value, json};

const GROUP: &str = "consistencygroup/bank";

/// The active site and the standby.
fn sites(namespace: &Namespace) -> [String; 2] {
    ["active", "standby"].map(|role| namespace.field(GROUP, &format!(".status.record.{role}")))
}

fn claims(namespace: &Namespace, selector: &str, path: &str) -> String {
    namespace.kubectl(&["get", "pvc", "-l", selector, &format!("-o=jsonpath={{.items[*]{path}}}")]).run()
}

/// Moves the active site to a new StorageClass, which allows expansion and goes with the namespace.
pub fn replace(namespace: &Namespace, _: &Bank, _: &Load) {
    let (class, [site, other]) = (&namespace.name, sites(namespace));
    let index = usize::from(site == "west");
    let set = |field: &str, value: Value| json!({"op": "add", "path": format!("/spec/sites/{index}/{field}"), "value": value});
    let patch = json!([set("storageClassName", json!(class)), set("storageGeneration", json!(1))]);
    let replicator = namespace.replicator("bank", &site);
    let life = namespace.field(&replicator, ".metadata.uid");
    namespace.kubectl(&["patch", GROUP, "--type=json", "--patch", &patch.to_string()]).run();

    // The class does not exist yet, which costs nothing.
    namespace.wait_for_field(GROUP, ".status.conditions[?(@.type=='Settled')].reason", "ClaimPending");
    assert_eq!((namespace.field(&replicator, ".metadata.uid"), &sites(namespace)[0]), (life, &site));
    let uid = namespace.field(&format!("namespace/{class}"), ".metadata.uid");
    let owner = json!({"apiVersion": "v1", "kind": "Namespace", "name": class, "uid": uid});
    namespace.apply(&[json!({
        "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": class, "ownerReferences": [owner]},
        "provisioner": namespace.field("storageclass/standard", ".provisioner"),
        "volumeBindingMode": "WaitForFirstConsumer", "allowVolumeExpansion": true,
    })]);
    namespace.wait(GROUP, "Settled");
    assert_eq!(sites(namespace)[0], other);
    let classes = |roles| {
        claims(namespace, &format!("gemel.dev/site={site},gemel.dev/role in ({roles})"), ".spec.storageClassName")
    };
    assert_eq!(classes("journal,backing"), [class.as_str(); 3].join(" "));
    assert_eq!(classes("retired"), ["standard"; 3].join(" "));
    namespace.verify("bank");
    namespace.swap("bank", &site);
}

/// Grows the pair `data` by editing it, and then by editing its claim. Call it after [`replace`].
pub fn grow(namespace: &Namespace, _: &Bank, _: &Load) {
    let mebibytes = || -> u64 {
        let script = "df --block-size=1M --output=size /data | tail -1";
        namespace.shell("postgres-0", script).run().trim().parse().expect("df prints a number")
    };
    let volume = format!("pv/{}", namespace.field("pvc/data", ".spec.volumeName"));
    for (object, size, spec) in [
        ("volumepair/data", "400Mi", json!({"size": "400Mi"})),
        ("pvc/data", "480Mi", json!({"resources": {"requests": {"storage": "480Mi"}}})),
    ] {
        let before = mebibytes();
        namespace.patch(object, json!({"spec": spec}));
        namespace.wait_for_field(&volume, ".spec.capacity.storage", size);
        eventually("the kubelet to expand the volume", || {
            // Otherwise it looks at the pod's volumes only once a minute.
            let nudge = format!("looked={:?}", std::time::SystemTime::now());
            namespace.kubectl(&["annotate", "--overwrite", "pod/postgres-0", &nudge]).attempt()?;
            let seen = namespace.field("pvc/data", ".status.capacity.storage");
            ensure(seen == size, seen)
        });
        assert!(mebibytes() > before + 70, "the filesystem had {before} MiB, and has {}", mebibytes());
        assert_eq!(namespace.field("volumepair/data", ".spec.size"), size);
    }
    // The class of the other site cannot expand, and has the room anyway.
    let expandable = "gemel.dev/role=backing,gemel.dev/pair=data,gemel.dev/storage-generation";
    assert_eq!(claims(namespace, expandable, ".spec.resources.requests.storage"), (656 << 20).to_string());
    namespace.verify("bank");
}

/// Drains the node of the active replicator, and then shows that the only copy left cannot be evicted.
pub fn drain(namespace: &Namespace, bank: &Bank, load: &Load) {
    let node_of = |site: &str| namespace.field(&namespace.replicator("bank", site), ".spec.nodeName");
    let [mut site, mut other] = sites(namespace);
    if node_of(&site) == bank.node() {
        namespace.swap("bank", &other);
        (site, other) = (other, site);
    }
    let node = node_of(&site);
    let uncordon = Undo::new([Program::new(&["kubectl", "uncordon", &node])]);
    Program::new(&["kubectl", "drain", &node, "--ignore-daemonsets", "--delete-emptydir-data", "--timeout=180s"]).run();
    assert_eq!(sites(namespace)[0], other);
    load.goes_on();

    let pod = namespace.replicator("bank", &other).replace("pod/", "");
    let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
    let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", namespace.name);
    let refusal = Program::new(&["kubectl", "create", "--raw", &path, "-f-"]).input(eviction).attempt();
    assert!(refusal.as_ref().is_err_and(|why| why.contains("disruption budget")), "{refusal:?}");
    drop(uncordon);

    namespace.wait(&namespace.replicator("bank", &site), "Ready");
    namespace.verify("bank");
    eventually("the swap's outcome", || {
        let swap = namespace.get("swapplan/bank")["status"]["lastSwap"].take();
        ensure(swap["to"] == *other && swap["outcome"] == "Committed" && swap["lostWrites"] == 0, swap)
    });
    namespace.assert_no_failover("bank");
}
