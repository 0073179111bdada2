//! The longest write while a facility dies, and while its successor is filled.

use crate::load::{Wait, under};
use gemel_harness::{scene::other, structure::Structure};
use rustix::process::Signal;
use std::{thread::sleep, time::Duration, time::Instant};

const CLIENTS: usize = 10;
const ROUNDS: usize = 5;
const BEAT: Duration = Duration::from_millis(300);
const ENTRIES: usize = 1_000_000;

fn longest(structure: &Structure, during: impl FnOnce()) -> Duration {
    let during = || {
        sleep(BEAT);
        during();
        sleep(BEAT);
    };
    under(&structure.endpoints, CLIENTS, Wait::No, during).1.into_iter().max().unwrap()
}

fn median_and_most(mut times: [Duration; ROUNDS]) -> String {
    times.sort();
    format!("{} ms | {} ms", times[ROUNDS / 2].as_millis(), times[ROUNDS - 1].as_millis())
}

pub fn kill() {
    let structure = crate::structure();
    println!("| Facility | Fault | Median | Longest |\n|---|---|--:|--:|");
    for (role, fault) in [("Active", "killed"), ("Standby", "killed"), ("Active", "frozen"), ("Standby", "frozen")] {
        let stalls = [(); ROUNDS].map(|()| {
            structure.settle();
            let (epoch, active) = (structure.epoch(), structure.active());
            let site = if role == "Active" { active } else { other(active) };
            let stall = longest(&structure, || {
                match fault {
                    "killed" => drop(structure.run(&["site", "kill", site])),
                    _ => structure.signal(structure.facility(site), Signal::STOP),
                }
                structure.await_epoch_after(epoch);
            });
            structure.run(&["site", "kill", site]);
            structure.run(&["site", "start", site]);
            stall
        });
        println!("| {role} | {fault} | {} |", median_and_most(stalls));
    }
}

pub fn copy() {
    let structure = crate::structure();
    let (mut client, value) = (structure.client(0), "v".repeat(64));
    for first in (0..ENTRIES).step_by(500) {
        let entries: String = (first..first + 500).map(|key| format!(" key:{key} {value}")).collect();
        assert_eq!(client.call(&format!("MSET{entries}")), "OK");
    }
    let rounds = [(); ROUNDS].map(|()| {
        structure.settle();
        let standby = other(structure.active());
        structure.run(&["site", "kill", standby]);
        assert_eq!(client.call("SET key:0 alone"), "OK");
        let (epoch, mut took) = (structure.epoch(), Duration::ZERO);
        let stall = longest(&structure, || {
            let start = Instant::now();
            structure.run(&["site", "start", standby]);
            structure.wait("Protected");
            took = start.elapsed();
        });
        assert_eq!(structure.epoch(), epoch, "duplexing broke again");
        [stall, longest(&structure, || sleep(took)), took]
    });
    structure.digest(ENTRIES as u64);
    println!("| {ENTRIES} entries | Median | Longest |\n|---|--:|--:|");
    for (index, what) in ["Stall during the copy", "Stall with no copy", "Time until Protected"].iter().enumerate() {
        println!("| {what} | {} |", median_and_most(rounds.map(|round| round[index])));
    }
}
