//! The latency of one write at a time, with and without distance, beside an NBD server that replicates nothing.

use crate::bed::{Bed, PAIR_BYTES};
use crate::{ROUND_TRIP, samples::Samples};
use gemel_testbed::nbd::{Client, FUA, WRITE};
use gemel_testbed::{noise, until};
use std::fs::File;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

const WRITE_BYTES: usize = 4096;
/// The settings take turns, so that whatever else the machine does falls on all of them alike.
const ROUNDS: usize = 20;
const TURN: Duration = Duration::from_millis(500);

/// qemu-nbd on a raw file.
struct Peer {
    server: Child,
    client: [Client; 1],
    _folder: tempfile::TempDir,
}

impl Peer {
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [image, socket, pid_file] = ["peer.img", "nbd.sock", "pid"].map(|name| folder.path().join(name));
        File::create(&image).and_then(|file| file.set_len(PAIR_BYTES as u64)).unwrap();
        let mut command = Command::new("qemu-nbd");
        command.args(["--format=raw", "--cache=writeback", "--persistent", "--export-name=peer"]);
        command.arg("--pid-file").arg(&pid_file).arg("--socket").args([&socket, &image]);
        let server = command.spawn().expect("qemu-nbd, from qemu-utils, is installed");
        until("qemu-nbd listens", || pid_file.exists());
        Self { server, client: [Client::open(&socket, "peer")], _folder: folder }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.server.kill().and_then(|()| self.server.wait());
    }
}

/// Writes everything once, so that no timed write has to allocate a block.
fn fill(clients: &mut [Client]) {
    let data = noise(0, 1 << 20);
    for client in clients {
        (0..PAIR_BYTES).step_by(data.len()).for_each(|offset| client.write(offset as u64, &data));
        client.flush();
    }
}

fn take_turn(clients: &mut [Client], flags: u16, samples: &mut Samples) {
    let (data, began) = (noise(1, 1 << 20), Instant::now());
    while began.elapsed() < TURN {
        let client = &mut clients[fastrand::usize(..clients.len())];
        let offset = fastrand::usize(..PAIR_BYTES / WRITE_BYTES) * WRITE_BYTES;
        let block = &data[offset % data.len()..][..WRITE_BYTES];
        let start = Instant::now();
        assert_eq!(client.call(WRITE, flags, offset as u64, WRITE_BYTES as u32, block), 0);
        samples.0.push(start.elapsed());
    }
    clients[0].flush();
}

pub fn run() {
    let far = format!("{} ms", ROUND_TRIP.as_millis());
    println!("| Write | Percentile | qemu-nbd | No delay | {far} | {far} ÷ no delay | No delay ÷ qemu-nbd |");
    println!("|---|---|--:|--:|--:|--:|--:|");
    let mut peer = Peer::start();
    fill(&mut peer.client);
    for (mode, kind, flags) in [("Async", "plain", 0), ("Async", "FUA", FUA), ("Sync", "FUA", FUA)] {
        let mut bed = Bed::up(mode, "1Gi");
        let mut clients = bed.clients();
        fill(&mut clients);
        let mut samples: [Samples; 3] = Default::default();
        for round in 0..ROUNDS {
            bed.drain();
            take_turn(&mut peer.client, flags, &mut samples[0]);
            for setting in if round % 2 == 0 { [1, 2] } else { [2, 1] } {
                bed.drain();
                bed.delay(if setting == 1 { Duration::ZERO } else { ROUND_TRIP });
                take_turn(&mut clients, flags, &mut samples[setting]);
            }
        }
        for percent in [50, 99] {
            let [peer, near, far] = samples.each_ref().map(|samples| samples.percentile(percent));
            let ratios = format!("{:.2} | {:.1}", far / near, near / peer);
            println!("| {mode}, {kind} | p{percent} | {peer:.3} ms | {near:.3} ms | {far:.3} ms | {ratios} |");
        }
    }
}
