//! What the contending clients did, and a model of what one server would have answered.

use porcupine_rs::{CheckResult, Model, Operation};
use std::collections::{BTreeMap, VecDeque};

/// A command with its reply. Counters come in twos, so that a command can span two shards.
#[derive(Clone, Debug)]
pub enum Step {
    Incr { which: usize, to: i64 },
    IncrBoth([i64; 2]),
    Get { which: usize, value: i64 },
    GetBoth([i64; 2]),
    Push { job: u64, length: usize },
    Pop(Option<u64>),
    Lock { owner: u64, granted: bool },
    Unlock { owner: u64 },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    counters: [i64; 2],
    queue: VecDeque<u64>,
    holder: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Server;

/// Its metadata names the object that it works on.
pub type Record = Operation<Server>;

impl Model for Server {
    type State = State;
    type Op = Step;
    type Metadata = String;

    fn init() -> State {
        State::default()
    }

    fn step(state: &State, step: &Step) -> (bool, State) {
        let mut next = state.clone();
        let fits = match *step {
            Step::Incr { which, to } => {
                next.counters[which] += 1;
                next.counters[which] == to
            }
            Step::IncrBoth(to) => {
                next.counters = next.counters.map(|counter| counter + 1);
                next.counters == to
            }
            Step::Get { which, value } => next.counters[which] == value,
            Step::GetBoth(values) => next.counters == values,
            Step::Push { job, length } => {
                next.queue.push_back(job);
                next.queue.len() == length
            }
            Step::Pop(job) => next.queue.pop_front() == job,
            Step::Lock { owner, granted } => granted == (*next.holder.get_or_insert(owner) == owner),
            Step::Unlock { owner } => next.holder.take() == Some(owner),
        };
        (fits, next)
    }
}

/// The first object whose history no single server could have produced, with that history.
pub fn violation(records: Vec<Record>) -> Option<(String, Vec<Record>)> {
    let mut objects = BTreeMap::<String, Vec<Record>>::new();
    records.into_iter().for_each(|record| objects.entry(record.metadata.clone().unwrap()).or_default().push(record));
    objects.into_iter().find(|(object, history)| {
        let result = porcupine_rs::check_operations_timeout(history, gemel_testbed::PATIENCE);
        assert_ne!(result, CheckResult::Unknown, "the history of {object} could not be checked in time");
        result == CheckResult::Illegal
    })
}

#[test]
fn the_model_rejects_what_a_failover_must_not_do() {
    let in_turn = |steps: &[Step]| {
        let record = |(time, step): (i64, &Step)| Record {
            client_id: None,
            call_time: 2 * time,
            return_time: 2 * time + 1,
            op: step.clone(),
            metadata: Some("object".into()),
        };
        violation((0..).zip(steps).map(record).collect())
    };
    let (incr, push) = (|to| Step::Incr { which: 0, to }, || Step::Push { job: 7, length: 1 });
    let lock = |owner| Step::Lock { owner, granted: true };
    assert!(in_turn(&[incr(1), incr(2), push(), Step::Pop(Some(7)), lock(1), Step::Unlock { owner: 1 }]).is_none());
    for wrong in [
        &[incr(1), incr(1)][..],
        &[incr(1), incr(3)],
        &[incr(1), Step::Get { which: 0, value: 0 }],
        &[push(), Step::Pop(None)],
        &[push(), Step::Pop(Some(7)), Step::Pop(Some(7))],
        &[lock(1), lock(2)],
    ] {
        assert!(in_turn(wrong).is_some(), "{wrong:?}");
    }
}
