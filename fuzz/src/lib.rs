//! What must hold of each parser, whatever bytes it is given.
//!
//! ```text
//!   a target's samples ─┬─ tests/parsers.rs: seeded changes ───────────┬─ the target's check
//!                       └─ main: libFuzzer's changes, in `fuzz/run` ───┘
//! ```

mod targets;

use std::path::Path;
pub use targets::TARGETS;

/// No input is longer.
pub const MAX_INPUT_BYTES: usize = 16 << 10;

pub struct Target {
    pub name: &'static str,
    /// Inputs that the parser accepts.
    pub samples: fn() -> Vec<Vec<u8>>,
    /// Panics if a property does not hold. Returns whether the parser took all of the input without complaint.
    pub check: fn(&[u8]) -> bool,
}

/// Runs `parse`, which may hold at most `limit_bytes` of memory at once.
#[track_caller]
fn within<T>(limit_bytes: usize, parse: impl FnOnce() -> T) -> T {
    let mut result = None;
    let peak_bytes = allocation_counter::measure(|| result = Some(parse())).bytes_max;
    assert!(peak_bytes <= limit_bytes as u64, "it held {peak_bytes} bytes, and may hold {limit_bytes}");
    result.expect("measuring runs it")
}

/// The name and the content of each file in a folder of the repository.
fn files(folder: &str) -> Vec<(std::ffi::OsString, Vec<u8>)> {
    let folder = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder)).unwrap();
    let mut files: Vec<_> =
        folder.map(Result::unwrap).map(|file| (file.file_name(), std::fs::read(file.path()).unwrap())).collect();
    files.sort();
    files
}
