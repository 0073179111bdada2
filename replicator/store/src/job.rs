//! The jobs that the store runs, and their results.

use crate::{Asked, Cursor, Error};
use gemel_control::{Epoch, Image, LogName, LossReport, LossSummary, Orders, Room, WhenFull};
use gemel_wire::{Answer, BlockMap, Change, Entry, Extent, Ledger, Token, VolumeId, Want};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::{sync::Arc, time::Duration};

/// Work for the [`crate::Journal`].
#[derive(Debug)]
pub enum JournalJob {
    /// Writes and syncs one batch. After a failure, the same batch must be the next.
    Append {
        at: Cursor,
        entries: Vec<Entry>,
    },
    /// Reads batches from `from` until `end`, or until they pass `bytes`.
    Fetch {
        from: Cursor,
        end: Cursor,
        bytes: u64,
    },
    SaveOrders(Box<Orders>),
    SaveBehind(Behind),
}

/// In this epoch, the standby's log of this name turned out to hold durable entries that this site has lost.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Behind {
    pub epoch: Epoch,
    pub standby: LogName,
}

/// The result of the [`JournalJob`] of the like name.
#[derive(Debug)]
pub enum JournalDone {
    Appended(Result<Cursor, Error>),
    Fetched(Result<(Vec<Entry>, Cursor), Error>),
    SavedOrders(Result<Box<Orders>, Error>),
    SavedBehind(Result<(), Error>),
}

/// What to do when an image or the reserve gives out.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// If given, a failing volume that is not named here is set aside, and the rest go on.
    pub essential: Option<Arc<BTreeSet<String>>>,
    pub reserve_bytes: u64,
    pub when_full: WhenFull,
}

/// The active site's state, for a standby whose journal cannot be bridged to it.
#[derive(Clone, Debug)]
pub struct Rebase {
    pub ledger: Ledger,
    /// The last entry that both logs hold.
    pub common: Option<u64>,
    /// What the active site has written since then, if it knows.
    pub changed: Option<BlockMap>,
}

/// Work for the [`crate::Replica`].
#[derive(Clone, Debug)]
pub enum ImageJob {
    /// Puts entries that are durable, up to the boundary `through`, into the images.
    Apply {
        entries: Vec<Entry>,
        through: Cursor,
    },
    Read(Extent),
    /// Reads whole blocks, up to about `bytes` of data, with holes and zeros as such.
    Copy {
        extents: Vec<Extent>,
        bytes: u64,
    },
    /// Syncs the images and frees the journal up to `retain`. The peer is known to have entry `floor`, which is not
    /// before `hint`; what later entries wrote is kept in a bitmap when they leave the journal.
    Checkpoint {
        retain: Cursor,
        floor: u64,
        hint: Cursor,
    },
    /// Finds the blocks written after entry `common`.
    Changes {
        common: Option<u64>,
    },
    /// Needs every durable entry applied, and no append meanwhile.
    Rebase(Box<Rebase>),
    /// Returns to the fallback, and drops the journal up to `end`. Needs no append meanwhile.
    RollBack {
        end: Cursor,
    },
    /// Gives up on the images that were not found, so that they can be copied anew.
    Rebuild,
    /// Sets these volumes aside, because their pairs are being deleted.
    Abandon(BTreeSet<VolumeId>),
    /// Lists missing blocks of all volumes but `skip`.
    Wants {
        skip: BTreeSet<VolumeId>,
    },
    /// Looks at the images of pairs that are not in the group, by name and size.
    Probe(Vec<(String, u64)>),
    /// Takes the next step towards room for each volume to grow to this size.
    MakeRoom(Vec<(VolumeId, u64)>),
    /// Answers a shadow.
    Feed(Box<Asked>),
    /// Drops the trackers of shadows that are gone.
    Sweep {
        uptime: Duration,
    },
    /// Stores a loss report. A token comes with its data if that arrived.
    SaveLoss {
        summary: LossSummary,
        tokens: Vec<(Token, Option<Change>)>,
    },
    LoadLoss {
        skip: u64,
    },
}

/// What a site has for a pair that is not in the group.
#[derive(Clone, Debug, PartialEq)]
pub struct Candidate {
    pub image: Image,
    /// It holds something, and so must never be formatted.
    pub used: bool,
}

/// The result of an [`ImageJob`] that succeeded.
#[derive(Debug)]
pub enum ImageDone {
    /// With each extent that a check covered, and the blocks in them that differ.
    Applied {
        checked: Vec<Extent>,
        differing: BlockMap,
    },
    /// The entries were not applied: they need more than the reserve.
    Declined,
    Read(Vec<u8>),
    /// A run of the extents asked for, from the start.
    Copied(Vec<Change>),
    /// The blocks, if they are known, up to the head of this ledger.
    Changes(Box<Ledger>, Option<BlockMap>),
    /// After a rebase or a rollback: the log starts again from here.
    Moved(Box<Ledger>),
    Wants(Vec<Want>),
    Probed(BTreeMap<String, Candidate>),
    Room(BTreeMap<String, Room>),
    Fed(Box<Answer>),
    Loss(Option<LossReport>),
    Done,
}

/// The state of the images after a job.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    pub applied: Cursor,
    /// How far the images are durable.
    pub saved: Cursor,
    /// The start of the journal. What lies before it may be overwritten.
    pub retained: Cursor,
    /// The blocks written after this entry are known.
    pub floor: u64,
    /// The volumes that lack blocks.
    pub gaps: BTreeMap<VolumeId, GapReport>,
    /// The images that were not found, each with a message.
    pub absent: BTreeMap<VolumeId, String>,
    pub fallback: Option<Anchor>,
    pub loss: Option<LossSummary>,
}

/// What one volume lacks.
#[derive(Clone, Debug, PartialEq)]
pub struct GapReport {
    pub missing_bytes: u64,
    pub first_copy: bool,
    /// Why it was set aside.
    pub aside: Option<String>,
    /// How often it has failed since the store was opened.
    pub failures: u64,
}

/// The last entry that a fallback shares with the log that is being followed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Anchor {
    /// That of the fallback's own last entry, which also gives the time.
    pub epoch: Epoch,
    pub number: u64,
    pub time_micros: u64,
}
