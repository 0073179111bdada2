//! The CustomResourceDefinitions.

use crate::rules::Rule;
use crate::{ConsistencyGroup, DuplexedStructure, KindName, SwapPlan, VolumePair};
use kube::CustomResourceExt;
use serde_json::{Value, json};

/// Where a definition has its schema, as a JSON pointer.
pub const SCHEMA_POINTER: &str = "/spec/versions/0/schema/openAPIV3Schema";

/// The API server has already checked the name as a DNS subdomain.
const NAME: Rule = Rule {
    cel: "self.metadata.name.size() <= 63 && !self.metadata.name.contains('.')",
    message: "metadata.name must have at most 63 characters and no dot",
};

/// The definition of each kind.
pub fn definitions() -> [(KindName, Value); 4] {
    [
        (KindName::ConsistencyGroup, ConsistencyGroup::crd()),
        (KindName::VolumePair, VolumePair::crd()),
        (KindName::DuplexedStructure, DuplexedStructure::crd()),
        (KindName::SwapPlan, SwapPlan::crd()),
    ]
    .map(|(kind, definition)| {
        let mut definition = json!(definition);
        let root = definition.pointer_mut(SCHEMA_POINTER).expect("kube derives a schema");
        root["x-kubernetes-validations"] = match kind {
            KindName::VolumePair => json!([NAME.cel(), crate::pair::NO_SHRINKING.cel()]),
            _ => json!([NAME.cel()]),
        };
        let conditions = &mut root["properties"]["status"]["properties"]["conditions"];
        conditions["x-kubernetes-list-type"] = json!("map");
        conditions["x-kubernetes-list-map-keys"] = json!(["type"]);
        tidy(root);
        (kind, definition)
    })
}

/// The values that a plain enum, such as a phase, can have.
pub fn variants<T: schemars::JsonSchema>() -> Vec<String> {
    let values = schemars::schema_for!(T).get("enum").cloned().unwrap_or_default();
    serde_json::from_value(values).unwrap_or_default()
}

/// Turns what Rust's types suggest into what the API server and `kubectl explain` expect.
fn tidy(schema: &mut Value) {
    let Some(fields) = schema.as_object_mut() else { return };
    // Without it the API server drops a null, so that no rule ever sees one.
    fields.remove("nullable");
    if fields.contains_key("properties") {
        fields.remove("additionalProperties");
    }
    if let Some(Value::Array(values)) = fields.get_mut("enum") {
        values.retain(|value| !value.is_null());
    }
    if fields.get("type").is_some_and(|type_| type_ == "integer") {
        fields.insert("format".into(), json!("int64"));
    }
    if let Some(Value::String(description)) = fields.get_mut("description") {
        *description = description.replace('\n', " ");
    }
    for (name, value) in fields {
        match (name.as_str(), value) {
            ("properties", Value::Object(properties)) => properties.values_mut().for_each(tidy),
            ("items" | "additionalProperties", inner) => tidy(inner),
            _ => {}
        }
    }
}
