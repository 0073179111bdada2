//! Objects for the unit tests: the group and plan `bank`, active at site east with a standby at west.

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub fn typed<T: DeserializeOwned>(object: Value) -> T {
    serde_json::from_value(object).unwrap()
}

fn object(name: &str, spec: Value, conditions: &[&str]) -> Value {
    let holding = |name| {
        json!({ "type": name, "status": "True", "reason": name, "message": "", "observedGeneration": 1,
            "lastTransitionTime": "2030-01-01T00:00:00Z" })
    };
    let status = json!({ "observedGeneration": 1, "conditions": Vec::from_iter(conditions.iter().map(holding)) });
    json!({ "metadata": { "name": name, "generation": 1 }, "spec": spec, "status": status })
}

pub fn group(mode: &str) -> Value {
    let sites = ["east", "west"].map(|zone| json!({ "name": zone, "nodeSelector": { crate::nodes::ZONE: zone } }));
    let mut group = object("bank", json!({ "mode": mode, "maxLag": "30s", "sites": sites }), &["Ready", "Protected"]);
    group["status"]["record"] =
        json!({ "revision": 1, "epoch": 1, "active": "east", "standby": "west", "logs": {}, "mode": mode });
    group["status"]["activeSite"] = json!("east");
    group["status"]["consistencyTime"] = json!("2030-01-01T00:00:00.000000Z");
    group
}

pub fn pair(name: &str) -> Value {
    object(name, json!({ "group": "bank", "size": "100Mi" }), &["Ready"])
}

pub fn plan() -> Value {
    object("bank", json!({ "groups": ["bank"] }), &["Ready"])
}

pub fn blocked_plan(overridable: bool) -> Value {
    let mut plan = failing(plan(), "Ready", if overridable { "MayLoseWrites" } else { "StandbyUnfit" });
    plan["status"]["blockers"] = json!([{ "group": "bank", "message": "it is behind", "overridable": overridable }]);
    plan
}

/// What is not Ready is not Protected either.
pub fn failing(mut object: Value, condition: &str, reason: &str) -> Value {
    let conditions = object["status"]["conditions"].as_array_mut().unwrap();
    for it in conditions.iter_mut().skip_while(|it| it["type"] != condition) {
        (it["status"], it["reason"], it["message"]) = (json!("False"), json!(reason), json!("the cause"));
    }
    object
}

pub fn node(name: &str, zone: &str) -> Value {
    let labels = json!({ "kubernetes.io/os": "linux", "kubernetes.io/hostname": name, crate::nodes::ZONE: zone });
    json!({ "metadata": { "name": name, "labels": labels }, "status": {
        "conditions": [{ "type": "Ready", "status": "True" }], "nodeInfo": { "kernelVersion": "6.12.0-1-amd64" } } })
}
