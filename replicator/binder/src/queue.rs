//! Work on its way to the replicator.

use gemel_wire::{Change, Extent, Order, RequestId, ToReplicator};
use std::collections::{BTreeMap, VecDeque};

/// What a read or an order counts for at least, so that their number is bounded too.
const LEAST_COST: u64 = 256;

pub enum Work {
    Read(Extent),
    Write(Change),
    Order(String, Order),
}

impl Work {
    fn cost(&self) -> u64 {
        match self {
            Self::Read(extent) => extent.length.max(LEAST_COST),
            Self::Write(change) => change.cost(),
            Self::Order(..) => LEAST_COST,
        }
    }

    pub fn message(&self, id: RequestId) -> ToReplicator {
        match self {
            Self::Read(extent) => ToReplicator::Read { id, extent: *extent },
            Self::Write(change) => ToReplicator::Write { id, change: change.clone() },
            Self::Order(pair, order) => ToReplicator::Order { id, pair: pair.clone(), order: *order },
        }
    }
}

/// With no call, the binder itself asked for the work.
pub struct Job<C> {
    pub call: Option<C>,
    pub work: Work,
}

/// Jobs that go out in order, within one budget.
pub struct Queue<C> {
    pub waiting: VecDeque<Job<C>>,
    pub sent: BTreeMap<RequestId, Job<C>>,
    pub sent_bytes: u64,
}

impl<C> Queue<C> {
    pub fn new() -> Self {
        Self { waiting: VecDeque::new(), sent: BTreeMap::new(), sent_bytes: 0 }
    }

    /// The cost of the next job, if there is one and `budget` has room for it.
    pub fn next_cost(&self, budget: u64) -> Option<u64> {
        let cost = self.waiting.front()?.work.cost();
        (self.sent.is_empty() || self.sent_bytes + cost <= budget).then_some(cost)
    }

    /// Gives the next job the id after `last`.
    pub fn send(&mut self, last: &mut RequestId) -> Option<ToReplicator> {
        let job = self.waiting.pop_front()?;
        last.0 += 1;
        self.sent_bytes += job.work.cost();
        Some(self.sent.entry(*last).or_insert(job).work.message(*last))
    }

    /// Takes out a job that has been answered.
    pub fn take(&mut self, id: RequestId) -> Option<Job<C>> {
        self.sent.remove(&id).inspect(|job| self.sent_bytes -= job.work.cost())
    }

    /// The pairs for which this order is waiting or unanswered.
    pub fn ordered(&self, order: Order) -> impl Iterator<Item = &str> {
        self.sent.values().chain(&self.waiting).filter_map(move |job| match &job.work {
            Work::Order(pair, own) if *own == order => Some(pair.as_str()),
            _ => None,
        })
    }
}
