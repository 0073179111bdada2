//! The real filesystem.

use crate::{Disk, File};
use rustix::fs::{Advice, FallocateFlags, Mode, OFlags, SeekFrom, fadvise, fallocate, ftruncate, open, seek, statvfs};
use rustix::fs::{fcntl_getfl, fcntl_setfl};
use rustix::io::Errno;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::{fs, io, num::NonZero, ops::Range, path::Path, sync::Arc};

static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
/// A direct write spares the kernel finding pages for its cache, but waits for the disk. From this size on, that pays.
const DIRECT_BYTES: usize = 512 << 10;
const DIRECT_ALIGNMENT: usize = 4096;

/// The filesystem of this process.
pub struct Posix;

impl Disk for Posix {
    fn open(&self, path: &Path, create: bool) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(fs::File::options().read(true).write(true).create(create).mode(0o660).open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        fs::File::open(folder)?.sync_all()
    }

    fn takes(&self, folder: &Path, size: u64) -> bool {
        let trial = || ftruncate(open(folder, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?, size);
        size < 1 << 32 || trial() != Err(Errno::FBIG)
    }

    fn room(&self, file: &Path) -> Option<u64> {
        let (filesystem, own) = (statvfs(file).ok()?, fs::metadata(file).ok()?);
        Some(filesystem.f_bavail.saturating_mul(filesystem.f_frsize).saturating_add(own.blocks() * 512))
    }
}

impl File for fs::File {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn prefetch(&self, bytes: Range<u64>) {
        if let Some(length) = NonZero::new(bytes.end - bytes.start) {
            let _ = fadvise(self, bytes.start, Some(length), Advice::WillNeed);
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.write_all_at(data, offset)
    }

    fn write_out(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        if data.len() < DIRECT_BYTES || !write_direct(self, offset, data)? {
            self.write_all_at(data, offset)?;
            crate::sys::start_writeback(self, offset..offset + data.len() as u64);
        }
        Ok(())
    }

    fn zero(&self, bytes: Range<u64>) -> io::Result<()> {
        for way in [FallocateFlags::PUNCH_HOLE, FallocateFlags::ZERO_RANGE] {
            match fallocate(self, way | FallocateFlags::KEEP_SIZE, bytes.start, bytes.end - bytes.start) {
                // A block device takes only whole sectors.
                Err(Errno::OPNOTSUPP | Errno::INVAL) => {}
                other => return Ok(other?),
            }
        }
        let rest = |offset: u64| &ZEROS[..(bytes.end - offset).min(ZEROS.len() as u64) as usize];
        bytes.clone().step_by(ZEROS.len()).try_for_each(|offset| self.write_all_at(rest(offset), offset))
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn size(&self) -> io::Result<u64> {
        // The metadata of a block device has no size.
        Ok(seek(self, SeekFrom::End(0))?)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        match fallocate(self, FallocateFlags::empty(), 0, size) {
            Err(Errno::OPNOTSUPP) => self.set_len(size),
            other => Ok(other?),
        }
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        match seek(self, SeekFrom::Data(offset)) {
            Ok(start) => Ok(Some(start..seek(self, SeekFrom::Hole(start))?)),
            Err(Errno::NXIO) => Ok(None),
            Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(Some(offset..self.size()?).filter(|rest| !rest.is_empty())),
            Err(other) => Err(other.into()),
        }
    }

    fn lock(&self) -> io::Result<()> {
        self.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => io::Error::other("another replicator has it open"),
            fs::TryLockError::Error(error) => error,
        })
    }
}

/// Writes past the page cache, which the kernel keeps in step. False means that this file or place does not allow it.
fn write_direct(file: &fs::File, offset: u64, data: &[u8]) -> io::Result<bool> {
    let (flags, is_aligned) =
        (fcntl_getfl(file)?, (offset | data.len() as u64).is_multiple_of(DIRECT_ALIGNMENT as u64));
    if !is_aligned || fcntl_setfl(file, flags | OFlags::DIRECT).is_err() {
        return Ok(false);
    }
    let mut buffer = Vec::<u8>::with_capacity(DIRECT_ALIGNMENT + data.len());
    let start = buffer.as_ptr().addr().wrapping_neg() % DIRECT_ALIGNMENT;
    buffer.resize(start, 0);
    buffer.extend_from_slice(data);
    let written = file.write_all_at(&buffer[start..], offset);
    fcntl_setfl(file, flags)?;
    match written {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => Ok(false),
        other => other.map(|()| true),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_and_small_writes_to_the_same_bytes_land_in_their_order() {
        let folder = tempfile::tempdir().unwrap();
        let file = Posix.open(&folder.path().join("image"), true).unwrap();
        let (mut random, mut model) = (fastrand::Rng::with_seed(1), vec![0; 4 * DIRECT_BYTES]);
        file.resize(model.len() as u64).unwrap();
        for round in 1..=100 {
            let grain = random.choice([1, 512, DIRECT_ALIGNMENT, DIRECT_ALIGNMENT]).unwrap();
            let length = random.choice([0, DIRECT_BYTES]).unwrap() + random.usize(1..50) * grain;
            let offset = random.usize(..2 * DIRECT_BYTES / grain) * grain;
            let data = &mut model[offset..offset + length];
            data.fill(round);
            if length < DIRECT_BYTES { file.write(offset as u64, data) } else { file.write_out(offset as u64, data) }
                .unwrap();
            // Only a buffered read can begin here.
            let mut read = vec![0; model.len() - 1];
            file.read(1, &mut read).unwrap();
            assert!(read == model[1..], "round {round}");
        }
    }
}
