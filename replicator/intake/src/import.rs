//! Making an ext4 image of a folder. mke2fs writes the files itself, so nothing is mounted and no privilege is needed
//! but that to read them.

use crate::{Error, at, tools, tree};
use gemel_control::BLOCK_BYTES;
use std::fs::{self, File, Permissions, TryLockError};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

/// What mke2fs would choose for all but the smallest volumes.
const BYTES_PER_INODE: u64 = 16 << 10;

pub fn run(folder: &Path, image: &Path, size_bytes: u64, uuid: &str) -> Result<(), Error> {
    let before = tree::survey(folder)?;
    if before.data_bytes > size_bytes {
        return Err(Error::TooLarge { size_bytes, detail: format!("they hold {} bytes", before.data_bytes) });
    }
    let file = open(image, size_bytes, uuid)?;
    let inodes = (size_bytes / BYTES_PER_INODE).max(before.inodes + before.inodes / 4 + 16).min(u32::MAX.into());
    let made = make(folder, image, size_bytes, uuid, inodes);
    // A change comes first, as it may be why mke2fs failed.
    if tree::survey(folder)? != before {
        return Err(Error::Changed);
    }
    made?;
    tools::run("e2fsck", &["-f", "-n"], image, &[0])?;
    // mke2fs leaves folders without an index, and the kernel would never give a large one any.
    const OPTIMIZED: i32 = 1;
    tools::run("e2fsck", &["-f", "-p", "-D"], image, &[0, OPTIMIZED])?;
    file.sync_all().map_err(at(image))?;
    image.parent().map_or(Ok(()), |parent| File::open(parent).and_then(|parent| parent.sync_all()).map_err(at(parent)))
}

/// Takes the image for this process, without what an earlier attempt left in it.
fn open(image: &Path, size_bytes: u64, uuid: &str) -> Result<File, Error> {
    let file = File::options().read(true).write(true).create(true).truncate(false).open(image).map_err(at(image))?;
    file.try_lock().map_err(|refusal| match refusal {
        TryLockError::WouldBlock => Error::Busy,
        TryLockError::Error(cause) => at(image)(cause),
    })?;
    // A volume that was made by hand may come with someone's data.
    if let Some(found) = tools::signature(image)?.filter(|found| found.uuid.as_deref() != Some(uuid)) {
        return Err(Error::TargetUsed(found.kind));
    }
    if file.metadata().map_err(at(image))?.is_file() {
        // The replicator is another user of the same group.
        file.set_permissions(Permissions::from_mode(0o660)).map_err(at(image))?;
        file.set_len(0).and_then(|()| file.set_len(size_bytes)).map_err(at(image))?;
    }
    Ok(file)
}

fn make(folder: &Path, image: &Path, size_bytes: u64, uuid: &str, inodes: u64) -> Result<(), Error> {
    let (block, inodes, source) = (BLOCK_BYTES.to_string(), inodes.to_string(), folder.to_string_lossy());
    let path = image.to_string_lossy();
    let arguments = ["-q", "-F", "-m", "0", "-b", &block, "-N", &inodes, "-U", uuid, "-d", &source, &path];
    // A device may be longer than the pair, so the last argument is the size.
    let blocks = (size_bytes / BLOCK_BYTES).to_string();
    match tools::run("mkfs.ext4", &arguments, blocks.as_ref(), &[0]) {
        Err(Error::Tool { output, .. }) if output.contains("Could not allocate") || output.contains("too big") => {
            return Err(Error::TooLarge { size_bytes, detail: output });
        }
        outcome => outcome?,
    };
    // mke2fs gives the root its extended attributes, and nothing else.
    let root = fs::metadata(folder).map_err(at(folder))?;
    for (field, value) in [("uid", root.uid()), ("gid", root.gid()), ("mode", root.mode())] {
        let output = tools::run("debugfs", &["-w", "-R", &format!("set_inode_field / {field} {value}")], image, &[0])?;
        // It exits with 0 whatever happens. Its first line is its version.
        if let Some(complaint) = String::from_utf8_lossy(&output.stderr).lines().nth(1) {
            return Err(Error::Tool { program: "debugfs", output: complaint.into() });
        }
    }
    Ok(())
}
