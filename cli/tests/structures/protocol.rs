//! The commands that the connector serves itself, compared byte for byte with redis-server.

use gemel_harness::structure::{Client, Structure};
use gemel_testbed::Redis;
use serde_json::json;
use std::io::{Read, Write};

const SCRIPT_SHA: &str = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
const FREQUENT: &str = "multi|exec|exec|discard|watch a|watch a b|unwatch|incr a|get a|del b|rpush b x|blpop b 0.001";
const RARE: &str = "ping|ping x|ping x y|echo \"a b\\x00\"|echo|select 0|select 1|select x|nothing at all|get|exec now|\
    watch|hello|hello 2|hello 3|hello 4|hello x|hello 3 what|hello 3 setname n|hello 2 auth default x|\
    hello 2 auth nobody x|auth x|auth default x|auth a b c|reset|client|client what|client id 1|client getname|\
    client setname n|client setname ''|client setname 'a b'|client getredir|client trackinginfo|client caching yes|\
    client caching no|client caching what|config get databases|config get nothing|config get|config what|\
    command info nothing|command what|info nothing|eval 'return 1' 0|evalsha SHA 0|evalsha SHA|evalsha SHA x|\
    evalsha nothing 0|script load 'return 1'|script exists SHA|script flush|hgetall nothing|lrange a 0 1";
/// Tracking has sessions of its own, with no data, since the moment of an invalidation is not fixed.
const TRACKING: &str = "on|off|what|on optin|on optout|on noloop|on bcast|on optin optout|on bcast optin|on prefix a|\
    on bcast prefix a|on bcast prefix ab prefix b|on bcast prefix c prefix cd|on prefix|on redirect 0|on redirect x";
const AROUND_TRACKING: &str = "client trackinginfo|client trackinginfo|client caching yes|client caching no|ping|\
    client getredir|hello 2|hello 3|reset|multi|exec";

/// All that a server sends on a connection, but for the values in HELLO's reply that name the server and the client.
fn replies(endpoint: &str, requests: &str) -> Vec<String> {
    let (client, mut bytes) = (Client::connect(endpoint), Vec::new());
    client.0.stream().write_all(requests.as_bytes()).unwrap();
    client.0.stream().read_to_end(&mut bytes).unwrap();
    let mut lines: Vec<_> = String::from_utf8(bytes).unwrap().split("\r\n").map(String::from).collect();
    while let Some(at) = lines.iter().position(|line| line == "version") {
        lines.splice(at..at + 9, [lines[at + 5].clone()]);
    }
    lines
}

#[track_caller]
fn compare(redis: &Redis, structure: &Structure, requests: &str) {
    let (expected, found) = (replies(&redis.endpoint, requests), replies(&structure.endpoints[0], requests));
    let same = expected.iter().zip(&found).take_while(|(expected, found)| expected == found).count();
    let around = |lines: &[String]| lines.iter().skip(same.saturating_sub(3)).take(8).cloned().collect::<Vec<_>>();
    assert!(expected == found, "{requests:?}\nRedis: {:?}\nGemel: {:?}", around(&expected), around(&found));
}

#[test]
fn random_sessions_get_the_replies_that_redis_gives() {
    let (redis, structure) = (Redis::start(&[]), Structure::up(json!({})));
    let list = |text: &str| text.split('|').map(|line| line.replace("SHA", SCRIPT_SHA)).collect::<Vec<_>>();
    let tracking = list(TRACKING).iter().map(|options| format!("client tracking {options}")).collect();
    let themes = [[list(FREQUENT), list(RARE)], [tracking, list(AROUND_TRACKING)]];
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (theme, mut requests, mut open) = (&themes[usize::from(seed % 4 == 0)], String::new(), false);
        for _ in 0..30 {
            let kind = &theme[random.usize(..2)];
            let request = random.choice(kind).unwrap();
            open = request == "multi" || open && !matches!(&request[..], "exec" | "exec now" | "discard" | "reset");
            // These take effect in a transaction at another moment than in Redis.
            if !(open && ["hello", "script", "eval ", "client caching"].iter().any(|it| request.starts_with(it))) {
                requests += &format!("{request}\r\n");
            }
        }
        compare(&redis, &structure, &(requests + "quit\r\n"));
    }
}

#[test]
fn malformed_requests_strangers_and_subscribers_get_the_replies_that_redis_gives() {
    let structure = Structure::up(json!({"auth": "Password"}));
    let password = structure.password.as_ref().unwrap();
    let redis = Redis::start(&["--requirepass", password]);
    let channel = "__redis__:invalidate";
    for session in [
        "get a\nping\nmulti\nexec\nhello 3\nauth x\nauth x PASSWORD\nhello 3 auth default x\nreset\nquit",
        "hello 3 auth default PASSWORD\nget a\nauth x\nget a\nreset\nget a\nauth default PASSWORD\nget a\nquit",
        "*11\r",
        "*1\r\n$16385\r",
        "auth PASSWORD\n\n*0\r\n*-1\r\necho 'it\\'s'\necho \"\\x41\\n\\q\"\necho a\"b c\"\nincr n\n*x\r",
        "auth PASSWORD\n*1\r\nping\r",
        "auth PASSWORD\n*1\r\n$-1\r",
        "auth PASSWORD\n*1\r\n$01\r",
        "auth PASSWORD\necho \"a",
        "auth PASSWORD\necho 'a'b",
        "POST / HTTP/1.1\nauth PASSWORD\nincr n",
        "auth PASSWORD\nsubscribe CHANNEL\nping\nping x\nget n\nunsubscribe x\nunsubscribe\nunsubscribe\nget n\nquit",
        "hello 3 auth default PASSWORD\nsubscribe CHANNEL CHANNEL\nping\nget n\nunsubscribe CHANNEL\nquit",
    ] {
        compare(&redis, &structure, &(session.replace("PASSWORD", password).replace("CHANNEL", channel) + "\n"));
    }
}

#[test]
fn a_script_that_one_connector_has_seen_is_known_to_the_other_until_it_is_flushed() {
    let structure = Structure::up(json!({}));
    let (mut one, mut other, by_sha) = (structure.client(0), structure.client(1), format!("EVALSHA {SCRIPT_SHA} 0"));
    assert_eq!(one.call_words(&["EVAL", "return 1", "0"]), 1);
    assert_eq!(other.call(&by_sha), 1);
    assert_eq!(one.call("SCRIPT FLUSH"), "OK");
    gemel_harness::structure::assert_error(one.call(&by_sha), "NOSCRIPT");
    gemel_testbed::until("the other connector forgets it", || other.call(&by_sha) != 1);
}
