//! Metrics, made anew from a snapshot at each scrape, so that those of a deleted object end with it.

use crate::Key;
use gemel_control::Report;
use gemel_crds::{ConsistencyGroup, DuplexedStructure, Kind, PROTECTED, READY, SwapPlan};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;
use std::collections::HashMap;
use std::sync::{Arc, atomic::AtomicU64};

/// What one replica knows.
#[derive(Default)]
pub struct Snapshot {
    pub leading: bool,
    pub writes: u64,
    pub failed_writes: u64,
    pub groups: Vec<ConsistencyGroup>,
    pub plans: Vec<SwapPlan>,
    pub reports: HashMap<Key, Arc<[Report]>>,
    pub structures: Vec<DuplexedStructure>,
    pub facilities: HashMap<Key, Arc<[gemel_structure::Report]>>,
    /// In seconds since 1970, as are those of the certificates in each Secret.
    pub authority_expiry: Option<u64>,
    pub expiries: Vec<(Key, u64)>,
}

/// The values are all DNS labels, which need no escaping.
pub(super) type Labels = Vec<(&'static str, String)>;

/// Things that each get one sample of a metric.
pub(super) struct Rows<'a, T>(pub Vec<(Labels, &'a T)>);

impl<T> Rows<'_, T> {
    pub fn gauge(&self, registry: &mut Registry, name: &str, help: &str, value: impl Fn(&T) -> Option<f64>) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        for (labels, row) in &self.0 {
            value(row).map(|value| family.get_or_create(labels).set(value));
        }
        registry.register(name, help, family);
    }

    pub fn counter(&self, registry: &mut Registry, name: &str, help: &str, value: impl Fn(&T) -> u64) {
        let family = Family::<Labels, Counter>::default();
        for (labels, row) in &self.0 {
            family.get_or_create(labels).inc_by(value(row));
        }
        registry.register(name, help, family);
    }

    /// A total of time, from microseconds.
    pub fn seconds(&self, registry: &mut Registry, name: &str, help: &str, micros: impl Fn(&T) -> u64) {
        let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
        for (labels, row) in &self.0 {
            family.get_or_create(labels).inc_by(micros(row) as f64 / 1e6);
        }
        registry.register(name, help, family);
    }
}

pub(super) fn flag(holds: bool) -> Option<f64> {
    Some(holds.into())
}

pub(super) fn labels(kind: &'static str, object: &impl Kind) -> Labels {
    let Key { namespace, name } = Key::of(object);
    vec![("namespace", namespace), (kind, name)]
}

