//! The stored formats: edits, as a log holds them, and dumps.
//!
//! A fixture is never changed. After raising the format, `GEMEL_NEW_FIXTURE=1` writes the next one.

use crate::instance::{Instance, START_MS, command, digests};
use bytes::Bytes;
use gemel_keyspace::{Edits, SHARDS, shard_of};
use gemel_wire::Wire;
use std::{collections::BTreeMap, fs, path::PathBuf};

const FORMAT: u8 = 1;

/// Between them, these make every kind of edit and of value.
const HISTORY: &str = "SET old v;FLUSHALL;SCRIPT LOAD return(1);SCRIPT FLUSH;SCRIPT LOAD return(2);SET text hello;\
    APPEND text !;PEXPIRE text 5000;SET gone v;DEL gone;RPUSH l a b c;LPOP l;RENAME l list;HSET h b 1 c 2 a 3;HDEL h c;\
    RENAME h hash;ZADD z 1.5 a -inf b 3 c;ZREM z c;RENAME z zset;CHANGED.SET claimed v;CASTOUT.CLAIM;\
    CHANGED.SET changed v;LOCK.ACQUIRE lock dead SHARED 1 RECORD left;LOCK.ACQUIRE lock holder SHARED 9000;PING;\
    LOCK.ACQUIRE lock waiter EXCLUSIVE 9000 WAIT 0";

/// The log of the history, and the dumps of the shards that it leaves in use.
fn written() -> [(&'static str, Bytes); 2] {
    let (mut instance, mut log) = (Instance::new(), Vec::new());
    for (line, now_ms) in HISTORY.split(';').zip(START_MS..) {
        let command = instance.keyspace.resolve(&command(1, line), now_ms).unwrap();
        let edits = instance.keyspace.prepare(&[command], now_ms).unwrap().edits;
        log.push(edits.clone());
        instance.keyspace.commit(edits);
    }
    let blank = Instance::new();
    let used = (0..SHARDS).filter(|&shard| instance.keyspace.digest(shard) != blank.keyspace.digest(shard));
    let dumps: BTreeMap<_, _> = used.map(|shard| (shard, instance.keyspace.dump(shard))).collect();
    [("edits", log.encode()), ("dumps", dumps.encode())]
}

fn folder(format: u8) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-{format}"))
}

fn fixture<T: Wire>(format: u8, name: &str) -> T {
    T::decode(fs::read(folder(format).join(name)).unwrap().into()).unwrap()
}

#[test]
fn the_bytes_written_are_those_of_the_fixture() {
    if std::env::var_os("GEMEL_NEW_FIXTURE").is_some() {
        fs::create_dir(folder(FORMAT)).expect("a released fixture is never written again");
        written().iter().for_each(|(name, bytes)| fs::write(folder(FORMAT).join(name), bytes).unwrap());
    }
    for (name, bytes) in written() {
        assert!(fs::read(folder(FORMAT).join(name)).unwrap() == bytes, "the format of {name} has changed");
    }
}

#[test]
fn what_each_format_stored_can_be_read() {
    for format in 1..=FORMAT {
        let [mut replayed, mut restored] = [(); 2].map(|()| Instance { now_ms: START_MS + 100, ..Instance::new() });
        for edits in fixture::<Vec<Edits>>(format, "edits") {
            replayed.keyspace.replay(edits, |_| true);
        }
        for (shard, dump) in fixture::<BTreeMap<u32, Bytes>>(format, "dumps") {
            restored.keyspace.restore(shard, dump).unwrap();
        }
        assert_eq!(digests(&replayed.keyspace), digests(&restored.keyspace));
        restored.expect(&[
            "DBSIZE => :7",
            "GET text => hello!",
            "PTTL text => :4907",
            "LRANGE list 0 -1 => *2 b c",
            "HGETALL hash => *4 b 1 a 3",
            "ZRANGE zset 0 -1 WITHSCORES => *4 b -inf a 1.5",
            "CHANGED.STATE claimed => +claimed",
            "CHANGED.STATE changed => +changed",
            "LOCK.INFO lock => *6 holders *1 *10 owner holder mode shared token :1800000000023000 lease :8923 record nil \
             waiters *1 *4 owner waiter mode exclusive \
             retained *1 *10 owner dead mode shared token :1800000000022000 lease :0 record left",
            &format!("EVALSHA {} 0 => :2", gemel_keyspace::script_sha(b"return(2)")),
        ]);
    }
}

#[test]
fn a_dump_that_is_cut_short_newer_or_of_another_shard_is_refused_and_changes_nothing() {
    let mut instance = Instance::new();
    instance.run("SET text mine");
    let [_, (_, dumps)] = written();
    for (shard, dump) in BTreeMap::<u32, Bytes>::decode(dumps).unwrap() {
        (0..dump.len()).for_each(|length| assert!(instance.keyspace.restore(shard, dump.slice(..length)).is_err()));
        assert!(instance.keyspace.restore(shard_of(b"elsewhere"), dump.clone()).is_err());
        let newer = instance.keyspace.restore(shard, [&[FORMAT + 1], &dump[1..]].concat().into());
        assert!(newer.unwrap_err().to_string().contains("newer release"));
    }
    instance.expect(&["GET text => mine", "DBSIZE => :1"]);
    let newer = [&[FORMAT + 1], &Edits::default().encode()[1..]].concat();
    assert!(Edits::decode(newer.into()).is_err());
}
