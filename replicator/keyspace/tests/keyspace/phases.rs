//! Preparing, backing out, committing, replaying and copying.

use crate::{
    differential::seeds,
    generator::{Generator, OWN, SHARED},
    instance::{Instance, client, command, digests, show},
};
use bytes::Bytes;
use gemel_keyspace::{Command, Edits, Keyspace, Route, SHARDS, shard_of};
use gemel_wire::Wire;
use std::collections::BTreeSet;

/// All that can be seen of some shards.
fn state(keyspace: &Keyspace, shards: &BTreeSet<u32>) -> (u64, u64, Vec<(u64, Bytes)>) {
    let shards = shards.iter().map(|&shard| (keyspace.digest(shard), keyspace.dump(shard)));
    (keyspace.keys(), keyspace.used_bytes(), shards.collect())
}

fn batch(generator: &mut Generator, primary: &mut Instance) -> Vec<Command> {
    let (sender, resp3) = (client(generator.random.u64(..3)), generator.random.bool());
    let mut commands = Vec::new();
    for _ in 0..generator.random.u8(1..6) {
        let args = if generator.random.u16(..500) == 0 { generator.fill("FLUSHALL") } else { generator.command() };
        let command = Command::new(sender, resp3, args).ok();
        commands.extend(command.and_then(|command| primary.keyspace.resolve(&command, primary.now_ms).ok()));
    }
    match generator.random.u8(..30) {
        0..4 => commands = vec![Command::transaction(sender, resp3, Vec::new(), commands)],
        4 => commands.extend(primary.keyspace.expiry(primary.now_ms)),
        5 => commands.extend(primary.keyspace.release(sender)),
        _ => {}
    }
    commands
}

#[test]
fn every_way_to_the_same_commands_gives_the_same_data() {
    for seed in seeds(6) {
        let mut generator = Generator::new(seed, &[SHARED, OWN, OWN]);
        let [mut primary, mut twin, mut replayed] = [(); 3].map(|()| Instance::new());
        let mut shards = BTreeSet::from([0]);
        for round in 0..600 {
            primary.now_ms += generator.random.u64(..30);
            let (now_ms, commands) = (primary.now_ms, batch(&mut generator, &mut primary));
            let context = format!("seed {seed}, round {round}: {commands:?}");
            shards.extend(commands.iter().flat_map(Command::keys).map(|key| shard_of(key)));

            let before = state(&primary.keyspace, &shards);
            for read in commands.iter().filter(|command| command.route() == Route::Read) {
                primary.keyspace.read(read, now_ms);
            }
            let prepared = primary.keyspace.prepare(&commands, now_ms).unwrap();
            assert!(state(&primary.keyspace, &shards) == before, "preparing left a trace at {context}");
            if generator.random.u8(..5) == 0 {
                primary.keyspace.back_out(prepared.edits);
                continue;
            }

            // The twin never backs out, gets the commands from the wire, and runs them one at a time.
            let sent = Vec::<Command>::decode(commands.encode()).unwrap();
            twin.now_ms = now_ms;
            for (command, reply) in sent.iter().zip(&prepared.replies) {
                let alone = twin.keyspace.prepare(std::slice::from_ref(command), now_ms).unwrap();
                assert_eq!(&alone.replies[0], reply, "{context}");
                let latches = Command::latches(std::slice::from_ref(command));
                assert!(alone.edits.keys().all(|key| latches.contains(&shard_of(key))), "{context}");
                twin.keyspace.commit(alone.edits);
            }
            let logged = Edits::decode(prepared.edits.encode()).unwrap();
            replayed.keyspace.replay(logged.clone(), |shard| shard % 2 == 1);
            replayed.keyspace.replay(logged, |shard| shard % 2 == 0);
            primary.keyspace.commit(prepared.edits);

            let after = state(&primary.keyspace, &shards);
            assert!(state(&twin.keyspace, &shards) == after, "the twin differs at {context}");
            assert!(state(&replayed.keyspace, &shards) == after, "the replay differs at {context}");
            if round % 50 == 0 {
                twin = primary.copy();
                assert_eq!(digests(&twin.keyspace), digests(&primary.keyspace), "{context}");
                assert_eq!(twin.keyspace.castout_holders(), primary.keyspace.castout_holders(), "{context}");
            }
        }
        primary.run("FLUSHALL");
        assert_eq!((primary.keyspace.keys(), primary.keyspace.used_bytes()), (0, 0));
    }
}

