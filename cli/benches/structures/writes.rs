//! Writes a second, beside Redis with one replica.

use crate::load::{Wait, under};
use gemel_harness::structure::Client;
use gemel_testbed::Redis;
use std::{thread::sleep, time::Duration, time::Instant};

const TURNS: usize = 7;
const TURN: Duration = Duration::from_secs(1);

pub fn run() {
    let (structure, primary) = (crate::structure(), Redis::start(&[]));
    let (host, port) = primary.endpoint.split_once(':').unwrap();
    let _replica = Redis::start(&["--replicaof", host, port]);
    let mut client = Client::connect(&primary.endpoint);
    assert_eq!([client.number("INCR ready"), client.number("WAIT 1 0")], [1, 1]);
    let (epoch, redis) = (structure.epoch(), std::slice::from_ref(&primary.endpoint));

    println!("| Clients | Connectors | Gemel | Redis, then `WAIT` | Ratio | Redis, `WAIT` pipelined | Ratio |");
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for (clients, connectors) in [(1, 1), (50, 1), (50, 2)] {
        let sides = [(&structure.endpoints[..connectors], Wait::No), (redis, Wait::After), (redis, Wait::Pipelined)];
        let rate = |(endpoints, wait)| {
            let (time, writes) = under(endpoints, clients, wait, || {
                let start = Instant::now();
                sleep(TURN);
                start.elapsed()
            });
            writes.len() as f64 / time.as_secs_f64()
        };
        let mut turns = [(); TURNS].map(|()| sides.map(rate));
        let [gemel, after, pipelined] = [0, 1, 2].map(|side| {
            turns.sort_by(|one, other| one[side].total_cmp(&other[side]));
            turns[TURNS / 2][side]
        });
        let beside = |redis: f64| format!("{redis:.0} | {:.2}", gemel / redis);
        println!("| {clients} | {connectors} | {gemel:.0} | {} | {} |", beside(after), beside(pipelined));
    }
    assert_eq!(structure.epoch(), epoch, "duplexing broke, so some writes went to one site alone");
}
