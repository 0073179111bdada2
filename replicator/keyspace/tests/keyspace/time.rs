//! Expiry, on a clock that the test moves.

use crate::instance::{Instance, command};

#[test]
fn a_key_lives_through_its_last_millisecond() {
    let mut instance = Instance::new();
    instance.expect(&["SET k v PX 1500 => +OK", "TTL k => :2", "EXPIRETIME k => :1800000002"]);
    instance.pass(1);
    instance.expect(&["TTL k => :1", "PTTL k => :1499"]);
    instance.pass(1499);
    instance.expect(&["PTTL k => :0", "SET k w NX => nil"]);
    instance.now_ms += 1;
    instance.expect(&["KEYS * => *0", "RANDOMKEY => nil", "SET k w NX => +OK", "TTL k => :-1"]);
}

#[test]
fn a_read_never_expires_a_key_on_one_side() {
    let mut instance = Instance::new();
    instance.run("SET k v PX 5");
    instance.now_ms += 6;
    assert_eq!(instance.keyspace.read(&command(0, "MGET other k"), instance.now_ms), None);
    assert_eq!(instance.keyspace.keys(), 1);
    instance.expect(&["GET k => nil", "DBSIZE => :0"]);
}

#[test]
fn expiry_goes_in_parts_and_spares_a_key_that_was_written_meanwhile() {
    let mut instance = Instance::new();
    (0..600).for_each(|number| drop(instance.run(&format!("SET k{number} v PX {}", 1 + number / 500 * 99))));
    assert!(instance.keyspace.expiry(instance.now_ms + 1).is_none());
    instance.now_ms += 2;
    let expiry = instance.keyspace.expiry(instance.now_ms).unwrap();
    assert_eq!(expiry.keys().count(), 256);
    let spared = String::from_utf8(expiry.keys().next().unwrap().to_vec()).unwrap();
    instance.run(&format!("SET {spared} new"));
    instance.submit(&expiry);
    instance.pass(0);
    assert_eq!(instance.keyspace.keys(), 101);
    instance.pass(99);
    assert_eq!(instance.run("KEYS *"), format!("*1 {spared}"));
    assert_eq!(instance.keyspace.keys(), 1);
}
