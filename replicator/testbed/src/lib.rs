//! What the tests of the data plane stand on: real replicators in-process, a private mount namespace, and clients and peers.
//!
//! Only tests depend on this crate, so everything in it panics on failure.

mod disk;
mod group;
pub mod kubelet;
mod machine;
pub mod nbd;
mod redis;

pub use disk::Disk;
pub use group::{EAST, GROUP, Group, NAMESPACE, WEST};
pub use machine::{in_mount_namespace, memory_mib, run, skip, this_test};
pub use redis::Redis;

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

/// Long enough for a busy machine. No test waits this long unless it fails.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `holds`.
#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        sleep(Duration::from_millis(10));
    }
}

/// A number from the environment, such as a seed.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Bytes that do not compress, and are the same for the same `seed`.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
