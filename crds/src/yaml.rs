//! The only use of serde_yaml, which is archived upstream. Everything else sees JSON values.

use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Debug, thiserror::Error)]
#[error("bad YAML: {0}")]
pub struct Error(String);

fn error(cause: impl ToString) -> Error {
    Error(cause.to_string())
}

/// Adds what copying from a web page or a chat may have left in `text`, which the parser's words do not show.
fn syntax_error(cause: serde_yaml::Error, text: &str) -> Error {
    let hint = text.lines().zip(1..).find_map(|(line, number)| {
        let line = line.split('#').next().unwrap_or_default();
        let what = match line.trim_start_matches(' ') {
            line if line.starts_with("```") => "is a Markdown fence; remove it",
            line if line.starts_with('\t') => "is indented with a tab; use spaces",
            line if line.contains('\u{a0}') => "has a no-break space; use a plain one",
            _ => return None,
        };
        Some(format!(" (line {number} {what})"))
    });
    Error(format!("{cause}{}", hint.unwrap_or_default()))
}

/// The documents of a stream, without the empty ones. A key that is given twice is an error.
pub fn documents(text: &str) -> Result<Vec<Value>, Error> {
    let mut documents = Vec::new();
    for document in serde_yaml::Deserializer::from_str(text) {
        let mut value = serde_yaml::Value::deserialize(document).map_err(|cause| syntax_error(cause, text))?;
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
