//! The messages between a group's two replicators.
//!
//! ```text
//! standby                                   active
//!    | -- Offer: where my log is ------------> |
//!    | <- Changed.., Rebase ------------------ |   only if the journal cannot bridge the gap;
//!    | -- Offer -----------------------------> |   the standby then offers again
//!    | <- Start, Tokens.., Data.. ------------ |
//!    | -- Ack.., Want.. ---------------------> |
//! ```
//!
//! [`PeerMessage::Data`] travels on any of the data lanes, and everything else in order on lane 0.

use crate::{Blocks, Entry, History, Ledger, Token, VolumeId, Wire, wire_enum, wire_struct};
use bytes::Bytes;
use gemel_control::{BLOCK_BYTES, Epoch, LogName, SuspendCause};
use xxhash_rust::xxh3::xxh3_128;

/// The connections that carry data, beside the one that carries the rest.
pub const DATA_LANES: u8 = 2;
/// Tokens run at most this many entries ahead of the standby's log.
pub const MAX_TOKENS: usize = 1 << 16;
/// The length of one block's digest.
pub const DIGEST_BYTES: usize = 16;
/// A request for blocks ends with the piece that takes it past this.
const ROUND_BYTES: usize = 1 << 20;

/// Names one offer and all that follows from it, so that late messages of an earlier one are dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamId(pub u64);
wire_struct!(StreamId { 0 });

/// The standby's log, which stands still until the offer is answered.
#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    pub epoch: Epoch,
    pub log: LogName,
    pub lineage: Option<LogName>,
    pub history: History,
    /// The last entry that the active site has said is durable there.
    pub floor: u64,
    pub ack: Ack,
}
wire_struct!(Offer { epoch, log, lineage, history, floor, ack });

/// How far the standby is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    /// The last entry in its journal.
    pub durable: u64,
    /// The last entry in its images.
    pub applied: u64,
    /// The last entry that it would hold if promoted: `durable`, except during a resync with a fallback.
    pub anchor: u64,
    /// The time of the anchor.
    pub time_micros: u64,
    /// It could lead without falling back.
    pub whole: bool,
}
wire_struct!(Ack { durable, applied, anchor, time_micros, whole });

/// Blocks that the standby asks for.
#[derive(Clone, Debug, PartialEq)]
pub struct Want {
    pub volume: VolumeId,
    pub blocks: Blocks,
    /// It asks for their digests, not their data.
    pub digests: bool,
}
wire_struct!(Want { volume, blocks, digests });

impl Want {
    /// As many of `sets` as one message can ask for. Each is a volume, its blocks, and whether digests will do.
    pub fn round(sets: impl IntoIterator<Item = (VolumeId, Blocks, bool)>) -> Vec<Want> {
        let (mut wants, mut bytes) = (Vec::new(), 0);
        for (volume, blocks, digests) in sets {
            for blocks in blocks.pieces() {
                bytes += blocks.encode().len();
                wants.push(Want { volume, blocks, digests });
                if bytes >= ROUND_BYTES {
                    return wants;
                }
            }
        }
        wants
    }
}

/// The digests of the blocks of `data`, as [`crate::Op::Check`] carries them: XXH3-128, little-endian.
pub fn digests(data: &[u8]) -> Bytes {
    data.chunks(BLOCK_BYTES as usize).flat_map(|block| xxh3_128(block).to_le_bytes()).collect()
}

/// One message between the sites.
#[derive(Clone, Debug, PartialEq)]
pub enum PeerMessage {
    /// The newest epoch that the sender knows.
    Epoch {
        epoch: Epoch,
    },
    Offer {
        stream: StreamId,
        offer: Offer,
    },
    /// Blocks that the active site has written since the logs parted.
    Changed {
        stream: StreamId,
        volume: VolumeId,
        blocks: Blocks,
    },
    /// The standby is to take up `ledger`, and count as missing whatever either site wrote after entry `common`.
    /// Unless `known`, the active site cannot tell what it wrote.
    Rebase {
        stream: StreamId,
        ledger: Ledger,
        common: Option<u64>,
        known: bool,
    },
    Start {
        stream: StreamId,
    },
    /// The tokens issued since the last message, and the last entry that is durable at the active site.
    Tokens {
        stream: StreamId,
        durable: u64,
        tokens: Vec<Token>,
    },
    /// Consecutive entries. `compress` is a hint to the connection that sends them.
    Data {
        stream: StreamId,
        compress: bool,
        entries: Vec<Entry>,
    },
    Ack {
        stream: StreamId,
        ack: Ack,
    },
    Want {
        stream: StreamId,
        wants: Vec<Want>,
    },
    /// The last `Want` is answered by the entries up to `through`.
    Served {
        stream: StreamId,
        through: u64,
    },
    /// Either side ends the stream.
    Stop {
        stream: StreamId,
        cause: Option<SuspendCause>,
    },
    /// The failover that began `epoch` kept all of the standby's log, which ends with the entry `last`.
    Kept {
        stream: StreamId,
        epoch: Epoch,
        last: u64,
        time_micros: u64,
    },
    /// Asks for a lease. `sent_micros` is on the active site's monotonic clock, and `time_micros` on its wall clock.
    Renew {
        epoch: Epoch,
        sent_micros: u64,
        time_micros: u64,
    },
    /// Grants a lease, counted from the request.
    Renewed {
        epoch: Epoch,
        sent_micros: u64,
        millis: u64,
    },
}
wire_enum!(PeerMessage {
    1 => Epoch { epoch },
    2 => Offer { stream, offer },
    3 => Changed { stream, volume, blocks },
    4 => Rebase { stream, ledger, common, known },
    5 => Start { stream },
    6 => Tokens { stream, durable, tokens },
    7 => Data { stream, compress, entries },
    8 => Ack { stream, ack },
    9 => Want { stream, wants },
    10 => Served { stream, through },
    11 => Stop { stream, cause },
    12 => Kept { stream, epoch, last, time_micros },
    13 => Renew { epoch, sent_micros, time_micros },
    14 => Renewed { epoch, sent_micros, millis },
});

impl PeerMessage {
    /// The stream that it belongs to.
    pub fn stream(&self) -> Option<StreamId> {
        match self {
            Self::Epoch { .. } | Self::Renew { .. } | Self::Renewed { .. } => None,
            Self::Offer { stream, .. }
            | Self::Changed { stream, .. }
            | Self::Rebase { stream, .. }
            | Self::Start { stream }
            | Self::Tokens { stream, .. }
            | Self::Data { stream, .. }
            | Self::Ack { stream, .. }
            | Self::Want { stream, .. }
            | Self::Served { stream, .. }
            | Self::Kept { stream, .. }
            | Self::Stop { stream, .. } => Some(*stream),
        }
    }
}

wire_enum!(SuspendCause { 1 => Requested, 2 => JournalFull, 3 => StandbyStalled, 4 => ReserveFull, 5 => ForeignLog });
