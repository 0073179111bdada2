//! The standby: it offers its log, applies the sequence in order, and asks for the blocks that it lacks.

mod pending;
mod rounds;
mod verify;
mod watch;

pub use pending::Pending;

use crate::io::Purpose;
use crate::log::{Log, Move};
use crate::site::Site;
use crate::votes;
use gemel_control::{Fitness, Idle, Link, LossSummary, Orders, Report, SuspendCause, Vote, WhenFull};
use gemel_store::{ImageJob, Rebase};
use gemel_wire::{Ack, BlockMap, Offer, PeerMessage, StreamId};
use rounds::Rounds;
use std::{mem, time::Duration};
use verify::Verification;
use watch::Watcher;

/// The pause before a new offer, after the active site has ended a stream.
const REOFFER: Duration = Duration::from_millis(250);

enum Stream {
    None,
    /// With the blocks that the active site has listed as changed so far.
    Offered(StreamId, BlockMap),
    /// With the last acknowledgement.
    Flowing(StreamId, Ack),
}

pub struct Standby {
    pub watcher: Watcher,
    stream: Stream,
    offer_due: Duration,
    /// Why the active site ended the last stream.
    suspended: Option<SuspendCause>,
    /// The reserve that a resync outgrew, while the orders say to hold.
    outgrown: Option<u64>,
    /// The last entry that the active site has said is durable there.
    active_durable: u64,
    pending: Pending,
    rounds: Rounds,
    verification: Option<Verification>,
}

impl Standby {
    /// The journal keeps its entries until the active site has answered an offer. If this site led before a failover,
    /// they are the writes that its loss report lists.
    pub fn new(site: &mut Site) -> Self {
        site.offer = None;
        Self {
            watcher: Watcher::new(site),
            stream: Stream::None,
            offer_due: Duration::ZERO,
            suspended: None,
            outgrown: None,
            active_durable: 0,
            pending: Pending::default(),
            rounds: Rounds::default(),
            verification: None,
        }
    }

    /// Ends the role, and returns what was heard of and never applied.
    pub fn close(mut self, site: &mut Site) -> Pending {
        self.stop_stream(site, None);
        self.pending
    }

    /// The active site knows already that the stream is over.
    pub fn end_stream(&mut self) {
        self.stream = Stream::None;
        self.rounds.reset();
    }

    pub fn has_stream(&self) -> bool {
        self.stream_id().is_some()
    }

    fn stream_id(&self) -> Option<StreamId> {
        if let Stream::Offered(id, _) | Stream::Flowing(id, _) = self.stream { Some(id) } else { None }
    }

    fn stop_stream(&mut self, site: &mut Site, cause: Option<SuspendCause>) {
        if let Some(stream) = self.stream_id() {
            site.io.peer(PeerMessage::Stop { stream, cause });
        }
        self.end_stream();
    }

    pub fn handle_peer(&mut self, site: &mut Site, message: PeerMessage) {
        if message.stream().is_none() || message.stream() != self.stream_id() || site.log.is_moving() {
            return;
        }
        // Data may overtake the word to start, which takes another lane.
        if let (PeerMessage::Start { stream } | PeerMessage::Data { stream, .. }, Stream::Offered(..)) =
            (&message, &self.stream)
        {
            self.stream = Stream::Flowing(*stream, Ack::default());
            site.log.keep = None;
            (self.pending, self.suspended, self.active_durable) = Default::default();
        }
        match (message, &mut self.stream) {
            (PeerMessage::Changed { volume, blocks, .. }, Stream::Offered(_, changed)) => {
                changed.union(volume, &blocks)
            }
            (PeerMessage::Rebase { ledger, common, known, .. }, Stream::Offered(_, changed)) => {
                let changed = known.then(|| mem::take(changed));
                site.log.start(Move::Rebase(Rebase { ledger, common, changed }.into()));
                site.log.keep = None;
                (self.pending, self.suspended, self.active_durable) = Default::default();
                self.end_stream();
            }
            (PeerMessage::Tokens { durable, tokens, .. }, Stream::Flowing(..)) => {
                self.active_durable = durable;
                self.pending.add_tokens(site.log.head(), tokens);
            }
            (PeerMessage::Data { entries, .. }, Stream::Flowing(..)) => {
                self.pending.add_entries(site.log.head(), entries);
                self.take_in(site);
            }
            (PeerMessage::Served { through, .. }, Stream::Flowing(..)) => self.rounds.served(through),
            (PeerMessage::Kept { epoch, last, time_micros, .. }, _) => {
                // An empty list completes the loss report as well as any other.
                let summary = LossSummary {
                    epoch,
                    consistency_point: last,
                    consistency_time_micros: time_micros,
                    last_token: last,
                    last_token_time_micros: time_micros,
                    ..LossSummary::default()
                };
                if site.log.survey.loss.as_ref().is_none_or(|loss| loss.epoch < epoch) {
                    site.io.image(Purpose::SaveKept, ImageJob::SaveLoss { summary, tokens: Vec::new() });
                }
            }
            (PeerMessage::Stop { cause, .. }, _) => {
                (self.suspended, self.offer_due) = (cause, site.io.uptime() + REOFFER);
                self.end_stream();
            }
            _ => {}
        }
    }

