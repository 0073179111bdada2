//! What a replicator takes when it is idle, after much writing, and to start a huge volume.

use crate::fio::{FILL, Target};
use crate::mirror::{GROUP, Mirror, SITES};
use crate::{VOLUME_BYTES, turns::seconds};
use gemel_testbed::{memory_mib, nbd::Client};
use std::time::{Duration, Instant};
use std::{fs, thread::sleep};

/// A file on ext4 ends just short of 16 TiB.
const HUGE_BYTES: u64 = (16 << 40) - (1 << 20);

/// The time on a core of all of a process's threads.
fn busy(pid: u32) -> Duration {
    let nanos =
        |task: fs::DirEntry| fs::read_to_string(task.path().join("schedstat")).ok()?.split(' ').next()?.parse().ok();
    fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().filter_map(nanos).map(Duration::from_nanos).sum()
}

fn replicators(mirror: &Mirror) -> [u32; 2] {
    SITES.map(|site| mirror.pid(&format!("replicator-{GROUP}-{site}")))
}

fn row(what: &str, [active, standby]: [f64; 2], digits: usize) {
    println!("| {what} | {active:.digits$} | {standby:.digits$} |");
}

fn idle(when: &str, pids: [u32; 2]) {
    sleep(Duration::from_secs(3));
    let (before, period) = (pids.map(busy), Duration::from_secs(seconds(10)));
    sleep(period);
    let share = [0, 1].map(|site| 100.0 * busy(pids[site]).saturating_sub(before[site]).div_duration_f64(period));
    row(&format!("Idle {when}: % of a core"), share, 2);
    row(&format!("Idle {when}: MiB resident"), pids.map(|pid| memory_mib(pid, "VmRSS")), 1);
}

pub fn run() {
    println!("| Replicator | Active | Standby |\n|---|--:|--:|");
    let mirror = Mirror::up("Sync", &["data"], VOLUME_BYTES);
    let (pids, target) = (replicators(&mirror), Target::nbd(&mirror.socket(), "data"));
    idle("at first", pids);
    for gibibytes in 1..=8_u32 {
        mirror.carry(|| target.run(FILL));
        if gibibytes.is_power_of_two() {
            row(&format!("Peak MiB, {gibibytes} GiB written"), pids.map(|pid| memory_mib(pid, "VmHWM")), 1);
        }
    }
    idle("afterwards", pids);
    drop(mirror);

    println!("\n| From `up` until a flushed write | 1 GiB | 16 TiB |\n|---|--:|--:|");
    let [small, huge] = [VOLUME_BYTES, HUGE_BYTES].map(|bytes| {
        let write = |mirror: &Mirror, began: Instant| {
            let mut client = Client::open(&mirror.socket(), "data");
            client.write(bytes - 4096, &[1; 4096]);
            client.flush();
            began.elapsed().as_secs_f64()
        };
        let began = Instant::now();
        let mirror = Mirror::up("Sync", &["data"], bytes);
        let new = write(&mirror, began);
        mirror.run(&["down"]);
        let began = Instant::now();
        mirror.start();
        [new, write(&mirror, began)]
    });
    row("A new group, seconds", [small[0], huge[0]], 2);
    row("A restart, seconds", [small[1], huge[1]], 2);
}
