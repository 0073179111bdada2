//! The names that Kubernetes allows.

/// Whether `name` is a DNS label. Only such names go into certificates and paths.
pub fn is_label(name: &str) -> bool {
    name.len() <= 63 && has_label_letters(name)
}

/// Whether `name` is a DNS subdomain. Unlike a label, one of its parts may have any length.
pub fn is_subdomain(name: &str) -> bool {
    name.len() <= 253 && name.split('.').all(has_label_letters)
}

fn has_label_letters(name: &str) -> bool {
    !name.is_empty()
        && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-')
        && !name.starts_with('-')
        && !name.ends_with('-')
}
