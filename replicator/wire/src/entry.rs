//! The entries of a group's sequence.

use crate::{Position, RequestId, wire_enum, wire_struct};
use bytes::Bytes;
use gemel_control::{BLOCK_BYTES, LogName};
use std::ops::Range;

/// The most data in one entry, write or read.
pub const MAX_WRITE_BYTES: usize = 1 << 20;
/// What an entry costs in memory apart from its data, roughly.
const OVERHEAD_BYTES: u64 = 256;

/// The number of the entry that added a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VolumeId(pub u64);
wire_struct!(VolumeId { 0 });

/// One binder process's random name. It takes a new one when it gives up its unfinished writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BinderId(pub u64);
wire_struct!(BinderId { 0 });

/// A stretch of one volume, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub volume: VolumeId,
    pub offset: u64,
    pub length: u64,
}
wire_struct!(Extent { volume, offset, length });

impl Extent {
    pub fn new(volume: VolumeId, bytes: Range<u64>) -> Self {
        Self { volume, offset: bytes.start, length: bytes.end - bytes.start }
    }

    pub fn bytes(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.length)
    }

    /// The blocks that it covers from end to end.
    pub fn whole_blocks(&self) -> Self {
        let start = self.offset.next_multiple_of(BLOCK_BYTES);
        Self::new(self.volume, start..start.max(self.bytes().end / BLOCK_BYTES * BLOCK_BYTES))
    }
}

/// What a change puts into its extent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Data(Bytes),
    Zeros(u64),
}
wire_enum!(Content { 1 => Data(data), 2 => Zeros(length) });

/// New content for part of a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub volume: VolumeId,
    pub offset: u64,
    pub content: Content,
}
wire_struct!(Change { volume, offset, content });

impl Change {
    /// Zeroes `extent`.
    pub fn zeros(extent: Extent) -> Self {
        Self { volume: extent.volume, offset: extent.offset, content: Content::Zeros(extent.length) }
    }

    pub fn extent(&self) -> Extent {
        let length = match &self.content {
            Content::Data(data) => data.len() as u64,
            Content::Zeros(length) => *length,
        };
        Extent { volume: self.volume, offset: self.offset, length }
    }

    /// What it counts for against limits on memory.
    pub fn cost(&self) -> u64 {
        OVERHEAD_BYTES + if let Content::Data(data) = &self.content { data.len() as u64 } else { 0 }
    }

    /// Lays the change over `buffer`, which holds the bytes of `read`.
    pub fn overlay(&self, read: Extent, buffer: &mut [u8]) {
        let (own, wanted) = (self.extent().bytes(), read.bytes());
        let (start, end) = (own.start.max(wanted.start), own.end.min(wanted.end));
        if self.volume != read.volume || start >= end {
            return;
        }
        let target = &mut buffer[(start - read.offset) as usize..(end - read.offset) as usize];
        match &self.content {
            Content::Data(data) => target.copy_from_slice(&data[(start - own.start) as usize..][..target.len()]),
            Content::Zeros(_) => target.fill(0),
        }
    }
}

/// What an entry does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    /// Nothing; it moves the consistency time on.
    Heartbeat,
    /// Begins a term.
    Open {
        log: LogName,
    },
    /// An application's write. `binder` and `id` let a replay leave out exactly what is already there.
    Write {
        binder: BinderId,
        id: RequestId,
        change: Change,
    },
    /// What the active copy holds at this point, for blocks that the standby lacks. The active site's own journal
    /// has a heartbeat in its place.
    Fill {
        change: Change,
    },
    /// Like a fill, with a digest for each block in place of its data. With none, the blocks are all zeros.
    Check {
        extent: Extent,
        digests: Bytes,
    },
    /// Adds a pair, whose first content is the image that `source` has.
    Add {
        name: String,
        size_bytes: u64,
        used: bool,
        source: LogName,
    },
    Remove {
        volume: VolumeId,
    },
    /// Grants a volume to `binder`, in answer to its request `id`.
    Attach {
        volume: VolumeId,
        binder: BinderId,
        node: String,
        id: RequestId,
    },
    Detach {
        volume: VolumeId,
    },
    /// The volume holds data from now on, and must never be formatted.
    Use {
        volume: VolumeId,
    },
    /// A device failed under an application on `node`.
    Break {
        volume: VolumeId,
        node: String,
    },
    /// A binder's session began or ended. One that is absent has no write that comes after this entry.
    Presence {
        binder: BinderId,
        present: bool,
    },
    /// Lengthens a volume by the zeros of `change`, which begin at its end. Format 1 has no such entry.
    Grow {
        change: Change,
    },
}
wire_enum!(Op {
    1 => Heartbeat,
    2 => Open { log },
    3 => Write { binder, id, change },
    4 => Fill { change },
    5 => Check { extent, digests },
    6 => Add { name, size_bytes, used, source },
    7 => Remove { volume },
    8 => Attach { volume, binder, node, id },
    9 => Detach { volume },
    10 => Use { volume },
    11 => Break { volume, node },
    12 => Presence { binder, present },
    13 => Grow { change },
});

impl Op {
    /// What it does to an image.
    pub fn change(&self) -> Option<&Change> {
        match self {
            Self::Write { change, .. } | Self::Fill { change } | Self::Grow { change } => Some(change),
            _ => None,
        }
    }

    /// What it counts for against limits on memory. No encoding of its entry is longer.
    pub fn cost(&self) -> u64 {
        match self {
            Self::Write { change, .. } | Self::Fill { change } => change.cost(),
            Self::Check { digests, .. } => OVERHEAD_BYTES + digests.len() as u64,
            Self::Add { name: text, .. } | Self::Attach { node: text, .. } | Self::Break { node: text, .. } => {
                OVERHEAD_BYTES + text.len() as u64
            }
            _ => OVERHEAD_BYTES,
        }
    }
}

/// One step of a group's sequence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub position: Position,
    /// Since the Unix epoch, on the active site's clock. It orders nothing, but lag and the bound on an
    /// automatic failover's loss are reckoned from it.
    pub time_micros: u64,
    pub op: Op,
}
wire_struct!(Entry { position, time_micros, op });

/// An entry without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub number: u64,
    pub time_micros: u64,
    /// Where an application wrote, if that is what the entry is.
    pub written: Option<Extent>,
}
wire_struct!(Token { number, time_micros, written });

impl Entry {
    pub fn number(&self) -> u64 {
        self.position.number
    }

    pub fn token(&self) -> Token {
        let written = if let Op::Write { change, .. } = &self.op { Some(change.extent()) } else { None };
        Token { number: self.number(), time_micros: self.time_micros, written }
    }
}
