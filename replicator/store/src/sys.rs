//! The system call that rustix lacks.
#![allow(unsafe_code)]

use std::{fs::File, ops::Range, os::fd::AsRawFd};

/// Does now what the kernel would do later by itself. As it waits for nothing, it leaves any error to the next sync.
pub fn start_writeback(file: &File, bytes: Range<u64>) {
    let (offset, length) = (bytes.start.cast_signed(), (bytes.end - bytes.start).cast_signed());
    // SAFETY: it takes no pointer, and the descriptor is open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset, length, libc::SYNC_FILE_RANGE_WRITE) };
}
