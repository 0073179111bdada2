//! The pods that the operator runs in a tenant's namespace. They pass the restricted Pod Security level, unless a
//! site asks for root.

use super::claims::Storage;
use super::{View, owned_by};
use crate::kube::any_address;
use crate::kube::builtin::Metadata;
use crate::kube::names::{self, role};
use crate::kube::step::{Kind, Step};
use gemel_crds::{ConsistencyGroup, Site};
use gemel_mirror::{Backing, Images};
use serde_json::{Value, json};
use std::collections::BTreeMap;

const USER: u32 = 65532;
pub const CREDENTIALS: &str = "/credentials";
const JOURNAL: &str = "/journal";
pub const IMAGE_FILE: &str = "volume.img";

/// What an installation puts into every such pod.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Template {
    pub image: String,
    pub image_pull_policy: String,
    pub log: String,
    pub resources: Value,
    pub tolerations: Value,
    pub priority_class: Option<String>,
    /// Whether the cluster's first address family is IPv6.
    pub ipv6: bool,
    pub service_domain: String,
}

/// Changes when a running replicator needs a restart for anything but its volumes.
pub fn digest(view: &View, group: &ConsistencyGroup, site: &Site) -> String {
    let inputs = json!([view.template, group.uid(), site.node_selector, site.run_as_root, site.resources]);
    names::digest(&inputs.to_string())
}

pub fn pod_spec(template: &Template, selector: &BTreeMap<String, String>, root: bool, mut container: Value) -> Value {
    container["image"] = template.image.clone().into();
    container["imagePullPolicy"] = template.image_pull_policy.clone().into();
    container["terminationMessagePolicy"] = "FallbackToLogsOnError".into();
    container["securityContext"] = json!({
        "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true,
        "capabilities": { "drop": ["ALL"] },
    });
    json!({
        "nodeSelector": selector,
        "tolerations": template.tolerations,
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": 10,
        "securityContext": {
            "runAsNonRoot": !root,
            "runAsUser": if root { 0 } else { USER },
            "runAsGroup": USER,
            "fsGroup": USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": { "type": "RuntimeDefault" },
        },
        "containers": [container],
    })
}

pub fn claim_volume(name: &str, claim: &str) -> Value {
    json!({ "name": name, "persistentVolumeClaim": { "claimName": claim } })
}

/// The replicator, with those of the site's claims that are ready.
pub fn replicator(view: &View, group: &ConsistencyGroup, storage: &Storage) -> Step {
    let site = storage.site;
    let secret = json!({ "secretName": names::secret(view.name, role::REPLICATOR), "defaultMode": 0o440 });
    let mut volumes =
        vec![json!({ "name": "credentials", "secret": secret }), claim_volume("journal", &storage.journal.name)];
    let mut mounts = vec![
        json!({ "name": "credentials", "mountPath": CREDENTIALS, "readOnly": true }),
        json!({ "name": "journal", "mountPath": JOURNAL }),
    ];
    let (mut devices, mut images) = (Vec::new(), BTreeMap::new());
    for (pair, slot) in &storage.images {
        let Some(volume) = slot.volume() else { continue };
        // Short, because the configuration of a full group must fit into the 128 KiB of one argument.
        let name = format!("v{}", images.len());
        volumes.push(claim_volume(&name, &slot.name));
        let backing = if volume.spec.volume_mode == "Block" {
            let path = format!("/dev/{name}");
            devices.push(json!({ "name": name, "devicePath": path }));
            Backing::Device { path: path.into(), id: names::digest(volume.uid()) }
        } else {
            mounts.push(json!({ "name": name, "mountPath": format!("/volumes/{name}") }));
            Backing::File(format!("/volumes/{name}/{IMAGE_FILE}").into())
        };
        images.insert(pair.to_string(), backing);
    }
    let peer = group.spec.site_names().into_iter().find(|name| *name != site.name).unwrap_or_default();
    let config = gemel_mirror::Config {
        namespace: view.namespace.into(),
        group: view.name.into(),
        site: site.name.clone(),
        peer_site: peer.into(),
        listen: any_address(view.template.ipv6, names::PORT),
        peer_address: names::address(&view.template.service_domain, view.namespace, view.name, peer),
        credentials: CREDENTIALS.into(),
        journal: JOURNAL.into(),
        journal_bytes: group.spec.journal.size.bytes(),
        images: Images::Listed(images),
    };
    let container = json!({
        "name": "replicator",
        "args": ["replicator", "--config", json!(config).to_string()],
        "env": [{ "name": "RUST_LOG", "value": view.template.log }],
        "ports": [{ "name": "gemel", "containerPort": names::PORT }],
        "resources": resources(view, site),
        "volumeMounts": mounts,
        "volumeDevices": devices,
    });
    let mut spec = pod_spec(view.template, &site.node_selector, site.run_as_root, container);
    spec["volumes"] = volumes.into();
    spec["priorityClassName"] = json!(view.template.priority_class);
    let labels = names::labels(role::REPLICATOR, view.name, Some(&site.name), None);
    let mut metadata = owned_by(group, &names::replicator(view.name, &site.name), labels);
    metadata["annotations"] = annotations(&digest(view, group, site));
    Step::create(Kind::Pod, json!({ "metadata": metadata, "spec": spec }))
}

