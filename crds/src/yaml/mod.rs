//! YAML as kubectl reads it, which is version 1.1 with rules of its own. Everything else sees JSON values.
//!
//! Reading needs to know which scalars were quoted, so it builds on a parser's events. Writing is the only use of
//! serde_yaml, which is archived upstream.

mod read;
mod scalar;
mod write;

pub(crate) use read::documents;
pub use write::to_string;

#[derive(Debug, thiserror::Error)]
#[error("bad YAML: {0}")]
pub struct Error(String);
