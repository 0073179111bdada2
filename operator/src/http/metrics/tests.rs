//! That the chart's alerts and panels, and the manual, fit what is exported.

use crate::{Key, http::Snapshot};
use gemel_control::{AttachmentReport, Generation, Report, VolumeReport};
use gemel_crds::{KindName, VolumePair};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

const ALERTS: &str = include_str!("../../../../charts/gemel/monitoring/alerts.yaml");
const GRAFANA: &str = include_str!("../../../../charts/gemel/monitoring/grafana.json");
const ALERT_TESTS: &str = include_str!("../../../tests/alerts.yaml");
const RUNBOOKS: &str = include_str!("../../../../docs/runbooks.md");
const MANUAL: &str = include_str!("../../../../docs/monitoring.md");

fn object<K: DeserializeOwned>(spec: Value, status: Value) -> K {
    let metadata = json!({ "namespace": "shop", "name": "bank" });
    serde_json::from_value(json!({ "metadata": metadata, "spec": spec, "status": status })).unwrap()
}

/// One of everything, in a state in which each metric has a sample.
fn snapshot() -> Snapshot {
    let (key, sites) = (Key::new("shop", "bank"), json!([{ "name": "east" }, { "name": "west" }]));
    let record = json!({ "revision": 1, "epoch": 1, "active": "east", "standby": "west", "logs": {}, "mode": "Sync",
        "activeInstance": "a", "run": "b" });
    let swap = json!({ "id": "a", "from": "west", "to": "east", "outcome": "Committed", "message": "", "pauseMillis": 1,
        "lostWrites": 0, "time": "2026-01-01T00:00:00Z", "automatic": true });
    let split = json!({ "serial": "a", "sequence": 1, "time": "2026-01-01T00:00:00.000000Z" });
    let pair = |shadow: Value| {
        let spec = json!({ "group": "bank", "size": "1Mi", "shadow": shadow });
        (&object::<VolumePair>(spec, json!({ "copiedPercent": 1, "shadow": { "split": split } }))).into()
    };
    let attachment =
        Some(AttachmentReport { node: "a".into(), generation: Generation(1), connected: true, replaced: false });
    let volumes = [("bank".into(), VolumeReport { attachment, ..VolumeReport::default() })].into();
    let report = Report { site: "east".into(), volumes, consistency_time_micros: Some(1), ..Report::default() };
    let mut facility = gemel_structure::Report { site: "east".into(), ..Default::default() };
    facility.counters.signals.insert("halt".into(), Default::default());
    Snapshot {
        groups: vec![object(json!({ "sites": sites }), json!({ "record": record }))],
        pairs: vec![pair(Value::Null), pair(json!({ "of": "data", "site": "west" }))],
        plans: vec![object(json!({ "groups": ["bank"], "automatic": {} }), json!({ "lastSwap": swap }))],
        structures: vec![object(json!({ "type": "List", "size": "1Mi", "sites": sites }), json!({ "record": record }))],
        reports: [(key.clone(), [report].into())].into(),
        facilities: [(key.clone(), [facility].into())].into(),
        unreadable: vec![(KindName::SwapPlan, key.clone(), String::new())],
        plugins: [("a".into(), true)].into(),
        keepers: [("a".into(), true)].into(),
        certificate_lifetime_seconds: Some(1),
        authority_expiry: Some(1),
        expiries: vec![(key, 1)],
        ..Snapshot::default()
    }
}

/// The names of the samples, each with those of its labels.
fn exported() -> BTreeMap<String, BTreeSet<String>> {
    let sample = |line: &str| {
        let mut parts = line.split_once(' ').unwrap().0.split(['{', ',']);
        let name = parts.next().unwrap().into();
        (name, parts.filter_map(|label| Some(label.split_once('=')?.0.into())).collect())
    };
    snapshot().encode().lines().filter(|line| !line.starts_with('#')).map(sample).collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_').filter(|word| !word.is_empty())
}

fn metrics_in(text: &str) -> impl Iterator<Item = &str> {
    words(text).filter(|word| word.starts_with("gemel_"))
}

fn items<'a>(list: &'a Value, field: &'a str) -> impl Iterator<Item = &'a Value> {
    list.as_array().unwrap().iter().filter_map(move |item| item[field].as_array()).flatten()
}

fn alerts() -> Vec<Value> {
    items(&serde_yaml::from_str::<Value>(ALERTS).unwrap()["groups"], "rules").cloned().collect()
}

#[test]
fn alerts_and_panels_name_only_metrics_and_labels_that_are_exported() {
    let (exported, grafana) = (exported(), serde_json::from_str::<Value>(GRAFANA).unwrap());
    for name in metrics_in(ALERTS).chain(metrics_in(GRAFANA)) {
        assert!(exported.contains_key(name), "{name} is not exported");
    }
    let queries: Vec<_> = alerts().into_iter().chain(items(&grafana["panels"], "targets").cloned()).collect();
    assert!(queries.len() > alerts().len());
    for query in queries.iter().map(|query| query["expr"].as_str().unwrap()) {
        let lists = ["by (", "on ("].into_iter().flat_map(|opening| query.split(opening).skip(1));
        // Prometheus adds the instance.
        for label in lists.flat_map(|list| words(list.split_once(')').unwrap().0)).filter(|it| *it != "instance") {
            assert!(metrics_in(query).any(|name| exported[name].contains(label)), "no {label} in {query}");
        }
    }
}

#[test]
fn each_alert_is_tested_and_links_to_a_section_of_its_own() {
    let mut names = Vec::new();
    for alert in alerts() {
        let name = alert["alert"].as_str().unwrap();
        assert_eq!(alert["annotations"]["runbook_url"], format!("docs/runbooks.md#{}", name.to_lowercase()));
        assert!(words(ALERT_TESTS).any(|word| word == name), "{name} has no test");
        names.push(name.to_owned());
    }
    assert_eq!(Vec::from_iter(RUNBOOKS.lines().filter_map(|line| line.strip_prefix("### "))), names);
}

#[test]
fn the_manual_lists_each_metric() {
    for name in exported().keys() {
        assert!(MANUAL.contains(&format!("`{}`", &name["gemel_".len()..])), "docs/monitoring.md lacks {name}");
    }
}
