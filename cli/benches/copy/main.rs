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
#[allow(dead_code)]
#[path = "../../tests/harness/scene.rs"]
mod scene;
#[allow(dead_code)]
#[path = "../../tests/harness/script.rs"]
mod script;

use std::{env, process::ExitCode, time::Duration};

const ROUND_TRIP: Duration = Duration::from_millis(80);
const PARTS: [(&str, fn()); 4] =
    [("latency", latency::run), ("lag", lag::run), ("memory", memory::run), ("swap", swap::run)];

fn main() -> ExitCode {
    let (flags, wanted): (Vec<_>, Vec<_>) = env::args().skip(1).partition(|argument| argument.starts_with('-'));
    // `cargo test --all-targets` starts this program too, without the flag.
    if !flags.iter().any(|flag| flag == "--bench") {
        return ExitCode::SUCCESS;
    }
    if let Some(unknown) = wanted.iter().find(|wanted| PARTS.iter().all(|(name, _)| name != wanted)) {
        eprintln!("there is no benchmark {unknown:?}; choose from {}", PARTS.map(|(name, _)| name).join(", "));
        return ExitCode::FAILURE;
    }
    for (name, run) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("\n## {name}\n");
            run();
        }
    }
    ExitCode::SUCCESS
}
