//! Clients of two connectors contend for the same keys while everything else fails.
//!
//! `GEMEL_ROUNDS` repeats the faults, and `GEMEL_SEED` changes their order and the commands.

use crate::history::{Record, Step, violation};
use gemel_harness::scene::other;
use gemel_harness::structure::{Client, NAME, Structure};
use gemel_testbed::{setting, until};
use rustix::process::Signal;
use serde_json::{Value, json};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::{thread, time::Instant};

const CLIENTS: usize = 8;
/// The keys change after this many turns, which keeps each history short enough to check.
const TURNS_PER_GENERATION: u64 = 1000;
const LEASE_MILLIS: u64 = 600_000;
const UNLOCK: &str = "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0";

struct Shared {
    start: Instant,
    stop: AtomicBool,
    turns: AtomicU64,
    turns_of: [AtomicU64; CLIENTS],
    /// What the fair lock guards: whether someone is inside, and the last fencing token seen there.
    inside: AtomicBool,
    token: AtomicU64,
}

struct Contender<'a> {
    client: Client,
    shared: &'a Shared,
    records: Vec<Record>,
}

fn count(reply: &Value) -> i64 {
    let count = if reply.is_null() { Some(0) } else { reply.as_i64().or_else(|| reply.as_str()?.parse().ok()) };
    count.unwrap_or_else(|| panic!("{reply} is not a number"))
}

fn both(reply: Value) -> [i64; 2] {
    assert!(reply.is_array(), "{reply}");
    [count(&reply[0]), count(&reply[1])]
}

fn job(reply: &Value) -> Option<u64> {
    (!reply.is_null()).then(|| count(reply) as u64)
}

impl Contender<'_> {
    /// Times one step on an object. A wait that timed out is none.
    fn record(&mut self, object: &str, act: impl FnOnce(&mut Client) -> Option<Step>) -> Option<Step> {
        let now = || self.shared.start.elapsed().as_nanos() as i64;
        let (call_time, op) = (now(), act(&mut self.client)?);
        let metadata = Some(object.into());
        self.records.push(Record { client_id: None, call_time, return_time: now(), op: op.clone(), metadata });
        Some(op)
    }

    fn counters(&mut self, generation: u64, choice: u8, which: usize) {
        let object = format!("counter:{generation}");
        let [one, other] = [which, 1 - which].map(|index| format!("{object}:{index}"));
        let ordered = |[one, other]: [i64; 2]| if which == 0 { [one, other] } else { [other, one] };
        self.record(&object, |client| {
            Some(match choice {
                0..=3 => Step::Incr { which, to: client.number(&format!("INCR {one}")) },
                4 => Step::Get { which, value: count(&client.call(&format!("GET {one}"))) },
                5 => Step::GetBoth(ordered(both(client.call(&format!("MGET {one} {other}"))))),
                6 => {
                    for command in ["MULTI", &format!("INCR {one}"), &format!("INCR {other}"), "EXEC"] {
                        client.send(command);
                    }
                    assert_eq!([client.receive(), client.receive(), client.receive()], ["OK", "QUEUED", "QUEUED"]);
                    Step::IncrBoth(ordered(both(client.receive())))
                }
                _ => {
                    assert_eq!(client.call(&format!("WATCH {one}")), "OK");
                    let to = count(&client.call(&format!("GET {one}"))) + 1;
                    assert_eq!([client.call("MULTI"), client.call(&format!("SET {one} {to}"))], ["OK", "QUEUED"]);
                    let reply = Some(client.call("EXEC")).filter(|reply| !reply.is_null())?;
                    assert_eq!(reply, json!(["OK"]));
                    Step::Incr { which, to }
                }
            })
        });
    }

    fn queue(&mut self, generation: u64, choice: u8, turn: u64) -> Option<Step> {
        let key = format!("queue:{generation}");
        self.record(&key, |client| match choice {
            0 | 1 => Some(Step::Push { job: turn, length: client.number(&format!("RPUSH {key} {turn}")) as usize }),
            2..=4 => Some(Step::Pop(job(&client.call(&format!("LPOP {key}"))))),
            _ => match client.call(&format!("BLPOP {key} 0.005")) {
                Value::Null => None,
                reply => Some(Step::Pop(Some(job(&reply[1]).unwrap_or_else(|| panic!("{reply}"))))),
            },
        })
    }

    fn library_lock(&mut self, generation: u64, owner: u64) {
        let key = format!("lock:{generation}");
        let taken = self.record(&key, |client| {
            let reply = client.call(&format!("SET {key} {owner} NX PX {LEASE_MILLIS}"));
            assert!(reply == "OK" || reply.is_null(), "{reply}");
            Some(Step::Lock { owner, granted: reply == "OK" })
        });
        if matches!(taken, Some(Step::Lock { granted: true, .. })) {
            self.record(&key, |client| {
                assert_eq!(client.call_words(&["EVAL", UNLOCK, "1", &key, &owner.to_string()]), 1);
                Some(Step::Unlock { owner })
            });
        }
    }

    fn fair_lock(&mut self, owner: u64) {
        let token = self.client.number(&format!("LOCK.ACQUIRE fair {owner} EXCLUSIVE {LEASE_MILLIS} WAIT 0")) as u64;
        assert!(!self.shared.inside.swap(true, SeqCst), "the lock has two holders");
        assert!(self.shared.token.swap(token, SeqCst) < token, "the fencing token went back");
        assert_eq!(self.client.call(&format!("LOCK.RENEW fair {owner} {LEASE_MILLIS}")), token);
        self.shared.inside.store(false, SeqCst);
        assert_eq!(self.client.call(&format!("LOCK.RELEASE fair {owner}")), 1);
    }

    fn contend(mut self, number: usize, mut random: fastrand::Rng) -> Vec<Record> {
        while !self.shared.stop.load(SeqCst) {
            let turn = self.shared.turns.fetch_add(1, SeqCst);
            let generation = turn / TURNS_PER_GENERATION;
            match random.u8(..20) {
                0..10 => self.counters(generation, random.u8(..8), random.usize(..2)),
                10..17 => drop(self.queue(generation, random.u8(..6), turn)),
                17..19 => self.library_lock(generation, turn),
                _ => self.fair_lock(turn),
            }
            self.shared.turns_of[number].fetch_add(1, SeqCst);
        }
        self.records
    }
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillActive,
    KillStandby,
    LoseActiveSite,
    FreezeActive,
    CutLink,
    CutOneWay,
    Swap,
}

