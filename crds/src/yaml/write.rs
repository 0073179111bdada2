//! Writes YAML in which every text reads back as text.

use super::{Error, scalar};
use serde::Serialize;
use serde_yaml::Value;

pub fn to_string(value: &impl Serialize) -> Result<String, Error> {
    let error = |cause: serde_yaml::Error| Error(cause.to_string());
    let mut value = serde_yaml::to_value(value).map_err(error)?;
    // serde_yaml leaves `no` and `1_000` bare, and cannot be told otherwise. It does quote what begins with a '#'.
    let (bare, mut mark) = (serde_yaml::to_string(&value).map_err(error)?, String::from("#quote#"));
    while bare.contains(&mark) {
        mark.insert(1, 'q');
    }
    mark_ambiguous(&mut value, &mark);
    Ok(serde_yaml::to_string(&value).map_err(error)?.replace(&mark, ""))
}

fn mark_ambiguous(value: &mut Value, mark: &str) {
    match value {
        Value::String(text) if text == scalar::MERGE || !scalar::plain(text).is_some_and(|read| read.is_string()) => {
            text.insert_str(0, mark);
        }
        Value::Sequence(items) => items.iter_mut().for_each(|item| mark_ambiguous(item, mark)),
        Value::Mapping(fields) => {
            for (mut key, mut value) in std::mem::take(fields) {
                mark_ambiguous(&mut key, mark);
                mark_ambiguous(&mut value, mark);
                fields.insert(key, value);
            }
        }
        _ => {}
    }
}
