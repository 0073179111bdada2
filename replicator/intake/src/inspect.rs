//! Finding, while the claim is still its owner's, all that would keep a replicator or a pod from using a device.

use crate::{Error, at, tools};
use gemel_control::BLOCK_BYTES;
use gemel_store::SIGNATURE_BYTES;
use std::fs::File;
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;

pub fn run(device: &Path, wanted: u64, filesystem: Option<&str>) -> Result<(), Error> {
    // For writing too, as the replicator will.
    let mut file = match File::options().read(true).write(true).open(device) {
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied => return Err(Error::NotPermitted),
        opened => opened.map_err(at(device))?,
    };
    match file.seek(SeekFrom::End(0)).map_err(at(device))? {
        found if !found.is_multiple_of(BLOCK_BYTES) => return Err(Error::OddSize(found)),
        found if found != wanted => return Err(Error::OtherSize { found, wanted }),
        _ => {}
    }
    let mut start = vec![0; SIGNATURE_BYTES.min(wanted) as usize];
    file.read_exact_at(&mut start, 0).map_err(at(device))?;
    // A replicator lets such a device be formatted, or overwritten from the other site.
    if start.iter().all(|byte| *byte == 0) {
        return Err(Error::Blank);
    }
    let Some(wanted) = filesystem else { return Ok(()) };
    let found = tools::signature(device)?.map_or("no known filesystem".into(), |signature| signature.kind);
    match (found.as_str(), wanted) {
        ("ext2" | "ext3", "ext4") => Ok(()),
        _ if found == wanted => Ok(()),
        _ => Err(Error::OtherContents { found, wanted: wanted.into() }),
    }
}
