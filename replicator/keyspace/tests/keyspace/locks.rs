//! Shared and exclusive locks.

use crate::instance::{Instance, START_MS, client, command};
use gemel_structure::Kind;

#[track_caller]
fn token(reply: String) -> u64 {
    reply.strip_prefix(':').and_then(|digits| digits.parse().ok()).unwrap_or_else(|| panic!("no token: {reply}"))
}

fn line(number: u64, mode: &str) -> String {
    format!("LOCK.ACQUIRE k owner{number} {mode} 10000 WAIT 0")
}

fn wait(instance: &mut Instance, number: u64, mode: &str) -> String {
    instance.run_as(number, &line(number, mode))
}

fn is_ready(instance: &Instance, number: u64, mode: &str) -> bool {
    instance.keyspace.ready(&command(number, &line(number, mode)), instance.now_ms)
}

#[test]
fn shared_holders_admit_each_other_and_nobody_else() {
    let mut instance = Instance::new();
    let first = token(instance.run("LOCK.ACQUIRE k a SHARED 100"));
    assert!(token(instance.run("LOCK.ACQUIRE k b SHARED 100")) > first);
    assert_eq!(token(instance.run("LOCK.ACQUIRE k a SHARED 100")), first, "asking again is harmless");
    instance.expect(&[
        "LOCK.ACQUIRE k c EXCLUSIVE 100 => nil",
        "LOCK.ACQUIRE k a EXCLUSIVE 100 WAIT 0 => nil",
        "LOCK.RELEASE k c => :0",
        "LOCK.RELEASE k b => :1",
    ]);
    assert!(token(instance.run("LOCK.ACQUIRE k a EXCLUSIVE 100")) > first + 1);
    instance.expect(&[
        "LOCK.ACQUIRE k b SHARED 100 => nil",
        "TYPE k => +lock",
        "LOCK.RELEASE k a => :1",
        "EXISTS k => :0",
    ]);
}

#[test]
fn waiters_are_served_in_order_and_nobody_passes_them() {
    let mut instance = Instance::new();
    token(wait(&mut instance, 0, "SHARED"));
    for (number, mode) in [(1, "EXCLUSIVE"), (2, "SHARED"), (3, "SHARED"), (4, "EXCLUSIVE")] {
        assert!(is_ready(&instance, number, mode), "it has to run to get its place");
        assert_eq!(wait(&mut instance, number, mode), "waits");
        assert!(!is_ready(&instance, number, mode));
    }
    let again = instance.keyspace.prepare(&[command(2, &line(2, "SHARED"))], instance.now_ms).unwrap();
    assert!(again.edits.is_empty(), "a waiter that looks again must not wake the others");

    instance.expect(&["LOCK.RELEASE k owner0 => :1", "LOCK.ACQUIRE k late SHARED 100 => nil"]);
    let mut instance = instance.copy();
    assert!(is_ready(&instance, 1, "EXCLUSIVE") && !is_ready(&instance, 2, "SHARED"));
    assert_eq!(wait(&mut instance, 2, "SHARED"), "waits");
    token(wait(&mut instance, 1, "EXCLUSIVE"));
    instance.run("LOCK.RELEASE k owner1");
    assert_eq!(wait(&mut instance, 4, "EXCLUSIVE"), "waits");
    token(wait(&mut instance, 3, "SHARED"));
    token(wait(&mut instance, 2, "SHARED"));
    instance.run("LOCK.RELEASE k owner2");
    assert!(!is_ready(&instance, 4, "EXCLUSIVE"));
    instance.pass(10_001);
    assert!(is_ready(&instance, 4, "EXCLUSIVE"));
    token(wait(&mut instance, 4, "EXCLUSIVE"));
}

#[test]
fn a_waiter_that_gives_up_goes_away_or_dies_does_not_hold_up_the_queue() {
    let mut instance = Instance::new();
    (0..5).for_each(|number| drop(wait(&mut instance, number, "EXCLUSIVE")));
    instance.run("LOCK.RELEASE k owner0");
    instance.submit(&command(1, &line(1, "EXCLUSIVE")).withdrawal().unwrap());
    assert_eq!(instance.keyspace.castout_holders(), [2, 3, 4].map(client));
    instance.disconnect(2);
    instance.pass(2000);
    assert!(is_ready(&instance, 3, "EXCLUSIVE") && !is_ready(&instance, 4, "EXCLUSIVE"));
    instance.pass(1);
    token(wait(&mut instance, 4, "EXCLUSIVE"));
    assert_eq!(instance.keyspace.castout_holders(), []);
}

#[test]
fn a_waiter_keeps_its_turn_through_an_outage() {
    let mut instance = Instance::new();
    (0..3).for_each(|number| drop(wait(&mut instance, number, "EXCLUSIVE")));
    instance.run("LOCK.RELEASE k owner0");
    instance.pass(10_000);
    assert_eq!(wait(&mut instance, 2, "EXCLUSIVE"), "waits");
    token(wait(&mut instance, 1, "EXCLUSIVE"));
}

