//! What runs for a structure, as the API server gets it. All pods pass the restricted Pod Security level.

use super::View;
use crate::kube::any_address;
use crate::kube::builtin::Metadata;
use crate::kube::names::{self, role};
use crate::kube::provision::{owned_by, pods};
use crate::kube::step::Step;
use gemel_crds::{Auth, PASSWORD_KEY, StructureSite};
use gemel_structure::{ConnectorConfig, FacilityConfig};
use serde_json::{Value, json};
use std::net::Ipv4Addr;

const LOG: &str = "/log";
const PASSWORD: &str = "/password";
const CLIENT_TLS: &str = "/client-tls";

fn facility_address(view: &View, site: &str) -> String {
    let scope = &view.scope;
    names::service_address(&scope.template.service_domain, scope.namespace, &names::facility(scope.name, site))
}

/// A volume of a Secret, and its mount.
fn secret(path: &str, name: &str) -> (Value, Value) {
    let volume = json!({ "name": path[1..], "secret": { "secretName": name, "defaultMode": 0o440 } });
    (volume, json!({ "name": path[1..], "mountPath": path, "readOnly": true }))
}

/// The spec of a pod that plays `role`.
fn pod_spec(view: &View, role: &str, config: Value, mut container: Value, mut mounts: Vec<(Value, Value)>) -> Value {
    let template = view.scope.template;
    mounts.push(secret(pods::CREDENTIALS, &names::credentials(view.scope.name, role)));
    let (volumes, mounts): (Vec<_>, Vec<_>) = mounts.into_iter().unzip();
    container["name"] = role.into();
    container["args"] = json!([role, "--config", config.to_string()]);
    container["env"] = json!([{ "name": "RUST_LOG", "value": template.log }]);
    container["volumeMounts"] = mounts.into();
    let mut spec = pods::pod_spec(template, &Default::default(), false, container);
    spec["volumes"] = volumes.into();
    spec["priorityClassName"] = json!(template.priority_class);
    spec
}

/// Changes when a running facility needs a restart.
pub fn digest(view: &View, site: &StructureSite) -> String {
    let inputs = json!([view.scope.template, view.structure.uid(), site.node_selector, resources(view, site)]);
    names::digest(&inputs.to_string())
}

/// The limit is generous, because both facilities would reach it at the same moment.
fn resources(view: &View, site: &StructureSite) -> Value {
    if let Some(resources) = &site.resources {
        return json!(resources);
    }
    let (defaults, mebibytes) = (&view.scope.template.resources, view.structure.spec.size.bytes().div_ceil(1 << 20));
    let with_memory = |kind: &str, mebibytes: u64| {
        let mut amounts = defaults[kind].as_object().cloned().unwrap_or_default();
        amounts.insert("memory".into(), format!("{mebibytes}Mi").into());
        amounts
    };
    json!({ "requests": with_memory("requests", mebibytes + 64), "limits": with_memory("limits", 2 * mebibytes + 1024) })
}

pub fn facility(view: &View, site: &StructureSite) -> Value {
    let (scope, spec) = (&view.scope, &view.structure.spec);
    let peer = spec.site_names().into_iter().find(|name| *name != site.name).unwrap_or_default();
    let config = FacilityConfig {
        namespace: scope.namespace.into(),
        structure: scope.name.into(),
        site: site.name.clone(),
        peer_site: peer.into(),
        kind: spec.type_,
        listen: any_address(scope.template.ipv6, names::PORT),
        peer_address: facility_address(view, peer),
        credentials: pods::CREDENTIALS.into(),
        storage: spec.storage.as_ref().map(|_| LOG.into()),
    };
    let log = spec.storage.as_ref().map(|_| {
        (pods::claim_volume("log", &names::log(scope.name, &site.name)), json!({ "name": "log", "mountPath": LOG }))
    });
    let container =
        json!({ "ports": [{ "name": "gemel", "containerPort": names::PORT }], "resources": resources(view, site) });
    let mut pod = pod_spec(view, role::FACILITY, json!(config), container, log.into_iter().collect());
    pod["nodeSelector"] = json!(site.node_selector);
    // Otherwise Kubernetes deletes it, with its data, five minutes after losing sight of its node.
    let stay = ["not-ready", "unreachable"].map(
        |taint| json!({ "key": format!("node.kubernetes.io/{taint}"), "operator": "Exists", "effect": "NoExecute" }),
    );
    pod["tolerations"] = scope.template.tolerations.as_array().into_iter().flatten().cloned().chain(stay).collect();
    let labels = scope.labels(role::FACILITY, Some(&site.name), None);
    let mut metadata = owned_by(view.structure, &names::facility(scope.name, &site.name), labels);
    metadata["annotations"] = pods::annotations(&digest(view, site));
    if site.resources.is_none() {
        metadata["annotations"][names::SIZE] = spec.size.bytes().to_string().into();
    }
    json!({ "metadata": metadata, "spec": pod })
}

