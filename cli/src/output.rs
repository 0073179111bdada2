//! All that the commands print: prose for people, and with `-o` one document for programs.
//!
//! Names and messages come from other people's objects, so no control character of theirs gets through.

use crate::args::Format;
use anyhow::Result;
use serde_json::Value;
use std::io::{self, Write};
use std::sync::OnceLock;

static FORMAT: OnceLock<Format> = OnceLock::new();

/// Prints a line of prose: on standard output, unless that is kept for a document.
macro_rules! say {
    ($($line:tt)*) => { $crate::output::prose(&format!($($line)*), $crate::output::format().is_some()) };
}

/// Prints a line on standard error.
macro_rules! tell {
    ($($line:tt)*) => { $crate::output::prose(&format!($($line)*), true) };
}

pub fn choose(format: Format) {
    FORMAT.get_or_init(|| format);
}

pub fn format() -> Option<Format> {
    FORMAT.get().copied()
}

/// A reader that has left, as `head` does, is no reason to stop halfway through a command.
pub fn prose(text: &str, aside: bool) {
    let text = lines(text);
    let _ = if aside { writeln!(io::stderr(), "{text}") } else { writeln!(io::stdout(), "{text}") };
}

/// Prints a command's result, if a format was chosen.
pub fn report(value: &Value) -> Result<()> {
    format().map_or(Ok(()), |format| print(&document(value, format)?))
}

/// Prints text that is safe already. Someone may be saving it, so only a reader that has left is no failure.
pub fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => anyhow::bail!("cannot write the output: {error}"),
        _ => Ok(()),
    }
}

pub fn document(value: &Value, format: Format) -> Result<String> {
    Ok(match format {
        // What serde_json leaves unescaped can only be inside a string.
        Format::Json => {
            replace(&format!("{value:#}"), |c| (c != '\n' && steers(c)).then(|| format!("\\u{:04x}", u32::from(c))))
        }
        Format::Yaml => gemel_crds::yaml::to_string(value)?.trim_end().into(),
    })
}

/// `text` as one line that a terminal shows and does not obey.
pub fn plain(text: &str) -> String {
    replace(text, |c| steers(c).then(|| c.escape_default().to_string()))
}

/// The same, but its lines stay lines.
pub fn lines(text: &str) -> String {
    text.split('\n').map(plain).collect::<Vec<_>>().join("\n")
}

/// Control characters, and those that break a line or turn the direction of writing.
fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn replace(text: &str, escape: impl Fn(char) -> Option<String>) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match escape(c) {
            Some(escaped) => safe.push_str(&escaped),
            None => safe.push(c),
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    const UNRULY: &str = "a\x1b[2J\r\x07\t\x7f\u{9b}\u{85}\nü";

    #[test]
    fn text_keeps_its_letters_and_shows_its_control_characters() {
        assert_eq!(plain(UNRULY), r"a\u{1b}[2J\r\u{7}\t\u{7f}\u{9b}\u{85}\nü");
        assert_eq!(lines("one\n\u{202e}two"), "one\n\\u{202e}two");
    }

    #[test]
    fn documents_have_no_control_characters_and_json_reads_back_the_same() {
        let value = json!({ UNRULY: [UNRULY, "tab\tonly"] });
        let [json, yaml] = [Format::Json, Format::Yaml].map(|format| document(&value, format).unwrap());
        assert!(!(json.clone() + &yaml).contains(|c: char| c.is_control() && c != '\n'), "{json:?} {yaml:?}");
        assert_eq!(serde_json::from_str::<Value>(&json).unwrap(), value);
    }
}
