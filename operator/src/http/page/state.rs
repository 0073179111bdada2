//! What the page is sent each second. It comes from the same release as the page, and is for no other reader.

use super::problems;
use crate::Key;
use crate::http::snapshot::{Pair, Snapshot, bindings, fault, missing_bytes};
use gemel_control::{Idle, Link, Report};
use gemel_crds::{ConsistencyGroup, DuplexedStructure, Kind, PairPhase, SwapPlan};
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// How many of a group's pairs get a row. The rest are only counted.
const LISTED_PAIRS: usize = 16;

pub fn of(snapshot: &Snapshot) -> Value {
    let mut members = BTreeMap::<_, Vec<_>>::new();
    for pair in &snapshot.pairs {
        members.entry(Key::new(&pair.key.namespace, &pair.group)).or_default().push(pair);
    }
    let groups = snapshot.groups.iter().map(|it| group(snapshot, it, members.remove(&Key::of(it)).unwrap_or_default()));
    json!({
        "time": Timestamp::now().as_millisecond(),
        "problems": problems::of(snapshot),
        "groups": Vec::from_iter(groups),
        "structures": Vec::from_iter(snapshot.structures.iter().map(|it| structure(snapshot, it))),
        "plans": Vec::from_iter(snapshot.plans.iter().map(plan)),
    })
}

fn named(object: &impl Kind, mut fields: Value) -> Value {
    let Key { namespace, name } = Key::of(object);
    (fields["namespace"], fields["name"]) = (namespace.into(), name.into());
    fields["conditions"] = json!(object.conditions());
    fields
}

fn group(snapshot: &Snapshot, group: &ConsistencyGroup, mut pairs: Vec<&Pair>) -> Value {
    let (spec, status, reports) = (&group.spec, group.status.clone().unwrap_or_default(), snapshot.replicators(group));
    let mut phases = BTreeMap::<_, u64>::new();
    pairs.iter().for_each(|pair| *phases.entry(format!("{:?}", pair.phase)).or_default() += 1);
    let is_settled = |pair: &Pair| pair.unmet.is_none() && matches!(pair.phase, PairPhase::Duplex | PairPhase::Split);
    if pairs.len() > LISTED_PAIRS {
        pairs.sort_by_key(|pair| is_settled(pair));
    }
    let verify = status.verify.filter(|verify| !verify.done);
    let fields = json!({
        "mode": status.record.as_ref().map_or(spec.mode, |record| record.mode),
        "maxLag": spec.max_lag.to_string(),
        "highWaterPercent": spec.journal.high_water_percent,
        "phase": status.phase,
        "epoch": status.epoch,
        "activeSite": status.active_site,
        "sites": spec.site_names().map(|site| json!({ "name": site, "report": reports.of(site).map(replicator) })),
        "verify": verify.map(|verify| json!({ "compared": verify.compared_bytes, "total": verify.total_bytes })),
        "phases": phases,
        "pairs": Vec::from_iter(pairs.into_iter().take(LISTED_PAIRS).map(pair)),
    });
    named(group, fields)
}

fn replicator(report: &Report) -> Value {
    let link = match &report.link {
        Link::Suspended(_) => "Suspended".into(),
        link => format!("{link:?}"),
    };
    let binders = bindings(report).into_iter().map(|(node, it)| json!({ "node": node, "connected": it.connected }));
    json!({
        "serving": report.idle.is_none(),
        "idle": report.idle.filter(|idle| *idle != Idle::Standby).map(|idle| idle.to_string()),
        "link": link,
        "fitness": report.fitness,
        "fault": fault(report),
        "lagMicros": report.lag_micros,
        "consistencyTime": report.consistency_time_micros.filter(|&micros| micros > 0).map(|micros| micros / 1000),
        "journalBytes": report.journal_bytes,
        "backlogBytes": report.backlog_bytes,
        "missingBytes": missing_bytes(report),
        "counters": report.counters,
        "binders": Vec::from_iter(binders),
    })
}

fn pair(pair: &Pair) -> Value {
    json!({
        "name": pair.key.name,
        "phase": pair.phase,
        "ready": pair.ready,
        "sizeBytes": pair.size_bytes,
        "copiedPercent": pair.copied_percent,
        "node": pair.node,
        "shadow": pair.shadow.as_ref().map(|shadow| json!({ "of": shadow.of, "site": shadow.site })),
    })
}

fn structure(snapshot: &Snapshot, structure: &DuplexedStructure) -> Value {
    let (spec, status) = (&structure.spec, structure.status.clone().unwrap_or_default());
    let reports = snapshot.facilities(structure);
    let fields = json!({
        "type": spec.type_,
        "sizeBytes": spec.size.bytes(),
        "phase": status.phase,
        "epoch": status.epoch,
        "activeSite": status.active_site,
        "endpoint": status.endpoint,
        "sites": spec.site_names().map(|site| json!({ "name": site, "report": reports.of(site) })),
    });
    named(structure, fields)
}

fn plan(plan: &SwapPlan) -> Value {
    let fields = json!({
        "members": Vec::from_iter(plan.spec.groups.iter().chain(&plan.spec.structures)),
        "automatic": plan.spec.automatic,
        "phase": plan.status.as_ref().map(|status| status.phase).unwrap_or_default(),
        "attempt": plan.attempt(),
        "swaps": Vec::from_iter(plan.swaps()),
    });
    named(plan, fields)
}
