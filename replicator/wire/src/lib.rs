//! The entries of a group's sequence, and the messages that carry them.
//!
//! Everything that happens to a group is an [`Entry`] with the next number: writes, attachments, new pairs,
//! heartbeats. A [`Ledger`] is what a run of entries adds up to, apart from the bytes in the images.

mod blocks;
mod codec;
mod entry;
mod feed;
mod ledger;
mod peer;
mod position;
mod session;

pub use blocks::{BlockMap, Blocks};
pub use codec::{Malformed, Wire};
pub use entry::{BinderId, Change, Content, Entry, Extent, MAX_WRITE_BYTES, Op, Token, VolumeId};
pub use feed::{Answer, Ask, Cut, FEED_BYTES, Facts, Question, Split, Sums, Told, TrackId};
pub use ledger::{Attachment, Holder, Ledger, Volume, is_size};
pub use peer::{Ack, DATA_LANES, DIGEST_BYTES, MAX_TOKENS, Offer, PeerMessage, StreamId, Want, digests};
pub use position::{History, Position, Term};
pub use session::{Ballot, Denial, Grant, Limits, Order, Progress, RequestId, TailState, ToBinder, ToReplicator};
