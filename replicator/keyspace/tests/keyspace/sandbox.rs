//! What a script cannot do.

use crate::instance::{Instance, client, digests, words};
use gemel_keyspace::{Command, Halt, script_sha};

fn eval_args(script: &str) -> Vec<bytes::Bytes> {
    [vec!["EVAL".into(), script.to_owned().into()], words("1 k")].concat()
}

fn eval(instance: &mut Instance, script: &str) -> String {
    instance.send(0, eval_args(script))
}

/// Each script follows a write, which the limit must take back.
#[track_caller]
fn assert_stopped(refusal: &str, scripts: &[&str]) {
    let mut instance = Instance::new();
    let before = digests(&instance.keyspace);
    for script in scripts {
        let reply = eval(&mut instance, &format!("redis.call('set', KEYS[1], 1) {script}"));
        assert!(reply.starts_with(refusal), "{script}: {reply:.200}");
        assert!(digests(&instance.keyspace) == before, "{script}");
    }
    assert_eq!(eval(&mut instance, "return 1"), ":1");
}

#[test]
fn an_endless_script_is_stopped_whatever_it_catches() {
    assert_stopped(
        "-ERR too much work",
        &[
            "while true do end",
            "while true do pcall(function() while true do end end) end",
            "local function spin() while true do end end xpcall(spin, spin) return 1",
            "while true do redis.pcall('incr', KEYS[1]) end",
            "while true do pcall(cjson.decode, 'x') end",
            "table.sort({1, 2, 3}, function() while true do end end)",
            "string.gsub('x', '.', function() while true do end end)",
        ],
    );
}

#[test]
fn one_long_call_is_stopped() {
    assert_stopped(
        "-ERR too much work",
        &[
            "return pcall(string.find, ('a'):rep(100), ('a*'):rep(30) .. 'b')",
            "return ('a'):rep(100):match(('.-'):rep(30) .. 'b')",
            "return string.rep('', 2^31 - 1)",
            "table.insert({}, -2^31 + 1, 1)",
            "local t = {} for i = 1, 60 do t = {t, t} end return t",
            "local t = {} for i = 1, 60 do t = {t, t} end return cjson.encode(t)",
            &format!("if x then {} end", "elseif x then ".repeat(15_000)),
        ],
    );
}

#[test]
fn a_lack_of_memory_cannot_be_caught() {
    let grow = "local s = 'x' while true do s = s .. s end";
    let caught = [format!("pcall(function() {grow} end) return 1"), format!("xpcall(function() {grow} end, type)")];
    assert_stopped("-ERR the script allocated more than 64 MiB", &[grow, &caught[0], &caught[1]]);
}

#[test]
fn instructions_that_are_each_slow_halt_the_batch() {
    let mut instance = Instance::new();
    let script = "redis.call('set', KEYS[1], 1) local s = ('x'):rep(2^20) while true do local t = s .. s end";
    let command = Command::new(client(0), false, eval_args(script)).unwrap();
    let halt = instance.keyspace.prepare(&[command], instance.now_ms).unwrap_err();
    assert!(matches!(&halt, Halt::Failed(reply) if reply.starts_with(b"-ERR the script took too much")), "{halt:?}");
    assert_eq!(instance.keyspace.keys(), 0);
}

