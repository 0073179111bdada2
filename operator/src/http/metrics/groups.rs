//! The metrics of groups, their replicators, and the binders that those know.

use super::rows::{Rows, flag, labels, with};
use crate::Key;
use crate::http::snapshot::{Snapshot, bindings, fault, missing_bytes};
use gemel_control::{Link, Report};
use gemel_crds::{ConsistencyGroup, Kind, PROTECTED, READY};
use prometheus_client::registry::Registry;

pub fn register(snapshot: &Snapshot, registry: &mut Registry) {
    let groups: Rows<_> = snapshot.groups.iter().map(|group| (labels("group", Key::of(group)), group)).collect();
    describe_groups(&groups, registry);

    let mut sites = Rows(Vec::new());
    for (labels, group) in &groups.0 {
        let reports = snapshot.replicators(group);
        sites.0.extend(group.spec.site_names().map(|site| (with(labels, "site", site), reports.of(site))));
    }
    sites.gauge(registry, "replicator_up", "Whether it answers the operator", |report| flag(report.is_some()));
    let up = sites.present();
    describe_replicators(&up, registry);

    let mut binders = Rows(Vec::new());
    for (labels, report) in &up.0 {
        binders.0.extend(bindings(report).into_iter().map(|(node, binding)| (with(labels, "node", node), binding)));
    }
    binders.gauge(registry, "binder_pairs", "The pairs that the node holds", |binding| Some(binding.pairs as f64));
    binders.gauge(registry, "binder_connected", "Whether it has a session with the site", |binding| {
        flag(binding.connected)
    });
}

fn describe_groups(groups: &Rows<&ConsistencyGroup>, registry: &mut Registry) {
    groups.gauge(registry, "group_ready", "Whether the group serves I/O", |group| flag(group.holds(READY)));
    groups.gauge(registry, "group_protected", "Whether a failover now would keep its objective", |group| {
        flag(group.holds(PROTECTED))
    });
    groups.word(registry, "group_phase", "Its phase", "phase", |group| {
        format!("{:?}", group.status.as_ref().map(|status| status.phase).unwrap_or_default())
    });
    groups.gauge(registry, "group_epoch", "Grows when the active site changes", |group| {
        Some(group.record()?.epoch.0 as f64)
    });
    groups.gauge(registry, "group_max_lag_seconds", "Its spec.maxLag", |group| {
        Some(group.spec.max_lag.duration().as_secs_f64())
    });
    groups.gauge(registry, "group_high_water_ratio", "The fill of its journal at which writers are slowed", |group| {
        Some(f64::from(group.spec.journal.high_water_percent) / 100.0)
    });
    groups.gauge(registry, "group_unrepaired_bytes", "What the last comparison found to differ", |group| {
        Some(group.status.as_ref()?.unrepaired_bytes as f64)
    });
}

fn describe_replicators(up: &Rows<&Report>, registry: &mut Registry) {
    up.gauge(registry, "replicator_serving", "Whether it serves I/O", |report| flag(report.idle.is_none()));
    up.gauge(registry, "replicator_streaming", "Whether the copy runs", |report| flag(report.link == Link::Streaming));
    up.gauge(registry, "replicator_disk_fault", "Whether a disk fails", |report| flag(fault(report).is_some()));
    up.gauge(registry, "replicator_lag_seconds", "The age of the oldest write that the standby lacks", |report| {
        report.idle.is_none().then_some(report.lag_micros as f64 / 1e6)
    });
    up.gauge(registry, "replicator_consistency_timestamp_seconds", "The time up to which it could recover", |report| {
        report.consistency_time_micros.filter(|&micros| micros > 0).map(|micros| micros as f64 / 1e6)
    });
    up.gauge(registry, "replicator_journal_bytes", "The size of its journal", |report| {
        Some(report.journal_bytes as f64)
    });
    up.gauge(registry, "replicator_backlog_bytes", "The part of that which the standby needs", |report| {
        Some(report.backlog_bytes as f64)
    });
    up.gauge(registry, "replicator_missing_bytes", "What is still to be copied to it", |report| {
        Some(missing_bytes(report) as f64)
    });
    up.counter(registry, "replicator_writes", "Writes by applications", |report| report.counters.writes);
    up.counter(registry, "replicator_written_bytes", "Their size", |report| report.counters.written_bytes);
    up.counter(registry, "replicator_replayed_writes", "Writes that binders replayed", |report| {
        report.counters.replayed_writes
    });
    up.counter(registry, "replicator_copied_bytes", "Read for first copy and resync", |report| {
        report.counters.copied_bytes
    });
    up.counter(registry, "replicator_link_sent_bytes", "Sent to its peer", |report| report.counters.link_sent_bytes);
}

#[cfg(test)]
mod tests {
    use super::*;
    use gemel_control::{AttachmentReport, Generation, VolumeReport};
    use serde_json::json;

    fn metrics_of(report: Report) -> String {
        let sites = json!([{ "name": "east" }, { "name": "west" }]);
        let group = json!({ "metadata": { "namespace": "shop", "name": "bank" }, "spec": { "sites": sites } });
        let snapshot = Snapshot {
            groups: vec![serde_json::from_value(group).unwrap()],
            reports: [(Key::new("shop", "bank"), [Report { site: "east".into(), ..report }].into())].into(),
            ..Snapshot::default()
        };
        snapshot.encode()
    }

    #[test]
    fn a_replicator_that_does_not_answer_is_down_and_has_no_other_samples() {
        let text = metrics_of(Report { lag_micros: 250_000, ..Report::default() });
        assert!(
            text.contains(r#"gemel_replicator_lag_seconds{namespace="shop",group="bank",site="east"} 0.25"#),
            "{text}"
        );
        let west: Vec<_> = text.lines().filter(|line| line.contains("west")).collect();
        assert_eq!(west, [r#"gemel_replicator_up{namespace="shop",group="bank",site="west"} 0.0"#]);
    }

    #[test]
    fn a_binder_is_connected_only_with_all_its_pairs_and_its_name_stays_a_label() {
        let held = |connected| VolumeReport {
            attachment: Some(AttachmentReport {
                node: "a\"} 1\nb".into(),
                generation: Generation(1),
                connected,
                replaced: false,
            }),
            ..VolumeReport::default()
        };
        let volumes = [("data".into(), held(false)), ("wal".into(), held(true))].into();
        let text = metrics_of(Report { volumes, ..Report::default() });
        let labels = r#"{namespace="shop",group="bank",site="east",node="a\"} 1\nb"}"#;
        let samples: Vec<_> = text.lines().filter(|line| line.starts_with("gemel_binder")).collect();
        assert_eq!(samples, [format!("gemel_binder_pairs{labels} 2.0"), format!("gemel_binder_connected{labels} 0.0")]);
    }
}
