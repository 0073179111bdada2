//! The structure's size, eviction, and the limits of one command.

use crate::instance::{Instance, client, command, digests, show};
use gemel_keyspace::{Command, Halt};
use gemel_structure::Kind;

const SIZE: u64 = 100_000;

fn value(length: usize) -> String {
    "x".repeat(length)
}

#[test]
fn a_full_list_refuses_to_grow_and_can_still_be_drained() {
    let mut instance = Instance::sized(Kind::List, SIZE);
    let push = format!("RPUSH jobs {}", value(1000));
    let pushed = (0..).take_while(|_| !instance.run(&push).starts_with("-OOM ")).count();
    assert!((90..100).contains(&pushed) && instance.keyspace.used_bytes() <= SIZE, "{pushed}");
    instance.expect(&[&format!("LLEN jobs => :{pushed}"), "EXPIRE jobs 100 => :1"]);
    instance.run("LPOP jobs");
    assert_eq!(instance.run(&push), format!(":{pushed}"));
    instance.pass(0);
    instance.now_ms += 100_001;
    assert_eq!(instance.run(&format!("SET other {}", value(5000))), "+OK", "what has expired makes room");
}

#[test]
fn room_is_reserved_from_prepare_until_commit_or_back_out() {
    let mut instance = Instance::sized(Kind::List, SIZE);
    let [first, second] = ["a", "b"].map(|key| [command(0, &format!("SET {key} {}", value(60_000)))]);
    let prepared = instance.keyspace.prepare(&first, instance.now_ms).unwrap();
    let halt = instance.keyspace.prepare(&second, instance.now_ms).unwrap_err();
    assert!(matches!(halt, Halt::Full { needed_bytes: 20_000..21_000 }), "{halt:?}");
    instance.keyspace.back_out(prepared.edits);
    let prepared = instance.keyspace.prepare(&second, instance.now_ms).unwrap();
    instance.keyspace.commit(prepared.edits);
    assert_eq!(instance.run(&format!("SET c {}", value(39_000))), "+OK");
}

#[test]
fn a_cache_evicts_what_is_old_and_never_what_is_changed_or_locked() {
    let mut instance = Instance::sized(Kind::Cache, SIZE);
    ["CHANGED.SET claimed v", "CASTOUT.CLAIM", "CHANGED.SET changed v", "LOCK.ACQUIRE lock a SHARED 1000", "SET hot v"]
        .iter()
        .for_each(|line| drop(instance.run(line)));
    for number in 0..1500 {
        assert_eq!(instance.run(&format!("SET k{number} {}", value(100))), "+OK");
        assert_eq!(instance.run("GET hot"), "v");
        assert!(instance.keyspace.used_bytes() <= SIZE);
    }
    assert!(instance.keyspace.used_bytes() > SIZE * 9 / 10);
    instance.expect(&["EXISTS claimed changed lock k1499 => :4", "EXISTS k0 k1 k2 => :0"]);
}

#[test]
fn a_cache_of_changed_entries_is_full_until_a_castout() {
    let mut instance = Instance::sized(Kind::Cache, SIZE);
    let write = |key: &str| format!("CHANGED.SET {key} {}", value(60_000));
    assert_eq!(instance.run(&write("a")), "+OK");
    instance.run("SET small v");
    assert!(instance.run(&write("b")).starts_with("-OOM "));
    instance.expect(&["GET small => v"]);
    instance.run("CASTOUT.CLAIM");
    instance.expect(&["CASTOUT.DONE a => :1", &format!("{} => +OK", write("b")), "EXISTS a => :0"]);
}

#[test]
fn eviction_spares_an_entry_that_was_changed_after_it_was_picked() {
    let mut instance = Instance::sized(Kind::Cache, SIZE);
    instance.run("SET k v");
    let eviction = instance.keyspace.eviction(1, instance.now_ms).unwrap();
    instance.run("CHANGED.SET k w");
    instance.submit(&eviction);
    instance.expect(&["GET k => w"]);
    assert!(instance.keyspace.eviction(1, instance.now_ms).is_none());
}

#[test]
fn a_transaction_whose_reply_is_too_long_changes_nothing() {
    let mut instance = Instance::new();
    instance.expect(&["SETRANGE big 15000000 x => :15000001"]);
    assert!(instance.run("SETRANGE big 16777216 x").starts_with("-ERR string exceeds maximum allowed size"));
    let before = digests(&instance.keyspace);
    let commands = ["INCR n", "MGET big big big", "MGET big big"].map(|line| command(0, line)).to_vec();
    let reply = instance.submit(&Command::transaction(client(0), false, Vec::new(), commands.clone())).unwrap();
    assert!(show(&reply).starts_with("-ERR the reply would exceed 64 MiB"));
    assert!(matches!(instance.keyspace.prepare(&commands, instance.now_ms), Err(Halt::Failed(_))));
    assert_eq!(digests(&instance.keyspace), before);
}

#[test]
fn a_command_that_would_run_long_is_refused() {
    let mut instance = Instance::new();
    instance.run(&format!("MSET {0} v a {0} b {0}", "a".repeat(100_000)));
    instance.run("HSET h f v");
    for line in [format!("KEYS *{}b", "a".repeat(50_000)), "LCS a b".into(), "HRANDFIELD h -9223372036854775807".into()]
    {
        assert!(instance.run(&line).starts_with("-ERR too much work"), "{line:.20}");
    }
}

#[test]
fn a_draw_without_repeats_has_none_and_reaches_every_member() {
    let mut instance = Instance::new();
    instance.run("HSET h a 1 b 1 c 1 d 1");
    instance.run("ZADD z 1 a 1 b 1 c 1 d");
    for line in ["HRANDFIELD h 3", "ZRANDMEMBER z 3"] {
        let draw = |_| instance.run(line).split(' ').skip(1).map(str::to_owned).collect();
        let draws: std::collections::BTreeSet<std::collections::BTreeSet<_>> = (0..100).map(draw).collect();
        assert!(draws.len() == 4 && draws.iter().all(|members| members.len() == 3), "{draws:?}");
    }
}
