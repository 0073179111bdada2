//! The binders that are connected. Their sessions outlast any change of role, so that a swap opens nothing.

use crate::io::{Io, Output, SessionId};
use crate::votes::Voter;
use gemel_wire::{BinderId, Change, Extent, Order, Position, Progress, RequestId, TailState, ToBinder};
use std::collections::{BTreeMap, VecDeque};

/// A completed write that a binder offers again.
pub struct Replay {
    pub first: Position,
    pub id: RequestId,
    pub change: Change,
}

/// A request that needs a place in the sequence.
pub enum Held {
    Write(RequestId, Change),
    Order(RequestId, String, Order),
}

#[derive(Default)]
pub enum Stage {
    /// It has not been told that this site serves.
    #[default]
    Armed,
    Replaying,
    /// Its replay is complete, and waits for the other binders'.
    Answered {
        intact: bool,
        milestone: Position,
    },
    Resumed,
    /// It has been told to fail its devices, and will come back under another name.
    Lost,
}

/// What a session has to do with the present term.
#[derive(Default)]
pub struct Dealings {
    pub stage: Stage,
    pub replays: Vec<Replay>,
    pub held: VecDeque<Held>,
    /// Reads that wait for a lease.
    pub reads: Vec<(RequestId, Extent)>,
    /// What `replays`, `held` and `reads` cost.
    pub bytes: u64,
    /// Answers that each wait for an entry to be committed.
    pub answers: VecDeque<(u64, ToBinder)>,
    pub told: Option<Progress>,
    /// Its I/O was held, and it has not said yet for how long.
    pub owes_pause: bool,
}

pub struct Session {
    pub binder: BinderId,
    pub node: String,
    pub dealings: Dealings,
    /// What it last told this site as the standby.
    pub tail: Option<TailState>,
    pub voter: Voter,
}

impl Session {
    pub fn is_resumed(&self) -> bool {
        matches!(self.dealings.stage, Stage::Resumed)
    }
}

#[derive(Default)]
pub struct Sessions(pub BTreeMap<SessionId, Session>);

impl Sessions {
    /// A node's new session ends its old one, whose requests could otherwise pass those that the binder sends
    /// again, or take an attachment back from a dead binder's successor.
    pub fn greet(&mut self, io: &mut Io, id: SessionId, binder: BinderId, node: String) {
        let outdated =
            self.0.iter().filter(|&(&old, known)| old != id && (known.binder == binder || known.node == node));
        for old in outdated.map(|(&old, _)| old).collect::<Vec<_>>() {
            self.close(io, old);
        }
        self.0.insert(id, Session { binder, node, dealings: Dealings::default(), tail: None, voter: Voter::default() });
    }

    pub fn close(&mut self, io: &mut Io, id: SessionId) {
        self.0.remove(&id);
        io.outputs.push_back(Output::CloseSession(id));
    }

    pub fn of(&self, binder: BinderId) -> Option<(SessionId, &Session)> {
        self.0.iter().find(|(_, session)| session.binder == binder).map(|(&id, session)| (id, session))
    }

    /// Whether `binder` has no session and another on its node has.
    pub fn is_replaced(&self, binder: BinderId, node: &str) -> bool {
        self.of(binder).is_none() && self.0.values().any(|session| session.node == node)
    }

    /// Forgets all that belongs to a term. The binders still have whatever was not answered.
    pub fn disarm(&mut self) {
        self.0.values_mut().for_each(|session| session.dealings = Dealings::default());
    }
}
