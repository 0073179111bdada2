//! The table of each kind.

use crate::{object::condition, table};
use gemel_crds::{KindName, PROTECTED, READY};
use serde_json::Value;

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// One more column: its title, and its cell for an object.
pub type Extra<'a> = (&'a str, &'a dyn Fn(&Value) -> String);

/// `title` is that of the names.
pub fn of(kind: KindName, title: &str, objects: &[Value], extra: Option<Extra>) -> String {
    // A title, and a pointer into the object or the name of a condition.
    let columns: &[(&str, &str)] = match kind {
        KindName::ConsistencyGroup => &[
            ("MODE", "/spec/mode"),
            ("PHASE", "/status/phase"),
            ("ACTIVE", "/status/activeSite"),
            ("EPOCH", "/status/epoch"),
            ("READY", READY),
            ("PROTECTED", PROTECTED),
            ("CONSISTENT AT", "/status/consistencyTime"),
        ],
        KindName::VolumePair => &[
            ("GROUP", "/spec/group"),
            ("SIZE", "/spec/size"),
            ("PHASE", "/status/phase"),
            ("COPIED %", "/status/copiedPercent"),
            ("READY", READY),
            ("NODE", "/status/attachment/node"),
        ],
        KindName::DuplexedStructure => &[
            ("TYPE", "/spec/type"),
            ("SIZE", "/spec/size"),
            ("PHASE", "/status/phase"),
            ("ACTIVE", "/status/activeSite"),
            ("EPOCH", "/status/epoch"),
            ("READY", READY),
            ("PROTECTED", PROTECTED),
            ("KEYS", "/status/usage/keys"),
            ("ENDPOINT", "/status/endpoint"),
        ],
        KindName::SwapPlan => &[
            ("PHASE", "/status/phase"),
            ("ACTIVE", "/status/activeSite"),
            ("READY", READY),
            ("LAST SWAP", "/status/lastSwap/outcome"),
            ("PAUSE MS", "/status/lastSwap/pauseMillis"),
            ("LOST", "/status/lastSwap/lostWrites"),
        ],
    };
    let (mut titles, sources): (Vec<_>, Vec<_>) = [(title, "/metadata/name")].iter().chain(columns).copied().unzip();
    titles.extend(extra.map(|(title, _)| title));
    let row = |object: &Value| {
        let value = |source| object.pointer(source).unwrap_or(&condition(object, source)["status"]);
        sources.iter().map(|source| cell(value(source))).chain(extra.map(|(_, cell)| cell(object))).collect()
    };
    table::render(&titles, objects.iter().map(row))
}
