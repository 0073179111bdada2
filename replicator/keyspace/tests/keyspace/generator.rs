//! Random commands, made from templates and sometimes spoiled.
//!
//! In a template, `a|b` is a choice, `?a` is optional, `*a` comes up to three times, and a comma joins words that go
//! together. A lower-case word names a pool of values.

use bytes::Bytes;
use fastrand::Rng;

/// Every command that Redis has too, apart from those for scripts and transactions.
pub const SHARED: &str = "\
GET str; MGET key *key; STRLEN str; GETRANGE str int int; SUBSTR str int int; SET str val; SET str int; SET str float
SET str val ?NX|XX ?GET ?EX,ttl|PX,ttlms|EXAT,at|PXAT,atms|KEEPTTL; SET str val *NX|XX|GET|KEEPTTL|EX,ttl|PX,ttlms
SETNX str val; SETEX str ttl val; PSETEX str ttlms val; GETSET str val; GETDEL str; MSET str val *str,val
GETEX str *EX,ttl|PX,ttlms|EXAT,at|PXAT,atms|PERSIST; MSETNX str val *str,val; APPEND str val; SETRANGE str int val
INCR str; DECR str; INCRBY str int; DECRBY str int; INCRBYFLOAT str float; INCRBYFLOAT str float
LCS str str ?LEN ?IDX ?MINMATCHLEN,int ?WITHMATCHLEN
DEL key ?key; UNLINK key; EXISTS key *key; TOUCH key *key; TYPE key; RENAME key key; RENAMENX key key
COPY key key ?DB,0|DB,1 ?REPLACE; KEYS glob; SCAN 0 COUNT 1000 ?MATCH,glob ?TYPE,type; RANDOMKEY
EXPIRE key ttl *NX|XX|GT|LT; PEXPIRE key ttlms ?NX|XX|GT|LT; EXPIREAT key at ?NX|XX|GT|LT; PEXPIREAT key atms ?GT|LT
PERSIST key; TTL key; PTTL key; EXPIRETIME key; PEXPIRETIME key; PING ?val; ECHO val; SELECT 0|1
LPUSH list val *val; RPUSH list member *member; RPUSH list member *member; LPUSHX list val *val; RPUSHX list member
LPOP list ?int; RPOP list ?int; LLEN list; LINDEX list int; LRANGE list int int; LRANGE list 0 -1; LSET list int member
LPOS list member ?RANK,few ?COUNT,int ?MAXLEN,int; LINSERT list BEFORE|AFTER member val; LREM list int member
LTRIM list int int; LMOVE list list end end; RPOPLPUSH list list; LMPOP 1,list|2,list,list end ?COUNT,int
BLPOP list *list wait; BRPOP list *list wait; BLMOVE list list end end wait; BRPOPLPUSH list list wait
BLMPOP wait 1,list|2,list,list end ?COUNT,int
HSET hash member val *member,int; HMSET hash member float *member,val; HSETNX hash member val; HGET hash member
HMGET hash member *member; HDEL hash member *member; HEXISTS hash member; HSTRLEN hash member; HLEN hash; HKEYS hash
HVALS hash; HGETALL hash; HINCRBY hash member int; HINCRBYFLOAT hash member float
HSCAN hash 0 ?MATCH,glob ?COUNT,int; HRANDFIELD hash ?few|few,WITHVALUES
ZADD zset float member *float,member; ZADD zset int member *int,member; ZINCRBY zset float member
ZADD zset ?NX|XX ?GT|LT ?CH ?INCR float member ?float,member; ZREM zset member *member; ZCARD zset; ZSCORE zset member
ZMSCORE zset member *member; ZRANK zset member; ZREVRANK zset member; ZCOUNT zset bound bound
ZRANGE zset int int ?REV ?WITHSCORES ?LIMIT,int,int; ZRANGE zset 0 -1 WITHSCORES; ZREVRANGE zset int int ?WITHSCORES
ZRANGE zset bound bound BYSCORE ?REV ?LIMIT,int,int ?WITHSCORES; ZRANGEBYSCORE zset bound bound ?WITHSCORES ?LIMIT,int,int
ZREVRANGEBYSCORE zset bound bound ?WITHSCORES ?LIMIT,int,int; ZRANGESTORE zset zset int int ?REV
ZRANGESTORE zset zset bound bound BYSCORE ?REV ?LIMIT,int,int; ZREMRANGEBYRANK zset int int
ZREMRANGEBYSCORE zset bound bound; ZADD NAMES 0 member *0,member; ZLEXCOUNT NAMES name name
ZRANGE NAMES name name BYLEX ?REV ?LIMIT,int,int ?WITHSCORES; ZRANGEBYLEX NAMES name name ?LIMIT,int,int
ZREVRANGEBYLEX NAMES name name ?LIMIT,int,int; ZREMRANGEBYLEX NAMES name name; ZPOPMIN zset ?int; ZPOPMAX zset ?int
ZMPOP 1,zset|2,zset,zset MIN|MAX ?COUNT,int; BZPOPMIN zset *zset wait; BZPOPMAX zset *zset wait
BZMPOP wait 1,zset|2,zset,zset MIN|MAX ?COUNT,int; ZSCAN zset 0 ?MATCH,glob ?COUNT,int
ZRANDMEMBER zset ?few|few,WITHSCORES; ZUNION 2 zset zset ?WEIGHTS,float,float ?AGGREGATE,how ?WITHSCORES
ZINTER 2 zset zset ?WEIGHTS,float,float ?AGGREGATE,how ?WITHSCORES; ZDIFF 1,zset|2,zset,zset ?WITHSCORES
ZINTERCARD 1,zset|2,zset,zset ?LIMIT,int; ZUNIONSTORE zset 3 zset zset zset ?WEIGHTS,int,float,int ?AGGREGATE,how
ZINTERSTORE zset 2 zset zset ?WEIGHTS,float,int ?AGGREGATE,how; ZDIFFSTORE zset 2 zset zset; NOSUCH *val";

