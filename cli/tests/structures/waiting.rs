//! Clients that wait for an element or for a lock.

use gemel_harness::scene::{EAST, WEST};
use gemel_harness::structure::{Client, NAME, Structure};
use gemel_testbed::until;
use rustix::process::Signal;
use serde_json::{Value, json};
use std::io::{ErrorKind, Write};
use std::thread;

/// Returns once the primary has the client in its queue: each connector's requests reach it in order.
fn waiter(structure: &Structure, number: usize, command: &str) -> Client {
    let mut client = structure.client(number);
    // The reply to a PING in the same write leaves only when the command behind it waits.
    client.0.stream().write_all(format!("PING\r\n{command}\r\n").as_bytes()).unwrap();
    assert_eq!(client.receive(), "PONG");
    let mut witness = structure.client(number);
    assert_eq!([witness.call("DEL nothing"), witness.call("EXISTS nothing")], [0, 0]);
    client
}

/// The owners in one part of LOCK.INFO.
fn owners(client: &mut Client, part: &str) -> Vec<Value> {
    let info = client.call("LOCK.INFO lock");
    let parties = info.as_array().unwrap().chunks(2).find(|pair| pair[0] == part).unwrap()[1].as_array().unwrap();
    parties.iter().map(|party| party[1].clone()).collect()
}

#[test]
fn waiters_on_both_connectors_are_served_in_order_of_arrival_and_one_that_left_takes_nothing() {
    let structure = Structure::up(json!({}));
    let commands =
        ["BLPOP jobs 0", "BLMOVE jobs taken LEFT LEFT 0", "BLPOP jobs 0", "BLPOP other jobs 0", "BLPOP jobs 0"];
    let [mut first, mut second, left, mut third, mut fourth] =
        std::array::from_fn(|number| waiter(&structure, number, commands[number]));
    let mut producer = structure.client(0);
    let id = format!("addr={} ", left.0.stream().local_addr().unwrap());
    drop(left);
    until("it has gone", || !producer.call("CLIENT LIST").as_str().unwrap().contains(&id));

    assert_eq!(producer.call("RPUSH jobs 1 2 3 4 5"), 5);
    assert_eq!(first.receive(), json!(["jobs", "1"]));
    assert_eq!(second.receive(), "2");
    assert_eq!(third.receive(), json!(["jobs", "3"]));
    assert_eq!(fourth.receive(), json!(["jobs", "4"]));
    assert_eq!(producer.call("LRANGE jobs 0 -1"), json!(["5"]));
    assert_eq!(first.call("BLPOP other 0.01"), Value::Null);
}

#[test]
fn waiters_outlast_a_swap_and_a_failover() {
    let structure = Structure::up(json!({}));
    let mut waiters = [0, 1].map(|number| waiter(&structure, number, "BLPOP jobs 0"));
    structure.settle();
    structure.run(&["swap", NAME, "--to", WEST]);
    structure.run(&["site", "kill", WEST]);
    assert_eq!(structure.client(0).call("RPUSH jobs 1 2 3"), 3);
    let mut jobs = waiters.each_mut().map(|waiter| waiter.receive()[1].as_str().unwrap().to_string());
    jobs.sort();
    assert_eq!(jobs, ["1", "2"]);
    assert_eq!(structure.client(1).call("LRANGE jobs 0 -1"), json!(["3"]));
}

#[test]
fn a_connector_that_is_stopped_answers_every_command_that_it_has_run() {
    let structure = Structure::up(json!({}));
    let (mut waiter, mut auditor) = (waiter(&structure, 0, "BLPOP jobs 0"), structure.client(1));
    // So that commands are under way when the signal comes.
    structure.run(&["link", "delay", "20ms"]);
    let count =
        |mut client: Client| thread::spawn(move || (0..).take_while(|_| client.0.call("INCR n").is_ok()).count());
    let counters = [0; 8].map(|connector| count(structure.client(connector)));
    until("they count", || auditor.number("INCRBY n 0") > 20);
    structure.signal(structure.pid(&format!("connector-{NAME}")), Signal::TERM);
    let answered: usize = counters.into_iter().map(|counter| counter.join().unwrap()).sum();
    assert_eq!(waiter.0.receive().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    assert_eq!(auditor.call("INCRBY n 0"), answered);
}

#[test]
fn a_lock_keeps_its_holder_its_queue_and_its_tokens_through_a_failover() {
    let structure = Structure::up(json!({"type": "Lock"}));
    let mut holder = structure.client(0);
    let first = holder.number("LOCK.ACQUIRE lock reader SHARED 600000");
    let mut queue = Vec::new();
    for (number, request) in ["writer EXCLUSIVE", "leaver EXCLUSIVE", "late SHARED"].into_iter().enumerate() {
        queue.push(structure.client(number));
        queue[number].send(&format!("LOCK.ACQUIRE lock {request} 600000 WAIT 0"));
        until("it waits", || owners(&mut holder, "waiters").len() == number + 1);
    }
    structure.run(&["site", "kill", EAST]);
    queue.remove(1);
    until("the one that left has lost its place", || owners(&mut holder, "waiters") == ["writer", "late"]);
    assert_eq!(owners(&mut holder, "holders"), ["reader"]);

    assert_eq!(holder.call("LOCK.RELEASE lock reader"), 1);
    let second = queue[0].receive().as_i64().unwrap();
    assert_eq!(owners(&mut holder, "holders"), ["writer"]);
    // The writer dies, and leaves word of what it was doing.
    assert_eq!(queue.remove(0).call("LOCK.RENEW lock writer 1 RECORD half-done"), second);
    let third = queue[0].receive().as_i64().unwrap();
    assert!(first < second && second < third, "{first} {second} {third}");
    assert!(holder.call("LOCK.RECORDS lock")[0].as_array().unwrap().contains(&json!("half-done")));
}