impl Snapshot {
    /// As OpenMetrics text.
    pub fn encode(&self) -> String {
        let mut registry = Registry::with_prefix("gemel");
        self.register_operator(&mut registry);
        self.register_certificates(&mut registry);
        self.register_objects(&mut registry);
        self.register_replicators(&mut registry);
        self.register_structures(&mut registry);
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).expect("a String takes any text");
        text
    }

    fn register_operator(&self, registry: &mut Registry) {
        let leader = Gauge::<i64>::default();
        leader.set(self.leading.into());
        registry.register("leader", "Whether this replica leads", leader);
        for (name, help, count) in [
            ("api_writes", "Writes to the API server, other than the Lease, Secrets and policies", self.writes),
            ("api_write_failures", "Those that failed, other than by a conflict", self.failed_writes),
        ] {
            let counter = Counter::<u64>::default();
            counter.inc_by(count);
            registry.register(name, help, counter);
        }
    }

    fn register_certificates(&self, registry: &mut Registry) {
        if let Some(expires) = self.authority_expiry {
            let gauge = Gauge::<u64, AtomicU64>::default();
            gauge.set(expires);
            registry.register("authority_expiry_timestamp_seconds", "When the authority that signs expires", gauge);
        }
        let labels = |key: &Key| vec![("namespace", key.namespace.clone()), ("secret", key.name.clone())];
        let secrets = Rows(self.expiries.iter().map(|(key, expires)| (labels(key), expires)).collect());
        secrets.gauge(registry, "certificate_expiry_timestamp_seconds", "When its certificate expires", |expires| {
            Some(*expires as f64)
        });
    }

    fn register_objects(&self, registry: &mut Registry) {
        let groups = Rows(self.groups.iter().map(|group| (labels("group", group), group)).collect());
        groups.gauge(registry, "group_ready", "Whether the group serves I/O", |group| flag(group.holds(READY)));
        groups.gauge(registry, "group_protected", "Whether a failover now would keep its objective", |group| {
            flag(group.holds(PROTECTED))
        });
        groups.gauge(registry, "group_epoch", "Grows when the active site changes", |group| {
            Some(group.record()?.epoch.0 as f64)
        });
        let plans = Rows(self.plans.iter().map(|plan| (labels("plan", plan), plan)).collect());
        plans.gauge(registry, "plan_ready", "Whether a swap now would succeed", |plan| flag(plan.holds(READY)));
        plans.gauge(registry, "plan_last_pause_seconds", "How long the last swap held I/O", |plan| {
            Some(plan.last_swap()?.pause_millis as f64 / 1e3)
        });
        plans.gauge(registry, "plan_last_lost_writes", "The writes in the last swap's loss report", |plan| {
            Some(plan.last_swap()?.lost_writes? as f64)
        });
    }

    fn register_replicators(&self, registry: &mut Registry) {
        let mut sites = Vec::new();
        for group in &self.groups {
            let reports = self.reports.get(&Key::of(group));
            for site in group.spec.site_names() {
                let report = reports.and_then(|reports| reports.iter().find(|report| report.site == site));
                sites.push(([labels("group", group), vec![("site", site.into())]].concat(), report));
            }
        }
        let all = Rows(sites.iter().map(|(labels, report)| (labels.clone(), report)).collect());
        all.gauge(registry, "replicator_up", "Whether it answers the operator", |report| flag(report.is_some()));
        let up = Rows(sites.iter().filter_map(|(labels, report)| Some((labels.clone(), (*report)?))).collect());
        up.gauge(registry, "replicator_serving", "Whether it serves I/O", |report| flag(report.idle.is_none()));
        up.gauge(registry, "replicator_lag_seconds", "The age of the oldest write that the standby lacks", |report| {
            report.idle.is_none().then_some(report.lag_micros as f64 / 1e6)
        });
        up.gauge(registry, "replicator_journal_bytes", "The size of its journal", |report| {
            Some(report.journal_bytes as f64)
        });
        up.gauge(registry, "replicator_backlog_bytes", "The part of that which the standby needs", |report| {
            Some(report.backlog_bytes as f64)
        });
        up.gauge(registry, "replicator_missing_bytes", "What is still to be copied to it", |report| {
            Some(report.volumes.values().map(|volume| volume.missing_bytes as f64).sum::<f64>().abs())
        });
        up.counter(registry, "replicator_writes", "Writes by applications", |report| report.counters.writes);
        up.counter(registry, "replicator_written_bytes", "Their size", |report| report.counters.written_bytes);
        up.counter(registry, "replicator_replayed_writes", "Writes that binders replayed", |report| {
            report.counters.replayed_writes
        });
        up.counter(registry, "replicator_copied_bytes", "Read for first copy and resync", |report| {
            report.counters.copied_bytes
        });
        up.counter(registry, "replicator_link_sent_bytes", "Sent to its peer", |report| {
            report.counters.link_sent_bytes
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_replicator_that_does_not_answer_is_down_and_has_no_other_samples() {
        let sites = json!([{ "name": "east" }, { "name": "west" }]);
        let group = json!({ "metadata": { "namespace": "shop", "name": "bank" }, "spec": { "sites": sites } });
        let report = Report { site: "east".into(), lag_micros: 250_000, ..Report::default() };
        let snapshot = Snapshot {
            groups: vec![serde_json::from_value(group).unwrap()],
            reports: [(Key::new("shop", "bank"), [report].into())].into(),
            ..Snapshot::default()
        };
        let text = snapshot.encode();
        assert!(
            text.contains(r#"gemel_replicator_lag_seconds{namespace="shop",group="bank",site="east"} 0.25"#),
            "{text}"
        );
        let west: Vec<_> = text.lines().filter(|line| line.contains("west")).collect();
        assert_eq!(west, [r#"gemel_replicator_up{namespace="shop",group="bank",site="west"} 0.0"#]);
    }
}
