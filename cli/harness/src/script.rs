//! A writer whose every write depends on the one before, and its own log of them.
//!
//! Each sector carries the index of the write that made it. So an image names the last write that it holds, and the
//! log says what all its other bytes must then be.

use gemel_testbed::nbd::{Client, FUA, WRITE};
use gemel_testbed::{noise, until};
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

pub const PAIRS: [&str; 4] = ["a", "b", "c", "d"];
pub const PAIR_BYTES: usize = 8 << 20;

const SECTOR_BYTES: usize = 512;
const BLOCK_BYTES: usize = 4096;
/// A write stays within one cell.
const CELL_BYTES: usize = 64 << 10;
/// Only every so manyth cell is rewritten, so that the changed blocks are few and scattered.
const CELL_STRIDE: usize = 4;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(0, 8 << 20));

/// The contents of [`PAIRS`].
pub type Images = [Vec<u8>; 4];

#[derive(Clone, Debug)]
pub struct Write {
    pub pair: usize,
    pub offset: usize,
    pub length: usize,
    pub fua: bool,
    pub issued: SystemTime,
    /// None if the binder died first.
    pub completed: Option<SystemTime>,
    /// Where in the noise its data begins.
    source: usize,
}

pub struct Script {
    /// In the order of their issue.
    pub log: Vec<Write>,
    random: fastrand::Rng,
    /// What the first so many writes add up to. No copy may hold fewer.
    settled: (usize, Images),
}

impl Script {
    pub fn new(seed: u64) -> Self {
        let blank = PAIRS.map(|_| vec![0; PAIR_BYTES]);
        Self { log: Vec::new(), random: fastrand::Rng::with_seed(seed), settled: (0, blank) }
    }

    /// Writes every cell once, so that no volume has a hole.
    pub fn fill(&mut self, socket: &Path) {
        let mut clients = connect(socket);
        for (pair, offset) in
            (0..PAIR_BYTES).step_by(CELL_BYTES).flat_map(|at| (0..PAIRS.len()).map(move |pair| (pair, at)))
        {
            assert!(self.issue(&mut clients, pair, offset, CELL_BYTES, false));
        }
        clients[0].flush();
    }

    /// Writes at least `bytes`, and flushes.
    pub fn write(&mut self, socket: &Path, bytes: usize) {
        let (mut clients, start) = (connect(socket), self.log.len());
        let mut written = 0;
        while written < bytes {
            written +=
                self.step(&mut clients).unwrap_or_else(|| panic!("the binder died at {start} + {written} bytes"));
        }
        clients.iter_mut().for_each(Client::flush);
    }

    /// Writes on a thread of its own, until it is told to stop or the binder dies.
    pub fn run(mut self, socket: &Path) -> Writer {
        let (mut clients, progress) = (connect(socket), Arc::<Progress>::default());
        let shared = progress.clone();
        let thread = thread::spawn(move || {
            while let Some(length) = self.step(&mut clients).filter(|_| !shared.stop.load(SeqCst)) {
                shared.bytes.fetch_add(length, SeqCst);
                thread::sleep(Duration::from_millis(shared.think_millis.load(SeqCst) as u64));
            }
            self
        });
        Writer { progress, thread }
    }

    fn step(&mut self, clients: &mut [Client; 4]) -> Option<usize> {
        let random = &mut self.random;
        let cell = random.usize(..PAIR_BYTES / CELL_BYTES / CELL_STRIDE) * CELL_STRIDE * CELL_BYTES;
        let sectors = random.usize(1..=CELL_BYTES / SECTOR_BYTES);
        let offset = cell + random.usize(..=CELL_BYTES / SECTOR_BYTES - sectors) * SECTOR_BYTES;
        let (pair, length, fua) = (random.usize(..PAIRS.len()), sectors * SECTOR_BYTES, random.u8(..16) == 0);
        self.issue(clients, pair, offset, length, fua).then_some(length)
    }

    /// Returns false if the binder has died. An I/O error fails the test.
    fn issue(&mut self, clients: &mut [Client; 4], pair: usize, offset: usize, length: usize, fua: bool) -> bool {
        let (index, source) = (self.log.len(), self.random.usize(..NOISE.len() - length));
        self.log.push(Write { pair, offset, length, fua, issued: SystemTime::now(), completed: None, source });
        let flags = if fua { FUA } else { 0 };
        let Ok(error) = clients[pair].try_call(WRITE, flags, offset as u64, length as u32, &self.data(index)) else {
            return false;
        };
        assert_eq!(error, 0, "write {index} failed");
        self.log[index].completed = Some(SystemTime::now());
        true
    }

