//! One side's half of the five signals: latches, commitment and the resolution of deadlocks.
//!
//! ```text
//!   Announced ── both are ready to execute ──> Latching ── all latches, a result ──> Ready ──> Yielding
//!       │                                         │                                    │          │
//!       └────────────── halt, sent or received ───┴──> Out <── halt, or suppression accepted ─────┤
//!                                                  commit <── the peer is ready to complete ──────┘
//! ```
//!
//! Signals arrive in the order sent, but at any time relative to the commands. A connector begins a slot's next round
//! only when both sides have ended the last. A `Signals` lasts for one pairing of two instances, on one connection,
//! so no signal can come from another epoch.

use gemel_wire::{wire_enum, wire_struct};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// A retry slot. It has one command at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot {
    pub connector: u64,
    pub number: u32,
}

/// One attempt at one command. The lower of two has priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Round {
    /// Microseconds on the structure's clock. A retry keeps it, so nothing starves.
    pub sequence: u64,
    pub slot: Slot,
    pub attempt: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Signal {
    /// The command runs at the later of the two sides' times.
    ReadyToExecute {
        clock_ms: u64,
    },
    /// With a hash of the replies and the edits.
    ReadyToComplete {
        result: u64,
    },
    Halt,
    RequestForSuppression,
    SuppressionAccepted,
}

wire_struct!(Slot { connector, number });
wire_struct!(Round { sequence, slot, attempt });
wire_enum!(Signal {
    0 => ReadyToExecute { clock_ms },
    1 => ReadyToComplete { result },
    2 => Halt,
    3 => RequestForSuppression,
    4 => SuppressionAccepted,
});

