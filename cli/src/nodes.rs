//! Which nodes a site or a volume can be on.

use crate::object::{condition, items, text};
use serde_json::Value;
use std::collections::BTreeSet;

pub const ZONE: &str = "topology.kubernetes.io/zone";

pub fn is_ready(node: &Value) -> bool {
    condition(node, "Ready")["status"] == "True"
}

pub fn label<'a>(object: &'a Value, key: &str) -> Option<&'a str> {
    object["metadata"]["labels"][key].as_str()
}

pub fn is_linux(node: &Value) -> bool {
    label(node, "kubernetes.io/os").is_none_or(|os| os == "linux")
}

/// Whether it is kept for the control plane. On a small cluster such a node runs applications too.
pub fn is_reserved(node: &Value) -> bool {
    items(&node["spec"]["taints"]).iter().any(|taint| taint["key"] == CONTROL_PLANE)
}

pub const CONTROL_PLANE: &str = "node-role.kubernetes.io/control-plane";

/// The values of `key` among those of `nodes` on which a replicator could run.
pub fn zones<'a>(nodes: impl IntoIterator<Item = &'a Value>, key: &str) -> BTreeSet<&'a str> {
    nodes.into_iter().filter(|node| is_linux(node) && !is_reserved(node)).filter_map(|node| label(node, key)).collect()
}

/// `selector` is a map of labels.
pub fn is_selected(node: &Value, selector: &Value) -> bool {
    selector.as_object().into_iter().flatten().all(|(key, value)| label(node, key) == value.as_str())
}

/// Whether the node meets a PersistentVolume's node affinity. A comparison of numbers counts as met.
pub fn reaches(node: &Value, volume: &Value) -> bool {
    let meets = |rule: &Value, value: Option<&str>| {
        let is_listed = value.is_some_and(|value| items(&rule["values"]).iter().any(|listed| listed == value));
        match text(&rule["operator"]) {
            "In" => is_listed,
            "NotIn" => !is_listed,
            "Exists" => value.is_some(),
            "DoesNotExist" => value.is_none(),
            _ => true,
        }
    };
    let terms = items(&volume["spec"]["nodeAffinity"]["required"]["nodeSelectorTerms"]);
    terms.is_empty()
        || terms.iter().any(|term| {
            items(&term["matchExpressions"]).iter().all(|rule| meets(rule, label(node, text(&rule["key"]))))
                && items(&term["matchFields"]).iter().all(|rule| meets(rule, node["metadata"]["name"].as_str()))
        })
}
