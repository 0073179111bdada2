//! Two facilities, two connectors and an operator, joined in memory and put through seeded faults.
//!
//! Clients count up shared counters, and read them. No count may be given twice or skipped, and no read may be stale.

mod clients;
mod world;

use gemel_structure::{Phase, Reports};
use world::{Fault, World};

const SEEDS: u64 = 24;

#[derive(Default)]
struct Seen {
    gave_way: u64,
    breaks: u64,
    handovers: u64,
    snapshots: u64,
}

fn run(seed: u64, storage: bool, seen: &mut Seen) {
    let mut world = World::new(seed, storage);
    world.run_until("the first pairing", |world| world.phase() == Some(Phase::Duplex));
    for _ in 0..8 {
        world.run_for(150);
        let fault = world.inject();
        seen.handovers += u64::from(fault == Some(Fault::Handover));
        let millis = world.random.u64(1..700);
        world.run_for(millis);
        world.heal();
        let reports = world.reports();
        seen.gave_way += reports.iter().map(|report| report.counters.gave_way).sum::<u64>();
        seen.breaks += reports.iter().map(|report| report.counters.breaks).sum::<u64>();
    }
    world.clients.stop();
    world.run_until("the end", |world| world.phase() == Some(Phase::Duplex) && world.clients.are_idle());
    world.run_for(50);
    let reports = world.reports();
    assert_eq!(world.record.as_ref().unwrap().protection(Reports(&reports)), Ok(()));
    assert!(reports[0].digest.is_some() && reports[0].digest == reports[1].digest);
    world.clients.read_all();
    world.run_until("the last reads", |world| world.clients.are_idle());
    world.clients.check_totals();
    seen.snapshots += world.snapshots;
}

fn run_seeds(storage: bool) -> Seen {
    let range = |text: String| {
        let (from, to) = text.split_once("..").unwrap_or(("0", &text));
        from.parse().unwrap()..to.parse().unwrap()
    };
    let mut seen = Seen::default();
    for seed in std::env::var("GEMEL_SEEDS").map_or(0..SEEDS, range) {
        println!("seed {seed}");
        run(seed, storage, &mut seen);
    }
    assert!(seen.gave_way > 0 && seen.breaks > 0 && seen.handovers > 0);
    seen
}

#[test]
fn no_count_is_lost_or_doubled_in_memory() {
    run_seeds(false);
}

#[test]
fn no_count_is_lost_or_doubled_with_storage_even_if_both_sites_lose_power() {
    assert!(run_seeds(true).snapshots > 0);
}
