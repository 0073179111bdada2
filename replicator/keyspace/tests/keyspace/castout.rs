//! Changed entries, and casting them out.

use crate::instance::{Instance, client, command, show};

#[test]
fn a_castout_marks_an_entry_unchanged() {
    Instance::new().expect(&[
        "SET plain v => +OK",
        "CASTOUT.CLAIM => *0",
        "CHANGED.SET k v => +OK",
        "SET k w => +OK",
        "CHANGED.STATE k => +changed",
        "CASTOUT.DONE k => :0",
        "CASTOUT.CLAIM COUNT 5 => *1 *2 k w",
        "CHANGED.STATE k => +claimed",
        "CHANGED.COUNT => :1",
        "CASTOUT.CLAIM => *0",
        "CASTOUT.DONE k plain => :1",
        "CHANGED.STATE k => +unchanged",
        "CHANGED.COUNT => :0",
        "GET k => w",
        "CASTOUT.CLAIM COUNT 0 => -ERR COUNT must be between 1 and 1000",
    ]);
}

#[test]
fn an_entry_that_is_written_during_its_castout_stays_changed() {
    for write in ["CHANGED.SET k new", "SET k new", "APPEND k x", "CHANGED.MARK k", "RENAME other k"] {
        let mut instance = Instance::new();
        instance.expect(&["SET other v => +OK", "CHANGED.SET k old => +OK", "CASTOUT.CLAIM => *1 *2 k old"]);
        instance.run_as(1, write);
        assert_eq!(instance.run_as(1, "CASTOUT.CLAIM"), "*0", "two castouts of one entry could pass each other");
        instance.expect(&["CASTOUT.DONE k => :0", "CHANGED.STATE k => +changed"]);
    }
}

#[test]
fn a_claim_belongs_to_its_client_and_goes_with_it() {
    let mut instance = Instance::new();
    (0..400).for_each(|number| drop(instance.run(&format!("CHANGED.SET k{number} v"))));
    assert!(instance.run_as(1, "CASTOUT.CLAIM COUNT 1000").starts_with("*400 "));
    let mut instance = instance.copy();
    instance.expect(&["CASTOUT.DONE k1 => :0", "CASTOUT.ABORT k1 => :0"]);
    assert_eq!(instance.run_as(1, "CASTOUT.ABORT k1"), ":1");
    instance.expect(&["CASTOUT.CLAIM => *1 *2 k1 v"]);
    assert_eq!(instance.keyspace.castout_holders(), [client(0), client(1)]);
    instance.disconnect(1);
    assert_eq!(instance.keyspace.castout_holders(), [client(0)]);
    assert!(instance.run_as(2, "CASTOUT.CLAIM COUNT 1000").starts_with("*399 "));
}

#[test]
fn of_two_claims_that_picked_the_same_entry_one_gets_it() {
    let mut instance = Instance::new();
    instance.run("CHANGED.SET k v");
    let claims = [1, 2].map(|number| instance.keyspace.resolve(&command(number, "CASTOUT.CLAIM"), instance.now_ms));
    assert_eq!(claims.map(|claim| show(&instance.submit(&claim.unwrap()).unwrap())), ["*1 *2 k v", "*0"]);
}

#[test]
fn a_mark_takes_any_type_ends_its_expiry_and_follows_a_rename() {
    Instance::new().expect(&[
        "HSET h f v => :1",
        "EXPIRE h 5 => :1",
        "CHANGED.MARK h absent => :1",
        "TTL h => :-1",
        "RENAME h g => +OK",
        "CHANGED.STATE h => +none",
        "CASTOUT.CLAIM => *1 *2 g nil",
    ]);
}