    pub fn data(&self, index: usize) -> Vec<u8> {
        let Write { source, length, .. } = self.log[index];
        let mut data = NOISE[source..][..length].to_vec();
        data.chunks_mut(SECTOR_BYTES).for_each(|sector| sector[..8].copy_from_slice(&(index + 1).to_le_bytes()));
        data
    }

    /// How many writes `images` hold. Fails unless they hold exactly the first so many.
    #[track_caller]
    pub fn prefix_in(&self, images: &Images) -> usize {
        let count = images.iter().map(|image| last_write_in(image)).max().unwrap();
        assert!((self.settled.0..=self.log.len()).contains(&count), "{count} writes, of {}", self.log.len());
        for (pair, (found, expected)) in images.iter().zip(self.images_after(count)).enumerate() {
            let same = |at: &usize| found[*at..][..SECTOR_BYTES] == expected[*at..][..SECTOR_BYTES];
            if let Some(at) = (0..PAIR_BYTES).step_by(SECTOR_BYTES).find(|at| !same(at)) {
                let [found, expected] = [found, &expected].map(|image| last_write_in(&image[at..][..SECTOR_BYTES]));
                panic!("write {count} is there, but pair {} has write {found} at {at}, not {expected}", PAIRS[pair]);
            }
        }
        count
    }

    /// Goes on from the first `count` writes, as an application does after a failover.
    pub fn rewind(&mut self, count: usize) {
        self.settled = (count, self.images_after(count));
        self.log.truncate(count);
    }

    /// How many writes a completed FUA write covers.
    pub fn flushed(&self) -> usize {
        self.log.iter().rposition(|write| write.fua && write.completed.is_some()).map_or(0, |index| index + 1)
    }

    /// The size of the distinct 4 KiB blocks that the writes from `index` on have touched.
    pub fn changed_bytes_from(&self, index: usize) -> usize {
        let blocks = self.log[index..].iter().flat_map(|&Write { pair, offset, length, .. }| {
            (offset / BLOCK_BYTES..(offset + length).div_ceil(BLOCK_BYTES)).map(move |block| (pair, block))
        });
        blocks.collect::<BTreeSet<_>>().len() * BLOCK_BYTES
    }

    fn images_after(&self, count: usize) -> Images {
        let (first, mut images) = self.settled.clone();
        for (index, write) in self.log.iter().enumerate().take(count).skip(first) {
            images[write.pair][write.offset..][..write.length].copy_from_slice(&self.data(index));
        }
        images
    }
}

/// Counting from 1, the last write that left a sector in `image`.
pub fn last_write_in(image: &[u8]) -> usize {
    image.chunks(SECTOR_BYTES).map(|sector| usize::from_le_bytes(sector[..8].try_into().unwrap())).max().unwrap_or(0)
}

fn connect(socket: &Path) -> [Client; 4] {
    PAIRS.map(|pair| Client::open(socket, pair))
}

#[derive(Default)]
struct Progress {
    bytes: AtomicUsize,
    think_millis: AtomicUsize,
    stop: AtomicBool,
}

/// A [`Script`] at work.
pub struct Writer {
    progress: Arc<Progress>,
    thread: JoinHandle<Script>,
}

impl Writer {
    /// Has it pause after each write, for a test that lasts.
    pub fn slowly(self) -> Self {
        self.progress.think_millis.store(20, SeqCst);
        self
    }

    /// Waits until `bytes` more have been written.
    #[track_caller]
    pub fn await_more(&self, bytes: usize) {
        let goal = self.progress.bytes.load(SeqCst) + bytes;
        until("the writer has gone on", || {
            assert!(!self.thread.is_finished(), "the writer has ended");
            self.progress.bytes.load(SeqCst) >= goal
        });
    }

    /// Returns once its write under way has completed, or the binder has died.
    pub fn stop(self) -> Script {
        self.progress.stop.store(true, SeqCst);
        self.thread.join().expect("no write fails")
    }
}
