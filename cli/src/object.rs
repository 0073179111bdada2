//! Reading objects as JSON, so that one which this version has no type for can still be shown.

use serde_json::Value;

pub const NOT_YET_SEEN: &str = "the operator has not looked at it yet";

/// Empty if it is no string.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Empty if it is no array.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn name(object: &Value) -> &str {
    text(&object["metadata"]["name"])
}

/// Whether the status describes the present spec.
pub fn is_current(object: &Value) -> bool {
    object["status"]["observedGeneration"] == object["metadata"]["generation"]
}

/// Null if the object has no such condition.
pub fn condition<'a>(object: &'a Value, name: &str) -> &'a Value {
    items(&object["status"]["conditions"]).iter().find(|condition| condition["type"] == name).unwrap_or(&Value::Null)
}

pub fn holds(object: &Value, name: &str) -> bool {
    is_current(object) && condition(object, name)["status"] == "True"
}

/// What a condition says, for a message.
pub fn state(object: &Value, name: &str) -> String {
    match condition(object, name)["message"].as_str() {
        Some(message) if is_current(object) => message.into(),
        _ => NOT_YET_SEEN.into(),
    }
}
