//! The active site: it numbers the entries, and decides when they are committed.

mod arrivals;
mod desk;
mod feed;
mod fill;
mod gather;
mod inflow;
mod lease;
mod members;
mod outflow;
mod sequence;
mod sever;
mod stream;

pub use lease::RENEWALS;

use crate::io::{Purpose, Serial};
use crate::retry::Retry;
use crate::site::Site;
use crate::standby::Pending;
use arrivals::Arrivals;
use feed::Feed;
use gather::{Gather, Straggler};
use gemel_control::{Idle, Link, Mode, Orders, Record, Report, SecondaryLoss, SuspendCause, Ticket, Vote};
use gemel_store::{Cursor, Error, ImageDone, ImageJob};
use gemel_wire::{Entry, Op, Progress, Term};
use inflow::Inflow;
use lease::Tenure;
use outflow::Outflow;
use sequence::Sequence;
use std::time::Duration;
use stream::Stream;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// A Sync group waits this long for a standby that has gone, before it asks to go on alone.
const GRACE: Duration = Duration::from_secs(1);
/// And this long for one that is connected but does not acknowledge.
const STALL: Duration = Duration::from_secs(5);
/// A small backlog may be this old, since its age is mostly the round trip.
const SMALL_BACKLOG_LAG: Duration = Duration::from_secs(2);
/// How long a failed read is reported, unless another succeeds.
const READ_FAULT: Duration = Duration::from_secs(30);

pub struct Active {
    sequence: Sequence,
    /// The entry that opened the term.
    opened: u64,
    progress: Progress,
    ticket: Ticket,
    tenure: Tenure,
    arrivals: Arrivals,
    gather: Option<Gather>,
    straggler: Option<Straggler>,
    /// The last entry of the replay.
    replayed: u64,
    stream: Stream,
    suspended: Option<SuspendCause>,
    /// When the standby last could have committed entries.
    in_touch_at: Duration,
    inflow: Inflow,
    /// Whether this term has changed any volume.
    written: bool,
    behind: bool,
    members_due: Duration,
    /// The loss report of the failover that began this term, until it is stored.
    loss: Option<ImageJob>,
    saving_loss: Retry,
    read_fault: Option<(String, Duration)>,
}

impl Active {
    /// Opens a term on a log that is idle and whole. `pending` is what this site had heard of as the standby.
    pub fn open(site: &mut Site, record: &Record, ticket: Ticket, pending: Pending) -> Self {
        let ledger = &site.log.ledger;
        // Only a failover, or the founding of a group, leaves the other site stale.
        let promoted = ledger.head().term.epoch < record.epoch && ledger.lineage.is_some();
        let failed_over = promoted && record.stale.is_some();
        let loss = failed_over.then(|| pending.loss_report(record.epoch, ledger));
        // A later one may not be committed, and a binder that knew of it could replay to no standby that lacks it.
        let milestone = ledger.relied_on;
        let mut arrivals = Arrivals::default();
        if !promoted {
            ledger.holders.keys().for_each(|&binder| arrivals.note(binder, ledger.milestone));
        }
        site.log.keep = Some(site.log.floor).filter(|&floor| floor >= site.log.released);
        let mut sequence = Sequence::new(Term { epoch: record.epoch, incarnation: site.incarnation });
        let opened = sequence.append(site, Op::Open { log: site.log_name.clone() });
        tracing::info!(epoch = record.epoch.0, entry = opened, "serving");
        let mut active = Self {
            sequence,
            opened,
            progress: Progress { milestone, ..Progress::default() },
            ticket,
            tenure: Tenure::new(record),
            arrivals,
            gather: None,
            straggler: None,
            replayed: 0,
            stream: Stream::None,
            suspended: None,
            in_touch_at: site.io.uptime(),
            inflow: Inflow::default(),
            written: false,
            behind: false,
            members_due: Duration::ZERO,
            loss,
            saving_loss: Retry::default(),
            read_fault: None,
        };
        active.drop_unfit_volumes(site);
        active.gather = Some(Gather::new(site, promoted && !failed_over));
        active
    }

    /// Ends the term, and returns its last ticket.
    pub fn close(mut self, site: &mut Site) -> Ticket {
        self.stop_stream(site, None);
        site.sessions.disarm();
        site.log.shed = None;
        self.ticket
    }

