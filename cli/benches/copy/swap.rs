//! A planned swap of many pairs, all of them attached, with writes running in every group.
//!
//! Each group has two binders, as if on two nodes. Local mode's own serves one pair to an NBD client. The other runs
//! in this process and holds the rest, since there are more pairs than an NBD server takes connections.

use crate::{memory, samples::Samples};
use gemel_harness::local::Local;
use gemel_harness::node::Node;
use gemel_harness::scene::{EAST, WEST, object};
use gemel_operator::local::{BINDER, SUPERVISOR};
use gemel_testbed::nbd::{Client, FUA, WRITE};
use serde_json::json;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

const SIZES: &str = "256,10000,32000";
const GROUP_PAIRS: usize = 1000;
const PLAN: &str = "all";
const SWAPS: usize = 5;
const WRITE_BYTES: usize = 4096;
/// Each writer rests this long for every group, so that the load is the same at each size.
const REST: Duration = Duration::from_millis(2);
const WARM_UP: Duration = Duration::from_secs(2);

/// A group's name, and its pairs'.
type Group = (String, Vec<String>);

/// What the writers share.
#[derive(Default)]
struct Meter {
    stop: AtomicBool,
    /// The longest time between two completions of one writer.
    gap_micros: AtomicU64,
}

impl Meter {
    /// Calls `write` until it is told to stop, and counts the calls.
    fn drive(&self, rest: Duration, count: &AtomicU64, mut write: impl FnMut(Vec<u8>)) {
        let mut last = Instant::now();
        while !self.stop.load(SeqCst) {
            thread::sleep(rest);
            write(gemel_testbed::noise(count.load(SeqCst), WRITE_BYTES));
            let now = Instant::now();
            self.gap_micros.fetch_max((now - last).as_micros() as u64, SeqCst);
            count.fetch_add(1, SeqCst);
            last = now;
        }
    }

    fn take_gap(&self) -> Duration {
        Duration::from_micros(self.gap_micros.swap(0, SeqCst))
    }
}

/// Ends the writers, also after a panic.
struct Stop<'a>(&'a Meter);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, SeqCst);
    }
}

fn up(groups: &[Group]) -> Local {
    let names: Vec<_> = groups.iter().map(|(name, _)| name).collect();
    let mut yaml = object("SwapPlan", PLAN, &json!({"groups": names}));
    for (group, pairs) in groups {
        let spec = json!({"sites": [{"name": EAST}, {"name": WEST}], "journal": {"size": "16Mi"}});
        yaml += &object("ConsistencyGroup", group, &spec);
        yaml.extend(pairs.iter().map(|pair| object("VolumePair", pair, &json!({"group": group, "size": "1Mi"}))));
    }
    let local = Local::new();
    let manifest = local.path().join("manifest.yaml");
    fs::write(&manifest, yaml).unwrap();
    local.run(&["up", "--timeout", "20m", "-f", manifest.to_str().unwrap()]);
    local
}

fn measure(size: usize) {
    let names: Vec<_> = (0..size).map(|pair| format!("p{pair}")).collect();
    let groups = names.chunks(GROUP_PAIRS).enumerate().map(|(index, pairs)| (format!("g{index}"), pairs.to_vec()));
    let (groups, began): (Vec<Group>, _) = (groups.collect(), Instant::now());
    let local = up(&groups);
    let startup = began.elapsed().as_secs_f64();
    let node = &Node::start(local.path());
    let volumes: Vec<_> = groups.iter().map(|(group, pairs)| node.attach(group, &pairs[1..])).collect();
    let clients: Vec<_> = groups.iter().map(|(_, pairs)| Client::open(&local.socket(), &pairs[0])).collect();

    let (meter, rest) = (&Meter::default(), REST * groups.len() as u32);
    let counts: Vec<[AtomicU64; 2]> = groups.iter().map(|_| Default::default()).collect();
    let [mut calm, mut pauses, mut commands]: [Samples; 3] = Default::default();
    thread::scope(|scope| {
        let _stop = Stop(meter);
        for ((mut client, volumes), [first, second]) in clients.into_iter().zip(&volumes).zip(&counts) {
            let over_nbd = move |data: Vec<u8>| assert_eq!(client.call(WRITE, FUA, 0, data.len() as u32, &data), 0);
            let in_process = |data: Vec<u8>| {
                let volume = fastrand::choice(volumes.iter()).unwrap();
                node.call(async { volume.write(0, data.into()).await.and(volume.flush().await) }).unwrap();
            };
            scope.spawn(move || meter.drive(rest, first, over_nbd));
            scope.spawn(move || meter.drive(rest, second, in_process));
        }
        for site in [WEST, EAST].into_iter().cycle().take(SWAPS) {
            local.run(&["wait", "swapplan", PLAN, "--for", "Ready", "--timeout", "5m"]);
            meter.take_gap();
            thread::sleep(WARM_UP);
            calm.0.push(meter.take_gap());
            let start = Instant::now();
            local.run(&["swap", PLAN, "--to", site]);
            commands.0.push(start.elapsed());
            for count in counts.iter().flatten() {
                let before = count.load(SeqCst);
                gemel_testbed::until("every writer has gone on", || count.load(SeqCst) > before);
            }
            pauses.0.push(meter.take_gap());
        }
    });

    let peak = |process: &str| memory::peak(local.pid(process));
    let replicators =
        groups.iter().flat_map(|(group, _)| [EAST, WEST].map(|site| format!("replicator-{group}-{site}")));
    let replicator = replicators.map(|process| peak(&process)).fold(0.0, f64::max);
    let pause = format!("{:.0} ms | {:.0} ms", pauses.percentile(50), pauses.percentile(100));
    let times = format!("{:.0} ms | {:.2} s | {startup:.0} s", calm.percentile(50), commands.percentile(50) / 1000.0);
    let peaks = format!("{:.0} MiB | {replicator:.0} MiB | {:.0} MiB", peak(SUPERVISOR), peak(BINDER));
    println!("| {size} | {} | {pause} | {times} | {peaks} |", groups.len());
}

pub fn run() {
    println!("| Pairs | Groups | Pause | Longest | Calm | `swap` | `up` | Supervisor | Replicator | Binder |");
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|");
    let sizes = env::var("GEMEL_PAIRS").unwrap_or(SIZES.into());
    for size in sizes.split(',').map(|size| size.parse().expect("GEMEL_PAIRS is a list of numbers")) {
        assert!(size % GROUP_PAIRS != 1 && size > 0, "every group needs two pairs, and {size} leaves one with fewer");
        measure(size);
    }
}
