//! The standby's end of the lease: granting it, waiting it out, and knowing what a failover would cost.

use crate::active::RENEWALS;
use crate::sessions::Session;
use crate::site::Site;
use gemel_control::{Arrival, Fitness, Mark, Record, Vote, Watch};
use gemel_wire::{PeerMessage, Position, Term, ToBinder};
use std::time::Duration;

/// How long a vote waits for the binders to say what they hold.
const ANSWER: Duration = Duration::from_secs(1);

pub struct Watcher {
    /// When the active site last asked for a lease, or when this role began.
    heard_at: Duration,
    /// The time on the active site's wall clock then.
    heard_time_micros: Option<u64>,
    probed_at: Duration,
}

impl Watcher {
    pub fn new(site: &Site) -> Self {
        Self { heard_at: site.io.uptime(), heard_time_micros: None, probed_at: Duration::ZERO }
    }

    pub fn handle_renew(&mut self, site: &mut Site, record: &Record, sent_micros: u64, time_micros: u64) {
        (self.heard_at, self.heard_time_micros) = (site.io.uptime(), Some(time_micros));
        if let Some(lease) = record.lease.filter(|_| !record.is_failing_over()) {
            site.note_lease(lease);
            site.io.peer(PeerMessage::Renewed { epoch: record.epoch, sent_micros, millis: lease.millis });
        }
    }

    /// Asks the binders what they hold: now and then, and as soon as the active site can take no more writes.
    pub fn advance(&mut self, site: &mut Site, record: &Record) {
        let (Some(lease), now) = (record.lease, site.io.uptime()) else { return };
        if site.io.since(self.probed_at) >= lease.length() / RENEWALS
            || (self.probed_at..=now).contains(&site.leased_until)
        {
            self.probed_at = now + Duration::from_micros(1);
            for &session in site.sessions.0.keys() {
                site.io.binder(session, ToBinder::Probe { sent_micros: now.as_micros() as u64 });
            }
        }
    }

    pub fn describe(&self, site: &Site, record: &Record) -> Option<Watch> {
        let lately = site.io.uptime().saturating_sub(record.lease?.length() / 2);
        Some(Watch {
            silence_micros: site.io.since(self.heard_at).as_micros() as u64,
            loss_micros: self.loss(site, record, lately).map(|loss| loss.as_micros() as u64),
        })
    }

    /// Why this site is not ready to be promoted under `mark`.
    pub fn objection(&self, site: &Site, record: &Record, mark: &Mark, marked_at: Duration) -> Option<Vote> {
        let now = site.io.uptime();
        if record.lease.is_some() && now < site.leased_until {
            return Some(Vote::Draining);
        }
        let limit = Duration::from_millis(mark.max_loss_millis.filter(|_| record.may_lose_writes())?);
        match self.loss(site, record, site.leased_until) {
            Some(loss) if loss <= limit => None,
            _ if now < site.leased_until.max(marked_at) + ANSWER => Some(Vote::Draining),
            _ => Some(Vote::No("it may lack more than maxDataLoss".into())),
        }
    }

    /// How far back a failover could go. Only what binders have said after `since` counts.
    fn loss(&self, site: &Site, record: &Record, since: Duration) -> Option<Duration> {
        let whole = site.log.ledger.head().term.epoch == record.epoch && site.log.fitness(false) == Fitness::Whole;
        if whole && binders_hold_the_rest(site, record, since) {
            Some(Duration::ZERO)
        } else {
            self.exposure(site, record)
        }
    }

    /// How far back a failover could go if nothing is replayed.
    pub fn exposure(&self, site: &Site, record: &Record) -> Option<Duration> {
        let log = &site.log;
        // The time of an entry of another epoch may be from this site's own clock.
        if log.survey.fallback.map_or(log.ledger.head().term.epoch, |anchor| anchor.epoch) != record.epoch {
            return None;
        }
        // Each difference is on one clock: from the consistency time to the last request, and on to the lease's end.
        let (heard, held) = (self.heard_time_micros?, super::acknowledgement(log).time_micros);
        // An entry may follow the last request. If it does so by more than a lease, that clock has been set back.
        if Duration::from_micros(held.saturating_sub(heard)) > record.lease?.length() {
            return None;
        }
        let before = heard.saturating_sub(held);
        Some(Duration::from_micros(before) + site.leased_until.saturating_sub(self.heard_at))
    }
}

/// Whether the replay that begins a term would bring back every completed write.
fn binders_hold_the_rest(site: &Site, record: &Record, since: Duration) -> bool {
    let ledger = &site.log.ledger;
    let fresh = |session: &Session| session.tail.filter(|tail| Duration::from_micros(tail.sent_micros) >= since);
    let mut present = ledger.holders.iter().filter(|(_, holder)| holder.present).peekable();
    let has = |Arrival { incarnation, number }| {
        ledger.history.holds(Position { term: Term { epoch: record.epoch, incarnation }, number })
    };
    // With none, nobody would have heard of an attachment that this site has missed.
    present.peek().is_some()
        && record.lease.and_then(|lease| lease.arrival).is_none_or(has)
        && present.all(|(&binder, holder)| {
            let tail = site.sessions.of(binder).and_then(|(_, session)| fresh(session));
            tail.is_some_and(|tail| tail.dropped <= holder.last_write)
        })
        && site.sessions.0.values().filter_map(fresh).all(|tail| ledger.history.holds(tail.milestone))
}
