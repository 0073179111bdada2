//! The metrics of the operator, the node plugins and the certificates.

use super::rows::{Rows, flag, labels, with};
use crate::http::Snapshot;
use prometheus_client::metrics::{counter::ConstCounter, gauge::ConstGauge};
use prometheus_client::registry::Registry;
use std::collections::BTreeMap;

pub fn register(snapshot: &Snapshot, registry: &mut Registry) {
    operator(snapshot, registry);
    certificates(snapshot, registry);
    for (name, help, nodes) in [
        ("node_plugin_ready", "Whether the node's plugin runs", &snapshot.plugins),
        ("node_keeper_ready", "Whether the node's keeper runs", &snapshot.keepers),
    ] {
        by_node(nodes).gauge(registry, name, help, |ready| flag(*ready));
    }
}

fn by_node(nodes: &BTreeMap<String, bool>) -> Rows<bool> {
    nodes.iter().map(|(node, ready)| (vec![("node", node.clone())], *ready)).collect()
}

fn operator(snapshot: &Snapshot, registry: &mut Registry) {
    registry.register("leader", "Whether this replica leads", ConstGauge::new(i64::from(snapshot.leading)));
    Rows(vec![(Vec::new(), ())])
        .word(registry, "build_info", "This replica's release", "version", |()| env!("CARGO_PKG_VERSION").into());
    for (name, help, count) in [
        ("api_writes", "Writes to the API server, other than the Lease, Secrets and policies", snapshot.writes),
        ("api_write_failures", "Those that failed, other than by a conflict", snapshot.failed_writes),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    for (name, help, field) in [
        ("resident_memory_bytes", "This replica's resident memory", "VmRSS:"),
        ("peak_resident_memory_bytes", "The most that it has had", "VmHWM:"),
    ] {
        let kib = status.lines().find_map(|line| line.strip_prefix(field)?.trim().strip_suffix(" kB")?.parse().ok());
        kib.into_iter().for_each(|kib: u64| registry.register(name, help, ConstGauge::new(kib << 10)));
    }
    let unreadable: Rows<()> = (snapshot.unreadable.iter())
        .map(|(kind, key, _)| (with(&labels("name", key.clone()), "kind", &kind.to_string()), ()))
        .collect();
    unreadable.gauge(registry, "object_unreadable", "An object that is left alone", |()| Some(1.0));
}

fn certificates(snapshot: &Snapshot, registry: &mut Registry) {
    for (name, help, seconds) in [
        ("authority_expiry_timestamp_seconds", "When the authority that signs expires", snapshot.authority_expiry),
        ("certificate_lifetime_seconds", "How long a new certificate lasts", snapshot.certificate_lifetime_seconds),
    ] {
        seconds.into_iter().for_each(|seconds| registry.register(name, help, ConstGauge::new(seconds)));
    }
    let secrets: Rows<u64> =
        snapshot.expiries.iter().map(|(key, expires)| (labels("secret", key.clone()), *expires)).collect();
    secrets.gauge(registry, "certificate_expiry_timestamp_seconds", "When its certificate expires", |expires| {
        Some(*expires as f64)
    });
}