pub fn facility_service(view: &View, site: &StructureSite) -> Value {
    let labels = view.scope.labels(role::FACILITY, Some(&site.name), None);
    pods::service(view.structure, &names::facility(view.scope.name, &site.name), labels)
}

/// Lets a drain take either facility of a Protected structure, and otherwise not the active one.
pub fn budget(view: &View, protected: bool) -> Value {
    let labels = view.scope.labels(role::FACILITY, None, None);
    let mut selector = labels.clone();
    let record = view.structure.record();
    selector[names::SITE] = json!(record.filter(|_| !protected).map(|record| &record.active));
    let least = u8::from(record.is_some_and(|record| !record.lost));
    json!({
        "metadata": owned_by(view.structure, &names::endpoint(view.scope.name), labels),
        "spec": { "minAvailable": least, "selector": { "matchLabels": selector } },
    })
}

/// A sidecar's configuration. It needs no password, as only its own pod reaches it.
fn sidecar(view: &View) -> ConnectorConfig {
    ConnectorConfig {
        namespace: view.scope.namespace.into(),
        structure: view.scope.name.into(),
        listen: (Ipv4Addr::LOCALHOST, names::CLIENT_PORT).into(),
        facilities: view.structure.spec.site_names().map(|site| facility_address(view, site)),
        credentials: pods::CREDENTIALS.into(),
        password_file: None,
        client_tls: None,
    }
}

pub fn certify(view: &View) -> Step {
    Step::certify(view.structure, Some(json!(sidecar(view)).to_string()))
}

/// One site's Deployment.
pub fn connectors(view: &View, site: &StructureSite) -> Value {
    let (scope, spec) = (&view.scope, &view.structure.spec);
    let password = (spec.auth == Auth::Password).then(|| secret(PASSWORD, &names::password(scope.name)));
    let tls = spec.tls.as_ref().map(|tls| secret(CLIENT_TLS, &tls.secret_name));
    let config = ConnectorConfig {
        listen: any_address(scope.template.ipv6, names::CLIENT_PORT),
        password_file: password.as_ref().map(|_| format!("{PASSWORD}/{PASSWORD_KEY}").into()),
        client_tls: tls.as_ref().map(|_| CLIENT_TLS.into()),
        ..sidecar(view)
    };
    let container = json!({
        "ports": [{ "name": "redis", "containerPort": names::CLIENT_PORT }],
        "readinessProbe": { "tcpSocket": { "port": "redis" }, "periodSeconds": 2 },
        "resources": scope.template.resources,
    });
    let mut pod = pod_spec(view, role::CONNECTOR, json!(config), container, password.into_iter().chain(tls).collect());
    // A patch replaces a list as a whole, but would leave the old keys in a nodeSelector.
    let labels =
        site.node_selector.iter().map(|(key, value)| json!({ "key": key, "operator": "In", "values": [value] }));
    let required = json!({ "nodeSelectorTerms": [{ "matchExpressions": labels.collect::<Vec<_>>() }] });
    let affinity = json!({ "nodeAffinity": { "requiredDuringSchedulingIgnoredDuringExecution": required } });
    pod["affinity"] = if site.node_selector.is_empty() { Value::Null } else { affinity };
    let labels = scope.labels(role::CONNECTOR, Some(&site.name), None);
    json!({
        "metadata": owned_by(view.structure, &names::connectors(scope.name, &site.name), labels.clone()),
        "spec": {
            "replicas": spec.connectors.div_ceil(2),
            "revisionHistoryLimit": 1,
            "selector": { "matchLabels": labels },
            "template": { "metadata": { "labels": labels }, "spec": pod },
        },
    })
}

/// The clients' Service, which leads to one site's connectors or to all.
pub fn endpoint(view: &View, site: Option<&str>) -> Value {
    let labels = view.scope.labels(role::CONNECTOR, None, None);
    let mut selector = labels.clone();
    selector[names::SITE] = json!(site);
    json!({
        "metadata": owned_by(view.structure, &names::endpoint(view.scope.name), labels),
        "spec": {
            "selector": selector,
            "ports": [{ "name": "redis", "port": names::CLIENT_PORT }],
            // CLIENT TRACKING REDIRECT names another connection to the same connector.
            "sessionAffinity": "ClientIP",
        },
    })
}
