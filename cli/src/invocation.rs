//! Commands for the user to paste, which reach the same place as the one that printed them.

use std::borrow::Cow;
use std::path::Path;

#[derive(Clone, Default)]
pub struct Invocation {
    /// Each after a space.
    flags: String,
    pub is_local: bool,
}

impl Invocation {
    pub fn local(dir: &Path) -> Self {
        Self { is_local: true, ..Self::default() }.with("--local", Some(&dir.to_string_lossy()))
    }

    pub fn with(mut self, flag: &str, value: Option<&str>) -> Self {
        self.flags.extend(value.map(|value| format!(" {flag} {}", quoted(value))));
        self
    }

    pub fn gemel(&self, words: &str) -> String {
        format!("gemel{} {words}", self.flags)
    }

    pub fn kubectl(&self, words: &str) -> String {
        format!("kubectl{} {words}", self.flags)
    }
}

/// One word for a shell. No argument can hold a NUL, which is all that cannot be quoted.
pub fn quoted(word: &str) -> Cow<'_, str> {
    shlex::try_quote(word).unwrap_or("''".into())
}
