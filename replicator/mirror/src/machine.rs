//! Taking orders, and playing the role that they give.

use crate::active::Active;
use crate::io::{CallId, Input, Io, Now, Output, Purpose};
use crate::listing::Listing;
use crate::log::{Log, Move};
use crate::retry::Retry;
use crate::sessions::Sessions;
use crate::shadows::Shadows;
use crate::site::{Candidates, Site};
use crate::standby::{Pending, Standby};
use crate::votes::{self, Doubters};
use gemel_control::{Epoch, ErrorLevel, Fitness, Idle, Orders, Record, Request, Response, Ticket, WhenFull};
use gemel_store::{Behind, Error, ImageDone, ImageJob, JournalDone, JournalJob, Policy, Recovered};
use gemel_wire::{Answer, Limits, PeerMessage, ToReplicator};
use std::{cell::RefCell, collections::VecDeque, mem, sync::Arc, time::Duration};

/// How long the answer to orders waits for them to be durable.
const ANSWER_WITHIN: Duration = Duration::from_secs(1);
/// How long a stopping active site waits for its standby.
const STOP_DRAIN: Duration = Duration::from_secs(5);
/// How long after a swap the disks are still left to it. The plan's other groups may share them.
const AFTER_SWAP: Duration = Duration::from_secs(1);

pub(crate) enum Role {
    Idle(Idle),
    Active(Box<Active>),
    Standby(Box<Standby>),
}

/// How long the last swap held I/O.
#[derive(Clone, Copy, Default)]
pub(crate) enum Pause {
    #[default]
    Unknown,
    /// The longest that a binder has reported so far.
    Measuring(u64),
    Measured(u64),
}

/// One replicator.
pub struct Machine {
    pub(crate) site: Site,
    pub(crate) role: Role,
    /// The orders that are durable. No others are acted on.
    pub(crate) orders: Option<Orders>,
    /// Newer orders, on their way to the disk.
    incoming: Option<Orders>,
    pub(crate) saving: Retry,
    calls: VecDeque<(CallId, Duration)>,
    shadows: Shadows,
    /// The operator has been heard since the start.
    directed: bool,
    /// The newest epoch that the peer has named.
    peer_epoch: Epoch,
    behind: Option<Behind>,
    /// Present until `behind` is durable.
    saving_behind: Option<Retry>,
    /// The last ticket of an earlier term.
    ticket: Ticket,
    /// What the standby role had heard of and not applied, for the loss report.
    pending: Pending,
    pub(crate) marked_at: Duration,
    /// When the last swap's mark was lifted.
    settled_at: Option<Duration>,
    pub(crate) pause: Pause,
    pub(crate) listing: RefCell<Listing>,
    stop_at: Duration,
}

impl Machine {
    pub fn new(site: String, limits: Limits, mut recovered: Recovered) -> Self {
        let (orders, incarnation) = (recovered.orders.take(), recovered.incarnation);
        let behind = recovered.behind.take();
        // The active site may have voted before it was restarted. The standby's binders remember for themselves.
        let must_hold = |record: &Record| record.swap.is_some() && record.active == site;
        let orders = orders.map(|orders| Orders { quiesce: must_hold(&orders.record), ..orders });
        Self {
            site: Site {
                name: site,
                log_name: recovered.log.clone(),
                incarnation,
                limits,
                io: Io::default(),
                log: Log::new(recovered),
                sessions: Sessions::default(),
                doubters: Doubters::default(),
                linked: false,
                offer: None,
                // Its last process may have granted one.
                leased_until: orders
                    .as_ref()
                    .and_then(|orders| orders.record.lease)
                    .map_or(Duration::ZERO, |lease| lease.length()),
                exposure: None,
                stopping: false,
                candidates: Candidates::default(),
                growth: Default::default(),
                counters: Default::default(),
            },
            role: Role::Idle(Idle::NoOrders),
            orders,
            incoming: None,
            saving: Retry::default(),
            calls: VecDeque::new(),
            shadows: Shadows::default(),
            directed: false,
            peer_epoch: Epoch(0),
            behind,
            saving_behind: None,
            ticket: Ticket { incarnation, count: 0 },
            pending: Pending::default(),
            marked_at: Duration::ZERO,
            settled_at: None,
            pause: Pause::Unknown,
            listing: RefCell::default(),
            stop_at: Duration::ZERO,
        }
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.site.io.outputs.pop_front()
    }

