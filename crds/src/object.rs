//! An object of any kind, and what it takes to be a valid one.

use crate::conform::{self, nearest, one_of};
use crate::{API_VERSION, ConsistencyGroup, DuplexedStructure, Invalid, Kind, KindName, SwapPlan, VolumePair};
use kube::core::ObjectMeta;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// An object of any kind.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Object {
    Group(Box<ConsistencyGroup>),
    Pair(Box<VolumePair>),
    Structure(Box<DuplexedStructure>),
    Plan(Box<SwapPlan>),
}

impl Object {
    /// An object as it was stored, with its status.
    pub fn from_stored(kind: KindName, stored: &Value) -> serde_json::Result<Object> {
        Ok(match kind {
            KindName::ConsistencyGroup => Self::Group(Deserialize::deserialize(stored)?),
            KindName::VolumePair => Self::Pair(Deserialize::deserialize(stored)?),
            KindName::DuplexedStructure => Self::Structure(Deserialize::deserialize(stored)?),
            KindName::SwapPlan => Self::Plan(Deserialize::deserialize(stored)?),
        })
    }

    /// One valid object, without its status.
    pub fn parse(mut document: Value) -> Result<Object, String> {
        check_heading(&document, "apiVersion", &[API_VERSION])?;
        let kinds = KindName::ALL.map(|kind| kind.to_string());
        check_heading(&document, "kind", &kinds.each_ref().map(String::as_str))?;
        let kind = KindName::deserialize(&document["kind"]).map_err(|error| error.to_string())?;
        document["status"] = Value::Null;
        conform::check(kind, &document)?;
        drop_nulls(&mut document);
        match kind {
            KindName::ConsistencyGroup => validated(document).map(Self::Group),
            KindName::VolumePair => validated(document).map(Self::Pair),
            KindName::DuplexedStructure => validated(document).map(Self::Structure),
            KindName::SwapPlan => validated(document).map(Self::Plan),
        }
    }

    pub fn kind(&self) -> KindName {
        match self {
            Self::Group(_) => KindName::ConsistencyGroup,
            Self::Pair(_) => KindName::VolumePair,
            Self::Structure(_) => KindName::DuplexedStructure,
            Self::Plan(_) => KindName::SwapPlan,
        }
    }

    pub fn metadata(&self) -> &ObjectMeta {
        match self {
            Self::Group(group) => &group.metadata,
            Self::Pair(pair) => &pair.metadata,
            Self::Structure(structure) => &structure.metadata,
            Self::Plan(plan) => &plan.metadata,
        }
    }

    pub fn metadata_mut(&mut self) -> &mut ObjectMeta {
        match self {
            Self::Group(group) => &mut group.metadata,
            Self::Pair(pair) => &mut pair.metadata,
            Self::Plan(plan) => &mut plan.metadata,
            Self::Structure(structure) => &mut structure.metadata,
        }
    }

    pub fn name(&self) -> String {
        self.metadata().name.clone().unwrap_or_default()
    }

    /// Checks that no immutable field differs from `old`.
    pub fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        match (self, old) {
            (Self::Group(new), Self::Group(old)) => new.validate_change(old),
            (Self::Pair(new), Self::Pair(old)) => new.validate_change(old),
            (Self::Structure(new), Self::Structure(old)) => new.validate_change(old),
            (Self::Plan(new), Self::Plan(old)) => new.validate_change(old),
            _ => Err(Invalid("kind cannot be changed".into())),
        }
    }
}

/// The API server reads a null as an absent field.
pub fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

/// Checks a field that says which schema applies.
fn check_heading(document: &Value, field: &str, known: &[&str]) -> Result<(), String> {
    let fields = document.as_object().ok_or("it is not a mapping with an apiVersion and a kind")?;
    match (fields.get(field), nearest(field, fields.keys().map(String::as_str))) {
        (None, Some(slip)) => Err(format!("{} is not a known field; did you mean {field}?", slip.escape_debug())),
        _ => one_of(field, &document[field], known),
    }
}

fn validated<K: Kind>(document: Value) -> Result<Box<K>, String> {
    let object: K = serde_path_to_error::deserialize(&document).map_err(|error| error.to_string())?;
    object.validate().map_err(|invalid| invalid.0)?;
    Ok(Box::new(object))
}
