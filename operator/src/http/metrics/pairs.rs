//! The metrics of pairs and shadows. There may be thousands, so each has few.

use super::rows::{Rows, flag, labels, with};
use crate::http::snapshot::{Pair, Snapshot};
use prometheus_client::registry::Registry;

pub fn register(snapshot: &Snapshot, registry: &mut Registry) {
    let named = |kind, pair: &Pair| with(&labels(kind, pair.key.clone()), "group", &pair.group);
    let (mut pairs, mut shadows) = (Rows(Vec::new()), Rows(Vec::new()));
    for pair in &snapshot.pairs {
        match &pair.shadow {
            None => pairs.0.push((named("pair", pair), pair)),
            Some(shadow) => shadows.0.push((with(&named("shadow", pair), "site", &shadow.site), pair)),
        }
    }
    for (kind, rows) in [("pair", &pairs), ("shadow", &shadows)] {
        let name = |metric| format!("{kind}_{metric}");
        rows.gauge(registry, &name("ready"), "Whether it is Ready", |pair| flag(pair.ready));
        rows.word(registry, &name("phase"), "Its phase", "phase", |pair| format!("{:?}", pair.phase));
        rows.gauge(registry, &name("size_bytes"), "Its size", |pair| Some(pair.size_bytes as f64));
        rows.gauge(registry, &name("copied_ratio"), "How far its first copy or resync is", |pair| {
            Some(f64::from(pair.copied_percent?) / 100.0)
        });
        rows.counter(registry, &name("device_failures"), "Its devices that failed in use", |pair| pair.breaks);
    }
    shadows.gauge(registry, "shadow_split_timestamp_seconds", "The moment of its source that it holds", |pair| {
        Some(pair.shadow.as_ref()?.split_seconds? as f64)
    });
    shadows.gauge(registry, "shadow_last_copied_bytes", "What its last copy or resync copied", |pair| {
        Some(pair.shadow.as_ref()?.copied_bytes as f64)
    });
}
