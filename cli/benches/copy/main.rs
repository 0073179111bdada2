//! What distance costs an Async group, and how long a swap of many pairs pauses. See docs/benchmarks.md.
//!
//! `cargo bench --bench copy -- [latency] [lag] [memory] [swap]` prints one table for each, and all by default.

mod bed;
mod lag;
mod latency;
mod memory;
mod samples;
mod swap;

use std::{process::ExitCode, time::Duration};

const ROUND_TRIP: Duration = Duration::from_millis(80);

fn main() -> ExitCode {
    gemel_harness::parts::run(&[
        ("latency", latency::run),
        ("lag", lag::run),
        ("memory", memory::run),
        ("swap", swap::run),
    ])
}
