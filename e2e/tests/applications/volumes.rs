//! The kinds of volume that a pod can ask for.

use gemel_e2e::manifest::{group, idle_pod, pair, plan};
use gemel_e2e::{Cluster, Namespace, Program, eventually};
use serde_json::{Value, json};

/// Writes 8 MiB of random bytes durably, and returns their checksum.
fn fill(namespace: &Namespace, pod: &str, path: &str) -> String {
    namespace.shell(pod, &format!("head -c 8M /dev/urandom | tee {path} | sha256sum; sync {path}")).run()
}

fn checksum(namespace: &Namespace, pod: &str, path: &str) -> String {
    namespace.shell(pod, &format!("head -c 8M {path} | sha256sum")).run()
}

fn start(namespace: &Namespace, mut pod: Value, zone: &str) {
    pod["spec"]["nodeSelector"] = json!({"topology.kubernetes.io/zone": zone});
    let name = format!("pod/{}", pod["metadata"]["name"].as_str().unwrap());
    namespace.apply(&[pod]);
    namespace.wait(&name, "Ready");
}

/// What the kubelet reports of a claim's filesystem.
fn statistics(namespace: &Namespace, pod: &str, claim: &str) -> Value {
    let node = namespace.field(&format!("pod/{pod}"), ".spec.nodeName");
    let wanted = json!({"name": claim, "namespace": namespace.name});
    eventually("the kubelet's statistics", || {
        let path = format!("/api/v1/nodes/{node}/proxy/stats/summary");
        let summary = Program::new(&["kubectl", "get", "--raw", &path]).attempt()?;
        let summary: Value = serde_json::from_str(&summary).unwrap();
        let pods = summary["pods"].as_array().into_iter().flatten();
        let mut volumes = pods.filter_map(|pod| pod["volume"].as_array()).flatten();
        volumes.find(|volume| volume["pvcRef"] == wanted).cloned().ok_or_else(|| format!("none for {claim}"))
    })
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn ext4_and_xfs_honour_fs_group_and_read_only_mounts() {
    const CLAIMS: [&str; 2] = ["ext4", "xfs"];
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "filesystems");
    let mut xfs = pair("xfs", "disks");
    xfs["spec"]["fsType"] = json!("xfs");
    xfs["spec"]["size"] = json!("300Mi");
    namespace.apply(&[group("disks"), pair("ext4", "disks"), xfs, plan("disks")]);

    start(&namespace, idle_pod("writer", &CLAIMS), "east");
    let sums = CLAIMS.map(|claim| {
        assert_eq!(namespace.shell("writer", &format!("findmnt -no FSTYPE /{claim}")).run(), claim);
        let sum = fill(&namespace, "writer", &format!("/{claim}/file"));
        assert_eq!(namespace.shell("writer", &format!("stat -c %u:%g /{claim}/file")).run(), "1000:2000");
        sum
    });
    namespace.remove("pod/writer");
    CLAIMS.iter().for_each(|claim| namespace.wait_until_detached(claim));
    namespace.swap("disks", "west");

    // The two ways to ask: of the volume, which the plugin must honour, and of the container's mount.
    let mut reader = idle_pod("reader", &CLAIMS);
    reader["spec"]["volumes"][0]["persistentVolumeClaim"]["readOnly"] = json!(true);
    reader["spec"]["containers"][0]["volumeMounts"][1]["readOnly"] = json!(true);
    start(&namespace, reader, "west");
    for (claim, sum) in CLAIMS.into_iter().zip(sums) {
        assert_eq!(checksum(&namespace, "reader", &format!("/{claim}/file")), sum);
        let refusal = namespace.shell("reader", &format!("touch /{claim}/other")).refusal();
        assert!(refusal.contains("Read-only file system"), "{refusal}");
    }
    let size = namespace.shell("reader", "df --block-size=1 --output=size /xfs | tail -n 1").run();
    let statistics = statistics(&namespace, "reader", "xfs");
    assert_eq!(statistics["capacityBytes"].to_string(), size);
    assert!(statistics["usedBytes"].as_u64() >= Some(8 << 20), "{statistics}");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_raw_block_volume_keeps_its_bytes_across_swaps_and_nodes() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "raw");
    let mut raw = pair("raw", "disks");
    raw["spec"]["volumeMode"] = json!("Block");
    namespace.apply(&[group("disks"), raw, plan("disks")]);
    let pod = |name| gemel_e2e::manifest::raw_pod(name, "raw");

    start(&namespace, pod("first"), "east");
    assert_eq!(namespace.shell("first", "blockdev --getsize64 /dev/disk").run(), (64 << 20).to_string());
    namespace.shell("first", "cmp --bytes 64M /dev/disk /dev/zero").run();
    let sum = fill(&namespace, "first", "/dev/disk");
    namespace.swap("disks", "west");
    assert_eq!(namespace.shell("first", "dd if=/dev/disk iflag=direct bs=1M count=8 | sha256sum").run(), sum);
    let sum = fill(&namespace, "first", "/dev/disk");
    namespace.remove("pod/first");
    namespace.swap("disks", "east");

    let mut reader = pod("second");
    reader["spec"]["volumes"][0]["persistentVolumeClaim"]["readOnly"] = json!(true);
    start(&namespace, reader, "west");
    namespace.shell("second", "dd if=/dev/zero of=/dev/disk oflag=direct bs=4K count=1").refusal();
    assert_eq!(checksum(&namespace, "second", "/dev/disk"), sum);
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn three_times_the_plugins_memory_limit_is_written_beside_the_replicator_and_away_from_it() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "memory");
    let mut large = pair("data", "disks");
    large["spec"]["size"] = json!("768Mi");
    namespace.apply(&[group("disks"), large, plan("disks")]);
    namespace.wait("consistencygroup/disks", "Protected");
    let mut pod = idle_pod("writer", &["data"]);
    let node = namespace.field(&namespace.replicator("disks", "east"), ".spec.nodeName");
    pod["spec"]["nodeName"] = json!(node);
    start(&namespace, pod, "east");
    let plugin = || {
        let path = "-o=jsonpath={.items[*].spec.containers[0].resources.limits.memory} {..restartCount}";
        let pods = ["kubectl", "get", "pods", "-A", "-l", "app.kubernetes.io/component=node", path];
        Program::new(&pods).args(&["--field-selector", &format!("spec.nodeName={node}")]).run()
    };
    let before = plugin();
    assert!(before.starts_with("192Mi "), "{before}");

    for site in ["east", "west"] {
        namespace.swap("disks", site);
        let write = "dd if=/dev/urandom of=/data/file bs=1M count=576 iflag=fullblock conv=notrunc,fsync";
        namespace.shell("writer", write).run();
    }
    assert_eq!(plugin(), before, "the plugin was restarted");
}
