//! The messages between a binder and a replicator.
//!
//! ```text
//! binder                                    replicator
//!    | -- Hello -----------------------------> |   a standby session goes no further
//!    | <- Serving: what I have of yours ------ |   at once, or on promotion
//!    | -- Replay.., Resume ------------------> |
//!    | <- Resumed or Lost -------------------- |   once every present binder has answered
//!    | -- Write, Read, Order ----------------> |
//!    | <- Written, Data, Done, Progress ------ |
//! ```
//!
//! There is no flush. The replicator syncs all the time, and a flush waits in the binder for [`Progress`].
//!
//! In a planned swap the binder votes. Only a session that was opened for that carries these messages, since an end
//! from before them would close any other.
//!
//! ```text
//! binder                                    replicator
//!    | <- Prepare ---------------------------- |   from the standby
//!    | -- Vote ------------------------------> |   to both sites: after Hello, and whenever it changes
//!    | <- BackOut ---------------------------- |   from either site, or else
//!    | <- Serving, in a later epoch ---------- |   which is the commit
//! ```

use crate::{BinderId, Change, Extent, Position, Term, VolumeId, wire_enum, wire_struct};
use bytes::Bytes;
use gemel_control::{Epoch, Generation, Record};
use std::collections::BTreeMap;

/// The bounds on what a binder, a replicator and the link between the sites hold in memory.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Of one binder's writes that have no answer yet, and again of its reads.
    pub session_bytes: u64,
    /// Of one binder's writes that are not yet safe at both sites.
    pub tail_bytes: u64,
    /// Of entries that are not yet in a replicator's images.
    pub log_bytes: u64,
    /// Of entries that are sent and not yet in the standby's images.
    pub window_bytes: u64,
    /// Of one read for a first copy or a resync.
    pub copy_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            session_bytes: 16 << 20,
            tail_bytes: 32 << 20,
            log_bytes: 32 << 20,
            window_bytes: 32 << 20,
            copy_bytes: 1 << 20,
        }
    }
}

/// Counts one binder's requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(pub u64);
wire_struct!(RequestId { 0 });

/// A request about a pair as a whole. Each may be repeated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Its holder repeats this to learn the size of a pair that has grown.
    Attach,
    /// Frees the attachment of this binder, or of an earlier one on its node.
    Release,
    Use,
    Break,
}
wire_enum!(Order { 1 => Attach, 2 => Release, 3 => Use, 4 => Break });

/// Names a swap by the group's record that is marked with it. That record names the plan, and only a later one
/// settles the swap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ballot {
    pub epoch: Epoch,
    pub revision: u64,
}
wire_struct!(Ballot { epoch, revision });

impl Ballot {
    /// The planned swap that `record` is marked with. A failover takes no votes from binders.
    pub fn of(record: &Record) -> Option<Self> {
        let is_planned = record.swap.is_some() && !record.is_failing_over();
        is_planned.then_some(Self { epoch: record.epoch, revision: record.revision })
    }

    pub fn is_backed_out_by(self, record: &Record) -> bool {
        record.epoch == self.epoch && record.revision > self.revision
    }
}

/// From a binder.
#[derive(Clone, Debug, PartialEq)]
pub enum ToReplicator {
    Hello {
        binder: BinderId,
        node: String,
    },
    /// A completed write that the replicator lacks, with the position that it first had.
    Replay {
        term: Term,
        first: Position,
        id: RequestId,
        change: Change,
    },
    /// Ends the replay. It is `intact` if the binder still had every write that the replicator lacks. `milestone`
    /// is the last one that it was told of.
    Resume {
        term: Term,
        intact: bool,
        milestone: Position,
    },
    Write {
        id: RequestId,
        change: Change,
    },
    Read {
        id: RequestId,
        extent: Extent,
    },
    Order {
        id: RequestId,
        pair: String,
        order: Order,
    },
    /// How long the swap that has just ended held this binder's I/O.
    Paused {
        micros: u64,
    },
    Tail {
        state: TailState,
    },
    /// The swap for which the binder holds its I/O, if any. It has stored that for its heir.
    Vote {
        prepared: Option<Ballot>,
    },
}
wire_enum!(ToReplicator {
    1 => Hello { binder, node },
    2 => Replay { term, first, id, change },
    3 => Resume { term, intact, milestone },
    4 => Write { id, change },
    5 => Read { id, extent },
    6 => Order { id, pair, order },
    7 => Paused { micros },
    8 => Tail { state },
    9 => Vote { prepared },
});

/// A binder's answer to [`ToBinder::Probe`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TailState {
    pub sent_micros: u64,
    /// It could replay every completed write after this one.
    pub dropped: RequestId,
    /// The last one that it was told of.
    pub milestone: Position,
}
wire_struct!(TailState { sent_micros, dropped, milestone });

/// An attachment, as its binder knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub volume: VolumeId,
    pub generation: Generation,
    pub size_bytes: u64,
    pub used: bool,
}
wire_struct!(Grant { volume, generation, size_bytes, used });

/// Why a read or an order failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Denial {
    NoSuchPair,
    Held { node: String },
    Io,
}
wire_enum!(Denial { 1 => NoSuchPair, 2 => Held { node }, 3 => Io });

/// How far the sequence is durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Entries up to here are as durable as the mode promises.
    pub committed: u64,
    /// Entries up to here are durable at both sites, so no replay will need them.
    pub safe: u64,
    /// The last milestone that is committed.
    pub milestone: Position,
    /// Writes are held: for a swap or a stop, for want of a lease, or until a new term is committed.
    pub holding: bool,
}
wire_struct!(Progress { committed, safe, milestone, holding });

/// From a replicator.
#[derive(Clone, Debug, PartialEq)]
pub enum ToBinder {
    /// This replicator is the active one, and holds `binder`'s writes up to `last_write`.
    Serving {
        binder: BinderId,
        term: Term,
        last_write: RequestId,
        attachments: BTreeMap<String, Generation>,
    },
    /// All that the binder sent before, or replayed, is in the sequence at or before `head`.
    Resumed {
        head: Position,
    },
    /// Completed writes or an attachment of the binder are gone. Its devices must fail.
    Lost,
    Written {
        id: RequestId,
        number: u64,
    },
    Data {
        id: RequestId,
        data: Bytes,
    },
    Done {
        id: RequestId,
        grant: Option<Grant>,
    },
    Denied {
        id: RequestId,
        denial: Denial,
    },
    Progress {
        progress: Progress,
    },
    Pairs {
        names: Vec<String>,
    },
    /// The standby asks what the binder could replay. The time is on the standby's monotonic clock.
    Probe {
        sent_micros: u64,
    },
    Prepare {
        ballot: Ballot,
    },
    BackOut {
        ballot: Ballot,
    },
}
wire_enum!(ToBinder {
    1 => Serving { binder, term, last_write, attachments },
    2 => Resumed { head },
    3 => Lost,
    4 => Written { id, number },
    5 => Data { id, data },
    6 => Done { id, grant },
    7 => Denied { id, denial },
    8 => Progress { progress },
    9 => Pairs { names },
    10 => Probe { sent_micros },
    11 => Prepare { ballot },
    12 => BackOut { ballot },
});
