//! The record of epochs, and what the operator and the replicators tell each other.
//!
//! ```text
//!              compare-and-swap               Orders (record + settings)
//!   Record  <------------------  operator  ----------------------------->  replicator
//!                                          <-----------------------------
//!                                                       Report
//! ```
//!
//! Every change to a [`Record`] is a pure function here. A driver must store the result by compare-and-swap
//! against the record that it started from, and only then send it in [`Orders`]. Under that one rule, any number
//! of operators may act at once on reports of any age.

mod founding;
mod growth;
mod ids;
mod lease;
mod loss;
mod names;
mod orders;
mod per_pair;
mod protection;
mod record;
mod report;
mod restore;
pub mod shadow;
mod swap;

pub use founding::{Unfounded, Withheld, may_add};
pub use growth::{Cramped, Room, may_grow};
pub use ids::{Epoch, Generation, LogName, Ticket};
pub use lease::{Arrival, Lease, Stamp, Watch};
pub use loss::{LossEntry, LossReport, LossSummary};
pub use names::{is_label, is_subdomain};
pub use orders::{
    ErrorLevel, MAX_PAIRS, Mode, Orders, Request, Response, SecondaryLoss, Settings, Suspend, Verify, VolumeOrder,
    WhenFull,
};
pub use per_pair::PerPair;
pub use protection::Unprotected;
pub use record::{Mark, Record, Reports};
pub use report::{
    AttachmentReport, Counters, Difference, Fitness, Idle, Image, Link, Report, SuspendCause, VerifyReport,
    VolumeReport, Vote,
};
pub use restore::{Restore, is_shadow_node, shadow_node};
pub use swap::{DOUBT, Refusal, Tally};

/// Sizes of volumes are multiples of this, and changes are tracked at this grain.
pub const BLOCK_BYTES: u64 = 4096;

/// The largest volume: 64 TiB.
pub const MAX_VOLUME_BYTES: u64 = 1 << 46;

/// The smallest journal that a replicator is deployed with.
pub const MIN_JOURNAL_BYTES: u64 = 16 << 20;
