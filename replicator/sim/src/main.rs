//! Runs any number of seeds, or replays one.

use clap::Parser;
use gemel_sim::{Fault, Options};
use std::process::ExitCode;
use tracing::Level;

/// Simulates a group under faults, and checks its promises.
#[derive(Parser)]
struct Arguments {
    /// How many seeds to run
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// The first of them
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// Run this seed alone, and print what happens
    #[arg(long, conflicts_with_all = ["seeds", "from"])]
    replay: Option<u64>,
    /// Print every message and disk job too
    #[arg(long, requires = "replay")]
    verbose: bool,
    /// Use these faults, and not the ones that each seed picks
    #[arg(long, value_delimiter = ',')]
    faults: Option<Vec<Fault>>,
    /// Make the journal's sync do nothing, to see the checks fail
    #[arg(long)]
    no_journal_sync: bool,
}

fn main() -> ExitCode {
    let Arguments { seeds, from, replay, verbose, faults, no_journal_sync } = Arguments::parse();
    let (from, seeds) = replay.map_or((from, seeds), |seed| (seed, 1));
    if replay.is_some() {
        let level = if verbose { Level::DEBUG } else { Level::INFO };
        tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false).with_max_level(level).init();
    }
    let outcome = gemel_sim::run(from..from.saturating_add(seeds), &Options { faults, no_journal_sync });
    outcome.seen.iter().for_each(|(what, count)| println!("{count:>10} {what}"));
    outcome.failures.iter().for_each(|failure| println!("{failure}"));
    println!("{} of {seeds} seeds broke a promise", outcome.failures.len());
    if outcome.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
