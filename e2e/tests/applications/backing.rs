//! Backing claims that are block devices.

use gemel_e2e::manifest::{group, pair, plan};
use gemel_e2e::{Cluster, Namespace, Program, Undo, Writer};
use serde_json::{Value, json};

/// A script for a node that puts `file`, a word of the shell, on the loop device `$device`.
pub fn attach(file: &str) -> String {
    // A node's /dev has only the loop devices that the machine had when the node started.
    format!(
        r#"for attempt in 1 2 3 4 5; do
          device=$(losetup --find | cut -d' ' -f1)
          [ -e "$device" ] || mknod -m 660 "$device" b $(tr : ' ' <"/sys/block/${{device#/dev/}}/dev")
          # Another node may have taken it since.
          if losetup "$device" {file}; then break; elif [ $attempt = 5 ]; then exit 1; fi
        done"#
    )
}

/// A class for local volumes, named after the namespace.
pub fn local_class(namespace: &Namespace) -> (String, Undo) {
    let class = namespace.name.clone();
    namespace.apply(&[json!({
        "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": class},
        "provisioner": "kubernetes.io/no-provisioner", "volumeBindingMode": "WaitForFirstConsumer",
    })]);
    let undo = Undo::new([Program::new(&["kubectl", "delete", "storageclass", &class])]);
    (class, undo)
}

/// A disk for a pair and a folder for a journal on one node, as local volumes of the class named after the namespace.
pub struct LocalStorage {
    node: String,
    device: String,
    _undo: Undo,
}

impl LocalStorage {
    pub fn new(cluster: &Cluster, class: &str, zone: &str) -> Self {
        let node = cluster.zone(zone).remove(0);
        let folder = format!("/var/{class}");
        let attach = attach(r#""$1/disk""#);
        let script =
            &format!(r#"mkdir -p -m 777 "$1/journal"; truncate --size 64M "$1/disk"; {attach}; echo "$device""#);
        let device = cluster.on_node(&node, script, &[&folder]).run();
        let undo = Undo::new([cluster.on_node(&node, r#"losetup --detach "$1"; rm -r "$2""#, &[&device, &folder])]);

        let volume = |mode: &str, size: &str, path: &str| -> Value {
            let here = json!({"key": "kubernetes.io/hostname", "operator": "In", "values": [node]});
            let name = format!("{class}-{zone}-{}", mode.to_lowercase());
            json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": name}, "spec": {
                "storageClassName": class,
                "volumeMode": mode,
                "accessModes": ["ReadWriteOnce"],
                "capacity": {"storage": size},
                "local": {"path": path},
                "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [here]}]}},
            }})
        };
        for volume in [volume("Block", "64Mi", &device), volume("Filesystem", "1Gi", &format!("{folder}/journal"))] {
            Program::new(&["kubectl", "create", "-f-"]).input(volume).run();
        }
        Self { node, device, _undo: undo }
    }
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn block_backing_claims_hold_plain_images() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "backing");
    let (class, _class) = local_class(&namespace);
    let storage = ["east", "west"].map(|zone| LocalStorage::new(&cluster, &class, zone));
    let disks = |run_as_root: bool| {
        let mut group = group("disks");
        for site in group["spec"]["sites"].as_array_mut().unwrap() {
            site["storageClassName"] = json!(class);
            site["backingVolumeMode"] = json!("Block");
            site["runAsRoot"] = json!(run_as_root);
        }
        group
    };

    // The nodes' runtime gives devices to root.
    namespace.apply(&[disks(false), pair("data", "disks"), plan("disks")]);
    namespace.wait_for_complaint("volumepair/data", &["runAsRoot"]);
    namespace.apply(&[disks(true)]);

    let writer = Writer::start(&namespace, "writer", "data");
    namespace.swap("disks", "west");
    let count = writer.stop();
    namespace.verify("disks");
    drop(namespace);

    // Gemel is not needed to read either copy.
    for LocalStorage { node, device, .. } in &storage {
        let script = r#"unshare --mount sh -ec 'mount -o ro "$0" /mnt; cat /mnt/numbers' "$1""#;
        let numbers = cluster.on_node(node, script, &[device]).run();
        let numbers: Vec<u64> = numbers.lines().take(count as usize).map(|line| line.parse().unwrap()).collect();
        assert_eq!(numbers, (1..=count).collect::<Vec<_>>(), "on {node}");
    }
}
