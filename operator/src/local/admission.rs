//! What the API server and kubectl do to an object on its way in.

use super::{NAMESPACE, children::replicator_name, structures::facility_name};
use gemel_crds::{MAX_PAIRS, Object};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// Lists the fields of the spec that the last manifest had. A later manifest removes only those, so that it leaves
/// alone what `gemel suspend` or `gemel swap` has set.
const APPLIED: &str = "gemel.dev/applied-fields";

pub fn now() -> Value {
    json!(Time(Timestamp::now()))
}

fn new_uid() -> String {
    let hex = format!("{:032x}", fastrand::u128(..));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

/// What to store when `manifest` is applied over `old`.
pub fn applied(manifest: &Object, old: Option<&Object>) -> Result<Value, String> {
    if matches!(manifest, Object::Pair(pair) if pair.spec.source.is_some()) {
        let name = manifest.name();
        return Err(format!(
            "VolumePair {name:?} has spec.source, but local mode has no claims; leave it out, and first put a raw image \
             at sites/SITE/volumes/{name}.img for the active site"
        ));
    }
    let given = json!(manifest);
    let fields = |spec: &Value| spec.as_object().cloned().unwrap_or_default();
    let mut spec = fields(&given["spec"]);
    let names = spec.keys().cloned().collect::<Vec<_>>().join(",");
    let mut next = match old {
        Some(old) => {
            let stored = json!(old);
            let applied = stored["metadata"]["annotations"][APPLIED].as_str().unwrap_or_default();
            for (name, value) in fields(&stored["spec"]) {
                if !applied.split(',').any(|applied| applied == name) {
                    spec.entry(name).or_insert(value);
                }
            }
            respecified(old, spec.into())?
        }
        None => {
            let metadata = json!({
                "name": manifest.name(),
                "namespace": NAMESPACE,
                "uid": new_uid(),
                "generation": 1,
                "creationTimestamp": now(),
            });
            json!({ "apiVersion": given["apiVersion"], "kind": given["kind"], "metadata": metadata, "spec": spec })
        }
    };
    for field in ["labels", "annotations"] {
        next["metadata"][field] = given["metadata"][field].clone();
    }
    next["metadata"]["annotations"][APPLIED] = names.into();
    Ok(next)
}

/// What to store when the spec of `old` gets a JSON merge patch.
pub fn patched(old: &Object, patch: Value) -> Result<Value, String> {
    fn merge(target: &mut Value, patch: Value) {
        match patch {
            Value::Object(fields) if target.is_object() => {
                fields.into_iter().for_each(|(name, patch)| merge(&mut target[name], patch));
            }
            // Parsing takes a null for an absent field.
            other => *target = other,
        }
    }
    let mut spec = json!(old)["spec"].take();
    merge(&mut spec, patch);
    respecified(old, spec)
}

fn respecified(old: &Object, spec: Value) -> Result<Value, String> {
    let invalid = |cause: String| format!("{} {:?} is invalid: {cause}", old.kind(), old.name());
    if old.metadata().deletion_timestamp.is_some() {
        return Err(format!("{} {:?} is being deleted", old.kind(), old.name()));
    }
    let mut next = json!(old);
    let before = std::mem::replace(&mut next["spec"], spec);
    let checked = Object::parse(next.clone()).map_err(invalid)?;
    checked.validate_change(old).map_err(|why| invalid(why.0))?;
    next["spec"] = json!(checked)["spec"].take();
    if next["spec"] != before {
        next["metadata"]["generation"] = (old.metadata().generation.unwrap_or(0) + 1).into();
    }
    Ok(next)
}

/// Checks what no single object shows.
pub fn check_together<'a>(objects: impl Iterator<Item = &'a Object>) -> Result<(), String> {
    let (mut pairs, mut processes) = (BTreeMap::<&str, usize>::new(), BTreeMap::new());
    let (mut owners, mut leaving) = (BTreeMap::new(), Vec::new());
    for object in objects {
        match object {
            Object::Pair(pair) if pair.spec.shadow.is_some() => {}
            Object::Pair(pair) => {
                *pairs.entry(&pair.spec.group).or_default() += 1;
                owners.insert(object.name(), &pair.spec.group);
            }
            Object::Group(group) => {
                leaving
                    .extend(group.status.iter().flat_map(|status| &status.removing).map(|pair| (pair, object.name())));
                for process in group.spec.site_names().map(|site| replicator_name(&object.name(), site)) {
                    if let Some(other) = processes.insert(process.clone(), object.name()) {
                        let name = object.name();
                        return Err(format!("groups {other} and {name} would both run {process}; rename one of them"));
                    }
                }
            }
            Object::Structure(structure) => {
                for process in structure.spec.site_names().map(|site| facility_name(&object.name(), site)) {
                    if let Some(other) = processes.insert(process.clone(), object.name()) {
                        let name = object.name();
                        return Err(format!(
                            "structures {other} and {name} would both run {process}; rename one of them"
                        ));
                    }
                }
            }
            Object::Plan(_) => {}
        }
    }
    // An image's path does not have the group in it, so both groups would write to one file.
    for (pair, old) in leaving {
        if let Some(new) = owners.get(pair).filter(|new| ***new != old) {
            return Err(format!("pair {pair} cannot be in group {new} before it has left group {old} at both sites"));
        }
    }
    match pairs.into_iter().find(|(_, count)| *count > MAX_PAIRS) {
        Some((group, count)) => {
            Err(format!("group {group} would have {count} pairs; a group holds at most {MAX_PAIRS}"))
        }
        None => Ok(()),
    }
}
