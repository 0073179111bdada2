//! Pairs that are made for claims, pairs that are made from claims, and the way out.

use crate::backing::{LocalStorage, local_class};
use gemel_e2e::manifest::{claim, group, idle_pod, pair, plan};
use gemel_e2e::{Cluster, Namespace, Program, Undo, Writer, ensure, eventually};
use serde_json::{Value, json};

/// Prints all that an import must keep of the files below the current folder.
const DESCRIBE: &str = r#"find . -name lost+found -prune -o -type f -printf '%p %m %U:%G %n %s\n' -exec sha256sum {} ';' \
    -o -printf '%p %y %m %U:%G %l\n' | LC_ALL=C sort"#;
const ATTRIBUTE: &str = r#"python3 -c 'import os; print(os.getxattr("private/file", "user.colour"))'"#;

/// Starts a pod that is root, and whose volume the kubelet gives to no group.
fn start_as_root(namespace: &Namespace, name: &str, claim: &str, zone: &str) {
    let mut pod = idle_pod(name, &[claim]);
    pod["spec"]["securityContext"] = json!({"runAsUser": 0});
    pod["spec"]["nodeSelector"] = json!({"topology.kubernetes.io/zone": zone});
    namespace.apply(&[pod]);
    namespace.wait(&format!("pod/{name}"), "Ready");
}

