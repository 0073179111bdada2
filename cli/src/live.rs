//! The figures that move too fast for a status. A cluster has them in the operator's metrics.

use crate::object::{items, text};
use serde_json::{Map, Value};
use std::collections::BTreeMap;

#[derive(Debug, Default, PartialEq)]
pub struct Live {
    pub groups: BTreeMap<String, Sites>,
    pub structures: BTreeMap<String, Sites>,
    /// No operator is at work, so there are no figures, and the statuses stand still.
    pub is_abandoned: bool,
}

/// Those that answer the operator.
pub type Sites = BTreeMap<String, Figures>;

#[derive(Debug, Default, PartialEq)]
pub struct Figures {
    /// At the active site: the age of the oldest write that the standby lacks.
    pub lag_seconds: f64,
    /// At the active site: the part of the journal that the standby still needs.
    pub backlog_bytes: u64,
    /// Still to be copied to this site.
    pub missing_bytes: u64,
}

impl Live {
    /// From the supervisor's latest reports.
    pub fn from_reports(inspection: &Map<String, Value>) -> Self {
        let figures = |report: &Value| {
            let volumes = report["volumes"].as_object().into_iter().flat_map(Map::values);
            let figures = Figures {
                lag_seconds: report["lagMicros"].as_f64().unwrap_or_default() / 1e6,
                backlog_bytes: report["backlogBytes"].as_u64().unwrap_or_default(),
                missing_bytes: volumes.filter_map(|volume| volume["missingBytes"].as_u64()).sum(),
            };
            (text(&report["site"]).to_owned(), figures)
        };
        let [groups, structures] = ["replicators", "facilities"].map(|key| {
            let reports = inspection.get(key).and_then(Value::as_object).into_iter().flatten();
            reports.map(|(name, reports)| (name.clone(), items(reports).iter().map(figures).collect())).collect()
        });
        Self { groups, structures, is_abandoned: false }
    }

    pub fn from_metrics(metrics: &str, namespace: &str) -> Self {
        let mut live = Self::default();
        for line in metrics.lines() {
            live.note(line, namespace);
        }
        live
    }

    /// The labels that matter here hold DNS labels, so none has a comma or an escape.
    fn note(&mut self, sample: &str, namespace: &str) -> Option<()> {
        let (metric, rest) = sample.strip_prefix("gemel_")?.split_once('{')?;
        let (labels, value) = rest.split_once("} ")?;
        let value: f64 = value.parse().ok()?;
        let label = |key: &str| {
            labels.split(',').find_map(|label| label.strip_prefix(key)?.strip_prefix("=\"")?.strip_suffix('"'))
        };
        label("namespace").filter(|it| *it == namespace)?;
        let (sites, figure) = match metric.split_once('_')? {
            ("replicator", figure) => (self.groups.entry(label("group")?.into()).or_default(), figure),
            ("facility", figure) => (self.structures.entry(label("structure")?.into()).or_default(), figure),
            _ => return None,
        };
        let site = label("site")?.to_owned();
        match figure {
            "up" if value > 0.0 => drop(sites.entry(site).or_default()),
            "lag_seconds" => sites.entry(site).or_default().lag_seconds = value,
            "backlog_bytes" => sites.entry(site).or_default().backlog_bytes = value as u64,
            "missing_bytes" => sites.entry(site).or_default().missing_bytes = value as u64,
            _ => {}
        }
        Some(())
    }

    pub fn figures(&self, group: &str, site: &str) -> Option<&Figures> {
        self.groups.get(group)?.get(site)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn metrics_and_reports_tell_the_same_of_one_namespace() {
        let metrics = r#"# HELP gemel_replicator_up Whether it answers
gemel_leader 1
gemel_replicator_up{namespace="shop",group="bank",site="east"} 1.0
gemel_replicator_up{namespace="shop",group="bank",site="west"} 0.0
gemel_replicator_up{namespace="other",group="bank",site="west"} 1.0
gemel_replicator_lag_seconds{namespace="shop",group="bank",site="east"} 0.25
gemel_replicator_backlog_bytes{namespace="shop",group="bank",site="east"} 4096.0
gemel_replicator_missing_bytes{namespace="shop",group="bank",site="east"} 3e3
gemel_facility_up{namespace="shop",structure="jobs",site="east"} 0.0
"#;
        let volumes = json!({ "a": { "missingBytes": 1000 }, "b": { "missingBytes": 2000 } });
        let report = json!({ "site": "east", "lagMicros": 250_000, "backlogBytes": 4096, "volumes": volumes });
        let reports = json!({ "replicators": { "bank": [report] }, "facilities": { "jobs": [] } });
        let live = Live::from_metrics(metrics, "shop");
        assert_eq!(live, Live::from_reports(reports.as_object().unwrap()));
        assert_eq!(live.figures("bank", "east").unwrap().lag_seconds, 0.25);
        assert!(live.figures("bank", "west").is_none() && live.structures["jobs"].is_empty());
    }
}
