//! The seeds that every change must pass. `cargo run --release -p gemel-sim` runs any others.

use clap::ValueEnum;
use gemel_sim::{Fault, Options, Promise, run};

#[test]
fn three_hundred_seeds_keep_every_promise() {
    let outcome = run(0..300, &Options::default());
    let failures: Vec<_> = outcome.failures.iter().map(ToString::to_string).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));

    // A run that passes because it never got anywhere would prove nothing.
    let faults = Fault::value_variants().iter().map(|fault| format!("faults: {fault:?}"));
    let paths = [
        "audits while Protected",
        "automatic failovers that count on a replay",
        "automatic failovers that may lose writes",
        "automatic failovers without loss",
        "binders' votes",
        "blank disks",
        "deaths within a disk job",
        "failovers that may lose writes",
        "failovers without loss",
        "failures of a binder's devices",
        "flipped bits in /store/checkpoint",
        "flipped bits in /store/journal",
        "flushes",
        "growths",
        "heirs that were sent requests again",
        "open devices that grew",
        "planned swaps",
        "reads",
        "replays offered",
        "replays that kept every flushed write",
        "resyncs by bitmap",
        "resyncs by checksums",
        "resyncs to a larger size",
        "returns to the last consistent image",
        "suspensions: JournalFull",
        "suspensions: Requested",
        "suspensions: ReserveFull",
        "suspensions: StandbyStalled",
        "swaps backed out",
    ];
    for what in faults.chain(paths.map(String::from)) {
        assert!(outcome.seen.get(&what).is_some_and(|&count| count >= 10), "too few {what}: {:?}", outcome.seen);
    }
}

#[test]
fn without_the_journals_sync_a_flushed_write_is_lost() {
    let options = Options { faults: Some(vec![Fault::PowerLoss]), no_journal_sync: false };
    assert_eq!(run(0..10, &options).failures, []);
    let failures = run(0..10, &Options { no_journal_sync: true, ..options }).failures;
    assert_eq!(failures.len(), 10);
    assert!(failures.iter().any(|failure| failure.violation.promise == Promise::Durable), "{failures:?}");
}

#[test]
fn a_seed_decides_the_whole_run() {
    let twice = [0, 1].map(|_| run(7..11, &Options::default()));
    assert_eq!(twice[0], twice[1]);
    assert_ne!(twice[0], run(8..12, &Options::default()));
}