    pub fn advance(&mut self, site: &mut Site, orders: &Orders) {
        self.tenure.advance(site, &orders.record);
        self.advance_stream(site, orders);
        self.advance_severing(site, orders);
        self.commit(site, orders);
        self.advance_sessions(site, orders);
        if self.may_append(site, orders) {
            self.advance_members(site, orders);
            self.beat(site);
        }
        if self.tenure.holds(site) {
            self.start_reads(site);
            self.admit(site, orders);
        }
        let quiesced = is_quiesced(site, orders);
        let with_tokens = self.is_alone(orders);
        if let Stream::Flowing(feed) = &mut self.stream {
            feed.advance_fill(site, &orders.settings, quiesced);
            feed.ship(site, &self.sequence, with_tokens);
        }
        if let Some(job) = self.loss.as_ref().filter(|_| self.gather.is_none())
            && self.saving_loss.start(site.io.uptime())
        {
            site.io.image(Purpose::SaveLoss, job.clone());
        }
    }

    pub fn handle_image(&mut self, site: &mut Site, purpose: Purpose, result: Result<ImageDone, Error>) {
        match purpose {
            Purpose::Read { session, binder, term, id, extent } if term == self.sequence.term => {
                self.read_fault = result.as_ref().err().map(|error| (error.to_string(), site.io.uptime()));
                desk::answer_read(site, session, binder, id, extent, result);
            }
            Purpose::Copy(serial) => {
                if let Stream::Flowing(feed) = &mut self.stream
                    && feed.serial == serial
                {
                    feed.handle_copied(site, &mut self.sequence, result);
                }
            }
            Purpose::Changes(serial) => self.handle_changes(site, serial, result),
            Purpose::SaveLoss if self.saving_loss.running => {
                let saved = self.saving_loss.end(site.io.uptime(), result).is_some();
                self.loss.take_if(|_| saved);
            }
            _ => {}
        }
    }

    pub fn handle_fetched(&mut self, site: &mut Site, serial: Serial, result: Result<(Vec<Entry>, Cursor), Error>) {
        let Some(feed) = self.stream.feed_mut().filter(|feed| feed.serial == serial) else { return };
        match result {
            Ok((entries, end)) => feed.handle_fetched(entries, end),
            Err(error) => {
                tracing::error!("{error}; the standby will be resynced from the images");
                site.log.released = site.log.applied();
                self.stop_stream(site, None);
            }
        }
    }

    /// Whether entries are committed without the standby.
    fn is_alone(&self, orders: &Orders) -> bool {
        orders.record.mode == Mode::Async || orders.record.stale == Some(self.ticket)
    }

    /// The feed, if what the standby acknowledges on it would survive its promotion.
    fn firm_feed(&self) -> Option<&Feed> {
        self.stream.feed().filter(|feed| feed.ack.anchor == feed.ack.durable && feed.drain.is_none())
    }

    /// The age of the oldest entry that the standby would not hold if it were promoted.
    fn lag(&self, site: &Site) -> Duration {
        let ack = self.stream.feed().map(|feed| feed.ack);
        self.sequence.age_after(site, ack.map_or(site.log.floor, |ack| ack.anchor), ack.map(|ack| ack.time_micros))
    }

    /// Whether the standby has kept no entry waiting for long.
    fn keeps_up(&self, site: &Site) -> bool {
        let Some(feed) = self.firm_feed() else { return false };
        let is_small = feed.backlog_bytes(site) <= site.limits.copy_bytes;
        self.lag(site) < if is_small { SMALL_BACKLOG_LAG } else { Outflow::SPAN }
    }

    /// Whether waiting for the standby would pause the writers only briefly. A burst is young however slow the link
    /// is, so a large backlog counts only if as much has just drained.
    fn is_close(&self, site: &Site) -> bool {
        let Some(feed) = self.firm_feed() else { return false };
        let drained = feed.outflow.recent_bytes(site.io.uptime());
        self.keeps_up(site) && feed.backlog_bytes(site) <= drained.max(site.limits.copy_bytes)
    }

    fn may_go_alone(orders: &Orders) -> bool {
        orders.settings.suspend.is_some() || orders.settings.on_secondary_loss == SecondaryLoss::Continue
    }

    fn commit(&mut self, site: &mut Site, orders: &Orders) {
        let caught_up = self.is_close(site) && self.firm_feed().is_some_and(|feed| feed.ack.whole);
        if orders.record.stale == Some(self.ticket) && (caught_up || !Self::may_go_alone(orders)) {
            // The old ticket is given up before any report says so, so the mark can be cleared at any time after.
            self.ticket.count += 1;
        }
        if self.firm_feed().is_some() {
            self.in_touch_at = site.io.uptime();
        }
        let durable = site.log.durable.number;
        let both = self.stream.feed().map_or(0, |feed| feed.ack.anchor.min(durable));
        self.arrivals.advance(site, both);
        let leased = self.tenure.holds(site);
        let committed = self.progress.committed.max(if leased && self.is_alone(orders) { durable } else { both });
        let milestone = Some(site.log.ledger.milestone).filter(|milestone| milestone.number <= committed);
        self.progress = Progress {
            committed,
            safe: self.progress.safe.max(both),
            milestone: milestone.unwrap_or(self.progress.milestone),
            holding: is_quiesced(site, orders) || committed < self.opened || !leased,
        };
    }

