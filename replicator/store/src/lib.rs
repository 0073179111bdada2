//! What a replicator keeps on disk.
//!
//! ```text
//!   JournalJob ── Journal ── journal     a ring of batches of entries
//!                        └── control     the log's name, its incarnation, its orders
//!   ImageJob ──── Replica ── images      written only from entries that are durable in the journal
//!                        ├── checkpoint  how far the images are durable; the bitmaps
//!                        ├── undo        the blocks that a resync has overwritten
//!                        └── loss, salvage
//! ```
//!
//! The two halves each run their jobs in order, and may run at the same time. Any job that fails may be run again.
//! All I/O goes through [`Disk`], so that the simulation can lose what was not synced.

mod apply;
mod disk;
mod feed;
mod growth;
mod images;
mod job;
mod journal;
mod layout;
mod loss;
mod posix;
mod recovery;
mod replica;
mod resync;
mod ring;
mod sealed;
mod state;
mod sys;
mod tracker;
mod undo;

pub use disk::{Disk, File};
pub use feed::Asked;
pub use images::SIGNATURE_BYTES;
pub use job::{
    Anchor, Behind, Candidate, GapReport, ImageDone, ImageJob, JournalDone, JournalJob, Policy, Rebase, Survey,
};
pub use journal::Journal;
pub use layout::{Backing, Images};
pub use posix::Posix;
pub use recovery::{Recovered, Setup, open};
pub use replica::Replica;
pub use ring::{Cursor, batch_bytes, max_batch_bytes};
pub use sealed::{load_json, save_json};
pub use tracker::TRACKER_LIFETIME;

use std::{io, path::PathBuf};

/// The version of the files that this release writes, unless a later one is needed.
const FORMAT: u32 = 1;
/// That of `control` once the journal may hold a [`gemel_wire::Op::Grow`]. A release that would take such an entry for
/// damage then refuses the whole log, and until then it can still open it. The same while the record has a restore.
const GROWN_FORMAT: u32 = 2;

/// Why a job failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is damaged", .0.display())]
    Damaged(PathBuf),
    #[error("{} has format {found}, and this release reads up to format {GROWN_FORMAT}; run a newer release", path.display())]
    Format { path: PathBuf, found: u32 },
    #[error("no backing volume is mounted for pair {0}")]
    Unlisted(String),
    #[error("{} has {found} bytes, and its pair has {wanted}", path.display())]
    Size { path: PathBuf, found: u64, wanted: u64 },
    #[error("the filesystem of {} takes no file of {wanted} bytes", path.display())]
    TooLarge { path: PathBuf, wanted: u64 },
    #[error("the filesystem of {} has room for {found} bytes of it, and its pair needs {wanted}", path.display())]
    NoRoom { path: PathBuf, found: u64, wanted: u64 },
}

impl Error {
    fn is(&self, kind: io::ErrorKind) -> bool {
        matches!(self, Self::Io { source, .. } if source.kind() == kind)
    }
}
