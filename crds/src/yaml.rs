//! The only use of serde_yaml, which is archived upstream. Everything else sees JSON values.

use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Debug, thiserror::Error)]
#[error("bad YAML: {0}")]
pub struct Error(String);

fn error(cause: impl ToString) -> Error {
    Error(cause.to_string())
}

/// The documents of a stream, without the empty ones. A key that is given twice is an error.
pub fn documents(text: &str) -> Result<Vec<Value>, Error> {
    let mut documents = Vec::new();
    for document in serde_yaml::Deserializer::from_str(text) {
        let mut value = serde_yaml::Value::deserialize(document).map_err(error)?;
        value.apply_merge().map_err(error)?;
        if !value.is_null() {
            documents.push(serde_json::to_value(value).map_err(error)?);
        }
    }
    Ok(documents)
}

pub fn to_string(value: &impl Serialize) -> Result<String, Error> {
    serde_yaml::to_string(value).map_err(error)
}
