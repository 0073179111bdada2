//! A facility: one instance, and all that it does with its peer, the connectors and the operator.
//!
//! ```text
//!   Stopped ── named survivor ──> Waiting ── leases over ──> Alone ── copy sent ──┐
//!    ^   └──── asks for a copy ──> Receiving ── copy received ──> Duplexed <──────┘
//!    └──────────────────────────────── a break ──────────────────────┘
//! ```
//!
//! A facility that has been duplexed in an epoch never serves alone in it again. That is why its peer can be named.

mod clock;
mod commands;
mod copy;
mod orders;
mod outbox;
mod pairing;
mod primary;
mod tracking;
mod waiters;

pub use clock::TICK;
pub use outbox::Output;

use crate::entry::{Entry, Loader};
use crate::instance::Instance;
use crate::log::{Job, Recovered};
use crate::messages::{ToConnector, ToFacility, ToPeer, View};
use crate::{MILLISECOND, Micros};
use clock::Clock;
use copy::Copy;
use gemel_control::Epoch;
use gemel_structure::{Census, Counters, Id, Orders};
use outbox::Outbox;
use pairing::Pairing;
use primary::Primary;
use std::collections::BTreeMap;

/// The number of a connection. None is used twice.
pub type LinkId = u64;

const REPORT_EVERY: Micros = 200 * MILLISECOND;
/// The log keeps the structure's clock to within this, for a restart.
const SKEW_STEP_MS: i64 = 10;

pub enum Input {
    Tick {
        wall_ms: u64,
    },
    Orders(Orders),
    /// The log's last jobs are done.
    Logged,
    PeerOpened(LinkId),
    Peer(LinkId, ToPeer),
    ConnectorOpened {
        connector: u64,
        link: LinkId,
    },
    Connector(u64, ToFacility),
    Closed(LinkId),
}

/// Whether a facility has a log, and what was in it.
pub enum Storage {
    None,
    Blank,
    Recovered(Recovered),
}

enum Standing {
    Stopped { cause: String },
    Receiving { epoch: Epoch, source: Id, loader: Loader },
    Waiting,
    Alone { term: u64, copy: Option<Copy> },
    Duplexed(Box<Pairing>),
}

/// The link to the peer. It carries at most one copy, and the pairing that follows.
struct Peer {
    link: LinkId,
    /// The epoch in which this side has asked for a copy.
    asked: Option<Epoch>,
    /// What the peer has asked for.
    wants: Option<(Epoch, Id)>,
}

struct Attached {
    link: LinkId,
    clients: u32,
}

pub struct Facility {
    site: String,
    run: Id,
    random: fastrand::Rng,
    clock: Clock,
    orders: Option<Orders>,
    instance: Instance,
    standing: Standing,
    primary: Option<Primary>,
    peer: Option<Peer>,
    /// Until when the peer may serve reads.
    granted_until: Micros,
    connectors: BTreeMap<u64, Attached>,
    shown: View,
    reported_at: Micros,
    counters: Counters,
    out: Outbox,
}

impl Facility {
    /// Its steady clock starts at 0.
    pub fn new(site: String, mut instance: Instance, storage: Storage, wall_ms: u64, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let run = name(&mut random);
        if !matches!(storage, Storage::Recovered(_)) {
            instance.empty(name(&mut random));
        }
        let clock = Clock::new(instance.level_clocks(wall_ms.wrapping_add(instance.skew_ms)));
        instance.forget_before(clock.oldest_sequence());
        Self {
            site,
            run,
            random,
            clock,
            orders: None,
            instance,
            standing: Standing::Stopped { cause: "it has restarted".into() },
            primary: None,
            peer: None,
            granted_until: 0,
            connectors: BTreeMap::new(),
            shown: View::default(),
            reported_at: 0,
            counters: Counters::default(),
            out: Outbox::new(storage),
        }
    }

    /// `now` must have been read after the input arrived, as leases rest on it.
    pub fn handle(&mut self, input: Input, now: Micros) {
        self.clock.advance(now);
        match input {
            Input::Tick { wall_ms } => self.tick(wall_ms),
            Input::Orders(orders) => self.obey(orders),
            Input::Logged => self.out.logged(),
            Input::PeerOpened(link) => {
                self.drop_peer("the peer has dialed again");
                self.peer = Some(Peer { link, asked: None, wants: None });
            }
            Input::Peer(link, message) if self.is_peer(link) => self.hear_peer(message),
            Input::Peer(..) => {}
            Input::Closed(link) if self.is_peer(link) => self.drop_peer("the link to the peer has ended"),
            Input::Closed(link) => self.drop_connector(link),
            Input::ConnectorOpened { connector, link } => {
                if let Some(old) = self.connectors.get(&connector) {
                    self.drop_connector(old.link);
                }
                self.connectors.insert(connector, Attached { link, clients: 0 });
                self.tell(connector, ToConnector::View { view: self.shown.clone(), clock_ms: self.clock.millis() });
            }
            Input::Connector(_, ToFacility::Submit(submit)) => self.submit(submit),
            Input::Connector(_, ToFacility::Forget(round)) => self.forget_replies(round),
            Input::Connector(connector, ToFacility::Census(json)) => self.take_census(connector, &json),
            Input::Connector(connector, message) => self.serve(connector, message),
        }
        self.take_office();
        self.tend_copy();
        if self.view() != self.shown {
            self.shown = self.view();
            self.tell_all(&ToConnector::View { view: self.shown.clone(), clock_ms: self.clock.millis() });
        }
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.out.poll()
    }

