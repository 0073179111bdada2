//! Reading manifests as strictly as the API server does.

use crate::{API_VERSION, ConsistencyGroup, DuplexedStructure, Invalid, Kind, KindName, SwapPlan, VolumePair, yaml};
use kube::core::ObjectMeta;
use serde::{Deserialize, Serialize};
use serde_json::Value;

const MAX_COMPLAINTS: usize = 10;

/// An object of any kind.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Object {
    Group(Box<ConsistencyGroup>),
    Pair(Box<VolumePair>),
    Structure(Box<DuplexedStructure>),
    Plan(Box<SwapPlan>),
}

#[derive(Debug, thiserror::Error)]
pub enum ManifestError {
    #[error(transparent)]
    Yaml(#[from] yaml::Error),
    /// A line for each of the first few objects that are invalid.
    #[error("{}", .0.join("\n"))]
    Invalid(Vec<String>),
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

    /// The valid objects of a YAML or JSON stream, with their defaults. A `List` stands for its items.
    pub fn parse_all(text: &str) -> Result<Vec<Object>, ManifestError> {
        let items = |mut document: Value| match (document["kind"] == "List", document.get_mut("items")) {
            (true, Some(Value::Array(items))) => std::mem::take(items),
            _ => vec![document],
        };
        let parse = |(index, document): (usize, Value)| {
            let object = match (document["kind"].as_str(), document["metadata"]["name"].as_str()) {
                (Some(kind), Some(name)) => format!("{kind} {name:?}"),
                _ => format!("document {}", index + 1),
            };
            Self::parse(document).map_err(|cause| format!("{object} is invalid: {cause}"))
        };
        let parsed: Vec<_> = yaml::documents(text)?.into_iter().flat_map(items).enumerate().map(parse).collect();
        match parsed.iter().filter_map(|object| object.as_ref().err()).take(MAX_COMPLAINTS).collect::<Vec<_>>() {
            complaints if complaints.is_empty() => Ok(parsed.into_iter().flatten().collect()),
            complaints => Err(ManifestError::Invalid(complaints.into_iter().cloned().collect())),
        }
    }

    /// One valid object, without its status.
    pub fn parse(mut document: Value) -> Result<Object, String> {
        drop_nulls(&mut document);
        if document["apiVersion"] != API_VERSION {
            return Err(format!("apiVersion must be {API_VERSION}"));
        }
        match document["kind"].as_str() {
            Some("ConsistencyGroup") => strictly(document).map(Self::Group),
            Some("VolumePair") => strictly(document).map(Self::Pair),
            Some("DuplexedStructure") => strictly(document).map(Self::Structure),
            Some("SwapPlan") => strictly(document).map(Self::Plan),
            _ => Err("kind must be ConsistencyGroup, VolumePair, DuplexedStructure or SwapPlan".into()),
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
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

fn strictly<K: Kind>(mut document: Value) -> Result<Box<K>, String> {
    if let Some(fields) = document.as_object_mut() {
        fields.remove("status");
    }
    let object: K = serde_path_to_error::deserialize(&document).map_err(explain)?;
    let kept = serde_json::to_value(&object).map_err(|error| error.to_string())?;
    if let Some(field) = first_dropped(&document, &kept) {
        return Err(format!("{field} is not a known field"));
    }
    object.validate().map_err(|invalid| invalid.0)?;
    Ok(Box::new(object))
}

fn explain(error: serde_path_to_error::Error<serde_json::Error>) -> String {
    match error.inner().to_string().strip_prefix("missing field `") {
        Some(name) => {
            format!("{}.{} is required", error.path(), name.trim_end_matches('`')).trim_start_matches('.').into()
        }
        None => error.to_string(),
    }
}

/// Finds the unknown fields of the types that are not ours to mark with `deny_unknown_fields`.
fn first_dropped(given: &Value, kept: &Value) -> Option<String> {
    given.as_object()?.iter().find_map(|(name, value)| match kept.get(name) {
        None if value.as_array().is_some_and(Vec::is_empty) => None,
        None => Some(name.clone()),
        Some(kept) => first_dropped(value, kept).map(|inner| format!("{name}.{inner}")),
    })
}