/// What the caller must do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Send(Round, Signal),
    /// Work out the result, and call [`Signals::executed`] or [`Signals::halt`] before anything else.
    Execute {
        round: Round,
        clock_ms: u64,
    },
    Commit(Round),
    BackOut(Round),
    Break(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Stage {
    /// Only the peer has the command.
    Absent,
    Announced,
    Latching,
    Ready {
        result: u64,
    },
    /// Ready, and has asked for suppression.
    Yielding {
        result: u64,
    },
    /// Backed out. It is remembered, as the command or the peer's signals may still come.
    Out,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Twin {
    Silent,
    Announced,
    Ready { result: u64 },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Turn {
    round: Round,
    stage: Stage,
    twin: Twin,
    clock_ms: u64,
    /// In rising order. It holds the first `held`.
    latches: Vec<u32>,
    held: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Signals {
    turns: BTreeMap<Slot, Turn>,
    holders: BTreeMap<u32, Slot>,
    latching: BTreeSet<Round>,
    actions: VecDeque<Action>,
}

/// Why a command gave way, for those who count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Claim {
    pub waiter: Round,
    pub holder: Round,
    /// How many waiting holders of higher priority carried it on.
    pub proxies: u32,
}

impl Signals {
    /// Takes a command that has not been committed, and says whether it is new.
    pub fn arrive(&mut self, round: Round, latches: Vec<u32>, clock_ms: u64) -> bool {
        let Some(turn) = self.open(round) else { return false };
        let stage = turn.stage;
        match stage {
            Stage::Absent => {
                (turn.stage, turn.latches) = (Stage::Announced, latches);
                turn.clock_ms = turn.clock_ms.max(clock_ms);
                self.actions.push_back(Action::Send(round, Signal::ReadyToExecute { clock_ms }));
                self.start(round);
            }
            Stage::Out => self.actions.push_back(Action::BackOut(round)),
            _ => {}
        }
        stage == Stage::Absent
    }

    pub fn hear(&mut self, round: Round, signal: Signal) {
        let turn = match signal {
            Signal::ReadyToExecute { .. } => self.open(round),
            _ => self.turn(round),
        };
        let Some(turn) = turn.filter(|turn| turn.stage != Stage::Out) else { return };
        match signal {
            Signal::ReadyToExecute { clock_ms } => {
                (turn.twin, turn.clock_ms) = (Twin::Announced, turn.clock_ms.max(clock_ms));
                self.start(round);
            }
            Signal::ReadyToComplete { result } => {
                turn.twin = Twin::Ready { result };
                self.complete(round);
            }
            Signal::Halt | Signal::SuppressionAccepted => self.back_out(round),
            // The peer's ready to complete came first. Had this side said so too, it would have committed.
            Signal::RequestForSuppression => {
                self.actions.push_back(Action::Send(round, Signal::SuppressionAccepted));
                self.back_out(round);
            }
        }
    }

    pub fn executed(&mut self, round: Round, result: u64) {
        self.latching.remove(&round);
        if let Some(turn) = self.turn(round) {
            turn.stage = Stage::Ready { result };
            self.actions.push_back(Action::Send(round, Signal::ReadyToComplete { result }));
            self.complete(round);
        }
    }

    /// Gives up a round, unless this side has said that it is ready to complete.
    pub fn halt(&mut self, round: Round) {
        if self.turn(round).is_some_and(|turn| matches!(turn.stage, Stage::Announced | Stage::Latching)) {
            self.actions.push_back(Action::Send(round, Signal::Halt));
            self.back_out(round);
        }
    }

    /// The next action that needs no command to give way.
    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front().or_else(|| self.latch())
    }

    /// Makes one command give way, if one must. Call it when [`Signals::poll`] has nothing, and then poll again.
    ///
    /// Latches are taken in order, so a cycle must pass through both sides, by commands that are ready on one and
    /// waiting on the other. The chain of the most urgent of those ends at a less urgent one, which gives way.
    pub fn resolve(&mut self) -> Option<Claim> {
        let waiters = self.latching.iter().map(|round| &self.turns[&round.slot]);
        let claim = waiters.filter(|turn| matches!(turn.twin, Twin::Ready { .. })).find_map(|turn| self.claim(turn))?;
        let holder = self.turn(claim.holder)?;
        match holder.stage {
            Stage::Ready { result } => {
                holder.stage = Stage::Yielding { result };
                self.actions.push_back(Action::Send(claim.holder, Signal::RequestForSuppression));
            }
            _ => self.halt(claim.holder),
        }
        Some(claim)
    }

    /// The rounds that the peer may have committed. A survivor must commit them.
    pub fn in_doubt(&self) -> impl Iterator<Item = Round> {
        let ready = |turn: &&Turn| matches!(turn.stage, Stage::Ready { .. } | Stage::Yielding { .. });
        self.turns.values().filter(ready).map(|turn| turn.round)
    }

    /// Whether the peer has yet to say that it has this command.
    pub fn is_unanswered(&self, round: Round) -> bool {
        self.turns.get(&round.slot).is_some_and(|turn| turn.round == round && turn.stage == Stage::Announced)
    }

    /// Forgets the ended rounds whose commands are too old to be let in again.
    pub fn forget_before(&mut self, sequence: u64) {
        self.turns.retain(|_, turn| turn.stage != Stage::Out || turn.round.sequence >= sequence);
    }

    fn turn(&mut self, round: Round) -> Option<&mut Turn> {
        self.turns.get_mut(&round.slot).filter(|turn| turn.round == round)
    }

    /// The round's turn, which is made if the round is new.
    fn open(&mut self, round: Round) -> Option<&mut Turn> {
        match self.turns.get(&round.slot) {
            Some(turn) if turn.round >= round => {}
            Some(turn) if turn.stage != Stage::Out => {
                self.actions.push_back(Action::Break("a retry slot was used again too soon"));
            }
            _ => {
                let turn =
                    Turn { round, stage: Stage::Absent, twin: Twin::Silent, clock_ms: 0, latches: Vec::new(), held: 0 };
                self.turns.insert(round.slot, turn);
            }
        }
        self.turn(round)
    }

    fn start(&mut self, round: Round) {
        if let Some(turn) = self.turn(round).filter(|turn| turn.stage == Stage::Announced && turn.twin != Twin::Silent)
        {
            turn.stage = Stage::Latching;
            self.latching.insert(round);
        }
    }

    /// Hands out free latches by priority, until some command has all of its own.
    fn latch(&mut self) -> Option<Action> {
        self.latching.iter().find_map(|&round| {
            let turn = self.turns.get_mut(&round.slot)?;
            while let Some(&latch) = turn.latches.get(turn.held) {
                if *self.holders.entry(latch).or_insert(round.slot) != round.slot {
                    return None;
                }
                turn.held += 1;
            }
            Some(Action::Execute { round, clock_ms: turn.clock_ms })
        })
    }

    fn claim(&self, waiter: &Turn) -> Option<Claim> {
        let (mut blocked, mut proxies) = (waiter, 0);
        loop {
            let holder = &self.turns[self.holders.get(blocked.latches.get(blocked.held)?)?];
            match holder.stage {
                Stage::Latching | Stage::Ready { .. } if holder.round > waiter.round => {
                    return Some(Claim { waiter: waiter.round, holder: holder.round, proxies });
                }
                Stage::Latching => (blocked, proxies) = (holder, proxies + 1),
                _ => return None,
            }
        }
    }

    fn complete(&mut self, round: Round) {
        let Some(&mut Turn { stage: Stage::Ready { result } | Stage::Yielding { result }, twin, .. }) =
            self.turn(round)
        else {
            return;
        };
        if twin == (Twin::Ready { result }) {
            self.unlatch(round);
            self.turns.remove(&round.slot);
            self.actions.push_back(Action::Commit(round));
        } else if matches!(twin, Twin::Ready { .. }) {
            self.actions.push_back(Action::Break("the two instances got different results"));
        }
    }

    fn back_out(&mut self, round: Round) {
        self.unlatch(round);
        if let Some(turn) = self.turn(round) {
            *turn = Turn { round, stage: Stage::Out, twin: Twin::Silent, clock_ms: 0, latches: Vec::new(), held: 0 };
            self.actions.push_back(Action::BackOut(round));
        }
    }

    fn unlatch(&mut self, round: Round) {
        self.latching.remove(&round);
        for latch in self.turns.get(&round.slot).map_or(&[][..], |turn| &turn.latches[..turn.held]) {
            self.holders.remove(latch);
        }
    }
}