    /// Takes in one input. [`Self::advance`] must follow, after as many as are at hand.
    pub fn handle(&mut self, now: Now, input: Input) {
        self.site.io.now = now;
        let Self { site, role, .. } = self;
        match input {
            Input::Call(call, Request::Report) => self.calls.push_front((call, now.uptime)),
            Input::Call(call, Request::Direct(orders)) => {
                self.receive(*orders);
                self.calls.push_back((call, now.uptime + ANSWER_WITHIN));
            }
            Input::Call(call, Request::Loss { skip }) => {
                site.io.image(Purpose::LoadLoss(call), ImageJob::LoadLoss { skip })
            }
            Input::Feed(call, question) => self.shadows.hold(&site.io, &site.log, call, question),
            Input::Binder(session, ToReplicator::Hello { binder, node }) => {
                site.doubters.note(binder, None, now.uptime);
                site.sessions.greet(&mut site.io, session, binder, node)
            }
            Input::Binder(session, ToReplicator::Vote { prepared }) => votes::hear(site, session, prepared),
            Input::Binder(session, ToReplicator::Tail { state }) => {
                site.sessions.0.entry(session).and_modify(|session| session.tail = Some(state));
            }
            Input::Binder(session, message) => {
                if let (ToReplicator::Paused { micros }, Pause::Measuring(longest)) = (&message, &mut self.pause) {
                    *longest = (*micros).max(*longest);
                }
                if let Role::Active(active) = role {
                    active.handle_binder(site, session, message);
                }
            }
            Input::SessionClosed(session) => drop(site.sessions.0.remove(&session)),
            Input::LinkUp | Input::LinkDown => {
                (site.linked, site.offer) = (matches!(input, Input::LinkUp), None);
                match role {
                    Role::Active(active) => active.end_stream(),
                    Role::Standby(standby) => standby.end_stream(),
                    Role::Idle(_) => {}
                }
                self.announce();
            }
            Input::Peer(PeerMessage::Epoch { epoch }) => self.peer_epoch = self.peer_epoch.max(epoch),
            Input::Peer(PeerMessage::Renew { epoch, sent_micros, time_micros }) => {
                if let (Role::Standby(standby), Some(Orders { record, .. })) = (role, &self.orders)
                    && record.epoch == epoch
                {
                    standby.watcher.handle_renew(site, record, sent_micros, time_micros);
                }
            }
            Input::Peer(PeerMessage::Offer { stream, offer }) => {
                site.offer = Some((stream, offer));
                if let Role::Active(active) = role {
                    active.end_stream();
                }
            }
            Input::Peer(message) => {
                if let PeerMessage::Stop { stream, .. } = message {
                    site.offer.take_if(|(offered, _)| *offered == stream);
                }
                match role {
                    Role::Active(active) => active.handle_peer(site, message),
                    Role::Standby(standby) => standby.handle_peer(site, message),
                    Role::Idle(_) => {}
                }
            }
            Input::Journal(done) => self.handle_journal(done),
            Input::Image(result, survey) => {
                site.log.survey = *survey;
                self.handle_image(result);
            }
            Input::Stop => (site.stopping, self.stop_at) = (true, now.uptime + STOP_DRAIN),
        }
    }

    /// Does all that is due, and returns how soon it must be called again if nothing happens.
    pub fn advance(&mut self, now: Now) -> Duration {
        self.site.io.now = now;
        if let Some(orders) = &self.incoming
            && self.saving.start(now.uptime)
        {
            self.site.io.journal(JournalJob::SaveOrders(orders.clone().into()));
        }
        // A move makes the standby deaf, so it must wait for a moment without a stream.
        if let Some(orders) = &self.orders
            && !matches!(&self.role, Role::Standby(standby) if standby.has_stream())
        {
            self.site.log.abandon(&orders.remove);
        }
        self.take_role();
        if let Some((behind, saving)) = self.behind.as_ref().zip(self.saving_behind.as_mut())
            && saving.start(now.uptime)
        {
            self.site.io.journal(JournalJob::SaveBehind(behind.clone()));
        }
        let Self { site, role, orders, .. } = self;
        let mut hurried = site.stopping;
        if let Some(orders) = orders {
            site.probe(orders);
            votes::settle(site, &orders.record);
            site.growth.advance(&mut site.io, &site.log.ledger, orders);
            match role {
                Role::Active(active) => {
                    active.advance(site, orders);
                    hurried |= active.is_pacing();
                    if let Pause::Measuring(micros) = self.pause
                        && active.has_resumed(site)
                    {
                        self.pause = Pause::Measured(micros);
                    }
                }
                Role::Standby(standby) => hurried |= standby.advance(site, orders),
                Role::Idle(_) => {}
            }
        }
        site.log.closing = site.stopping;
        site.log.swapping = orders.as_ref().is_some_and(|orders| orders.record.swap.is_some())
            || self.settled_at.is_some_and(|at| site.io.since(at) < AFTER_SWAP);
        hurried |= site.log.advance(&mut site.io);
        self.shadows.advance(&mut site.io, &site.log, orders.as_ref());
        let waiting = self.incoming.is_some();
        while let Some((call, _)) = self.calls.pop_front_if(|(_, deadline)| !waiting || now.uptime >= *deadline) {
            let report = Response::Report(self.report().into());
            self.site.io.outputs.push_back(Output::Reply(call, report));
        }
        Duration::from_millis(if hurried { 5 } else { 50 })
    }