    /// Whether the sequence takes another entry.
    fn may_append(&self, site: &Site, orders: &Orders) -> bool {
        self.gather.is_none() && !self.behind && !is_quiesced(site, orders) && site.log.has_room(site.limits.log_bytes)
    }

    /// Keeps the consistency time moving. With no stream, one heartbeat still follows the last write: damage to a
    /// batch can be told from a torn write only if another comes after it.
    fn beat(&mut self, site: &mut Site) {
        let heard = self.stream.feed().is_some_and(|feed| feed.ack.durable == site.log.head());
        if site.io.since(self.sequence.appended_at) >= HEARTBEAT && (heard || !self.sequence.is_sealed) {
            self.sequence.append(site, Op::Heartbeat);
        }
    }

    pub fn is_behind(&self) -> bool {
        self.behind
    }

    /// Whether something waits for time to pass, and not for an input.
    pub fn is_pacing(&self) -> bool {
        self.inflow.is_in_debt() || self.stream.feed().is_some_and(Feed::is_pacing)
    }

    pub fn has_backlog(&self, site: &Site) -> bool {
        self.stream.feed().is_some_and(|feed| feed.ack.durable < site.log.head())
    }

    /// Whether I/O runs, and every binder has said for how long it did not.
    pub fn has_resumed(&self, site: &Site) -> bool {
        let owed = site.sessions.0.values().any(|session| session.is_resumed() && session.dealings.owes_pause);
        self.gather.is_none() && !self.progress.holding && !owed
    }

    pub fn describe(&self, site: &Site, orders: &Orders, report: &mut Report) {
        let (record, feed, lag) = (&orders.record, self.stream.feed(), self.lag(site));
        report.idle = match &self.gather {
            Some(gather) if gather.is_stuck => Some(Idle::Unreplayed),
            Some(_) => Some(Idle::Gathering),
            // The record keeps the limit until a restart could no longer lose the replay.
            None if record.max_loss_millis.is_some() && site.log.durable.number < self.replayed => {
                Some(Idle::Gathering)
            }
            None => (!self.tenure.holds(site)).then_some(Idle::Unleased),
        };
        report.arrival = self.arrivals.request(site);
        report.wants_lease = self.tenure.request(site);
        match (self.suspended, feed) {
            (Some(cause), _) => report.link = Link::Suspended(cause),
            (_, Some(feed)) => report.link = if feed.drain.is_some() { Link::Suspending } else { Link::Streaming },
            _ => {}
        }
        let read_fault = self.read_fault.as_ref().filter(|(_, at)| site.io.since(*at) < READ_FAULT).map(|(why, _)| why);
        let fault = read_fault.or(feed.and_then(Feed::fault)).or(self.saving_loss.fault.as_ref());
        report.fault = report.fault.take().or(fault.cloned()).or_else(|| site.io.stall());
        report.ticket = self.ticket;
        report.severed = Self::is_severed(site);
        report.lag_micros = lag.as_micros() as u64;
        report.backlog_bytes = site.log.backlog_bytes();
        if record.mode == Mode::Sync {
            let lost = match self.firm_feed() {
                None if self.suspended.is_some() || orders.settings.suspend.is_some() => true,
                None => record.stale.is_some() || site.io.since(self.in_touch_at) >= GRACE,
                Some(_) => lag >= STALL || (record.stale.is_some() && !self.keeps_up(site)),
            };
            report.wants_alone = lost && Self::may_go_alone(orders);
            let committed = self.progress.committed;
            let holds_all = |feed: &Feed| feed.ack.whole && feed.ack.anchor >= committed && committed >= self.opened;
            report.in_step = !self.is_alone(orders) && self.firm_feed().is_some_and(holds_all);
        }
        report.vote = record.swap.as_ref().map(|_| {
            let settled = |feed: &Feed| feed.ack.whole && feed.ack.applied == site.log.head();
            let still =
                is_quiesced(site, orders) && self.gather.is_none() && site.log.durable.number == site.log.head();
            match self.suspended {
                Some(cause) => Vote::No(format!("the copy is suspended: {cause}")),
                None if still && self.firm_feed().is_some_and(settled) && !site.stopping => Vote::Yes,
                None if orders.quiesce || self.is_close(site) => Vote::Drained,
                None => Vote::Draining,
            }
        });
    }
}

/// Whether writes are held for a swap, or because the process is ending.
fn is_quiesced(site: &Site, orders: &Orders) -> bool {
    site.stopping || orders.quiesce || orders.record.is_failing_over()
}
