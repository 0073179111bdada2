//! The memory of the data path while a backlog grows behind a cut link, and while it drains.

use crate::ROUND_TRIP;
use crate::bed::{Bed, PAIR_BYTES};
use gemel_harness::scene::{EAST, WEST};
use gemel_harness::script::PAIRS;
use gemel_testbed::{memory_mib, noise};

const MIB: u64 = 1 << 20;
const BACKLOGS: [u64; 4] = [100 * MIB, 200 * MIB, 500 * MIB, 1000 * MIB];

/// The most that a process has had resident so far, in MiB.
pub fn peak(pid: u32) -> f64 {
    memory_mib(pid, "VmHWM")
}

pub fn run() {
    println!("| Writes | Backlog | Active | ÷ first | Standby | Binder |");
    println!("|---|--:|--:|--:|--:|--:|");
    for write_bytes in [4 << 10, 64 << 10] {
        // The backlog stays below the high-water mark, so all of it is kept in order.
        let mut bed = Bed::up("Async", "2560Mi");
        bed.delay(ROUND_TRIP);
        let (mut clients, data) = (bed.clients(), noise(0, 8 << 20));
        let processes = [bed.scene.replicator(EAST), bed.scene.replicator(WEST), bed.scene.pid("binder")];
        let mut first = None;
        let mut row = |backlog: &str| {
            let [active, standby, binder] = processes.map(peak);
            let ratio = active / *first.get_or_insert(active);
            let peaks = format!("{active:.1} MiB | {ratio:.2} | {standby:.1} MiB | {binder:.1} MiB");
            println!("| {} KiB | {backlog} | {peaks} |", write_bytes >> 10);
        };
        bed.scene.run(&["link", "cut"]);
        for goal in BACKLOGS {
            while bed.active.report().backlog_bytes < goal {
                for _ in 0..MIB as usize / write_bytes {
                    let offset = fastrand::usize(..PAIR_BYTES / write_bytes) * write_bytes;
                    let block = &data[offset % data.len()..][..write_bytes];
                    clients[fastrand::usize(..PAIRS.len())].write(offset as u64, block);
                }
                clients[0].flush();
            }
            row(&format!("{} MiB", goal / MIB));
        }
        bed.scene.run(&["link", "heal"]);
        bed.drain();
        assert_eq!(bed.active.report().counters.copied_bytes, 0, "the backlog was given up for a resync");
        row("drained");
    }
}
