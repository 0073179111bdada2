//! An application that appends to a few files, and syncs each record.

use gemel_testbed::{noise, until};
use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
};

const WRITERS: u64 = 4;
const RECORD_BYTES: usize = 100;

pub struct Load {
    stop: Arc<AtomicBool>,
    writers: Vec<(Arc<AtomicU64>, JoinHandle<io::Result<()>>)>,
}

/// How many records each file must have.
pub struct Written(Vec<u64>);

fn record(file: u64, index: u64) -> Vec<u8> {
    noise(index * WRITERS + file, RECORD_BYTES)
}

impl Load {
    pub fn start(folder: &Path) -> Self {
        let stop = Arc::<AtomicBool>::default();
        let start = |number: u64| {
            let mut file = File::create(folder.join(number.to_string())).unwrap();
            let (synced, stop) = (Arc::<AtomicU64>::default(), stop.clone());
            let count = synced.clone();
            let write = move || {
                while !stop.load(SeqCst) {
                    file.write_all(&record(number, count.load(SeqCst)))?;
                    file.sync_all()?;
                    count.fetch_add(1, SeqCst);
                }
                Ok(())
            };
            (synced, thread::spawn(write))
        };
        Self { writers: (0..WRITERS).map(start).collect(), stop }
    }

    /// Waits until each writer has synced more records.
    #[track_caller]
    pub fn goes_on(&self) {
        for (synced, writer) in &self.writers {
            let before = synced.load(SeqCst);
            until("the application goes on", || synced.load(SeqCst) >= before + 3 || writer.is_finished());
            assert!(!writer.is_finished(), "a write or a sync has failed");
        }
    }

    pub fn finish(self) -> Written {
        self.stop.store(true, SeqCst);
        let end = |(synced, writer): (Arc<AtomicU64>, JoinHandle<io::Result<()>>)| {
            writer.join().unwrap().unwrap();
            synced.load(SeqCst)
        };
        Written(self.writers.into_iter().map(end).collect())
    }
}

impl Written {
    pub fn check(&self, folder: &Path) {
        for (number, &count) in (0..).zip(&self.0) {
            let expected: Vec<_> = (0..count).flat_map(|index| record(number, index)).collect();
            assert!(fs::read(folder.join(number.to_string())).unwrap() == expected, "file {number} differs");
        }
    }
}
