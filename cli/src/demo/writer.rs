//! The demo's application: numbered writes that alternate between two volumes, each issued once the last is flushed.

use anyhow::{Context, Result, anyhow, ensure};
use gemel_nbd::client::Client;
use gemel_operator::local::Dir;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, sync::Arc, thread::JoinHandle};

const PAIRS: [&str; 2] = ["wal", "data"];
const BLOCK_BYTES: usize = 4096;
/// The blocks of both volumes together. The writes go round them.
const BLOCKS: u64 = 2 * (16 << 20) / BLOCK_BYTES as u64;

/// The volume and the offset of write `number`. Writes count from 1.
fn place(number: u64) -> (usize, u64) {
    let block = (number - 1) % BLOCKS;
    ((block % 2) as usize, block / 2 * BLOCK_BYTES as u64)
}

/// Begins with the number, and is otherwise noise that depends on it.
fn contents(number: u64) -> Vec<u8> {
    let mut block = vec![0; BLOCK_BYTES];
    fastrand::Rng::with_seed(number).fill(&mut block);
    block[..8].copy_from_slice(&number.to_le_bytes());
    block
}

async fn connect(dir: &Dir) -> Result<[Client; 2]> {
    let open = async |pair| Client::open(Dir::connect(&dir.nbd_socket()).await?.into_std()?, pair);
    Ok([open(PAIRS[0]).await?, open(PAIRS[1]).await?])
}

#[derive(Default)]
struct Shared {
    completed: AtomicU64,
    longest_micros: AtomicU64,
    stop: AtomicBool,
}

pub struct Writer {
    shared: Arc<Shared>,
    thread: JoinHandle<io::Result<()>>,
}

impl Writer {
    /// Goes on after write `last`.
    pub async fn start(dir: &Dir, last: u64) -> Result<Self> {
        let mut volumes = connect(dir).await?;
        let shared = Arc::new(Shared { completed: last.into(), ..Shared::default() });
        let state = shared.clone();
        let thread = std::thread::spawn(move || {
            for number in (last + 1..).take_while(|_| !state.stop.load(Relaxed)) {
                let ((volume, offset), issued) = (place(number), Instant::now());
                volumes[volume].write(offset, &contents(number))?;
                volumes[volume].flush()?;
                state.longest_micros.fetch_max(issued.elapsed().as_micros() as u64, Relaxed);
                state.completed.store(number, Relaxed);
            }
            Ok(())
        });
        Ok(Self { shared, thread })
    }

    /// The number of the last write that has been flushed.
    pub fn completed(&self) -> u64 {
        self.shared.completed.load(Relaxed)
    }

    /// Lets it write for `time`, and at least once more. Returns how many writes that made.
    pub async fn run_for(&self, time: Duration) -> Result<u64> {
        let before = self.completed();
        tokio::time::sleep(time).await;
        while self.completed() == before {
            ensure!(!self.thread.is_finished(), "the application's write {} failed", before + 1);
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(self.completed() - before)
    }

    /// The longest that a write and its flush have taken since the last call.
    pub fn take_longest(&self) -> Duration {
        Duration::from_micros(self.shared.longest_micros.swap(0, Relaxed))
    }

    /// Returns the number of the last flushed write, and whether every write succeeded.
    pub fn stop(self) -> (u64, Result<()>) {
        self.shared.stop.store(true, Relaxed);
        let outcome = self.thread.join().map_err(|_| anyhow!("the application panicked"));
        (self.shared.completed.load(Relaxed), outcome.and_then(|ended| ended.context("the application saw an error")))
    }
}

/// Reads both volumes whole, and returns N if they hold exactly what writes 1 to N left.
pub async fn read_back(dir: &Dir) -> Result<u64> {
    let mut images = Vec::new();
    for mut volume in connect(dir).await? {
        images.push(volume.read(0, BLOCKS as usize / 2 * BLOCK_BYTES)?);
    }
    let numbers = images.iter().flat_map(|image| image.chunks(BLOCK_BYTES)).filter_map(|block| block.first_chunk());
    let last = numbers.map(|&number| u64::from_le_bytes(number)).max().unwrap_or(0);
    for first in 1..=BLOCKS {
        let latest = last.checked_sub(first).map(|since| last - since % BLOCKS);
        let (volume, offset) = place(first);
        ensure!(
            images[volume][offset as usize..][..BLOCK_BYTES] == latest.map_or(vec![0; BLOCK_BYTES], contents),
            "pair {} at offset {offset} does not hold what writes 1 to {last} left there",
            PAIRS[volume]
        );
    }
    Ok(last)
}