    /// Whether, after [`Input::Stop`], the images are complete and the standby has had its time.
    pub fn has_stopped(&self) -> bool {
        let draining = matches!(&self.role, Role::Active(active) if active.has_backlog(&self.site));
        let log = &self.site.log;
        let stuck = log.fault().is_some() || log.starved || !log.survey.absent.is_empty();
        self.site.stopping && (log.is_saved() || stuck) && (!draining || self.site.io.uptime() >= self.stop_at)
    }

    fn receive(&mut self, mut orders: Orders) {
        let newest = self.incoming.as_ref().or(self.orders.as_ref());
        if let Some(newest) = newest {
            // An operator of the first release drops the restore from the record that it reads.
            let forgets =
                orders.record.revision == newest.record.revision && orders.record.restore != newest.record.restore;
            if orders.record.revision < newest.record.revision || forgets {
                return;
            }
            // A vote may have been cast, so only a new record ends the hold.
            orders.quiesce |= newest.quiesce && orders.record == newest.record;
        }
        orders.quiesce &= orders.record.swap.is_some();
        self.directed = true;
        if let (None, Some(held)) = (&self.incoming, &mut self.orders) {
            // This needs no write, as an active site that restarts under a mark holds I/O anyway.
            held.quiesce |= orders.quiesce && held.record == orders.record;
            if *held == orders {
                return;
            }
        }
        self.incoming = Some(orders);
    }

    fn adopt(&mut self, orders: Orders) {
        self.incoming.take_if(|incoming| *incoming == orders);
        let old = self.orders.take().map(|old| old.record);
        if let Some(old) = old.as_ref().filter(|old| old.epoch != orders.record.epoch) {
            self.site.exposure =
                if let Role::Standby(standby) = &self.role { standby.watcher.exposure(&self.site, old) } else { None };
            self.leave_role(Idle::Unconfirmed);
        }
        match (old.as_ref().and_then(|old| old.swap.as_ref()), &orders.record.swap) {
            (Some(_), None) => (self.pause, self.settled_at) = (Pause::Measuring(0), Some(self.site.io.uptime())),
            (old, Some(new)) if old != Some(new) => {
                (self.pause, self.marked_at) = (Pause::Unknown, self.site.io.uptime())
            }
            _ => {}
        }
        let candidates = &mut self.site.candidates;
        let adding =
            |name: &String| orders.volumes.get(name).is_some_and(|pair| pair.add) && !orders.remove.contains(name);
        candidates.barred.retain(adding);
        candidates.due = Duration::ZERO;
        if let Role::Active(active) = &mut self.role {
            active.review_members();
        }
        if let Some(lease) =
            orders.record.lease.filter(|&lease| old.as_ref().is_none_or(|old| old.lease != Some(lease)))
        {
            self.site.note_lease(lease);
        }
        // The operator may grant a lease every second.
        let (revision, lease) = (orders.record.revision, orders.record.lease);
        if old.is_none_or(|old| Record { revision, lease, ..old } != orders.record) {
            tracing::info!(record = ?orders.record, "new record");
        }
        self.orders = Some(orders);
        self.set_policy();
        self.announce();
    }

    /// Tells the peer this site's epoch, unless a failover may be about to end it.
    fn announce(&mut self) {
        if let Some(Orders { record, .. }) = self.orders.as_ref().filter(|_| self.site.linked)
            && !record.is_failing_over()
        {
            self.site.io.peer(PeerMessage::Epoch { epoch: record.epoch });
        }
    }

    fn set_policy(&mut self) {
        let Some(Orders { record, settings, volumes, remove, .. }) = &self.orders else { return };
        let named_active = record.active == self.site.name;
        let leading = named_active && self.site.log.ledger.head().term.epoch == record.epoch;
        let essential =
            volumes.iter().filter(|(name, pair)| pair.error_level == ErrorLevel::Group && !remove.contains(*name));
        // A copy that is about to lead must not give up the image that it would lead with.
        let needed = named_active || record.is_failing_over();
        self.site.io.policy = Policy {
            essential: (!leading).then(|| Arc::new(essential.map(|(name, _)| name.clone()).collect())),
            reserve_bytes: settings.reserve_bytes,
            when_full: if needed { WhenFull::Hold } else { settings.when_full },
        };
    }

