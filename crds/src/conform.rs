//! Holds an object against its CRD's schema as the API server does, and says what may have been meant.

use crate::units::{SPAN_PATTERN, UnitError};
use crate::{KindName, SCHEMA_POINTER, definitions};
use kube::core::ObjectMeta;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};
use std::{collections::BTreeMap, sync::LazyLock};

const MAX_FAULTS: usize = 10;

/// A CRD leaves out the fields that all objects have, and a manifest's status is ignored.
static SCHEMAS: LazyLock<BTreeMap<KindName, Value>> = LazyLock::new(|| {
    let settings = SchemaSettings::openapi3().with(|settings| settings.inline_subschemas = true);
    let metadata = settings.into_generator().into_root_schema_for::<ObjectMeta>().to_value();
    let whole = |(kind, definition): (KindName, Value)| {
        let (spec, text) =
            (definition.pointer(&format!("{SCHEMA_POINTER}/properties/spec")), json!({ "type": "string" }));
        let fields = json!({ "apiVersion": text, "kind": text, "metadata": metadata, "spec": spec, "status": {} });
        (kind, json!({ "type": "object", "properties": fields, "required": ["metadata", "spec"] }))
    };
    definitions().into_iter().map(whole).collect()
});

/// Checks the names, types and limits of the fields. Patterns and rules are left to [`crate::Kind::validate`].
pub fn check(kind: KindName, object: &Value) -> Result<(), String> {
    let mut walk = Walk { root: &SCHEMAS[&kind], faults: Vec::new() };
    walk.value("", object, walk.root);
    walk.faults.truncate(MAX_FAULTS);
    if walk.faults.is_empty() { Ok(()) } else { Err(walk.faults.join("\n  ")) }
}

/// The one of `known` that `given` is most likely a slip for.
pub fn nearest<'a>(given: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let letters = |text: &str| text.chars().filter(|c| c.is_alphanumeric()).take(64).collect::<String>().to_lowercase();
    let given = letters(given);
    let distance = |known: &'a str| {
        let (edits, own) = (strsim::damerau_levenshtein(&given, &letters(known)), letters(known));
        let is_cut_short = given.len() >= 4 && own.starts_with(&given);
        (edits <= own.len().div_ceil(4) || is_cut_short).then_some((edits, known))
    };
    known.filter_map(distance).min().map(|(_, known)| known)
}

/// Checks that `given` is one of `known`.
pub fn one_of(path: &str, given: &Value, known: &[&str]) -> Result<(), String> {
    if known.iter().any(|known| given == known) {
        return Ok(());
    }
    let meant = given.as_str().and_then(|given| nearest(given, known.iter().copied()));
    let hint = meant.map(|meant| format!("; did you mean {meant}?")).unwrap_or_default();
    Err(format!("{path} is {}, but must be {}{hint}", shown(given), alternatives(known)))
}

fn alternatives(names: &[&str]) -> String {
    match names.split_last() {
        Some((last, others @ [_, ..])) => format!("{} or {last}", others.join(", ")),
        _ => names.concat(),
    }
}

fn shown(value: &Value) -> String {
    match value {
        Value::Null => "empty".into(),
        Value::String(text) => format!("{:?}", &text[..text.floor_char_boundary(80)]),
        Value::Array(_) => "a list".into(),
        Value::Object(_) => "a mapping".into(),
        other => other.to_string(),
    }
}

fn join(path: &str, name: &str) -> String {
    format!("{path}{}{}", if path.is_empty() { "" } else { "." }, name[..name.floor_char_boundary(80)].escape_debug())
}

/// The path of a field called `name` anywhere below `schema`, for one that is indented wrongly.
fn place_of(name: &str, path: &str, schema: &Value) -> Option<String> {
    if let Some(items) = schema.get("items") {
        return place_of(name, &format!("{path}[]"), items);
    }
    let fields = schema["properties"].as_object()?;
    if fields.contains_key(name) {
        return Some(join(path, name));
    }
    // The spec before the metadata.
    fields.iter().rev().find_map(|(field, schema)| place_of(name, &join(path, field), schema))
}

