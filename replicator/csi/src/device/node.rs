//! Device files. A container's /dev may hold only those that existed when it started.

use rustix::{
    fs::{CWD, Dev, FileType, Mode, makedev, mknodat, stat},
    io::Errno,
};
use std::{fs, io, path::PathBuf};

const MISC_MAJOR: u32 = 10;
pub const FUSE_MINOR: u32 = 229;
pub const LOOP_CONTROL_MINOR: u32 = 237;

/// A block device.
#[derive(Clone)]
pub struct Node {
    /// The loop driver's own number for it.
    pub index: i64,
    pub path: PathBuf,
    pub number: Dev,
}

pub fn ensure_misc(path: &str, minor: u32) -> io::Result<()> {
    ensure(path, FileType::CharacterDevice, makedev(MISC_MAJOR, minor))
}

pub fn ensure_loop(index: i64) -> io::Result<Node> {
    // The minor number is not the index if the loop module leaves room for partitions.
    let text = fs::read_to_string(format!("/sys/block/loop{index}/dev"))?;
    let number = parse_number(text.trim()).ok_or_else(|| io::Error::other(format!("{text:?} is no device number")))?;
    let path = format!("/dev/loop{index}");
    ensure(&path, FileType::BlockDevice, number)?;
    Ok(Node { index, path: path.into(), number })
}

/// Reads `MAJOR:MINOR`.
pub fn parse_number(text: &str) -> Option<Dev> {
    let (major, minor) = text.split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

fn ensure(path: &str, kind: FileType, number: Dev) -> io::Result<()> {
    match mknodat(CWD, path, kind, Mode::RUSR | Mode::WUSR, number) {
        Ok(()) | Err(Errno::EXIST) => {}
        Err(errno) => return Err(io::Error::other(format!("cannot make {path}: {errno}"))),
    }
    let found = stat(path)?;
    if FileType::from_raw_mode(found.st_mode) != kind || found.st_rdev != number {
        return Err(io::Error::other(format!("{path} is not the device that its name says; remove it")));
    }
    Ok(())
}
