//! The loss of both facilities.

use gemel_harness::scene::{EAST, WEST};
use gemel_harness::structure::{Client, NAME, Structure, assert_error};
use gemel_testbed::until;
use serde_json::json;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;

fn start_both(structure: &Structure) {
    for site in [EAST, WEST] {
        structure.run(&["site", "start", site]);
    }
}

#[test]
fn with_storage_every_acknowledged_write_survives_and_none_runs_twice() {
    let structure = Structure::up(json!({"storage": {"size": "384Mi"}}));
    let mut client = structure.client(0);
    let token = client.number("LOCK.ACQUIRE lock owner EXCLUSIVE 600000");
    let (stop, counted) = (AtomicBool::new(false), AtomicI64::new(0));
    let mut counter = structure.client(1);
    thread::scope(|scope| {
        let counting = scope.spawn(|| {
            while !stop.load(SeqCst) {
                assert_eq!(counter.number("INCR n"), counted.fetch_add(1, SeqCst) + 1);
            }
        });
        let progress = || {
            let before = counted.load(SeqCst);
            until("the client counts on", || counted.load(SeqCst) > before + 20 || counting.is_finished());
        };
        progress();
        structure.kill_both();
        start_both(&structure);
        progress();
        stop.store(true, SeqCst);
    });
    structure.settle();
    structure.run(&["down"]);
    structure.run(&["up"]);
    // Local mode has chosen new ports.
    let mut client = Client::connect(structure.status()["endpoint"].as_str().unwrap());
    assert_eq!(client.call("GET n"), counted.into_inner().to_string());
    assert_eq!(client.call("LOCK.RENEW lock owner 600000"), token);
    structure.digest(2);
}

#[test]
fn a_site_whose_log_is_behind_does_not_serve_it() {
    let structure = Structure::up(json!({"storage": {"size": "384Mi"}}));
    let mut client = structure.client(0);
    assert_eq!(client.call("INCR n"), 1);
    structure.run(&["site", "kill", EAST]);
    assert_eq!(client.call("INCR n"), 2);
    structure.run(&["site", "kill", WEST]);
    structure.run(&["site", "start", EAST]);
    client.send("INCR n");
    until("the operator hears from east", || structure.reports().iter().any(|report| report.site == EAST));
    structure.run(&["site", "start", WEST]);
    assert_eq!(client.receive(), 3);
}

#[test]
fn without_storage_clients_get_errors_until_the_loss_is_acknowledged() {
    let structure = Structure::up(json!({}));
    let (mut client, mut waiter) = (structure.client(0), structure.client(1));
    let token = client.number("LOCK.ACQUIRE lock owner EXCLUSIVE 600000");
    assert_eq!(client.call("RPUSH jobs 1"), 1);
    waiter.send("BLPOP other 0");
    structure.fail(&["acknowledge-loss", NAME]);
    structure.kill_both();
    start_both(&structure);

    for command in ["LLEN jobs", "RPUSH jobs 2", "BLPOP jobs 0", "WATCH jobs", "EVAL return 0"] {
        assert_error(client.call(command), "LOST");
    }
    assert_error(waiter.receive(), "LOST");
    structure.wait("Lost");
    structure.run(&["acknowledge-loss", NAME]);
    structure.wait("Protected");
    assert_eq!([client.call("DBSIZE"), waiter.call("DBSIZE")], [0, 0]);
    assert!(client.number("LOCK.ACQUIRE lock another EXCLUSIVE 600000") > token);
}
