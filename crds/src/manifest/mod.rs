//! Reading a file of objects to the same result as `kubectl apply`.
//!
//! ```text
//!   bytes ── encoding ── yaml ── Lists ── Object::parse ── conform (the CRD's schema) ── Kind::validate (its rules)
//! ```

mod encoding;

use crate::{KindName, Object, conform::nearest, yaml};
use serde_json::Value;

/// The most errors, and the most warnings, that one file gets.
const MAX_COMPLAINTS: usize = 10;

/// What a file holds.
#[derive(Debug)]
pub struct Manifest {
    /// Valid, and with their defaults.
    pub objects: Vec<Object>,
    /// What kubectl would take as well, but its writer may not have meant.
    pub warnings: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ManifestError {
    #[error("a manifest can have at most {} MiB", Manifest::MAX_BYTES >> 20)]
    TooLarge,
    #[error("the file is {0}; save it as UTF-8")]
    Encoding(&'static str),
    #[error(transparent)]
    Yaml(#[from] yaml::Error),
    /// A line for each of the first few objects that are invalid.
    #[error("{}", .0.join("\n"))]
    Invalid(Vec<String>),
}

impl Manifest {
    pub const MAX_BYTES: usize = 16 << 20;

    /// Reads a stream of YAML or JSON. A list stands for its items, and objects of other API groups are left out.
    pub fn parse(bytes: &[u8]) -> Result<Self, ManifestError> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(ManifestError::TooLarge);
        }
        let (mut objects, mut warnings, mut complaints, mut items) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let text = encoding::decode(bytes, &mut warnings)?;
        yaml::documents(&text, &mut warnings)?.into_iter().for_each(|document| flatten(document, &mut items));
        for (item, number) in items.into_iter().zip(1..) {
            let title = match (item["kind"].as_str(), item["metadata"]["name"].as_str()) {
                (Some(kind), Some(name)) => format!("{} {name:?}", kind.escape_debug()),
                _ => format!("document {number}"),
            };
            if is_foreign(&item) {
                warnings.push(format!("{title} is left out, because it is not of Gemel's kinds"));
            } else if complaints.len() < MAX_COMPLAINTS {
                match Object::parse(item) {
                    Ok(object) => objects.push(object),
                    Err(cause) => complaints.push(format!("{title} is invalid: {cause}")),
                }
            }
        }
        if warnings.len() > MAX_COMPLAINTS {
            let more = warnings.drain(MAX_COMPLAINTS - 1..).count();
            warnings.push(format!("and {more} more"));
        }
        if complaints.is_empty() { Ok(Self { objects, warnings }) } else { Err(ManifestError::Invalid(complaints)) }
    }
}

impl Object {
    /// The objects of [`Manifest::parse`], for text that needs no warnings.
    pub fn parse_all(text: &str) -> Result<Vec<Object>, ManifestError> {
        Ok(Manifest::parse(text.as_bytes())?.objects)
    }
}

/// To kubectl, whatever has `items` is a list. An item that does not say what it is has the kind that its list is
/// named for, as in `VolumePairList`.
fn flatten(mut document: Value, found: &mut Vec<Value>) {
    let kind = document["kind"].as_str().filter(|kind| kind.parse::<KindName>().is_err());
    let kind = kind.map(|kind| kind.trim_end_matches("List").to_owned());
    let (kind, items) = match (kind, document.get_mut("items")) {
        (Some(kind), Some(Value::Array(items))) => (kind, std::mem::take(items)),
        (Some(_), Some(Value::Null)) => return,
        _ => return found.push(document),
    };
    for mut item in items {
        if item.is_object() && item["kind"].is_null() && item["apiVersion"].is_null() && !kind.is_empty() {
            item["kind"] = kind.as_str().into();
            item["apiVersion"] = document["apiVersion"].clone();
        }
        flatten(item, found);
    }
}

/// Whatever resembles Gemel's in its group or its kind is a mistake, and must not be passed over.
fn is_foreign(object: &Value) -> bool {
    let kinds = KindName::ALL.map(|kind| kind.to_string());
    object["apiVersion"].as_str().zip(object["kind"].as_str()).is_some_and(|(version, kind)| {
        !version.to_lowercase().contains("gemel")
            && !kind.eq_ignore_ascii_case("List")
            && nearest(kind, kinds.iter().map(String::as_str)).is_none()
    })
}
