//! What connectors and facilities say to each other.

use crate::signals::{Round, Signal};
use bytes::Bytes;
use gemel_control::Epoch;
use gemel_keyspace::Command;
use gemel_wire::{wire_enum, wire_struct};

/// One for each command. It is `None` for a blocking command that must go on waiting.
pub type Replies = Vec<Option<Bytes>>;

/// Replies larger than this are not left in their slot once the connector has them.
pub const KEPT_REPLY_BYTES: u64 = 64 << 10;

pub fn reply_bytes(replies: &Replies) -> u64 {
    replies.iter().flatten().map(|reply| reply.len() as u64).sum()
}

/// Which changes a client wants to hear of.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tracking {
    /// Every change under these prefixes, or under any if the list is empty. Without it, the keys that it has read.
    pub broadcast_prefixes: Option<Vec<Bytes>>,
    /// Whether to leave out the client's own changes.
    pub no_loop: bool,
}

/// What a client must drop from its cache.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Invalidation {
    Keys(Vec<Bytes>),
    Everything,
}

/// A batch of commands, which runs as one. It may be sent any number of times.
#[derive(Clone, Debug)]
pub struct Submit {
    /// As in the [`View`] for which it is meant.
    pub term: u64,
    pub round: Round,
    /// The sides compare their results themselves, so only one need send them.
    pub wants_replies: bool,
    /// An encoded list.
    pub commands: Bytes,
}

#[derive(Clone, Debug)]
pub enum Question {
    Read(Vec<Command>),
    /// Turns a scan into a command that names its keys.
    Resolve(Command),
    /// Asks for a command that frees this many bytes.
    Evict(u64),
    Track {
        client: u64,
        tracking: Option<Tracking>,
    },
}

#[derive(Clone, Debug)]
pub enum Answer {
    /// For as many of the commands, from the first, as the primary could answer by itself.
    Replies(Vec<Bytes>),
    Run(Command),
}

/// All but the first three are for the primary. Clients go by their numbers within the connector.
#[derive(Clone, Debug)]
pub enum ToFacility {
    Submit(Submit),
    /// The round's replies have arrived, and are too large to keep until the slot's next use.
    Forget(Round),
    /// As JSON.
    Census(Bytes),
    Query {
        ticket: u64,
        question: Question,
    },
    /// Queues a blocking command, or ends its turn. It keeps the place that any primary has given it.
    Wait {
        ticket: u64,
        since: Option<u64>,
        command: Command,
    },
    Leave {
        client: u64,
    },
    Gone {
        client: u64,
    },
    ChoreDone,
}

/// Why a round was backed out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It gave way or was not answered, or the peer halted it.
    Retry,
    Full {
        needed_bytes: u64,
    },
    Failed(Bytes),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Committed(Replies),
    BackedOut(Cause),
}

/// What a facility does for connectors.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub epoch: Epoch,
    pub revision: u64,
    pub lost: bool,
    /// A random name for this stretch of serving. The two sides of a pairing share theirs.
    pub term: Option<u64>,
    pub alone: bool,
    /// A random name for this stretch as the primary. Registrations last no longer.
    pub reign: Option<u64>,
}

#[derive(Clone, Debug)]
pub enum ToConnector {
    View {
        view: View,
        clock_ms: u64,
    },
    /// As JSON.
    Report(Bytes),
    Verdict {
        term: u64,
        round: Round,
        verdict: Verdict,
    },
    Answer {
        ticket: u64,
        answer: Answer,
    },
    /// The blocking command's place. The lowest `since` is first.
    Queued {
        ticket: u64,
        client: u64,
        since: u64,
        is_ready: bool,
    },
    /// The blocking command is to be run now.
    Turn {
        client: u64,
    },
    Invalidate {
        client: u64,
        what: Invalidation,
    },
    /// A command that the primary has decided on, to be run like any other.
    Chore(Command),
    /// To be answered with `Gone`, if it is.
    IsPresent {
        client: u64,
    },
}

/// How much of a copy there is up to some point.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// Of the shards.
    pub steps: u32,
    pub change_bytes: u64,
}

#[derive(Clone, Debug)]
pub enum ToPeer {
    Signal {
        round: Round,
        signal: Signal,
    },
    /// Also asks for a lease from the sender's time `stamp`. The primary's clock is the structure's.
    Beat {
        stamp: u64,
        lease_micros: u64,
        clock_ms: Option<u64>,
    },
    Grant {
        until: u64,
    },
    /// The sender has stopped being the primary.
    Handover {
        epoch: Epoch,
    },
    /// Asks for a copy, which is to have this name.
    Ask {
        epoch: Epoch,
        instance: String,
    },
    /// Begins a copy of the instance of this name.
    Copy {
        epoch: Epoch,
        instance: String,
    },
    Entry(Bytes),
    /// Comes back as it is, once all that was before it is durable.
    Probe(Progress),
    /// The sender is still taking its copy.
    Alive,
    /// The copy is whole. Every command from here on is duplexed.
    Pair {
        term: u64,
        clock_ms: u64,
    },
}

wire_struct!(Tracking { broadcast_prefixes, no_loop });
wire_enum!(Invalidation { 0 => Keys(keys), 1 => Everything });
wire_struct!(Submit { term, round, wants_replies, commands });
wire_enum!(Question { 0 => Read(commands), 1 => Resolve(command), 2 => Evict(bytes), 3 => Track { client, tracking } });
wire_enum!(Answer { 0 => Replies(replies), 1 => Run(command) });
wire_enum!(ToFacility {
    0 => Submit(submit),
    1 => Forget(round),
    2 => Query { ticket, question },
    3 => Wait { ticket, since, command },
    4 => Leave { client },
    5 => Gone { client },
    6 => ChoreDone,
    7 => Census(json),
});
wire_enum!(Cause { 0 => Retry, 1 => Full { needed_bytes }, 2 => Failed(reply) });
wire_enum!(Verdict { 0 => Committed(replies), 1 => BackedOut(cause) });
wire_struct!(View { epoch, revision, lost, term, alone, reign });
wire_enum!(ToConnector {
    0 => View { view, clock_ms },
    1 => Report(json),
    2 => Verdict { term, round, verdict },
    3 => Answer { ticket, answer },
    4 => Queued { ticket, client, since, is_ready },
    5 => Turn { client },
    6 => Invalidate { client, what },
    7 => Chore(command),
    8 => IsPresent { client },
});
wire_struct!(Progress { steps, change_bytes });
wire_enum!(ToPeer {
    0 => Signal { round, signal },
    1 => Beat { stamp, lease_micros, clock_ms },
    2 => Grant { until },
    3 => Handover { epoch },
    4 => Ask { epoch, instance },
    5 => Copy { epoch, instance },
    6 => Entry(entry),
    7 => Probe(progress),
    8 => Alive,
    9 => Pair { term, clock_ms },
});