    /// Moves the unbroken run at the head of the pending queue into the log.
    fn take_in(&mut self, site: &mut Site) {
        let mut sound = true;
        while let Some(entry) = self.pending.take(site.log.head() + 1) {
            sound = site.log.ledger.admits(&entry);
            if !sound {
                break;
            }
            self.verification.iter_mut().for_each(|verification| verification.saw(&entry));
            site.log.push(entry);
        }
        // The sender's window leaves room for all that it sends, and so always for the entry at the head.
        if !sound
            || self.pending.bytes() + site.log.bytes()
                > 2 * site.limits.window_bytes + gemel_net::MAX_FRAME_BYTES as u64
        {
            tracing::error!("the active site has sent what does not follow this log, or more than it may");
            self.offer_due = site.io.uptime() + REOFFER;
            self.stop_stream(site, None);
        }
    }

    /// Returns whether something waits for a little time to pass.
    pub fn advance(&mut self, site: &mut Site, orders: &Orders) -> bool {
        let settings = &orders.settings;
        site.log.floor = site.log.floor.max(self.active_durable.min(site.log.durable.number));
        self.watcher.advance(site, &orders.record);
        votes::ask(site, orders);
        if site.log.starved {
            // It can offer nothing until its last entries as the active site have found room.
            site.log.keep = None;
        }
        if mem::take(&mut site.log.declined) {
            tracing::warn!("the resync needs more than the reserve; returning to the last consistent image");
            (self.outgrown, self.pending, self.active_durable) = (Some(settings.reserve_bytes), Pending::default(), 0);
            self.stop_stream(site, Some(SuspendCause::ReserveFull));
        }
        self.outgrown.take_if(|reserve| settings.when_full == WhenFull::Proceed || settings.reserve_bytes > *reserve);
        self.suspended.take_if(|cause| *cause == SuspendCause::Requested && settings.suspend.is_none());
        if !site.log.survey.absent.is_empty() && !site.log.is_moving() {
            site.log.start(Move::Rebuild);
        }
        Verification::follow(&mut self.verification, orders.verify.as_ref(), &site.log);
        // Once it may have voted for its own promotion, it acknowledges nothing more.
        let withdrawn = site.stopping || orders.record.is_failing_over();
        let willing = site.linked && settings.suspend.is_none() && self.outgrown.is_none();
        match &mut self.stream {
            _ if withdrawn => self.stop_stream(site, None),
            Stream::None if willing && site.log.is_idle() && site.io.uptime() >= self.offer_due => {
                // The sites must not name streams alike: in a swap, the other's last Stop may cross this offer.
                let side = u64::from(orders.record.standby < orders.record.active) << 63;
                let (log, stream) = (&site.log, StreamId(side | site.incarnation << 32 | site.io.next_serial().0));
                let offer = Offer {
                    epoch: orders.record.epoch,
                    log: site.log_name.clone(),
                    lineage: log.ledger.lineage.clone(),
                    history: log.ledger.history.clone(),
                    floor: log.floor,
                    ack: acknowledgement(log),
                };
                site.io.peer(PeerMessage::Offer { stream, offer });
                self.stream = Stream::Offered(stream, BlockMap::default());
            }
            Stream::Flowing(stream, last) => {
                let (stream, ack) = (*stream, acknowledgement(&site.log));
                if mem::replace(last, ack) != ack {
                    site.io.peer(PeerMessage::Ack { stream, ack });
                }
                return self.advance_rounds(site, stream);
            }
            _ => {}
        }
        false
    }

    pub fn describe(&self, site: &Site, orders: &Orders, marked_at: Duration, report: &mut Report) {
        report.idle = Some(Idle::Standby);
        let requested = orders.settings.suspend.map(|_| SuspendCause::Requested);
        match requested.or(self.outgrown.map(|_| SuspendCause::ReserveFull)).or(self.suspended) {
            _ if matches!(self.stream, Stream::Flowing(..)) => report.link = Link::Streaming,
            Some(cause) => report.link = Link::Suspended(cause),
            None => {}
        }
        report.consistency_time_micros =
            (report.fitness != Fitness::Unfit).then(|| acknowledgement(&site.log).time_micros);
        report.verify = self.verification.as_ref().map(|verification| verification.report.clone());
        report.watch = self.watcher.describe(site, &orders.record);
        let log = &site.log;
        report.vote = orders.record.swap.as_ref().map(|mark| match (mark.failover, report.fitness) {
            // Drained starts the time for votes, which a long lease would outlast.
            (true, _) if !log.is_idle() && site.io.uptime() < site.leased_until => Vote::Draining,
            (true, _) if !log.is_idle() => Vote::Drained,
            (_, Fitness::Unfit) => Vote::No("its copy is blank or half-finished".into()),
            (true, _) if log.survey.gaps.values().any(|gap| gap.aside.is_some()) && !mark.allow_data_loss => {
                Vote::No("one of its volumes has failed; allow data loss to fail over without that pair".into())
            }
            (true, _) => self.watcher.objection(site, &orders.record, mark, marked_at).unwrap_or(Vote::Yes),
            (false, _) if !log.survey.gaps.is_empty() => Vote::No("it is being resynced".into()),
            (false, _) => votes::count(site, &orders.record, marked_at),
        });
    }
}

fn acknowledgement(log: &Log) -> Ack {
    let durable = log.durable.number;
    let (anchor, time_micros) = match log.survey.fallback {
        Some(anchor) => (anchor.number, anchor.time_micros),
        None => (durable, log.durable_time_micros),
    };
    Ack { durable, applied: log.applied(), anchor, time_micros, whole: log.fitness(false) == Fitness::Whole }
}
