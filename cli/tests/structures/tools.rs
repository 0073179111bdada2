//! Redis's own programs and its Python client, unchanged.

use gemel_harness::structure::Structure;
use serde_json::json;
use std::process::{Command, Output, Stdio};
use std::{io::Write, thread};

/// What a program that must succeed without a warning has printed.
#[track_caller]
fn printed(command: &mut Command, input: &str) -> String {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let mut stdin = child.stdin.take().unwrap();
    let Output { status, stdout, stderr } = thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input.as_bytes()));
        child.wait_with_output().unwrap()
    });
    let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).trim().to_string());
    assert!(status.success() && stderr.is_empty(), "{command:?}: {status}\n{stdout}\n{stderr}");
    stdout
}

#[test]
fn redis_cli_works() {
    let structure = Structure::up(json!({"auth": "Password"}));
    let cli = |arguments: &[&str], input: &str| {
        let mut command = Command::new("redis-cli");
        command.env("REDISCLI_AUTH", structure.password.as_ref().unwrap()).args(["-e", "-p", structure.port(0)]);
        printed(command.args(arguments), input)
    };
    assert_eq!(cli(&["-x", "set", "text"], "two\nlines"), "OK");
    assert_eq!(cli(&["get", "text"], ""), "two\nlines");
    assert_eq!(cli(&["-3", "--json"], "hset h a 1\nhgetall h\n"), "1\n{\"a\":\"1\"}");
    assert_eq!(cli(&[], "multi\nincr n\nincr n\nexec\n"), "OK\nQUEUED\nQUEUED\n1\n2");
    let load: String = (0..3000).map(|number| format!("SET key:{number} value\r\n")).collect();
    assert!(cli(&["--pipe"], &load).ends_with("errors: 0, replies: 3000"));
    assert_eq!(cli(&["--scan", "--pattern", "key:*"], "").lines().count(), 3000);
    assert!(cli(&["--bigkeys"], "").contains("Sampled 3003 keys"));
    let digest = structure.digest(3003);
    gemel_testbed::until("INFO shows both digests", || cli(&["info", "duplex"], "").matches(&digest).count() == 2);
}

#[test]
fn redis_benchmark_works() {
    let structure = Structure::up(json!({"auth": "Password"}));
    let tests = "ping,set,get,incr,lpush,rpush,lpop,rpop,hset,zadd,zpopmin,lrange_100,mset";
    for (connector, pipeline) in [(0, "1"), (1, "10")] {
        let mut command = Command::new("redis-benchmark");
        command.args(["-p", structure.port(connector), "-a", structure.password.as_ref().unwrap()]);
        let table = printed(command.args(["-n", "500", "-P", pipeline, "-t", tests, "--csv"]), "");
        // A heading, two kinds of PING, and the LPUSH that prepares LRANGE.
        assert_eq!(table.lines().count(), tests.split(',').count() + 3, "{table}");
    }
    // With pipelines it may send more than it was asked to.
    let count: u64 = structure.client(0).call("GET counter:__rand_int__").as_str().unwrap().parse().unwrap();
    assert!((1000..=1500).contains(&count), "{count}");
}

#[test]
fn redis_py_and_its_lock_work() {
    let structure = Structure::up(json!({"type": "Lock", "auth": "Password"}));
    let mut python = Command::new("/usr/bin/python3");
    python.args(["-", structure.port(0), structure.port(1), structure.password.as_ref().unwrap()]);
    assert_eq!(printed(&mut python, include_str!("redis_py.py")), "done");
}
