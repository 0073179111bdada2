//! The same commands go to a keyspace and to redis-server, and must get the same bytes back.
//!
//! `GEMEL_SEEDS=100` runs more seeds.

use crate::{
    generator::{Generator, SHARED},
    instance::{Instance, client, words},
    server::Server,
};
use bytes::Bytes;
use gemel_keyspace::{Command, Route, Watch};
use std::time::{Duration, UNIX_EPOCH};

pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("GEMEL_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

struct Both {
    ours: Instance,
    redis: Server,
    resp3: bool,
    differences: Vec<String>,
}

/// Commands whose reply Redis leaves partly open.
const UNORDERED: [&str; 2] = ["KEYS", "SCAN"];
const RANDOM: [&str; 4] = ["RANDOMKEY", "HRANDFIELD", "ZRANDMEMBER", "TIME"];
const TIMED: [&str; 4] = ["TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME"];

fn name(args: &[Bytes]) -> String {
    String::from_utf8_lossy(&args[0]).to_uppercase()
}

fn agree(name: &str, ours: &[u8], theirs: &[u8]) -> bool {
    let lines = |reply| String::from_utf8_lossy(reply).split("\r\n").map(str::to_owned).collect::<Vec<_>>();
    let (mut left, mut right) = (lines(ours), lines(theirs));
    if UNORDERED.contains(&name) {
        left.sort();
        right.sort();
        return left == right;
    }
    if RANDOM.contains(&name) && ours[0] != b'-' {
        let shape =
            |lines: &[String]| if ours[0] == b'*' { lines[0].clone() } else { lines[0].contains('-').to_string() };
        return ours[0] == theirs[0] && shape(&left) == shape(&right);
    }
    match [&left[0], &right[0]].map(|line| line[1..].parse::<u64>()) {
        // The two read the clock at different moments.
        [Ok(left), Ok(right)] if TIMED.contains(&name) => {
            left.abs_diff(right) < if name.starts_with('P') { 60_000 } else { 60 }
        }
        _ => ours == theirs,
    }
}

impl Both {
    /// Runs the body once in each protocol.
    fn each_protocol(body: impl Fn(&mut Self)) {
        for resp3 in [false, true] {
            let Some(mut redis) = Server::start() else { return };
            redis.call(&words(if resp3 { "HELLO 3" } else { "HELLO 2" }));
            let mut both = Self { ours: Instance::new(), redis, resp3, differences: Vec::new() };
            body(&mut both);
            let first = &both.differences[..both.differences.len().min(25)];
            assert!(first.is_empty(), "{} differences, RESP3 {resp3}:\n{}", both.differences.len(), first.join("\n"));
        }
    }

    fn parse(&mut self, args: &[Bytes]) -> Result<Command, Bytes> {
        self.ours.now_ms = UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
        Command::new(client(0), self.resp3, args.to_vec())
    }

    fn compare(&mut self, name: &str, request: &dyn std::fmt::Debug, ours: &[u8], theirs: &[u8]) {
        if !agree(name, ours, theirs) {
            let (ours, theirs) = (ours.escape_ascii(), theirs.escape_ascii());
            self.differences.push(format!("{request:?}\n   ours  {ours:.400}\n   redis {theirs:.400}"));
            // Otherwise every later reply might differ too.
            self.ours.run("FLUSHALL");
            self.redis.call(&words("FLUSHALL"));
        }
    }

    fn send(&mut self, args: &[Bytes]) {
        // A cursor means something only to the server that gave it.
        let cursor = args.get(if name(args) == "SCAN" { 1 } else { 2 }).filter(|_| name(args).ends_with("SCAN"));
        if cursor.is_some_and(|cursor| cursor.starts_with(b"-")) {
            return;
        }
        let ours = match self.parse(args) {
            Ok(command) => match command.route() {
                Route::Blocking { timeout } if timeout.is_none_or(|timeout| timeout > Duration::from_millis(1)) => {
                    return;
                }
                Route::Blocking { .. } if !self.ours.keyspace.ready(&command, self.ours.now_ms) => {
                    self.ours.keyspace.read(&command, self.ours.now_ms).unwrap_or(command.timeout_reply())
                }
                _ => self.ours.submit(&command).unwrap(),
            },
            Err(reply) => reply,
        };
        let theirs = self.redis.call(args);
        self.compare(&name(args), &args, &ours, &theirs);
    }

    fn watch(&mut self, args: &[Bytes]) -> Vec<Watch> {
        let Ok(command) = self.parse(args) else { return Vec::new() };
        assert_eq!(self.redis.call(args), b"+OK\r\n");
        command.watches(&self.ours.submit(&command).unwrap()).unwrap()
    }

    fn transact(&mut self, watched: Vec<Watch>, mut queued: Vec<Vec<Bytes>>, before: &[Vec<Bytes>]) {
        let exact = |args: &[Bytes]| ![&UNORDERED[..], &RANDOM, &TIMED].concat().contains(&&*name(args));
        queued.retain(|args| exact(args) && !name(args).ends_with("SCAN") && self.parse(args).is_ok());
        let commands = queued.iter().map(|args| self.parse(args).unwrap()).collect();
        let ours = self.ours.submit(&Command::transaction(client(0), self.resp3, watched, commands)).unwrap();
        self.redis.call(&words("MULTI"));
        queued.iter().for_each(|args| assert_eq!(self.redis.call(args), b"+QUEUED\r\n"));
        let theirs = self.redis.call(&words("EXEC"));
        self.compare("EXEC", &(before, queued), &ours, &theirs);
    }
}

#[test]
fn random_commands_get_redis_replies() {
    Both::each_protocol(|both| {
        for seed in seeds(40) {
            let mut generator = Generator::new(2 * seed + u64::from(both.resp3), &[SHARED]);
            (0..1000).for_each(|_| both.send(&generator.command()));
            for template in ["DBSIZE", "TIME", "FLUSHDB ?SYNC|ASYNC", "FLUSHALL ?SYNC|ASYNC"] {
                both.send(&generator.fill(template));
            }
        }
    });
}

#[test]
fn the_generator_has_every_command_that_redis_has() {
    let elsewhere = "DBSIZE TIME FLUSHDB FLUSHALL WATCH UNWATCH EVAL EVAL_RO EVALSHA EVALSHA_RO SCRIPT";
    let covered: Vec<_> = SHARED.split([';', '\n']).filter_map(|text| text.split_whitespace().next()).collect();
    for spec in gemel_keyspace::commands().filter(|spec| !spec.name.contains('.')) {
        let name = spec.name.to_uppercase();
        assert!(covered.contains(&&*name) || elsewhere.split(' ').any(|other| other == name), "{name}");
    }
}

#[test]
fn transactions_run_or_abort_as_in_redis() {
    Both::each_protocol(|both| {
        for seed in seeds(10) {
            let mut generator = Generator::new(seed, &[SHARED]);
            for _ in 0..150 {
                let watch = generator.fill("WATCH key *key");
                let watched = both.watch(&watch);
                let before = [watch, generator.command(), generator.command()];
                before[1..].iter().for_each(|args| both.send(args));
                both.transact(watched, (0..generator.random.u8(..5)).map(|_| generator.command()).collect(), &before);
            }
        }
    });
}

#[test]
fn large_lists_and_sorted_sets_get_redis_replies() {
    Both::each_protocol(|both| {
        let mut random = fastrand::Rng::with_seed(both.resp3.into());
        for step in 0..12_000 {
            let (member, score, rank) = (random.u32(..4000), random.i32(-300..300), random.i32(-2000..2000));
            let (item, near) = (member % 40, rank + random.i32(..9).rem_euclid(9));
            let line = match if step < 5000 { step % 2 } else { random.u32(..16) } {
                0 => format!("ZADD z {score} m{member}"),
                1 => format!("RPUSH l {item}"),
                2 => format!("ZRANK z m{member}"),
                3 => format!("ZRANGE z {rank} {near} WITHSCORES"),
                4 => format!("ZRANGE z ({score} -inf BYSCORE REV LIMIT {item} 5"),
                5 => format!("ZCOUNT z {score} ({}", score + 100),
                6 => format!("ZINCRBY z {score}.5 m{member}"),
                7 => format!("ZREM z m{member}"),
                8 if item == 0 => format!("ZREMRANGEBYSCORE z {score} {}", score + 80),
                9 if item < 8 => format!("LREM l {} {item}", score / 10),
                10 => format!("LINSERT l AFTER {item} {member}"),
                11 => format!("LSET l {rank} {item}"),
                12 => format!("LPOS l {item} RANK {} COUNT 3", score / 10),
                13 => "ZPOPMIN z".into(),
                _ => format!("LRANGE l {rank} {near}"),
            };
            both.send(&words(&line));
        }
        "LRANGE l 0 -1;EXPIRE l 100000;LTRIM l 20 40;LRANGE l 0 -1;TTL l"
            .split(';')
            .for_each(|line| both.send(&words(line)));
        both.send(&words("ZRANGE z 0 -1 WITHSCORES"));
    });
}

#[test]
fn scripts_get_redis_replies() {
    Both::each_protocol(|both| {
        for script in include_str!("scripts.txt").lines() {
            let script = Bytes::from(script.replace("<NL>", "\n"));
            let sha = Bytes::from(gemel_keyspace::script_sha(&script));
            let call = |name: &str, script: &Bytes| [words(name), vec![script.clone()], words("2 k l 10 arg")].concat();
            both.send(&words("SCRIPT FLUSH"));
            both.send(&call("EVALSHA", &sha));
            both.send(&[words("SCRIPT LOAD"), vec![script.clone()]].concat());
            both.send(&[words("SCRIPT EXISTS x"), vec![sha.clone()]].concat());
            let before = both.differences.len();
            for args in
                [call("EVAL", &script), call("EVALSHA", &sha), call("EVAL_RO", &script), call("EVALSHA_RO", &sha)]
            {
                if both.differences.len() == before {
                    both.send(&args);
                }
            }
            both.send(&words("MGET k l"));
            both.send(&words("DEL k l"));
        }
        let faults =
            "EVAL x -1;EVAL x 2 k;EVAL x y;EVALSHA x y;SCRIPT x;SCRIPT LOAD;SCRIPT EXISTS;SCRIPT FLUSH x;SCRIPT KILL";
        faults.split(';').for_each(|line| both.send(&words(line)));
    });
}

#[test]
fn patterns_match_as_in_lua() {
    const SCRIPT: &str =
        "local function try(...) local results = {pcall(...)} return results[1] and results or 'error' end
        local text, pattern, all = ARGV[1], ARGV[2], {}
        try(function() for a, b in string.gmatch(text, pattern) do all[#all + 1] = {a, b} end end)
        return {all, try(string.find, text, pattern, ARGV[3]), try(string.find, text, pattern, ARGV[3], true),
            try(string.match, text, pattern), try(string.gsub, text, pattern, ARGV[4]),
            try(string.gsub, text, pattern, {a = 1, b = false}, 2), try(string.gsub, text, pattern, string.upper)}";
    const ITEMS: &str =
        "a b 1 . %a %d %S %p [ab] [^a] [a-c%d] []a] * + - ? * + (a) (.-) (%w+) () (a(b?)) ) ^ $ %1 %b() %f[%a] % [ %.";
    Both::each_protocol(|both| {
        let mut random = fastrand::Rng::with_seed(both.resp3.into());
        let mut draw = |pool: &str, most| -> Bytes {
            let pool: Vec<_> = pool.split(' ').collect();
            (0..random.u8(1..=most)).map(|_| pool[random.usize(..pool.len())]).collect::<String>().into()
        };
        for _ in 0..seeds(10).end * 100 {
            let values =
                [draw("a a b c 1 ( ) . \t ", 9), draw(ITEMS, 4), draw("1 2 -2 0 20", 1), draw("x %0 %1 %2 %% ", 2)];
            both.send(&[&["EVAL".into(), SCRIPT.into(), "0".into()], &values[..]].concat());
        }
    });
}