    fn take_role(&mut self) {
        let Some(Orders { record, .. }) = &self.orders else { return };
        let standby = record.logs.get(&record.standby);
        if let (Role::Active(active), Some(standby)) = (&self.role, standby)
            && active.is_behind()
        {
            self.behind = Some(Behind { epoch: record.epoch, standby: standby.clone() });
            self.saving_behind = Some(Retry::default());
        }
        // With a new journal at the standby, there is nothing left to keep.
        let behind = self.behind.as_ref().is_some_and(|it| it.epoch == record.epoch && Some(&it.standby) == standby);
        let playing = !matches!(self.role, Role::Idle(_));
        let confirmed = playing || self.peer_epoch == record.epoch || (self.directed && self.incoming.is_none());
        let log = &mut self.site.log;
        let idle = match () {
            () if record.logs.get(&self.site.name) != Some(&self.site.log_name) => Idle::WrongLog,
            () if self.peer_epoch > record.epoch && record.active == self.site.name => Idle::Deposed,
            () if behind => Idle::Behind,
            () if playing => return,
            () if !confirmed => Idle::Unconfirmed,
            () if record.active != self.site.name => {
                self.role = Role::Standby(Standby::new(&mut self.site).into());
                return self.set_policy();
            }
            () if !log.survey.absent.is_empty() => Idle::Incomplete,
            () if !log.is_idle() => Idle::Recovering,
            () if log.survey.fallback.is_some() => {
                log.start(Move::RollBack);
                self.pending = Pending::default();
                Idle::RollingBack
            }
            () if log.fitness(true) == Fitness::Unfit && log.ledger.lineage.is_some() => Idle::Incomplete,
            () => {
                self.ticket.count += 1;
                let pending = mem::take(&mut self.pending);
                self.role = Role::Active(Active::open(&mut self.site, record, self.ticket, pending).into());
                return self.set_policy();
            }
        };
        self.leave_role(idle);
        if self.site.io.policy.essential.is_none() {
            self.set_policy();
        }
    }

    fn leave_role(&mut self, why: Idle) {
        match mem::replace(&mut self.role, Role::Idle(why)) {
            Role::Active(active) => {
                tracing::info!("no longer serving");
                self.ticket = active.close(&mut self.site);
            }
            Role::Standby(standby) => self.pending = standby.close(&mut self.site),
            Role::Idle(_) => {}
        }
    }

    fn handle_journal(&mut self, done: JournalDone) {
        let site = &mut self.site;
        site.io.journal_thread.end(site.io.now.uptime);
        match done {
            JournalDone::SavedBehind(result) => {
                self.saving_behind.take_if(|saving| saving.end(site.io.uptime(), result).is_some());
            }
            JournalDone::Appended(result) => site.log.appended(&site.io, result),
            JournalDone::Fetched(result) => {
                if let (Some(serial), Role::Active(active)) = (site.io.fetches.pop_front(), &mut self.role) {
                    active.handle_fetched(site, serial, result);
                }
            }
            JournalDone::SavedOrders(result) => {
                if let Some(orders) = self.saving.end(site.io.uptime(), result) {
                    self.adopt(*orders);
                }
            }
        }
    }

    fn handle_image(&mut self, result: Result<ImageDone, Error>) {
        let site = &mut self.site;
        site.io.image_thread.end(site.io.now.uptime);
        match (site.io.purposes.pop_front().expect("every job has one result"), &mut self.role) {
            (Purpose::Apply(through), role) => {
                if let (Some((checked, differing)), Role::Standby(standby)) =
                    (site.log.handle_applied(&site.io, through, result), role)
                {
                    standby.handle_checked(&site.log.ledger, &checked, &differing);
                }
            }
            (Purpose::Checkpoint, _) => site.log.handle_checkpoint(&site.io, result),
            (Purpose::Move, _) => site.log.handle_moved(&site.io, result),
            (Purpose::Probe, role) => {
                site.candidates.probing = false;
                if let Ok(ImageDone::Probed(found)) = result {
                    site.candidates.found = found;
                }
                if let Role::Active(active) = role {
                    active.review_members();
                }
            }
            (Purpose::MakeRoom, _) => site.growth.handle(result, site.log.survey.fallback.is_some()),
            (Purpose::LoadLoss(call), _) => {
                let response = match result {
                    Ok(ImageDone::Loss(page)) => Response::Loss(page),
                    Ok(_) => Response::Loss(None),
                    Err(error) => Response::Unavailable(error.to_string()),
                };
                site.io.outputs.push_back(Output::Reply(call, response));
            }
            (Purpose::Feed(call), _) => {
                let answer = match result {
                    Ok(ImageDone::Fed(answer)) => *answer,
                    other => Answer::Refused(other.err().map(|error| error.to_string()).unwrap_or_default()),
                };
                site.io.outputs.push_back(Output::Feed(call, answer));
            }
            (Purpose::Wants(serial), Role::Standby(standby)) => standby.handle_wants(site, serial, result),
            (purpose, Role::Active(active)) => active.handle_image(site, purpose, result),
            _ => {}
        }
    }
}
