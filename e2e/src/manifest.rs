//! The objects that tests apply. A test changes a field by assigning to it.

use gemel_harness::steps::object;
use serde_json::{Value, json};

/// Debian's PostgreSQL. Its shell, coreutils and Redis clients serve the other tests too.
pub const IMAGE: &str = "gemel-e2e-postgres:e2e";

fn sites() -> [Value; 2] {
    ["east", "west"].map(|zone| json!({"name": zone, "nodeSelector": {"topology.kubernetes.io/zone": zone}}))
}

/// A structure in memory that starts in the east. A busy machine must not pass for a broken link.
pub fn structure(name: &str, type_: &str) -> Value {
    object("DuplexedStructure", name, json!({"type": type_, "size": "8Mi", "sites": sites(), "breakAfter": "5s"}))
}

/// A Sync group that starts in the east, with a small journal.
pub fn group(name: &str) -> Value {
    object(
        "ConsistencyGroup",
        name,
        json!({"sites": sites(), "journal": {"size": "64Mi"}, "resync": {"reserve": "64Mi"}}),
    )
}

pub fn pair(name: &str, group: &str) -> Value {
    object("VolumePair", name, json!({"group": group, "size": "64Mi"}))
}

/// A claim for 64 MiB, of the default class unless one is given.
pub fn claim(name: &str, class: Option<&str>) -> Value {
    let mut spec = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "64Mi"}}});
    if let Some(class) = class {
        spec["storageClassName"] = json!(class);
    }
    json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": name}, "spec": spec})
}

/// A plan for the group of the same name.
pub fn plan(name: &str) -> Value {
    object("SwapPlan", name, json!({"groups": [name]}))
}

/// A pod that runs a bash script once, not as root, with each claim mounted at `/CLAIM`.
pub fn pod(name: &str, claims: &[&str], script: &str) -> Value {
    let mounts = claims.iter().map(|claim| json!({"name": claim, "mountPath": format!("/{claim}")}));
    let volumes = claims.iter().map(|claim| json!({"name": claim, "persistentVolumeClaim": {"claimName": claim}}));
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": {
        "restartPolicy": "Never",
        "automountServiceAccountToken": false,
        "securityContext": {"runAsUser": 1000, "runAsGroup": 1000, "fsGroup": 2000},
        "containers": [{
            "name": "main",
            "image": IMAGE,
            // The first process of a container ignores the signals that it does not handle.
            "command": ["bash", "-euo", "pipefail", "-c", format!("trap 'exit 0' TERM; {script}")],
            "volumeMounts": mounts.collect::<Vec<_>>(),
        }],
        "volumes": volumes.collect::<Vec<_>>(),
    }})
}

/// A pod that waits for commands.
pub fn idle_pod(name: &str, claims: &[&str]) -> Value {
    pod(name, claims, "sleep infinity & wait")
}

/// The same as root, with a Block claim at `/dev/disk`.
pub fn raw_pod(name: &str, claim: &str) -> Value {
    let mut pod = idle_pod(name, &[claim]);
    pod["spec"]["securityContext"] = json!({"runAsUser": 0});
    pod["spec"]["containers"][0]["volumeMounts"] = json!([]);
    pod["spec"]["containers"][0]["volumeDevices"] = json!([{"name": claim, "devicePath": "/dev/disk"}]);
    pod
}

/// Makes a pod's spec prefer the nodes whose label has one of these values.
pub(crate) fn prefer(pod: &mut Value, label: &str, values: Value) {
    let here = json!({"key": label, "operator": "In", "values": values});
    pod["affinity"]["nodeAffinity"]["preferredDuringSchedulingIgnoredDuringExecution"] =
        json!([{"weight": 100, "preference": {"matchExpressions": [here]}}]);
}
