//! Waiting for a condition.

use crate::Failure;
use std::time::{Duration, Instant};

/// How long any one step may take. It only ends a test that hangs, and is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// The same limit, for kubectl and helm.
pub fn timeout_flag() -> String {
    format!("--timeout={}s", PATIENCE.as_secs())
}

/// Looks until the answer is `Ok`, and fails with the last one otherwise.
#[track_caller]
pub fn eventually<T>(what: &str, mut look: impl FnMut() -> Result<T, Failure>) -> T {
    let start = Instant::now();
    loop {
        match look() {
            Ok(value) => return value,
            Err(seen) if start.elapsed() > PATIENCE => panic!("waited {PATIENCE:?} for {what}; last seen: {seen}"),
            // Each look starts a process, so slow things are looked at less often.
            Err(_) => {
                std::thread::sleep((start.elapsed() / 4).clamp(Duration::from_millis(200), Duration::from_secs(2)))
            }
        }
    }
}

pub fn ensure(holds: bool, seen: impl ToString) -> Result<(), Failure> {
    if holds { Ok(()) } else { Err(seen.to_string()) }
}