/// Those of a pod that holds data.
pub fn annotations(digest: &str) -> Value {
    json!({ names::TEMPLATE: digest, "cluster-autoscaler.kubernetes.io/safe-to-evict": "false" })
}

pub fn resources(view: &View, site: &Site) -> Value {
    site.resources.as_ref().map_or_else(|| view.template.resources.clone(), |resources| json!(resources))
}

fn least_resources() -> Value {
    let least = json!({ "cpu": "10m", "memory": "16Mi" });
    json!({ "requests": least, "limits": least })
}

/// An affinity. nodeName would bypass the scheduler, which is what binds claims.
pub fn held_to(node: &str) -> Value {
    let term = json!({ "matchFields": [{ "key": "metadata.name", "operator": "In", "values": [node] }] });
    json!({ "nodeAffinity": { "requiredDuringSchedulingIgnoredDuringExecution": { "nodeSelectorTerms": [term] } } })
}

/// A pod that exists only to be scheduled. It mounts nothing.
pub fn placer(
    view: &View,
    group: &ConsistencyGroup,
    site: &Site,
    name: &str,
    claims: &[&str],
    node: Option<&str>,
) -> Step {
    // The node that gets the first claims must have room for the replicator.
    let resources = if node.is_some() { least_resources() } else { resources(view, site) };
    let container = json!({ "name": "placer", "args": ["--help"], "resources": resources });
    let mut spec = pod_spec(view.template, &site.node_selector, false, container);
    spec["restartPolicy"] = "Never".into();
    spec["volumes"] =
        claims.iter().enumerate().map(|(index, claim)| claim_volume(&format!("v{index}"), claim)).collect();
    if let Some(node) = node {
        spec["affinity"] = held_to(node);
    }
    let metadata = owned_by(group, name, names::labels(role::PLACER, view.name, Some(&site.name), None));
    Step::create(Kind::Pod, json!({ "metadata": metadata, "spec": spec }))
}

/// A pod that exists only to be on `node`, and to repel what `terms` select.
pub fn barrier(view: &View, group: &ConsistencyGroup, site: &Site, node: &str, terms: Vec<Value>) -> Step {
    let container = json!({ "name": "barrier", "args": ["--help"], "resources": least_resources() });
    let mut spec = pod_spec(view.template, &site.node_selector, false, container);
    spec["restartPolicy"] = "Never".into();
    spec["nodeName"] = node.into();
    // Its deletion must not wait for a kubelet.
    spec["terminationGracePeriodSeconds"] = 0.into();
    spec["affinity"] = json!({ "podAntiAffinity": { "requiredDuringSchedulingIgnoredDuringExecution": terms } });
    let labels = names::labels(role::BARRIER, view.name, Some(&site.name), None);
    let metadata = owned_by(group, &names::barrier(view.name, node), labels);
    Step::create(Kind::Pod, json!({ "metadata": metadata, "spec": spec }))
}

/// Gives a replicator or a facility a name and an address that outlast its pods.
pub fn service(holder: &impl gemel_crds::Kind, name: &str, labels: Value) -> Value {
    let spec = json!({
        "selector": labels,
        "ports": [{ "name": "gemel", "port": names::PORT }],
        // A node that only the control plane has lost sight of must stay in the data path.
        "publishNotReadyAddresses": true,
    });
    json!({ "metadata": owned_by(holder, name, labels), "spec": spec })
}