fn with_source(mut pair: Value, claim: &str, size: &str) -> Value {
    pair["spec"]["source"] = json!({"site": "east", "claimName": claim});
    pair["spec"]["size"] = json!(size);
    pair
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_stateful_set_gets_its_pairs_from_its_templates_and_deleting_a_claim_follows_the_reclaim_policy() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "templates");
    let class = &namespace.name;
    namespace.apply(&[json!({
        "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": class},
        "provisioner": "csi.gemel.dev", "reclaimPolicy": "Delete", "parameters": {"group": "disks"},
    })]);
    let _class = Undo::new([Program::new(&["kubectl", "delete", "storageclass", class])]);
    let (mut data, scratch) = (claim("data", Some("gemel")), claim("scratch", Some(class)));
    data["metadata"]["annotations"] = json!({"gemel.dev/group": "disks"});
    let mut set = Writer::stateful_set("writer", "data", &cluster.zone("east"));
    set["spec"]["template"]["spec"]["volumes"] = json!([]);
    set["spec"]["volumeClaimTemplates"] = json!([data, scratch]);

    namespace.apply(&[set]);
    eventually("the claim to say what it lacks", || {
        let events = namespace.kubectl(&["events", "--for=pvc/data-writer-0", "--types=Warning"]).attempt()?;
        ensure(events.contains(r#"no ConsistencyGroup "disks""#), events)
    });
    namespace.apply(&[group("disks"), plan("disks")]);
    let writer = Writer::running(&namespace, "writer-0", "data");
    let pairs = || namespace.kubectl(&["get", "volumepairs", "-o=jsonpath={.items[*].metadata.name}"]).run();
    assert_eq!(pairs(), "data-writer-0 scratch-writer-0");
    namespace.verify("disks");
    namespace.swap("disks", "west");
    let count = writer.goes_on();

    let [data, scratch] = ["data", "scratch"].map(|name| format!("volumepair/{name}-writer-0"));
    let uids = || [&data, &scratch].map(|pair| namespace.field(pair, ".metadata.uid"));
    let before = uids();
    let backing = ["get", "pvc", "-l=gemel.dev/pair=scratch-writer-0", "-o=jsonpath={.items[*].spec.volumeName}"];
    let doomed = namespace.kubectl(&backing).run();
    assert_eq!(doomed.split(' ').count(), 2, "{doomed}");
    namespace.kubectl(&["delete", "--wait=false", "pvc/data-writer-0", "pvc/scratch-writer-0"]).run();
    namespace.remove("pod/writer-0");
    eventually("the deleted claim's volumes to go", || {
        let left = namespace.kubectl(&["get", "pv", "--ignore-not-found", "-o=name"]);
        let left = left.args(&doomed.split(' ').collect::<Vec<_>>()).attempt()?;
        ensure(left.is_empty(), left)
    });
    let found = Writer::running(&namespace, "writer-0", "data").found();
    assert!(found >= count, "{count} numbers were durable, and {found} are left");
    let after = uids();
    assert!(before[0] == after[0] && before[1] != after[1], "{before:?} became {after:?}");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn an_imported_claim_keeps_its_files_and_so_does_its_image_without_gemel() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "import");
    namespace.apply(&[claim("old", None)]);
    start_as_root(&namespace, "legacy", "old", "east");
    let fill = r#"cd /old; mkdir -m 700 private; head -c 20M /dev/urandom >private/file; ln private/file hard
        ln -s private/file soft; mkfifo pipe; chown -R 1234:5678 private; chmod 4600 hard; chown 999:999 .; chmod 2750 .
        python3 -c 'import os; os.setxattr("hard", "user.colour", b"blue")'"#;
    namespace.shell("legacy", fill).run();
    let describe = |pod, claim| namespace.shell(pod, &format!("cd /{claim}; {ATTRIBUTE}; {DESCRIBE}")).run();
    let original = describe("legacy", "old");

    namespace.apply(&[group("disks"), plan("disks"), with_source(pair("data", "disks"), "old", "16Mi")]);
    namespace.wait_for_complaint("volumepair/data", &["pod legacy", "old"]);
    namespace.remove("pod/legacy");
    namespace.wait_for_complaint("volumepair/data", &["do not fit", "spec.size"]);
    assert_eq!(namespace.kubectl(&["get", "pvc/data", "--ignore-not-found"]).run(), "");
    namespace.patch("volumepair/data", json!({"spec": {"size": "64Mi"}}));
    namespace.wait("volumepair/data", "Ready");
    namespace.verify("disks");
    namespace.swap("disks", "west");
    start_as_root(&namespace, "reader", "data", "west");
    assert_eq!(describe("reader", "data"), original);
    start_as_root(&namespace, "legacy", "old", "east");
    assert_eq!(describe("legacy", "old"), original);

    // The way out, with a write that only Gemel has had.
    let last = namespace.shell("reader", &format!("cd /data; echo new >later; {DESCRIBE}")).run();
    let node = namespace.field(&namespace.replicator("disks", "west"), ".spec.nodeName");
    namespace.remove("pod/reader");
    namespace.remove("volumepair/data");
    namespace.remove("consistencygroup/disks");
    let backing = "-l=gemel.dev/pair=data,gemel.dev/site=west";
    let volume = namespace.kubectl(&["get", "pvc", backing, "-o=jsonpath={.items[0].spec.volumeName}"]).run();
    let folder = namespace.field(&format!("pv/{volume}"), ".spec.hostPath.path");
    let script = format!(
        r#"{}; trap 'losetup --detach "$device"' EXIT
        unshare --mount sh -ec 'mount -o ro "$0" /mnt; cd /mnt; eval "$1"' "$device" "$2""#,
        crate::backing::attach(r#""$1/volume.img""#)
    );
    assert_eq!(cluster.on_node(&node, &script, &[&folder, DESCRIBE]).run(), last);
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn an_adopted_claim_keeps_its_checksum_and_its_volume_can_leave_again() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "adopt");
    let (class, _class) = local_class(&namespace);
    let _storage = ["east", "west"].map(|zone| LocalStorage::new(&cluster, &class, zone));
    let disk = format!("{class}-east-block");
    let plain_claim = || {
        let mut claim = claim("data", Some(&class));
        (claim["spec"]["volumeMode"], claim["spec"]["volumeName"]) = (json!("Block"), json!(disk));
        claim
    };
    let on_device = |script: &str| {
        namespace.apply(&[gemel_e2e::manifest::raw_pod("user", "data")]);
        namespace.wait("pod/user", "Ready");
        let said = namespace.shell("user", script).run();
        namespace.remove("pod/user");
        said
    };
    let scribble = "dd if=/dev/urandom of=/dev/disk bs=1M iflag=fullblock conv=fsync status=none";
    namespace.apply(&[plain_claim()]);
    let original = on_device(&format!("{scribble} count=3; {scribble} seek=62 count=2; sha256sum /dev/disk"));

    // The pair has the old claim's name, so the application's manifest stays as it is.
    let (mut disks, mut data) = (group("disks"), with_source(pair("data", "disks"), "data", "32Mi"));
    for site in disks["spec"]["sites"].as_array_mut().unwrap() {
        (site["storageClassName"], site["backingVolumeMode"]) = (json!(class), json!("Block"));
        site["runAsRoot"] = json!(true);
    }
    data["spec"]["volumeMode"] = json!("Block");
    namespace.apply(&[disks, plan("disks"), data]);
    namespace.wait_for_complaint("volumepair/data", &["spec.size of 67108864"]);
    assert_eq!(namespace.field("pvc/data", ".spec.volumeName"), disk);
    namespace.patch("volumepair/data", json!({"spec": {"size": "64Mi"}}));
    namespace.wait("volumepair/data", "Ready");
    namespace.verify("disks");
    namespace.swap("disks", "west");
    let sums = on_device(&format!("sha256sum /dev/disk; {scribble} seek=9 count=1; sha256sum /dev/disk"));
    let (found, last) = sums.split_once('\n').unwrap();
    assert!(found == original && last != original, "{original} became {sums}");

    // The way out, as the manual gives it.
    namespace.remove("volumepair/data");
    namespace.remove("consistencygroup/disks");
    let volume = format!("pv/{disk}");
    let backing = namespace.field(&volume, ".spec.claimRef.name");
    namespace.kubectl(&["label", &volume, "gemel.dev/role-"]).run();
    namespace.remove(&format!("pvc/{backing}"));
    namespace.patch(&volume, json!({"spec": {"claimRef": {"name": "data", "uid": null, "resourceVersion": null}}}));
    namespace.apply(&[plain_claim()]);
    assert_eq!(on_device("sha256sum /dev/disk"), last);
    drop(namespace);
}
