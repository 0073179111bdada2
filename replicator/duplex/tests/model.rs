//! Every order in which commands, signals and verdicts can arrive, run through the [`Signals`] that ships.
//!
//! A break stops a side and makes it commit what it has in doubt. So the properties ask, in every state and of either
//! side, what would be if that side broke now and were named the survivor.

use gemel_duplex::signals::{Action, Round, Signal, Signals, Slot};
use stateright::{Checker, HasDiscoveries, Model, Property};
use std::collections::VecDeque;

struct Duplex {
    /// The latches of each command, from the most urgent on.
    commands: &'static [&'static [u32]],
    /// How often a side may halt a command of its own accord, or a connector send one twice.
    mishaps: u8,
    /// After so many attempts a connector waits until its command is the only one left.
    attempts: u32,
    /// The fault that the model must be able to find: side 0 does not wait for the peer's ready to complete.
    hasty: bool,
    shows: News,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Side {
    signals: Signals,
    /// Signals on their way here.
    inbox: VecDeque<(Round, Signal)>,
    /// For each latch, the commands that were committed under it.
    history: [Vec<u8>; 3],
    has_broken: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Leg {
    #[default]
    Sent,
    Arrived,
    BackedOut,
    Committed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Command {
    attempt: u32,
    legs: [Leg; 2],
}

/// What the last step did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum News {
    #[default]
    None,
    Suppressed,
    CommittedThoughAsked,
    Proxy,
    UrgentGaveWay,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    sides: [Side; 2],
    commands: Vec<Command>,
    mishaps: u8,
    news: News,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Arrive { command: usize, side: usize },
    ArriveAgain { command: usize, side: usize },
    Signal { side: usize },
    Halt { command: usize, side: usize },
    Retry { command: usize },
}

impl State {
    fn round(&self, command: usize) -> Round {
        let slot = Slot { connector: command as u64, number: 0 };
        Round { sequence: command as u64, slot, attempt: self.commands[command].attempt }
    }

    fn is_done(&self) -> bool {
        self.commands.iter().all(|command| command.legs == [Leg::Committed; 2])
    }
}

impl Duplex {
    fn drive(&self, state: &mut State, side: usize) {
        loop {
            let Some(action) = state.sides[side].signals.poll() else {
                let Some(claim) = state.sides[side].signals.resolve() else { return };
                if claim.holder.sequence == 0 {
                    state.news = News::UrgentGaveWay;
                } else if claim.proxies > 0 {
                    state.news = News::Proxy;
                }
                continue;
            };
            let this = &mut state.sides[side];
            match action {
                Action::Send(round, signal) => {
                    if let (true, 0, Signal::ReadyToComplete { .. }) = (self.hasty, side, signal) {
                        this.signals.hear(round, signal);
                    }
                    state.sides[1 - side].inbox.push_back((round, signal));
                }
                // Equal results, so that it takes the order of commits, and not the comparison, to pass.
                Action::Execute { round, .. } => this.signals.executed(round, 0),
                Action::Commit(round) => {
                    self.record(&mut this.history, round);
                    state.commands[round.sequence as usize].legs[side] = Leg::Committed;
                }
                Action::BackOut(round) => {
                    // A side that has heard a halt tells the connector, whose command may still be on its way.
                    state.commands[round.sequence as usize].legs[side] = Leg::BackedOut;
                }
                Action::Break(_) => this.has_broken = true,
            }
        }
    }

    fn record(&self, history: &mut [Vec<u8>; 3], round: Round) {
        for &latch in self.commands[round.sequence as usize] {
            history[latch as usize].push(round.sequence as u8);
        }
    }

    /// Whether the side, as survivor, would have all that its peer has committed, in the same order and only once.
    fn could_survive(&self, state: &State, side: usize) -> bool {
        let mut history = state.sides[side].history.clone();
        state.sides[side].signals.in_doubt().for_each(|round| self.record(&mut history, round));
        let once = |order: &Vec<u8>| order.iter().all(|it| order.iter().filter(|other| *other == it).count() == 1);
        history.iter().zip(&state.sides[1 - side].history).all(|(own, peers)| own.starts_with(peers) && once(own))
    }

    /// The steps that a correct system is sure to take.
    fn progress(&self, state: &State, steps: &mut Vec<Step>) {
        for (command, Command { attempt, legs }) in state.commands.iter().enumerate() {
            steps.extend((0..2).filter(|&side| legs[side] == Leg::Sent).map(|side| Step::Arrive { command, side }));
            let mut earlier = state.commands[..command].iter();
            let may_retry = attempt + 1 < self.attempts || earlier.all(|other| other.legs == [Leg::Committed; 2]);
            steps.extend((*legs == [Leg::BackedOut; 2] && may_retry).then_some(Step::Retry { command }));
        }
        steps.extend((0..2).filter(|&side| !state.sides[side].inbox.is_empty()).map(|side| Step::Signal { side }));
    }
}

impl Model for Duplex {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        vec![State {
            commands: vec![Command::default(); self.commands.len()],
            mishaps: self.mishaps,
            ..State::default()
        }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        self.progress(state, steps);
        for (command, side) in (0..self.commands.len()).flat_map(|command| [(command, 0), (command, 1)]) {
            match state.commands[command].legs[side] {
                _ if state.mishaps == 0 => {}
                Leg::Arrived => steps.extend([Step::Halt { command, side }, Step::ArriveAgain { command, side }]),
                Leg::BackedOut => steps.push(Step::ArriveAgain { command, side }),
                Leg::Sent | Leg::Committed => {}
            }
        }
    }

    fn next_state(&self, last: &State, step: Step) -> Option<State> {
        let mut state = State { news: News::None, ..last.clone() };
        let side = match step {
            Step::Retry { command } => {
                state.commands[command] = Command { attempt: last.commands[command].attempt + 1, ..Command::default() };
                return Some(state);
            }
            Step::Arrive { command, side } | Step::ArriveAgain { command, side } => {
                match last.commands[command].legs[side] {
                    Leg::Sent => state.commands[command].legs[side] = Leg::Arrived,
                    _ => state.mishaps -= 1,
                }
                state.sides[side].signals.arrive(last.round(command), self.commands[command].to_vec(), 0);
                side
            }
            Step::Halt { command, side } => {
                state.mishaps -= 1;
                state.sides[side].signals.halt(last.round(command));
                side
            }
            Step::Signal { side } => {
                let (round, signal) = state.sides[side].inbox.pop_front()?;
                match (signal, last.commands[round.sequence as usize].legs[side]) {
                    (Signal::SuppressionAccepted, _) => state.news = News::Suppressed,
                    (Signal::RequestForSuppression, Leg::Committed) => state.news = News::CommittedThoughAsked,
                    _ => {}
                }
                state.sides[side].signals.hear(round, signal);
                side
            }
        };
        self.drive(&mut state, side);
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("either side could survive a break", |model: &Self, state: &State| {
                (0..2).all(|side| model.could_survive(state, side))
            }),
            Property::always("no side commits what the other backs out", |_, state: &State| {
                !state.commands.iter().any(|it| it.legs.contains(&Leg::Committed) && it.legs.contains(&Leg::BackedOut))
            }),
            Property::always("there is no deadlock", |model: &Self, state: &State| {
                let mut steps = Vec::new();
                model.progress(state, &mut steps);
                state.is_done() || !steps.is_empty()
            }),
            Property::always("the most urgent command never gives way", |_, state: &State| {
                state.news != News::UrgentGaveWay
            }),
            Property::always("no signal is taken for a fault", |_, state: &State| {
                state.sides.iter().all(|it| !it.has_broken)
            }),
            Property::sometimes("all commit", |_, state: &State| state.is_done()),
            Property::sometimes("what the model is for happens", |model: &Self, state: &State| {
                state.news == model.shows
            }),
        ]
    }
}