#[test]
fn batches_on_different_shards_commit_in_either_order() {
    let outcomes = [false, true].map(|reversed| {
        let mut instance = Instance::new();
        let batches = [["INCR a", "INCR a"], ["RPUSH b x y", "LPOP b"]].map(|lines| lines.map(|line| command(0, line)));
        let mut prepared = batches.map(|batch| instance.keyspace.prepare(&batch, instance.now_ms).unwrap());
        instance.expect(&["EXISTS a b => :0"]);
        if reversed {
            prepared.reverse();
        }
        prepared.into_iter().for_each(|prepared| instance.keyspace.commit(prepared.edits));
        instance.expect(&["GET a => 2", "LRANGE b 0 -1 => *1 y"]);
        digests(&instance.keyspace)
    });
    assert_eq!(outcomes[0], outcomes[1]);
}

#[test]
fn any_difference_in_a_key_shows_in_the_digest() {
    let writes = "SET k a;SET k b;SET k a EX 5;SET k a EX 6;CHANGED.SET k a;RPUSH k a;RPUSH k a b;RPUSH k b a;RPUSH k a a;\
        HSET k a b;HSET k b a;ZADD k 1 a;ZADD k 2 a;ZADD k 1 b;LOCK.ACQUIRE k a SHARED 5;LOCK.ACQUIRE k b SHARED 5;GET k";
    let mut seen = BTreeSet::new();
    for line in writes.split(';') {
        let mut instance = Instance::new();
        instance.run(line);
        assert!(seen.insert(instance.keyspace.digest(shard_of(b"k"))), "{line}");
    }
}

#[test]
fn edits_follow_the_change_and_not_the_collection() {
    let mut instance = Instance::new();
    for number in 0..2000 {
        instance.run(&format!("ZADD z {number} {number}"));
        instance.run(&format!("RPUSH l {number}"));
        instance.run(&format!("HSET h {number} x"));
        instance.run("APPEND s xxxx");
    }
    for line in
        ["LPUSH l x", "RPOP l", "LSET l 1000 x", "HSET h 5 y", "HDEL h 6", "ZADD z 1 5", "ZPOPMIN z", "APPEND s x"]
    {
        let edits = instance.keyspace.prepare(&[command(0, line)], instance.now_ms).unwrap().edits;
        assert!(!edits.is_empty() && edits.encode().len() < 64, "{line}");
    }
}

/// Another key in the same shard.
fn neighbours(key: &str) -> impl Iterator<Item = String> {
    (0..).map(|number| format!("n{number}")).filter(|other| shard_of(other.as_bytes()) == shard_of(key.as_bytes()))
}

#[test]
fn a_watch_sees_what_happened_to_its_key_and_survives_a_copy() {
    let runs = |before: &str, between: &[&str], milliseconds: u64| {
        let (mut instance, watch) = (Instance::new(), command(0, "WATCH k"));
        instance.run(before);
        let watched = watch.watches(&instance.submit(&watch).unwrap()).unwrap();
        between.iter().for_each(|line| drop(instance.run_as(1, line)));
        instance.now_ms += milliseconds;
        let transaction = Command::transaction(client(0), false, watched, vec![command(0, "PING")]);
        show(&instance.copy().submit(&transaction).unwrap()) == "*1 +PONG"
    };
    assert!(runs("SET k v PX 10", &["GET k"], 10));
    assert!(!runs("SET k v PX 10", &[], 11));
    assert!(!runs("SET k v", &["SET k v"], 0));
    assert!(!runs("SET k v", &["FLUSHALL"], 0));
    assert!(!runs("PING", &["SET k v", "DEL k"], 0));
    assert!(runs("CHANGED.SET k v", &["CASTOUT.CLAIM", "CASTOUT.DONE k"], 0));

    let churn: Vec<_> =
        neighbours("k").take(9).flat_map(|key| [format!("SET {key} v"), format!("DEL {key}")]).collect();
    let churn: Vec<_> = churn.iter().map(String::as_str).collect();
    assert!(runs("PING", &churn[..2], 0));
    assert!(runs("SET k v", &churn, 0));
    assert!(!runs("PING", &[&["SET k v", "DEL k"], &churn[..]].concat(), 0), "a removal was forgotten");
}

