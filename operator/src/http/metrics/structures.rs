//! The metrics of structures, their facilities and their connectors.

use super::rows::{Rows, flag, labels, with};
use crate::{Key, http::Snapshot};
use gemel_crds::{Kind, PROTECTED, READY};
use gemel_structure::Report;
use prometheus_client::registry::Registry;

pub fn register(snapshot: &Snapshot, registry: &mut Registry) {
    let structures: Rows<_> = snapshot.structures.iter().map(|it| (labels("structure", Key::of(it)), it)).collect();
    structures.gauge(registry, "structure_ready", "Whether clients are served", |it| flag(it.holds(READY)));
    structures.gauge(registry, "structure_protected", "Whether either site could be lost now", |it| {
        flag(it.holds(PROTECTED))
    });
    structures.gauge(registry, "structure_lost", "Whether both instances are gone", |it| flag(it.record()?.lost));
    structures.gauge(registry, "structure_epoch", "Grows with each survivor and each change of roles", |it| {
        Some(it.record()?.epoch.0 as f64)
    });
    structures.gauge(
        registry,
        "structure_size_bytes",
        "The most that it holds",
        |it| Some(it.spec.size.bytes() as f64),
    );

    structures.word(registry, "structure_info", "Its type", "type", |it| format!("{:?}", it.spec.type_));

    let mut sites = Rows(Vec::new());
    for (labels, structure) in &structures.0 {
        let reports = snapshot.facilities(structure);
        sites.0.extend(structure.spec.site_names().map(|site| (with(labels, "site", site), reports.of(site))));
    }
    sites.gauge(registry, "facility_up", "Whether it answers the operator", |report| flag(report.is_some()));
    let up = sites.present();
    up.gauge(registry, "facility_keys", "The keys that it holds", |report| Some(report.keys as f64));
    up.gauge(registry, "facility_used_bytes", "Their size", |report| Some(report.used_bytes as f64));
    up.gauge(registry, "facility_connectors", "Connectors attached", |report| Some(report.connectors.into()));
    up.counter(registry, "facility_commits", "Commands committed", |report| report.counters.commits);
    up.counter(registry, "facility_reads", "Plain reads answered", |report| report.counters.reads);
    up.counter(registry, "facility_gave_way", "Commands that gave way to one of higher priority", |report| {
        report.counters.gave_way
    });
    up.counter(registry, "facility_breaks", "Times that it broke duplexing", |report| report.counters.breaks);

    connectors(&up, registry);
    signals(&up, registry);
}

/// Summed over the connectors that have told each facility.
fn connectors(up: &Rows<&Report>, registry: &mut Registry) {
    up.gauge(registry, "connector_clients", "Clients connected", |report| Some(report.clients as f64));
    let traffic: Rows<_> = up.0.iter().map(|(labels, report)| (labels.clone(), report.counters.traffic)).collect();
    traffic.counter(registry, "connector_commands", "Commands that needed the facilities", |it| it.commands);
    traffic.seconds(registry, "connector_command_seconds", "How long they took", |it| it.command_micros);
    traffic
        .counter(registry, "connector_refused_commands", "Those that got TRYAGAIN or LOST", |it| it.refused_commands);
    traffic.counter(registry, "connector_rejected_clients", "Clients for which there was no room", |it| {
        it.rejected_clients
    });
    traffic.counter(registry, "connector_wrong_passwords", "Failed authentications", |it| it.wrong_passwords);
}

fn signals(up: &Rows<&Report>, registry: &mut Registry) {
    let mut signals = Rows(Vec::new());
    for (labels, report) in &up.0 {
        // These names come from a tenant's pod.
        let plain = report.counters.signals.iter().filter(|(name, _)| name.bytes().all(|it| it.is_ascii_alphabetic()));
        signals.0.extend(plain.map(|(name, counters)| (with(labels, "signal", name), counters)));
    }
    signals.counter(registry, "facility_signals_sent", "Signals to its peer", |signal| signal.sent);
    signals.counter(registry, "facility_signals_received", "Signals from its peer", |signal| signal.received);
    let (service, delay) = ("From a command's arrival until it sent the signal", "Until its peer's came");
    signals.seconds(registry, "facility_signal_service_seconds", service, |signal| signal.service_micros);
    signals.seconds(registry, "facility_signal_delay_seconds", delay, |signal| signal.delay_micros);
}

#[cfg(test)]
mod tests {
    use super::*;
    use gemel_structure::SignalCounters;
    use serde_json::json;

    #[test]
    fn signals_are_counted_by_type_and_a_silent_facility_is_only_down() {
        let spec = json!({ "type": "List", "size": "1Mi", "sites": [{ "name": "east" }, { "name": "west" }] });
        let structure = json!({ "metadata": { "namespace": "shop", "name": "jobs" }, "spec": spec });
        let mut report = Report { site: "east".into(), ..Report::default() };
        let counters = SignalCounters { sent: 3, received: 4, service_micros: 500_000, delay_micros: 1_250_000 };
        report.counters.signals = ["halt", "un\"quoted"].map(|name| (name.into(), counters)).into();
        let snapshot = Snapshot {
            structures: vec![serde_json::from_value(structure).unwrap()],
            facilities: [(Key::new("shop", "jobs"), [report].into())].into(),
            ..Snapshot::default()
        };
        let text = snapshot.encode();
        let samples = |part: &str| text.lines().filter(|line| line.contains(part)).collect::<Vec<_>>();
        let expected = [("s_sent", "3"), ("s_received", "4"), ("_service_seconds", "0.5"), ("_delay_seconds", "1.25")];
        let labels = r#"{namespace="shop",structure="jobs",site="east",signal="halt"}"#;
        let expected = expected.map(|(name, value)| format!("gemel_facility_signal{name}_total{labels} {value}"));
        assert_eq!(samples("signal="), expected);
        assert_eq!(samples("west"), [r#"gemel_facility_up{namespace="shop",structure="jobs",site="west"} 0.0"#]);
    }
}
