//! A seeded simulation of the replicator, the store and the binder that ship.
//!
//! ```text
//!   application ── binder ══╦══ replicator ── store ── disk        operator
//!   application ── binder ══╩══ replicator ── store ── disk        (the functions of gemel-control)
//! ```
//!
//! One seed decides the sizes, the timing and the faults of one run. While the faults last, the audit keeps asking
//! what each site would recover if its power failed now. Then everything heals, and the copies must converge.

mod application;
mod audit;
mod chronicle;
mod disk;
mod ending;
#[cfg(test)]
mod failed_syncs;
mod faults;
mod file;
mod network;
mod operator;
#[cfg(test)]
mod scenes;
mod site;
mod survivor;
#[cfg(test)]
mod votes;
mod world;

pub use faults::Fault;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fmt, ops::Range, thread, time::Duration};

/// How a run departs from what its seed decides.
#[derive(Clone, Default)]
pub struct Options {
    /// Only these faults happen.
    pub faults: Option<Vec<Fault>>,
    /// A sync of the journal does nothing. This shows that the checks can fail.
    pub no_journal_sync: bool,
}

/// What a run found to be untrue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    Durable,
    Ordered,
    NoSilentRollback,
    OneWriter,
    OnlyAGoodCopyLeads,
    NothingIsDestroyed,
    StatusIsTrue,
    /// Once the faults have ended, the group serves and the copies become identical.
    Converges,
    /// The code panicked.
    Invariant,
}

/// A broken promise.
#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    pub promise: Promise,
    pub detail: String,
}

type Verdict<T = ()> = Result<T, Violation>;

impl Promise {
    fn broken(self, detail: impl ToString) -> Violation {
        Violation { promise: self, detail: detail.to_string() }
    }

    fn requires(self, holds: bool, detail: impl FnOnce() -> String) -> Verdict {
        if holds { Ok(()) } else { Err(self.broken(detail())) }
    }
}

/// A run that broke a promise.
#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub seed: u64,
    pub at: Duration,
    pub violation: Violation,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Violation { promise, detail } = &self.violation;
        write!(f, "seed {} at {:.3?}: {promise:?}: {detail}", self.seed, self.at)
    }
}

/// What some runs went through, and which of them failed.
#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    pub seen: BTreeMap<String, u64>,
    pub failures: Vec<Failure>,
}

impl Outcome {
    fn merge(mut self, other: Outcome) -> Self {
        other.seen.into_iter().for_each(|(what, count)| *self.seen.entry(what).or_default() += count);
        self.failures.extend(other.failures);
        self
    }
}

/// Runs each seed, on all cores.
pub fn run(seeds: Range<u64>, options: &Options) -> Outcome {
    let next = AtomicU64::new(seeds.start);
    let work = || {
        let own = std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|seed| seeds.contains(seed));
        own.map(|seed| run_one(seed, options)).fold(Outcome::default(), Outcome::merge)
    };
    let mut outcome = thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("runs catch panics"))
            .fold(Outcome::default(), Outcome::merge)
    });
    outcome.failures.sort_by_key(|failure| failure.seed);
    outcome
}

fn run_one(seed: u64, options: &Options) -> Outcome {
    let mut world = world::World::new(seed, options);
    let verdict = catch_unwind(AssertUnwindSafe(|| world.run()));
    let violation = verdict.unwrap_or_else(|_| Err(Promise::Invariant.broken("see the panic above"))).err();
    let failures = violation.into_iter().map(|violation| Failure { seed, at: world.now, violation }).collect();
    Outcome { seen: world.seen, failures }
}