#[test]
fn a_blocking_command_is_ready_when_it_would_answer() {
    let mut instance = Instance::new();
    let (pop, shift) = (command(1, "BLPOP a b 0"), command(2, "BLMOVE a c LEFT LEFT 1.5"));
    assert_eq!(pop.route(), Route::Blocking { timeout: None });
    assert_eq!(shift.route(), Route::Blocking { timeout: Some(std::time::Duration::from_millis(1500)) });
    assert_eq!(command(1, "BLMOVE a c UP LEFT 0").route(), Route::Write);
    assert_eq!(shift.awaited().collect::<Vec<_>>(), ["a"]);
    assert_eq!(instance.submit(&pop), None);

    instance.expect(&["RPUSH c x => :1", "RPUSH b y => :1"]);
    assert!(instance.keyspace.ready(&pop, instance.now_ms) && !instance.keyspace.ready(&shift, instance.now_ms));
    assert_eq!(show(&instance.submit(&pop).unwrap()), "*2 b y");
    assert!(!instance.keyspace.ready(&pop, instance.now_ms));
    instance.run("SET a text");
    assert!(!instance.keyspace.ready(&pop, instance.now_ms), "one that waits already goes on waiting");
    assert!(instance.keyspace.read(&pop, instance.now_ms).unwrap().starts_with(b"-WRONGTYPE"));
    instance.run("ZADD b 1 m");
    assert!(instance.keyspace.ready(&command(3, "BZPOPMIN b 0"), instance.now_ms));
    assert!(!instance.keyspace.ready(&pop, instance.now_ms));
}

#[test]
fn a_pipeline_of_reads_stops_at_an_expired_key_and_after_much_work_or_many_bytes() {
    let mut instance = Instance::new();
    instance.expect(&["SET brief v PX 1 => +OK", "SETRANGE a 799 x => :800", "SETRANGE big 599999 x => :600000"]);
    for (second, answered) in [("GET a", 4), ("GET brief", 1), ("LCS a a LEN", 2), ("GET big", 3)] {
        let commands = ["GET a", second, second, "GET a"].map(|line| command(0, line));
        assert_eq!(instance.keyspace.read_some(&commands, instance.now_ms + 2).len(), answered, "{second}");
    }
}

#[test]
fn a_scan_returns_what_stays_once_across_writes_and_a_change_of_instance() {
    for (add, remove, scan, step) in
        [("SET", "DEL", "SCAN", 1), ("HSET c", "HDEL c", "HSCAN c", 2), ("ZADD c", "ZREM c", "ZSCAN c", 2)]
    {
        let mut instance = Instance::new();
        let insert = |name: u32| format!("{add} {name} {name}");
        (0..600).for_each(|name| drop(instance.run(&insert(name))));
        let (mut cursor, mut found, mut pages) = ("0".to_owned(), Vec::new(), 0);
        while pages == 0 || cursor != "0" {
            let reply = instance.run(&format!("{scan} {cursor} COUNT 20"));
            let parts: Vec<_> = reply.split(' ').collect();
            cursor = parts[1].into();
            found.extend(parts[3..].iter().step_by(step).map(|name| name.parse::<u32>().unwrap()));
            instance.run(&format!("{remove} {}", 500 + pages));
            instance.run(&insert(1000 + pages));
            pages += 1;
            if pages == 10 {
                instance = instance.copy();
            }
        }
        found.retain(|name| *name < 500);
        found.sort();
        assert!(pages > 20 && found.into_iter().eq(0..500), "{scan}");
    }
}

#[test]
fn a_command_latches_what_it_may_touch() {
    let shards = |keys: &[&str]| keys.iter().map(|key| shard_of(key.as_bytes())).collect::<BTreeSet<_>>();
    for (line, keys) in [
        ("MSET a 1 b 2 a 3", &["a", "b"][..]),
        ("ZUNIONSTORE a 2 b c WEIGHTS 1 2", &["a", "b", "c"]),
        ("BLMPOP 0 2 a b LEFT", &["a", "b"]),
        ("EVAL x 1 a b", &["a"]),
        ("LCS a b LEN", &["a", "b"]),
    ] {
        assert_eq!(Command::latches(&[command(0, line)]), Vec::from_iter(shards(keys)), "{line}");
    }
    assert_eq!(Command::latches(&[command(0, "GET a"), command(0, "FLUSHALL")]).len(), SHARDS as usize);
    assert_eq!(Command::latches(&[command(0, "EVALSHA x 0")]), Command::latches(&[command(0, "SCRIPT FLUSH")]));
    assert!(Instance::new().run("CHORE.EVICT k").starts_with("-ERR unknown command"));
}
