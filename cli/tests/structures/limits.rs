//! Clients that send too much, send nonsense or read nothing, beside one that behaves.

use gemel::resp::encode;
use gemel_harness::structure::{Client, NAME, Structure, assert_error};
use gemel_testbed::{memory_mib, noise, until};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;
use std::io::{ErrorKind, Read, Write};
use std::{net::Shutdown, thread, time::Duration};

const MIB: usize = 1 << 20;

fn assert_closed(client: &mut Client) {
    assert_eq!(client.0.receive().unwrap_err().kind(), ErrorKind::UnexpectedEof);
}

/// A figure from INFO.
fn figure(client: &mut Client, name: &str) -> usize {
    let info = client.call("INFO");
    info.as_str().unwrap().lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok()).unwrap()
}

/// The bound leaves room for the pool of 256 MiB, and for the copies of it that are on their way to two facilities.
#[track_caller]
fn assert_connector_is_small(structure: &Structure) {
    let peak_mib = memory_mib(structure.pid(&format!("connector-{NAME}")), "VmHWM");
    assert!(peak_mib < 800.0, "{peak_mib} MiB");
}

#[test]
fn an_oversized_or_malformed_request_is_refused_before_its_end_and_harms_nobody() {
    let structure = Structure::up(json!({}));
    let mut neighbor = structure.client(0);
    let endless = "x".repeat(70_000);
    for (start, cause) in [
        ("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$16777216\r\n", "a request can have at most 16777216 bytes"),
        ("*1\r\n$9223372036854775807\r\n", "a request can have at most"),
        ("*2147483647\r\n", "invalid multibulk length"),
        ("*1\r\n*1\r\n", "expected '$', got '*'"),
        ("*2\r\n$4\r\nINCR\r\n$1\r\nnn\r\n", "a bulk string is longer"),
        (&endless, "too big inline request"),
    ] {
        let (mut client, before) = (structure.client(0), neighbor.number("INCR n"));
        client.0.stream().write_all(format!("INCR n\r\n{start}").as_bytes()).unwrap();
        assert_eq!(client.receive(), before + 1);
        assert_error(client.receive(), &format!("ERR Protocol error: {cause}"));
        assert_closed(&mut client);
    }
    // Client libraries send all of it before they read.
    assert_error(structure.client(0).call_words(&["SET", "k", &"v".repeat(17 * MIB)]), "ERR Protocol error: a request");
    for seed in 0..50 {
        let client = structure.client(0);
        client.0.stream().write_all(&noise(seed, 2000)).unwrap();
        client.0.stream().shutdown(Shutdown::Write).unwrap();
        client.0.stream().read_to_end(&mut Vec::new()).unwrap();
    }

    let mut client = structure.client(0);
    let half = "v".repeat(9 * MIB);
    assert_eq!(client.call("MULTI"), "OK");
    assert_eq!(client.call_words(&["SET", "a", &half]), "QUEUED");
    assert_error(client.call_words(&["SET", "b", &half]), "ERR a transaction can have at most");
    assert_error(client.call("EXEC"), "EXECABORT");
    assert_eq!(client.call_words(&["WATCH", &half]), "OK");
    assert_error(client.call_words(&["WATCH", &half]), "ERR a transaction can have at most");
    assert_eq!([client.call("MULTI"), client.call("INCR n")], ["OK", "QUEUED"]);
    assert_error(client.call("EXEC"), "EXECABORT");
    assert_error(client.call(&format!("UNSUBSCRIBE{}", " x".repeat(2000))), "ERR 'unsubscribe' takes at most");
    assert_error(client.call_words(&["EVAL", "local s = 'x' while true do s = s .. s end", "0"]), "ERR");
    assert_eq!([neighbor.call("INCR n"), neighbor.call("DBSIZE")], [13, 1]);
}

