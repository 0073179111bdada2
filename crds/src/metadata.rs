//! The API server's rules on the metadata that people write.

use crate::Invalid;
use crate::rules::check_label;
use gemel_control::is_subdomain;
use kube::core::ObjectMeta;

const MAX_ANNOTATION_BYTES: usize = 256 << 10;
const WORD: &str = "at most 63 letters, digits, '-', '_' and '.', with a letter or a digit at each end";

pub fn validate(metadata: &ObjectMeta) -> Result<(), Invalid> {
    check_label("metadata.name", metadata.name.as_deref().ok_or(Invalid("metadata.name is required".into()))?)?;
    let mut namespace = metadata.namespace.iter().filter(|namespace| !namespace.is_empty());
    namespace.try_for_each(|namespace| check_label("metadata.namespace", namespace))?;
    for (key, value) in metadata.labels.iter().flatten() {
        check_key("metadata.labels", key)?;
        if !value.is_empty() && !is_word(value) {
            return Err(Invalid(format!("metadata.labels.{key} is {value:?}, but must be {WORD}")));
        }
    }
    let annotations = || metadata.annotations.iter().flatten();
    annotations().try_for_each(|(key, _)| check_key("metadata.annotations", &key.to_lowercase()))?;
    if annotations().map(|(key, value)| key.len() + value.len()).sum::<usize>() > MAX_ANNOTATION_BYTES {
        return Err(Invalid(format!("metadata.annotations can have at most {} KiB", MAX_ANNOTATION_BYTES >> 10)));
    }
    Ok(())
}

fn check_key(field: &str, key: &str) -> Result<(), Invalid> {
    if key.split_once('/').map_or(is_word(key), |(domain, name)| is_subdomain(domain) && is_word(name)) {
        return Ok(());
    }
    Err(Invalid(format!("{field} has the key {key:?}, but after an optional domain and '/' a key is {WORD}")))
}

fn is_word(text: &str) -> bool {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric();
    text.len() <= 63
        && text.starts_with(is_plain)
        && text.ends_with(is_plain)
        && text.chars().all(|letter| is_plain(letter) || "-_.".contains(letter))
}