/// Our own commands, and others that only a test with its own clock can use.
pub const OWN: &str = "\
LOCK.ACQUIRE lock member SHARED|EXCLUSIVE soon ?WAIT,soon ?RECORD,val; LOCK.ACQUIRE lock member EXCLUSIVE soon WAIT 0
LOCK.RENEW lock member soon ?RECORD,val; LOCK.RELEASE lock member; LOCK.RELEASE lock member; LOCK.INFO lock
LOCK.RECORDS lock; LOCK.FORGET lock int; CHANGED.SET str val; CHANGED.MARK key *key; CHANGED.STATE key; CHANGED.COUNT
CASTOUT.CLAIM ?COUNT,2; CASTOUT.DONE key *key; CASTOUT.ABORT key *key; PEXPIRE key soon; SET str val PX soon; DBSIZE
EVAL script 2 list str val; SCRIPT LOAD script; SCRIPT FLUSH|EXISTS,val; DEL lock; TIME";

const POOLS: &[(&str, &str)] = &[
    ("str", "s1 s2 s3"),
    ("list", "l1 l2"),
    ("hash", "h1 h2"),
    ("zset", "z1 z2 z3"),
    ("lock", "k1 k2"),
    ("key", "s1 s2 s3 l1 l2 h1 h2 z1 z2 z3 absent"),
    ("member", "a b c d e ab B "),
    ("val", "a b abcab bacba hello 7 -3 007 1.5 \u{e9}\r\n x\0y "),
    ("int", "0 0 1 1 2 2 3 5 -1 -1 -2 -3 -9 40 9223372036854775807 -9223372036854775808 +1 01 -0 1.0 x"),
    (
        "float",
        "0 1 2 -1 0.1 0.2 1.5 -2.25 3e2 1e-7 5000.1 1e17 123456789.125 1e300 inf -inf +inf .5 5. -0 0x10 nan 1e999 x ",
    ),
    ("bound", "-inf -inf +inf +inf 0 1 (1 2 (2 0.1 (0 -1 300 (-inf (inf ( x"),
    ("name", "- - + + [a (a [b (c [d [ ( [ab x"),
    ("few", "0 1 2 20 -1 -2 -7 x"),
    ("end", "LEFT RIGHT left"),
    ("how", "SUM MIN MAX"),
    ("type", "string list hash ZSET set"),
    ("glob", "* s* ?1 [a-h]* [^s]? *[12] a* \\a [ab *b* [] [b-a] **1 a?"),
    ("wait", "0.001 0.001 0.001 0.001 0.0001 -1 x 1e100"),
    ("soon", "1 20 100 3000"),
    ("word", "x NX COUNT LIMIT WITHSCORES LEFT -1 -5 "),
    ("script", "return(redis.call('rpush',KEYS[1],math.random(9),ARGV[1])) redis.call('incr',KEYS[2])error('x')"),
];

pub struct Generator {
    pub random: Rng,
    templates: Vec<&'static str>,
}

impl Generator {
    pub fn new(seed: u64, templates: &[&'static str]) -> Self {
        let templates = templates.iter().flat_map(|text| text.split([';', '\n'])).map(str::trim).collect();
        Self { random: Rng::with_seed(seed), templates }
    }

    fn pick<'a>(&mut self, choices: &'a str, separator: char) -> &'a str {
        self.random.choice(choices.split(separator).collect::<Vec<_>>()).unwrap()
    }

    fn value(&mut self, word: &str) -> Bytes {
        // Expiries are far off and far apart, so that no reply depends on how long the test takes.
        let (from, scale) = match word {
            "ttl" => (0, 1),
            "ttlms" => (0, 1000),
            "at" => (200_000_000_000, 1),
            "atms" => (200_000_000_000, 1000),
            "str" | "list" | "hash" | "zset" if self.random.u8(..16) == 0 => return self.value("key"),
            _ => {
                let pool = POOLS.iter().find(|(name, _)| *name == word);
                return pool.map_or(word, |(_, values)| self.pick(values, ' ')).to_owned().into();
            }
        };
        match self.random.u8(..8) {
            0 => self.pick("0 -1 x 9223372036854775807 -9223372036854775808", ' ').to_owned().into(),
            _ => ((from + self.random.u64(1..10_000_000) * 10_000) * scale).to_string().into(),
        }
    }

    pub fn command(&mut self) -> Vec<Bytes> {
        let template = self.templates[self.random.usize(..self.templates.len())];
        self.fill(template)
    }

    pub fn fill(&mut self, template: &str) -> Vec<Bytes> {
        let mut args = Vec::new();
        for part in template.split(' ') {
            let (times, choices) = match part.split_at(1) {
                ("?", choices) => (self.random.u8(0..=1), choices),
                ("*", choices) => (self.random.u8(0..=3), choices),
                _ => (1, part),
            };
            for _ in 0..times {
                args.extend(self.pick(choices, '|').split(',').map(|word| self.value(word)));
            }
        }
        let at = self.random.usize(1..=args.len());
        match self.random.u8(..30) {
            0 => args.insert(at, self.value("word")),
            1 if at < args.len() => args[at] = self.value("word"),
            2 if at < args.len() => drop(args.remove(at)),
            3 => args[0] = args[0].to_ascii_lowercase().into(),
            _ => {}
        }
        args
    }
}
