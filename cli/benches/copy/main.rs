//! What distance costs an Async group, and how long a swap of many pairs pauses. See docs/benchmarks.md.
//!
//! `cargo bench --bench copy -- [latency] [lag] [memory] [swap]` prints one table for each, and all by default.

mod bed;
mod lag;
mod latency;
mod memory;
mod samples;
mod swap;

#[allow(dead_code)]
#[path = "../../tests/harness/local.rs"]
mod local;
#[path = "../../tests/harness/node.rs"]
mod node;
#[path = "../../tests/harness/parts.rs"]
mod parts;
#[allow(dead_code)]
#[path = "../../tests/harness/scene.rs"]
mod scene;
#[allow(dead_code)]
#[path = "../../tests/harness/script.rs"]
mod script;

use std::{process::ExitCode, time::Duration};

const ROUND_TRIP: Duration = Duration::from_millis(80);

fn main() -> ExitCode {
    parts::run(&[("latency", latency::run), ("lag", lag::run), ("memory", memory::run), ("swap", swap::run)])
}