#[test]
fn deep_or_wide_values_give_errors_and_no_crash() {
    let mut instance = Instance::new();
    for (script, expected) in [
        ("local t = {} t[1] = t return t", "-ERR reached lua stack limit"),
        ("local t = {} t[1] = t return cjson.encode(t)", "excessive nesting"),
        ("return cjson.decode(('['):rep(100000))", "too many nested"),
        ("local function f() return 1 + f() end return f()", "stack overflow"),
        ("local function f() return select(2, pcall(f)) end return f()", "stack overflow"),
        ("return ('a'):rep(9000):find(('a?'):rep(9000))", "pattern too complex"),
        ("return unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("return string.rep('x', -2^32 + 2^30) == ''", ":1"),
        ("local t = {} for i = 1, 7990 do t[i] = 'v' .. i end return redis.call('rpush', KEYS[1], unpack(t))", ":7990"),
        (
            "local t, n = {}, 0 for i = 1, 9000 do t['k' .. i] = {} end for _ in pairs(t) do n = n + 1 end return n",
            ":9000",
        ),
        ("\x1bLuaQ", "Error compiling script"),
        (&" ".repeat(300_000), "at most 256 KiB"),
    ] {
        let reply = eval(&mut instance, script);
        assert!(reply.contains(expected), "{script:.80}: {reply:.200}");
    }
}

#[test]
fn nothing_outside_the_sandbox_can_be_named() {
    let mut instance = Instance::new();
    let names = "os io debug package require load loadstring loadfile dofile print collectgarbage gcinfo newproxy \
        coroutine getfenv setfenv module";
    for name in names.split(' ') {
        assert!(eval(&mut instance, &format!("return {name}")).contains("nonexistent global variable"), "{name}");
    }
    assert_eq!(eval(&mut instance, "string.upper = nil rawset(_G, 'left', 1) return string.dump"), "nil");
    assert_eq!(eval(&mut instance, "return {('a'):upper(), rawget(_G, 'left')}"), "*1 A");
}

#[test]
fn a_script_uses_only_the_keys_that_it_declares() {
    let mut instance = Instance::new();
    for call in ["'get', 'other'", "'mset', KEYS[1], 1, 'other', 2", "'zunionstore', KEYS[1], 1, 'other'"] {
        let reply = eval(&mut instance, &format!("return redis.pcall({call})"));
        assert_eq!(reply, "-ERR the script uses the key 'other', which is not in KEYS");
    }
    for call in ["'keys', '*'", "'flushall'", "'castout.claim'", "'chore.evict', KEYS[1]", "'script', 'flush'"] {
        assert!(eval(&mut instance, &format!("return redis.pcall({call})")).starts_with("-ERR "), "{call}");
    }
    assert_eq!(instance.keyspace.keys(), 0);
}

#[test]
fn no_address_clock_or_randomness_reaches_a_result() {
    let mut instance = Instance::new();
    for (script, expected) in [
        (
            "local t = {} return {tostring(t), tostring(type), tostring(t)}",
            "*3 table: 0x00000001 function: 0x00000002 table: 0x00000001",
        ),
        ("return tostring(setmetatable({}, {__metatable = {__tostring = false}}))", "table: 0x00000001"),
        ("return redis.call('time')", "*2 1800000000 0"),
        (
            "local t, order = {}, '' for i = 1, 5 do local key = {} t[key] = 1 t['k' .. 6 - i] = 1 t[key] = nil end \
             for key in pairs(t) do order = order .. key end return order .. next(t) .. cjson.encode({b = 1, a = 2})",
            r#"k1k2k3k4k5k1{"a":2,"b":1}"#,
        ),
        ("local t = setmetatable({{}}, {__mode = 'v'}) for i = 1, 50000 do local waste = {} end return #t", ":1"),
    ] {
        assert_eq!(eval(&mut instance, script), expected);
    }
    assert!(eval(&mut instance, "return next({[{}] = 1, [{}] = 2})").contains("cannot be traversed"));
    for script in ["error({})", "error(type)", "return select(2, pcall(cjson.decode, {}))", "return ('%s'):format({})"]
    {
        let reply = eval(&mut instance, script);
        assert!(!reply.contains("0x"), "{reply}");
    }
    let roll = "return {math.random(2^30), math.random(2^30)}";
    let first = eval(&mut instance, roll);
    assert_eq!(eval(&mut Instance::new(), roll), first);
    instance.pass(1);
    assert_ne!(eval(&mut instance, roll), first);
}

#[test]
fn loaded_scripts_survive_a_flush_and_a_copy_and_the_oldest_make_way() {
    let mut instance = Instance::new();
    let sha = instance.run("SCRIPT LOAD return(7)");
    assert_eq!(sha, script_sha(b"return(7)"));
    instance.run("FLUSHALL");
    let mut instance = instance.copy();
    instance.expect(&[&format!("EVALSHA {sha} 0 => :7"), &format!("SCRIPT GET {sha} => return(7)"), "DBSIZE => :0"]);
    (0..33).for_each(|number| drop(instance.run(&format!("SCRIPT LOAD --{number}{}", "-".repeat(260_000)))));
    assert!(instance.run(&format!("EVALSHA {sha} 0")).starts_with("-NOSCRIPT"));
}