#[test]
fn a_token_never_goes_back() {
    let mut instance = Instance::new();
    let mut last = START_MS * 1000 - 1;
    for ending in ["LOCK.RELEASE k a", "DEL k", "FLUSHALL", "LOCK.RELEASE k a"] {
        let next = token(instance.run("LOCK.ACQUIRE k a EXCLUSIVE 100"));
        assert!(next > last, "after {ending}");
        last = next;
        instance.run(ending);
        instance = instance.copy();
    }
    let mut anew = Instance { now_ms: START_MS + 1, ..Instance::new() };
    assert!(token(anew.run("LOCK.ACQUIRE k a EXCLUSIVE 100")) > last);
}

#[test]
fn a_record_outlives_its_holder_until_someone_forgets_it() {
    let mut instance = Instance::new();
    let dead = token(instance.run("LOCK.ACQUIRE k a EXCLUSIVE 100 RECORD step1"));
    instance.pass(100);
    assert_eq!(token(instance.run("LOCK.RENEW k a 50 RECORD step2")), dead);
    assert_eq!(token(instance.run("LOCK.RENEW k a 100")), dead);
    instance.now_ms += 101;
    instance.expect(&["LOCK.RENEW k a 100 => nil", "LOCK.RELEASE k a => :0"]);
    let next = token(instance.run("LOCK.ACQUIRE k b EXCLUSIVE 100 RECORD mine"));
    let retained = format!("*1 *10 owner a mode exclusive token :{dead} lease :0 record step2");
    let held = format!("*1 *10 owner b mode exclusive token :{next} lease :100 record mine");
    assert_eq!(instance.run("LOCK.INFO k"), format!("*6 holders {held} waiters *0 retained {retained}"));
    instance.run("LOCK.RELEASE k b");
    instance.pass(1_000_000);
    assert_eq!(instance.run("LOCK.RECORDS k"), retained);
    instance.expect(&[
        &format!("LOCK.FORGET k {next} => :0"),
        &format!("LOCK.FORGET k {dead} => :1"),
        "EXISTS k => :0",
    ]);
}

#[test]
fn other_commands_cannot_overwrite_move_or_expire_a_lock() {
    let mut instance = Instance::new();
    instance.run("SET s v");
    token(instance.run("LOCK.ACQUIRE k a EXCLUSIVE 100"));
    let lines = "SET k v;MSET s w k v;RENAME k x;RENAME s k;COPY k x;EXPIRE k 0;CHANGED.MARK k;ZDIFFSTORE k 1 x;\
        LOCK.ACQUIRE s a SHARED 1";
    lines.split(';').for_each(|line| assert!(instance.run(line).starts_with("-WRONGTYPE"), "{line}"));
    instance.expect(&["GET s => v", "LOCK.ACQUIRE k b SHARED 100 => nil"]);
}

#[test]
fn bad_arguments_are_named() {
    Instance::new().expect(&[
        "LOCK.ACQUIRE k a BOTH 1 => -ERR the mode must be SHARED or EXCLUSIVE",
        "LOCK.ACQUIRE k a SHARED 0 => -ERR the lease must be a number of milliseconds from 1 to 31536000000",
        "LOCK.ACQUIRE k a SHARED 1 WAIT -1 => -ERR WAIT must be a number of milliseconds from 0 to 31536000000",
        "LOCK.ACQUIRE k a SHARED 1 WAIT => -ERR syntax error",
        &format!("LOCK.ACQUIRE k a SHARED 1 RECORD {} => -ERR a record has at most 4096 bytes", "x".repeat(4097)),
        "EXISTS k => :0",
    ]);
}

#[test]
fn a_full_structure_still_passes_its_locks_on() {
    let mut instance = Instance::sized(Kind::Lock, 1 << 20);
    (0..2).for_each(|number| drop(wait(&mut instance, number, "EXCLUSIVE")));
    instance.keyspace.resize(1);
    assert!(instance.run("LOCK.ACQUIRE other a SHARED 1").starts_with("-OOM"));
    token(instance.run("LOCK.RENEW k owner0 500"));
    instance.run("LOCK.RELEASE k owner0");
    token(wait(&mut instance, 1, "EXCLUSIVE"));
}

#[test]
fn random_contenders_never_hold_a_lock_in_conflict() {
    let (mut instance, mut random) = (Instance::new(), fastrand::Rng::with_seed(1));
    let (mut held, mut last, mut grants) = (Vec::<(u64, bool, u64)>::new(), 0, 0);
    for _ in 0..5000 {
        instance.pass(random.u64(..300));
        held.retain(|(.., until_ms)| *until_ms >= instance.now_ms);
        let number = random.u64(..6);
        let exclusive = number < 3;
        if let Some(index) = held.iter().position(|(holder, ..)| *holder == number) {
            assert_eq!(instance.run(&format!("LOCK.RELEASE k owner{number}")), ":1");
            held.remove(index);
            continue;
        }
        let mode = if exclusive { "EXCLUSIVE" } else { "SHARED" };
        let reply = instance.run_as(number, &format!("LOCK.ACQUIRE k owner{number} {mode} 900 WAIT 0"));
        if reply != "waits" {
            assert!(held.iter().all(|(_, other, _)| !exclusive && !other), "{number} joined {held:?}");
            assert!(std::mem::replace(&mut last, token(reply)) < last);
            held.push((number, exclusive, instance.now_ms + 900));
            grants += 1;
        }
    }
    assert!(grants > 300, "{grants}");
}
