//! How far the standby is behind under a steady load: as seen from outside, and as the active site reckons.

use crate::bed::{Bed, PAIR_BYTES};
use crate::{ROUND_TRIP, samples::Samples};
use gemel_control::Link;
use gemel_harness::{scene::WEST, script::PAIRS};
use gemel_testbed::nbd::{Client, FUA, WRITE};
use gemel_testbed::{PATIENCE, noise};
use std::time::{Duration, Instant};
use std::{fs::File, os::unix::fs::FileExt, sync::mpsc, thread};

const LENGTH: Duration = Duration::from_secs(30);
const FUA_EVERY: u32 = 16;
const LOOK_EVERY: Duration = Duration::from_millis(1);
const ASK_EVERY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
struct Load {
    write_bytes: usize,
    per_second: u32,
}

struct Issued {
    /// The write's first bytes. It grows from one write to the next.
    stamp: u32,
    pair: usize,
    offset: u64,
    at: Instant,
}

/// Keeps to a timetable: a write that is late is followed at once by those that have become due.
fn write(mut clients: [Client; 4], load: Load, watcher: mpsc::Sender<Issued>) -> Duration {
    let (mut data, began) = (noise(0, 8 << 20), Instant::now());
    for stamp in 1..=load.per_second * LENGTH.as_secs() as u32 {
        thread::sleep((Duration::from_secs(stamp.into()) / load.per_second).saturating_sub(began.elapsed()));
        let (pair, offset) = (fastrand::usize(..PAIRS.len()), fastrand::usize(..PAIR_BYTES / load.write_bytes));
        let source = stamp as usize * load.write_bytes % data.len();
        let (offset, block) = ((offset * load.write_bytes) as u64, &mut data[source..][..load.write_bytes]);
        block[..4].copy_from_slice(&stamp.to_le_bytes());
        watcher.send(Issued { stamp, pair, offset, at: Instant::now() }).unwrap();
        let flags = if stamp % FUA_EVERY == 0 { FUA } else { 0 };
        assert_eq!(clients[pair].call(WRITE, flags, offset, block.len() as u32, block), 0);
    }
    began.elapsed()
}

/// How long each write took to show in the standby's image.
fn watch(images: [File; 4], writes: mpsc::Receiver<Issued>) -> Samples {
    let arrival = |write: Issued| loop {
        let mut found = [0; 4];
        images[write.pair].read_exact_at(&mut found, write.offset).unwrap();
        if u32::from_le_bytes(found) >= write.stamp {
            break write.at.elapsed();
        }
        assert!(write.at.elapsed() < PATIENCE, "write {} has not reached the standby", write.stamp);
        thread::sleep(LOOK_EVERY);
    };
    Samples(writes.into_iter().map(arrival).collect())
}

pub fn run() {
    println!("| Load | Until | p50 | p99 | Most | p99 − round trip |");
    println!("|---|---|--:|--:|--:|--:|");
    for load in [Load { write_bytes: 8 << 10, per_second: 1000 }, Load { write_bytes: 64 << 10, per_second: 500 }] {
        let mut bed = Bed::up("Async", "1Gi");
        bed.delay(ROUND_TRIP);
        let (clients, images) = (bed.clients(), PAIRS.map(|pair| File::open(bed.scene.image(WEST, pair)).unwrap()));
        let (sender, issued) = mpsc::channel();
        let writer = thread::spawn(move || write(clients, load, sender));
        let watcher = thread::spawn(|| watch(images, issued));
        let mut acknowledged = Samples::default();
        while !writer.is_finished() {
            let report = bed.active.report();
            assert_eq!(report.link, Link::Streaming);
            acknowledged.0.push(Duration::from_micros(report.lag_micros));
            thread::sleep(ASK_EVERY);
        }
        let rate = f64::from(load.per_second) * LENGTH.div_duration_f64(writer.join().unwrap());
        let name = format!("{rate:.0} writes of {} KiB a second", load.write_bytes >> 10);
        for (until, samples) in [("applied", watcher.join().unwrap()), ("acknowledged", acknowledged)] {
            let [median, p99, most] = [50, 99, 100].map(|percent| samples.percentile(percent));
            let beyond = p99 - ROUND_TRIP.as_secs_f64() * 1000.0;
            println!("| {name} | {until} | {median:.0} ms | {p99:.0} ms | {most:.0} ms | {beyond:+.0} ms |");
        }
    }
}