struct Walk {
    root: &'static Value,
    faults: Vec<String>,
}

impl Walk {
    fn value(&mut self, path: &str, value: &Value, schema: &Value) {
        if self.faults.len() >= MAX_FAULTS {
            return;
        }
        if let Err(fault) = check_type(path, value, schema).and_then(|()| check_limits(path, value, schema)) {
            return self.faults.push(fault);
        }
        for (index, item) in value.as_array().into_iter().flatten().enumerate() {
            self.value(&format!("{path}[{index}]"), item, &schema["items"]);
        }
        let known = schema["properties"].as_object();
        let mut all_known = true;
        for (name, field) in value.as_object().into_iter().flatten() {
            match known.map_or(Some(&schema["additionalProperties"]), |known| known.get(name)) {
                Some(_) if field.is_null() => {}
                Some(schema) => self.value(&join(path, name), field, schema),
                None if self.faults.len() >= MAX_FAULTS => return,
                None => {
                    all_known = false;
                    let known: Vec<_> = known.into_iter().flat_map(|known| known.keys()).map(String::as_str).collect();
                    self.faults.push(format!(
                        "{} is not a known field; {}",
                        join(path, name),
                        self.hint(path, name, &known)
                    ));
                }
            }
        }
        // A field that is misspelled is not missing as well.
        let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let missing = required.filter(|name| all_known && value[name].is_null());
        self.faults.extend(missing.map(|name| format!("{} is required", join(path, name))));
    }

    fn hint(&self, path: &str, name: &str, known: &[&str]) -> String {
        match (nearest(name, known.iter().copied()), place_of(name, "", self.root)) {
            (Some(near), _) => format!("did you mean {}?", join(path, near)),
            (None, Some(place)) => format!("did you mean {place}? Check the indentation."),
            (None, None) => format!("use {}", alternatives(known)),
        }
    }
}

fn check_type(path: &str, value: &Value, schema: &Value) -> Result<(), String> {
    if let Some(known) = schema["enum"].as_array() {
        return one_of(path, value, &known.iter().filter_map(Value::as_str).collect::<Vec<_>>());
    }
    let wanted = match schema["type"].as_str() {
        _ if schema["x-kubernetes-int-or-string"] == true && !value.is_i64() && !value.is_string() => {
            "a whole number, or text such as \"0.5\" or 512Mi"
        }
        Some("string") if !value.is_string() && schema["pattern"] == SPAN_PATTERN => {
            return Err(format!("{path}: {}", UnitError::Span(shown(value))));
        }
        Some("string") if value.is_boolean() => "text; put words such as yes, no, on and off in quotes",
        Some("string") if value.is_number() => "text; put it in quotes",
        Some("string") if !value.is_string() => "text",
        Some("integer") if !value.is_i64() => "a whole number, without quotes",
        Some("boolean") if !value.is_boolean() => "true or false, without quotes",
        Some("array") if !value.is_array() => "a list",
        Some("object") if !value.is_object() => "a mapping",
        _ => return Ok(()),
    };
    Err(format!("{path} is {}, but must be {wanted}", shown(value)))
}

fn check_limits(path: &str, value: &Value, schema: &Value) -> Result<(), String> {
    let (amount, [least, most], verb, unit) = match value {
        Value::String(text) => (text.chars().count() as f64, ["minLength", "maxLength"], "have", " characters"),
        // Where a rule bounds the number too, its message is the better one.
        Value::Number(number) if schema.get("x-kubernetes-validations").is_none() => {
            (number.as_f64().unwrap_or_default(), ["minimum", "maximum"], "be", "")
        }
        _ => return Ok(()),
    };
    match [least, most].map(|limit| schema[limit].as_f64()) {
        [Some(least), _] if amount < least => Err(format!("{path} must {verb} at least {least}{unit}")),
        [_, Some(most)] if amount > most => Err(format!("{path} must {verb} at most {most}{unit}")),
        _ => Ok(()),
    }
}
