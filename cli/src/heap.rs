//! Telling glibc's allocator when to give memory back.
//!
//! By itself it returns the top of the heap after each burst of writes, only to fault it in again for the next, and yet
//! keeps all that lies below for good.
#![allow(unsafe_code)]

use rustix::time::{ClockId, clock_gettime};
use std::time::Duration;

/// More than any one buffer of the data path.
const MAPPED_BYTES: i32 = 16 << 20;
/// More than its windows hold.
const KEPT_BYTES: i32 = 128 << 20;
const LOOK: Duration = Duration::from_secs(1);
/// A process that works for less than this between two looks is at rest.
const WORK: Duration = Duration::from_millis(20);

/// Keeps freed memory while the process is busy, and gives all of it back when it rests. Call it before any thread is
/// started, and spawn the result.
pub fn tend() -> impl Future<Output = ()> {
    // Only the first arena can be trimmed to its end.
    let settings =
        [(libc::M_ARENA_MAX, 1), (libc::M_MMAP_THRESHOLD, MAPPED_BYTES), (libc::M_TRIM_THRESHOLD, KEPT_BYTES)];
    for (setting, value) in settings {
        // SAFETY: it takes no pointer, and no other thread is allocating.
        unsafe { libc::mallopt(setting, value) };
    }
    async {
        let worked = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
        let mut trimmed = Duration::ZERO;
        loop {
            let before = worked();
            tokio::time::sleep(LOOK).await;
            if worked() < before + WORK && before > trimmed + WORK {
                // SAFETY: it takes no pointer, and locks the heap.
                unsafe { libc::malloc_trim(0) };
                trimmed = worked();
            }
        }
    }
}
