//! What a shadow asks of the store that feeds it, one question at a time.
//!
//! A tracker is the set of blocks written since its follower last took them. It lives in memory only. A follower that
//! has lost its tracker, or an answer, begins a new one and compares the volumes by checksums.

use crate::{Change, Extent, wire_enum, wire_struct};
use bytes::Bytes;

/// The most data in one answer, and the stretch that one [`Sums::Data`] covers.
pub const FEED_BYTES: u64 = 2 << 20;

/// Names a tracker. Its follower picks it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrackId(pub u64);
wire_struct!(TrackId { 0 });

/// One question about one pair.
#[derive(Clone, Debug, PartialEq)]
pub struct Question {
    pub pair: String,
    /// Each follower has at most one tracker.
    pub follower: String,
    pub ask: Ask,
}
wire_struct!(Question { pair, follower, ask });

/// What a question asks for. Each is answered from an image that has every entry that came before the question.
#[derive(Clone, Debug, PartialEq)]
pub enum Ask {
    /// Only the [`Facts`].
    Look,
    /// Begins an empty tracker, in place of the follower's last.
    Track(TrackId),
    /// Takes blocks off the tracker, and lists them.
    Changed(TrackId),
    /// Takes blocks off the tracker, and reads them. With `split`, the follower says that it lacks no others.
    Take {
        track: TrackId,
        split: Option<Split>,
    },
    /// Reads whole blocks from the start of `extents`, up to about `bytes` of data.
    Read {
        extents: Vec<Extent>,
        bytes: u64,
    },
    Sums {
        offset: u64,
    },
}
wire_enum!(Ask {
    1 => Look,
    2 => Track(track),
    3 => Changed(track),
    4 => Take { track, split },
    5 => Read { extents, bytes },
    6 => Sums { offset },
});

/// Asks for a cut: the state of the images at one entry, for each of `count` followers that name the same set.
#[derive(Clone, Debug, PartialEq)]
pub struct Split {
    pub set: String,
    pub count: u32,
    /// Random. It names the cut, if this question brings it about.
    pub serial: u64,
}
wire_struct!(Split { set, count, serial });

/// One moment of a group's images.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cut {
    pub serial: u64,
    /// The number and the time of the last entry in it.
    pub number: u64,
    pub time_micros: u64,
    /// Whether the volume had ever held data.
    pub used: bool,
}
wire_struct!(Cut { serial, number, time_micros, used });

/// What every answer says.
#[derive(Clone, Debug, PartialEq)]
pub struct Facts {
    pub size_bytes: u64,
    pub used: bool,
    /// The follower's tracker.
    pub track: Option<TrackId>,
    /// The sets for which some follower waits without a cut.
    pub waiting: Vec<String>,
}
wire_struct!(Facts { size_bytes, used, track, waiting });

/// The answer to an [`Ask`].
#[derive(Clone, Debug, PartialEq)]
pub enum Told {
    Done,
    /// None are left once this is empty.
    Changed(Vec<Extent>),
    /// With these the follower has all of `cut`. `hindrance` says why a split that was asked for waits.
    Changes {
        changes: Vec<Change>,
        cut: Option<Cut>,
        hindrance: Option<String>,
    },
    Sums(Sums),
}
wire_enum!(Told { 1 => Done, 2 => Changed(extents), 3 => Changes { changes, cut, hindrance }, 4 => Sums(sums) });

/// What a volume holds from one offset on.
#[derive(Clone, Debug, PartialEq)]
pub enum Sums {
    /// Zeros, for a multiple of [`FEED_BYTES`] or to the volume's end.
    Hole(u64),
    /// The [`crate::digests`] of the next [`FEED_BYTES`], or of the rest of the volume.
    Data(Bytes),
}
wire_enum!(Sums { 1 => Hole(length), 2 => Data(digests) });

/// What comes back for a [`Question`].
#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Given { facts: Facts, told: Told },
    Refused(String),
}
wire_enum!(Answer { 1 => Given { facts, told }, 2 => Refused(why) });
