//! What is wrong, worst first, each cause once.

use crate::Key;
use crate::http::snapshot::{Snapshot, bindings, unmet};
use gemel_crds::{Condition, Kind, KindName, PROTECTED, READY};
use serde::Serialize;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Severity {
    /// Applications are not served.
    Down,
    /// Losing a site now would cost data, or time.
    Exposed,
    Notice,
}

#[derive(Debug, Serialize)]
pub struct Problem {
    severity: Severity,
    kind: String,
    /// Empty for a node.
    namespace: String,
    name: String,
    /// How many other pairs of the same group have the same reason.
    others: usize,
    /// What is not as it should be, to follow the name.
    summary: String,
    reason: String,
    message: String,
    /// In milliseconds since 1970.
    since: Option<i64>,
}

impl Problem {
    fn new(severity: Severity, kind: impl ToString, key: Key, [summary, reason, message]: [&str; 3]) -> Self {
        let (Key { namespace, name }, kind) = (key, kind.to_string());
        let [summary, reason, message] = [summary, reason, message].map(String::from);
        Self { severity, kind, namespace, name, others: 0, summary, reason, message, since: None }
    }

    fn of(kind: KindName, key: Key, condition: &Condition) -> Self {
        let (severity, summary) = match (kind, condition.type_.as_str()) {
            (KindName::SwapPlan, READY) => (Severity::Exposed, "cannot swap".into()),
            (KindName::SwapPlan, _) => (Severity::Exposed, "would not fail over by itself".into()),
            (KindName::VolumePair, READY) => (Severity::Notice, "is not Ready".into()),
            (_, READY) => (Severity::Down, "does not serve".into()),
            (_, PROTECTED) => (Severity::Exposed, "is not Protected".into()),
            (_, type_) => (Severity::Notice, format!("is not {type_}")),
        };
        let since = Some(condition.last_transition_time.0.as_millisecond());
        Self { since, ..Self::new(severity, kind, key, [&summary, &condition.reason, &condition.message]) }
    }
}

pub fn of(snapshot: &Snapshot) -> Vec<Problem> {
    let mut problems = Vec::new();
    problems.extend(snapshot.groups.iter().flat_map(conditions));
    problems.extend(snapshot.structures.iter().flat_map(conditions));
    problems.extend(snapshot.plans.iter().flat_map(conditions));
    problems.extend(pairs(snapshot));
    for plan in &snapshot.plans {
        let add = |severity, words: [&str; 3]| Problem::new(severity, KindName::SwapPlan, Key::of(plan), words);
        let Some(status) = &plan.status else { continue };
        if !status.in_doubt.is_empty() {
            let message = format!("these may be waiting for its decision: {}", status.in_doubt.join(", "));
            problems.push(add(Severity::Down, ["may hold I/O", "InDoubt", &message]));
        }
        problems.extend(status.damage.iter().map(|it| add(Severity::Exposed, ["is split", "Forced", &it.message])));
    }
    for group in &snapshot.groups {
        let active = snapshot.replicators(group).0.iter().filter(|report| report.idle.is_none());
        for (node, _) in active.flat_map(bindings).filter(|(_, binding)| !binding.connected) {
            let message = format!("node {node} holds a pair, and has no session with the active site");
            let words = ["has lost a binder", "Disconnected", &message];
            problems.push(Problem::new(Severity::Notice, KindName::ConsistencyGroup, Key::of(group), words));
        }
    }
    for (kind, key, cause) in &snapshot.unreadable {
        problems.push(Problem::new(Severity::Exposed, kind, key.clone(), ["is left alone", "Unreadable", cause]));
    }
    for (node, _) in snapshot.plugins.iter().filter(|(_, ready)| !**ready) {
        let words = ["cannot attach pairs", "PluginDown", "its pod of the DaemonSet gemel-node is not ready"];
        problems.push(Problem::new(Severity::Notice, "Node", Key::new("", node), words));
    }
    problems.sort_by_key(|problem| problem.severity);
    problems
}

fn conditions<K: Kind>(object: &K) -> Vec<Problem> {
    if object.conditions().is_empty() {
        let words = ["has not been seen to work", "Pending", "the operator is waiting for its first reports"];
        return vec![Problem::new(Severity::Notice, K::NAME, Key::of(object), words)];
    }
    // A swap in flight is shown as such.
    let mut unmet: Vec<_> = unmet(object).filter(|condition| condition.reason != "Swapping").collect();
    unmet.dedup_by_key(|condition| condition.message.clone());
    unmet.into_iter().map(|condition| Problem::of(K::NAME, Key::of(object), condition)).collect()
}

fn pairs(snapshot: &Snapshot) -> impl Iterator<Item = Problem> {
    let mut alike = BTreeMap::<_, Problem>::new();
    for pair in &snapshot.pairs {
        // The group says why it does not serve.
        let Some(condition) = pair.unmet.as_ref().filter(|it| it.reason != "GroupNotReady") else { continue };
        (alike.entry((&pair.key.namespace, &pair.group, &condition.reason)))
            .and_modify(|first| first.others += 1)
            .or_insert_with(|| Problem::of(KindName::VolumePair, pair.key.clone(), condition));
    }
    alike.into_values()
}

#[cfg(test)]
mod tests {
    use super::*;
    use gemel_crds::VolumePair;
    use serde::de::DeserializeOwned;
    use serde_json::{Value, json};

    fn object<K: DeserializeOwned>(name: &str, spec: Value, unmet: &[(&str, &str)]) -> K {
        let condition = |(type_, reason): &(&str, &str)| {
            let time = "2026-01-01T00:00:00Z";
            json!({ "type": type_, "status": "False", "reason": reason, "message": reason, "lastTransitionTime": time })
        };
        let status = json!({ "conditions": Vec::from_iter(unmet.iter().map(condition)) });
        serde_json::from_value(json!({ "metadata": { "name": name }, "spec": spec, "status": status })).unwrap()
    }

    #[test]
    fn the_worst_comes_first_and_no_cause_is_repeated() {
        let group = |name, unmet| object(name, json!({ "sites": [{ "name": "east" }, { "name": "west" }] }), unmet);
        let pair = |(name, reason)| {
            (&object::<VolumePair>(name, json!({ "group": "bank", "size": "1Mi" }), &[(READY, reason)])).into()
        };
        let snapshot = Snapshot {
            groups: vec![
                group("bank", &[(PROTECTED, "LinkDown")]),
                group("shop", &[(READY, "NodeLost"), (PROTECTED, "NodeLost")]),
            ],
            pairs: [("a", "ClaimPending"), ("b", "GroupNotReady"), ("c", "ClaimPending")].map(pair).into(),
            plans: vec![object("all", json!({ "groups": ["bank"] }), &[(READY, "Swapping")])],
            ..Snapshot::default()
        };
        let line = |it: &Problem| format!("{} +{} {}: {}", it.name, it.others, it.summary, it.reason);
        assert_eq!(
            Vec::from_iter(of(&snapshot).iter().map(line)),
            [
                "shop +0 does not serve: NodeLost",
                "bank +0 is not Protected: LinkDown",
                "a +1 is not Ready: ClaimPending"
            ]
        );
    }
}
