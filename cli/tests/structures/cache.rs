//! Size, eviction and castout.

use gemel_harness::scene::EAST;
use gemel_harness::structure::{Client, NAME, Structure, assert_error};
use gemel_testbed::until;
use rustix::process::Signal;
use serde_json::{Value, json};

const SIZE_BYTES: u64 = 1 << 20;
const VALUE_BYTES: usize = 20_000;

fn write(client: &mut Client, command: &str, key: &str) -> Value {
    client.call_words(&[command, key, &"v".repeat(VALUE_BYTES)])
}

/// Writes until the structure is full, and returns how many entries went in.
fn fill(client: &mut Client, command: &str, prefix: &str) -> usize {
    let (count, refusal) = (0..1000)
        .map(|number| (number, write(client, command, &format!("{prefix}{number}"))))
        .find(|(_, it)| it != "OK")
        .unwrap();
    assert_error(refusal, "OOM");
    count
}

#[test]
fn a_full_list_refuses_writes_and_loses_nothing_until_it_is_made_larger() {
    let structure = Structure::up(json!({"size": "1Mi"}));
    let mut client = structure.client(0);
    let count = fill(&mut client, "SET", "key:");
    assert!((45..=SIZE_BYTES as usize / VALUE_BYTES).contains(&count), "{count}");
    assert_error(write(&mut structure.client(1), "RPUSH", "jobs"), "OOM");
    assert_eq!(client.call("DBSIZE"), count);
    assert_eq!([client.call("DEL key:0"), write(&mut client, "RPUSH", "jobs")], [1, 1]);

    structure.change(json!({"size": "2Mi"}));
    until("there is room", || write(&mut client, "SET", "more") == "OK");
    structure.digest(count as u64 + 1);
}

#[test]
fn a_full_cache_evicts_the_same_entries_at_both_sites_and_never_a_changed_one() {
    let structure = Structure::up(json!({"type": "Cache", "size": "1Mi"}));
    let mut clients = [0, 1].map(|number| structure.client(number));
    assert_eq!(clients[0].call("CHANGED.SET precious 1"), "OK");
    for number in 0..200 {
        assert_eq!(write(&mut clients[number % 2], "SET", &format!("key:{number}")), "OK");
    }
    let [client, _] = &mut clients;
    assert_eq!(client.call("EXISTS precious key:199"), 2);
    structure.digest(client.number("DBSIZE") as u64);
    assert!(structure.reports().iter().all(|report| (SIZE_BYTES / 2..=SIZE_BYTES).contains(&report.used_bytes)));

    let changed = fill(client, "CHANGED.SET", "changed:") + 1;
    assert_eq!([client.call("CHANGED.COUNT"), client.call("DBSIZE")], [changed, changed]);
    assert_eq!(client.call("CASTOUT.CLAIM COUNT 1000").as_array().unwrap().len(), changed);
    assert_eq!(client.call("CASTOUT.DONE changed:0 changed:1"), 2);
    assert_eq!(write(client, "SET", "again"), "OK");
}

#[test]
fn a_castout_lock_outlasts_a_failover_and_goes_with_its_client_or_its_connector() {
    let structure = Structure::up(json!({"type": "Cache"}));
    let (mut first, mut second, mut last) = (structure.client(0), structure.client(0), structure.client(1));
    let (claim, page) = (|client: &mut Client| client.call("CASTOUT.CLAIM"), json!([["page", "1"]]));
    assert_eq!(last.call("CHANGED.SET page 1"), "OK");
    assert_eq!(claim(&mut first), page);
    structure.run(&["site", "kill", EAST]);
    assert_eq!(claim(&mut second), json!([]));
    assert_eq!(second.call("CASTOUT.DONE page"), 0);

    drop(first);
    until("the client's lock is given up", || claim(&mut second) == page);
    structure.signal(structure.pid(&format!("connector-{NAME}")), Signal::KILL);
    until("the connector's lock is given up", || claim(&mut last) == page);
    assert_eq!(last.call("CASTOUT.DONE page"), 1);
    assert_eq!(last.call("CHANGED.STATE page"), "unchanged");
}