use Fault::*;

/// Clients must go on before it is mended.
fn inflict(fault: Fault, structure: &Structure, progress: impl Fn()) {
    let (epoch, active) = (structure.epoch(), structure.active());
    let (standby, pid) = (other(active), structure.facility(active));
    match fault {
        KillActive => structure.signal(pid, Signal::KILL),
        KillStandby => structure.signal(structure.facility(standby), Signal::KILL),
        LoseActiveSite => drop(structure.run(&["site", "kill", active])),
        FreezeActive => structure.signal(pid, Signal::STOP),
        CutLink => drop(structure.run(&["link", "cut"])),
        CutOneWay => drop(structure.run(&["link", "cut", "--from", standby, "--to", active])),
        Swap => drop(structure.run(&["swap", NAME, "--to", standby])),
    }
    structure.await_epoch_after(epoch);
    progress();
    match fault {
        LoseActiveSite => drop(structure.run(&["site", "start", active])),
        FreezeActive => structure.signal(pid, Signal::CONT),
        CutLink | CutOneWay => drop(structure.run(&["link", "heal"])),
        KillActive | KillStandby | Swap => {}
    }
    structure.settle();
    progress();
}

/// Requests for suppression that were sent, and those that were accepted.
fn suppressions(structure: &Structure) -> [u64; 2] {
    let reports = structure.reports();
    ["requestForSuppression", "suppressionAccepted"]
        .map(|signal| reports.iter().filter_map(|it| it.counters.signals.get(signal)).map(|totals| totals.sent).sum())
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn contend_through_faults(spec: Value, faults: &[Fault]) {
    let (structure, mut random) = (Structure::up(spec), fastrand::Rng::with_seed(setting("GEMEL_SEED", 1)));
    let (stop, turns, turns_of, inside, token) = Default::default();
    let shared = &Shared { start: Instant::now(), stop, turns, turns_of, inside, token };
    let contender = |number| Contender { client: structure.client(number), shared, records: Vec::new() };
    let mut records: Vec<_> = thread::scope(|scope| {
        let stop = StopOnDrop(&shared.stop);
        let spawn = |number| {
            let (contender, random) = (contender(number), random.fork());
            scope.spawn(move || contender.contend(number, random))
        };
        let threads: Vec<_> = (0..CLIENTS).map(spawn).collect();
        let while_all_live = |holds| {
            assert!(threads.iter().all(|thread| !thread.is_finished()), "a client has failed");
            holds
        };
        let progress = || {
            let before = shared.turns_of.each_ref().map(|turns| turns.load(SeqCst));
            let served = || shared.turns_of.iter().zip(before).all(|(turns, before)| turns.load(SeqCst) > before + 15);
            until("every client is served", || while_all_live(served()));
        };
        until("a command is suppressed", || while_all_live(suppressions(&structure)[1] > 0));
        println!("suppressions requested and accepted: {:?}", suppressions(&structure));
        for _ in 0..setting("GEMEL_ROUNDS", 1) {
            let mut faults = faults.to_vec();
            random.shuffle(&mut faults);
            for fault in faults {
                println!("{:.1?}: {fault:?} after {} turns", shared.start.elapsed(), shared.turns.load(SeqCst));
                inflict(fault, &structure, progress);
            }
        }
        drop(stop);
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });

    // The last reads put into the histories whatever was lost or doubled at their ends.
    let mut auditor = contender(0);
    structure.digest(auditor.client.number("DBSIZE") as u64);
    for generation in 0..=shared.turns.load(SeqCst) / TURNS_PER_GENERATION {
        auditor.counters(generation, 5, 0);
        while matches!(auditor.queue(generation, 2, 0), Some(Step::Pop(Some(_)))) {}
    }
    records.extend(auditor.records);
    println!("checking {} operations", records.len());
    if let Some((object, mut history)) = violation(records) {
        history.sort_by_key(|record| record.call_time);
        history.iter().for_each(|record| println!("{} to {}: {:?}", record.call_time, record.return_time, record.op));
        panic!("the history of {object} is not linearizable");
    }
}

#[test]
fn histories_are_linearizable_through_kills_cuts_and_swaps() {
    let faults = [KillActive, KillStandby, LoseActiveSite, FreezeActive, CutLink, CutOneWay, Swap, Swap];
    contend_through_faults(json!({"breakAfter": "1s"}), &faults);
}

#[test]
fn histories_are_linearizable_when_facilities_come_back_with_their_logs() {
    let spec = json!({"breakAfter": "1s", "storage": {"size": "384Mi"}});
    contend_through_faults(spec, &[KillActive, KillStandby, LoseActiveSite, Swap]);
}
