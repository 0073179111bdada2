//! What a pair's `spec.source` has done before the pair joins its group. Neither job writes to the source.
//!
//! ```text
//!   Block claim ─────── inspect ──> the same device    ─┐
//!                                                       ├─> the backing volume of the active site
//!   Filesystem claim ── import ───> a new ext4 image   ─┘
//! ```
//!
//! The operator takes a volume only from a job that has succeeded, so a job that is cut short just runs again.

mod import;
mod inspect;
mod tools;
mod tree;

use serde::{Deserialize, Serialize};
use std::io;
use std::path::{Path, PathBuf};

/// One job. `size_bytes` is the pair's size.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Job {
    /// Checks that a device can be a pair's image as it is. A raw pair has no `filesystem`.
    Inspect { device: PathBuf, size_bytes: u64, filesystem: Option<String> },
    /// Makes `image`, a file or a device, an ext4 filesystem with the contents of `folder`.
    Import { folder: PathBuf, image: PathBuf, size_bytes: u64, uuid: String },
}

impl Job {
    pub fn run(&self) -> Result<(), Error> {
        match self {
            Self::Inspect { device, size_bytes, filesystem } => {
                inspect::run(device, *size_bytes, filesystem.as_deref())
            }
            Self::Import { folder, image, size_bytes, uuid } => import::run(folder, image, *size_bytes, uuid),
        }
    }
}

/// The messages end up in the pair's Ready condition.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{program} failed: {output}")]
    Tool { program: &'static str, output: String },
    #[error(
        "the replicator could not open the device; the site needs runAsRoot, or the container runtime \
         device_ownership_from_security_context"
    )]
    NotPermitted,
    #[error("the device has {found} bytes and the pair {wanted}; make the pair with a spec.size of {found}")]
    OtherSize { found: u64, wanted: u64 },
    #[error("the device has {0} bytes, which is no multiple of 4Ki; expand the claim to one")]
    OddSize(u64),
    #[error("the device begins with 4Mi of zeros, and would pass for blank; copy it into a pair without a source")]
    Blank,
    #[error("the device holds {found}, not {wanted}; make the pair with a matching fsType, or with volumeMode Block")]
    OtherContents { found: String, wanted: String },
    #[error("the files do not fit into {size_bytes} bytes along with their filesystem; raise spec.size ({detail})")]
    TooLarge { size_bytes: u64, detail: String },
    #[error("the volume that was bound for the import already holds {0}; wipe it, or use another StorageClass")]
    TargetUsed(String),
    #[error("another import is still writing the image")]
    Busy,
    #[error("the files changed during the import; stop whatever writes to the claim")]
    Changed,
}

/// Names `path` in an error.
fn at(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io { path: path.into(), cause }
}