#[test]
fn the_largest_request_is_served() {
    let structure = Structure::up(json!({}));
    let value = "v".repeat(16 * MIB - "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$16777184\r\n\r\n".len());
    assert_eq!(structure.client(0).call_words(&["SET", "k", &value]), "OK");
    assert!(structure.client(1).call("GET k") == value);
}

#[test]
fn a_client_that_reads_nothing_is_served_no_further_until_it_does() {
    let structure = Structure::up(json!({}));
    // The socket's buffers take about 4 MiB, and what is left of a reply counts only if it is over 64 KiB.
    let (mut neighbor, mut slow, value) = (structure.client(0), structure.client(0), "v".repeat(8 * MIB));
    assert_eq!(neighbor.call_words(&["SET", "large", &value]), "OK");
    slow.0.stream().write_all(("GET large\r\n".repeat(200) + "SET reached 1\r\n").as_bytes()).unwrap();
    until("its replies pile up", || figure(&mut neighbor, "mem_clients_normal") > 0);
    assert!((0..10).all(|_| slow.receive() == value));
    assert_eq!(neighbor.call("EXISTS reached"), 0);

    // It has asked for 1,600 MiB.
    assert_connector_is_small(&structure);
    drop(slow);
    until("its memory is free", || figure(&mut neighbor, "mem_clients_normal") == 0);
}

#[test]
fn clients_that_hoard_memory_are_disconnected_and_the_others_are_not() {
    let structure = Structure::up(json!({"auth": "Password"}));
    let (mut neighbor, mut hoarder) = (structure.client(0), structure.client(0));
    let filler = encode(&["ECHO", &"v".repeat(MIB)]);
    hoarder.send("BLPOP never 0");
    assert!((0..400).any(|_| hoarder.0.stream().write_all(filler.as_bytes()).is_err()));

    let stranger = Client::connect(&structure.endpoints[0]);
    let pings = "PING\r\n".repeat(MIB);
    assert!((0..10).any(|_| stranger.0.stream().write_all(pings.as_bytes()).is_err()));
    until("only the neighbor is left", || figure(&mut neighbor, "connected_clients") == 1);
    assert_eq!([neighbor.call("RPUSH never job"), neighbor.call("LLEN never")], [1, 1]);
}

#[test]
fn requests_that_wait_for_the_facilities_count_against_the_pool_too() {
    let structure = Structure::up(json!({}));
    let (mut neighbor, request) = (structure.client(0), encode(&["SET", "k", &"v".repeat(15 * MIB)]));
    structure.kill_both();
    let mut writers = Vec::new();
    while writers.len() < 40 && figure(&mut neighbor, "mem_clients_normal") <= 256 * MIB {
        let (writer, request) = (structure.client(0), request.clone());
        let held = figure(&mut neighbor, "mem_clients_normal");
        writers.push(thread::spawn(move || writer.0.stream().write_all(request.as_bytes()).map(|()| writer)));
        until("it is read", || figure(&mut neighbor, "mem_clients_normal") > (held + 15 * MIB).min(256 * MIB));
    }
    assert_eq!(writers.len(), 18);
    let late = structure.client(0);
    late.0.stream().set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    assert!(late.0.stream().write_all(request.repeat(2).as_bytes()).is_err());
    assert!(figure(&mut neighbor, "mem_clients_normal") < 275 * MIB);
    assert_connector_is_small(&structure);
}

#[test]
fn silent_connections_give_way_to_a_client_even_without_a_password() {
    let structure = Structure::up(json!({"auth": "None"}));
    let mut neighbor = structure.client(0);
    assert_eq!(neighbor.call("INCR n"), 1);
    let connector = Pid::from_raw(structure.pid(&format!("connector-{NAME}")) as i32);
    prlimit(connector, Resource::Nofile, Rlimit { current: Some(64), maximum: Some(64) }).unwrap();
    let mut silent: Vec<_> = (0..200).map(|_| Client::connect(&structure.endpoints[0])).collect();
    assert_eq!([structure.client(0).call("INCR n"), neighbor.call("INCR n")], [2, 3]);
    assert_closed(&mut silent[0]);
}