    /// What the log is to do next, in order. It is answered with [`Input::Logged`].
    pub fn poll_log(&mut self) -> Option<Vec<Job>> {
        if self.out.is_snapshot_due(&self.instance) {
            let prepared = if let Standing::Duplexed(pairing) = &self.standing { pairing.prepared() } else { vec![] };
            self.out.roll(&self.instance, prepared);
        }
        self.out.poll_log(&self.instance, self.clock.awake())
    }

    /// Whether nothing can leave, because the log hangs. Connectors should then be made to wait.
    pub fn is_stalled(&self) -> bool {
        self.fault().is_some()
    }

    fn tick(&mut self, wall_ms: u64) {
        self.clock.tick(self.primary.is_some().then_some(wall_ms));
        self.out.hurry();
        self.watch_peer();
        self.watch_copy();
        self.do_chores();
        let skew_ms = self.clock.millis().wrapping_sub(wall_ms);
        if self.term().is_some() && (skew_ms.wrapping_sub(self.instance.skew_ms) as i64).abs() > SKEW_STEP_MS {
            self.instance.skew_ms = skew_ms;
            self.out.log(&Entry::Skew(skew_ms));
        }
        if self.clock.now() >= self.reported_at + REPORT_EVERY && !self.is_stalled() {
            self.reported_at = self.clock.now();
            let oldest = self.clock.oldest_sequence();
            // Until it serves, its clock may be far ahead of the one that the slots were given out by.
            if self.term().is_some() {
                self.instance.forget_before(oldest);
            }
            if let Standing::Duplexed(pairing) = &mut self.standing {
                pairing.signals.forget_before(oldest);
            }
            let report = serde_json::to_vec(&self.report()).expect("a report has only text for keys");
            self.tell_all(&ToConnector::Report(report.into()));
            self.tell_all(&ToConnector::View { view: self.shown.clone(), clock_ms: self.clock.millis() });
        }
    }

    fn term(&self) -> Option<u64> {
        match &self.standing {
            Standing::Alone { term, .. } => Some(*term),
            Standing::Duplexed(pairing) => Some(pairing.term),
            _ => None,
        }
    }

    fn view(&self) -> View {
        let record = self.orders.as_ref().map(|orders| &orders.record);
        View {
            epoch: record.map(|record| record.epoch).max(self.instance.served_in).unwrap_or_default(),
            revision: record.map_or(0, |record| record.revision),
            lost: record.is_some_and(|record| record.lost),
            term: self.term(),
            alone: matches!(self.standing, Standing::Alone { .. }),
            reign: self.primary.as_ref().map(|primary| primary.reign),
        }
    }

    fn break_after(&self) -> Micros {
        self.orders.as_ref().map_or(0, |orders| orders.break_after_millis * MILLISECOND)
    }

    fn is_peer(&self, link: LinkId) -> bool {
        self.peer.as_ref().is_some_and(|peer| peer.link == link)
    }

    /// Ends the link to the peer, and whatever was going on over it.
    fn drop_peer(&mut self, cause: &str) {
        if let Some(peer) = self.peer.take() {
            self.out.send_now(Output::Close(peer.link));
        }
        match &mut self.standing {
            Standing::Stopped { .. } | Standing::Waiting => {}
            Standing::Receiving { .. } => self.standing = Standing::Stopped { cause: cause.into() },
            Standing::Alone { .. } => self.end_copy(),
            Standing::Duplexed(_) => self.break_duplexing(cause),
        }
    }

    fn take_census(&mut self, connector: u64, json: &[u8]) {
        if let (Some(attached), Ok(Census { clients, traffic })) =
            (self.connectors.get_mut(&connector), serde_json::from_slice(json))
        {
            attached.clients = clients;
            self.counters.traffic.add(traffic);
        }
    }

    fn drop_connector(&mut self, link: LinkId) {
        self.out.send_now(Output::Close(link));
        let Some((&connector, _)) = self.connectors.iter().find(|(_, its)| its.link == link) else { return };
        self.connectors.remove(&connector);
        self.forget_connector(connector);
    }

    fn tell(&mut self, connector: u64, message: ToConnector) {
        if let Some(&Attached { link, .. }) = self.connectors.get(&connector) {
            self.out.send(Output::Connector(link, message));
        }
    }

    fn tell_all(&mut self, message: &ToConnector) {
        for &Attached { link, .. } in self.connectors.values() {
            self.out.send(Output::Connector(link, message.clone()));
        }
    }

    fn tell_peer(&mut self, message: ToPeer) {
        if let Some(peer) = &self.peer {
            self.out.send(Output::Peer(peer.link, message));
        }
    }
}

fn name(random: &mut fastrand::Rng) -> Id {
    Id(format!("{:016x}", random.u64(..)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signals::{Round, Slot};

    #[test]
    fn a_facility_that_does_not_serve_keeps_the_slots_that_are_old_by_its_own_clock() {
        let instance = Instance::new(gemel_structure::Kind::List, Id::default());
        let mut facility = Facility::new("west".into(), instance, Storage::None, 3_600_000, 1);
        let slot = Slot { connector: 1, number: 1 };
        // As in a copy from a peer whose clock is an hour behind.
        facility.instance.remember(Round { sequence: 1, slot, attempt: 0 }, vec![]);
        facility.handle(Input::Tick { wall_ms: 3_600_000 }, REPORT_EVERY);
        assert!(facility.instance.result(slot).is_some());
    }
}