const TWO: Duplex =
    Duplex { commands: &[&[0, 1], &[0, 1]], mishaps: 2, attempts: 3, hasty: false, shows: News::Suppressed };

fn check(model: Duplex) {
    let checker = model.checker().spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn two_commands_that_latch_in_opposite_order_both_commit() {
    check(TWO);
}

/// The second waits for the first, which waits for the third, whose twin waits for the second.
#[test]
fn a_chain_of_three_is_resolved_through_a_proxy() {
    check(Duplex { commands: &[&[0, 1], &[0, 2], &[1, 2]], mishaps: 1, attempts: 2, shows: News::Proxy, ..TWO });
}

/// The third has no latch in common with the second, so its twin may be ready before a proxy asks it to give way.
#[test]
fn a_request_for_suppression_that_comes_too_late_ends_in_a_commit() {
    check(Duplex {
        commands: &[&[0, 1], &[0], &[1]],
        mishaps: 1,
        attempts: 2,
        shows: News::CommittedThoughAsked,
        ..TWO
    });
}

#[test]
fn a_side_that_commits_without_its_peers_signal_is_found_out() {
    let checker =
        Duplex { hasty: true, mishaps: 0, ..TWO }.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    let path = checker.discovery("either side could survive a break").expect("a violation");
    println!("{:?}", path.into_actions());
}
