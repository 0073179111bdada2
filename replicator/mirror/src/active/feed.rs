//! Sending the sequence to the standby: tokens at once, data within a window.

use crate::active::fill::Filler;
use crate::active::outflow::Outflow;
use crate::active::sequence::Sequence;
use crate::io::{Output, Serial};
use crate::site::Site;
use gemel_store::{Cursor, JournalJob};
use gemel_wire::{Ack, DATA_LANES, Entry, MAX_TOKENS, PeerMessage, StreamId};
use std::{collections::VecDeque, time::Duration};

/// A message leaves with whatever is at hand, up to about this much.
const MESSAGE_BYTES: u64 = 256 << 10;
/// How often, without tokens to carry it, the standby is told how far this site is durable.
const DURABLE_INTERVAL: Duration = Duration::from_millis(100);

pub struct Feed {
    pub id: StreamId,
    pub serial: Serial,
    pub ack: Ack,
    /// When the standby last journaled something.
    pub moved_at: Duration,
    /// When it last applied something, or had nothing to apply.
    pub applied_at: Duration,
    /// The last entry to send before a suspension, and when to give up.
    pub drain: Option<(u64, Duration)>,
    pub(super) filler: Filler,
    pub(super) outflow: Outflow,
    sent: u64,
    /// Whether the last shipment left nothing to send.
    is_abreast: bool,
    /// The last entry and the cost of each message that is not applied yet.
    in_flight: VecDeque<(u64, u64)>,
    in_flight_bytes: u64,
    lane: u8,
    /// Entries that were read back from the journal, and where that ended.
    fetched: VecDeque<Entry>,
    fetched_to: Cursor,
    fetching: bool,
    last_token: u64,
    told_durable: (u64, Duration),
}

impl Feed {
    /// No standby counts as stalled sooner than this, however short `maxLag` is.
    pub const PATIENCE: Duration = Duration::from_secs(2);

    pub fn new(site: &Site, id: StreamId, serial: Serial, ack: Ack) -> Self {
        Self {
            id,
            serial,
            ack,
            moved_at: site.io.uptime(),
            applied_at: site.io.uptime(),
            drain: None,
            filler: Filler::default(),
            outflow: Outflow::default(),
            sent: ack.durable,
            is_abreast: false,
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            lane: 0,
            fetched: VecDeque::new(),
            fetched_to: Cursor::default(),
            fetching: false,
            last_token: ack.durable,
            told_durable: (0, Duration::ZERO),
        }
    }

    /// Returns the cost of what has drained.
    pub fn acknowledge(&mut self, site: &Site, ack: Ack) -> u64 {
        if ack.durable > self.ack.durable {
            self.moved_at = site.io.uptime();
        }
        if ack.applied > self.ack.applied {
            self.applied_at = site.io.uptime();
        }
        self.ack = ack;
        self.filler.release(ack.applied);
        let before = self.in_flight_bytes;
        while let Some((_, cost)) = self.in_flight.pop_front_if(|(last, _)| *last <= ack.applied) {
            self.in_flight_bytes -= cost;
        }
        before - self.in_flight_bytes
    }

    /// What the standby has yet to get. The journal knows that only to its nearest index point, which in a large one may
    /// be many megabytes back.
    pub fn backlog_bytes(&self, site: &Site) -> u64 {
        let bound = if self.is_abreast { self.in_flight_bytes + site.log.unjournaled_bytes } else { u64::MAX };
        site.log.backlog_bytes().min(bound)
    }

    pub fn handle_fetched(&mut self, entries: Vec<Entry>, end: Cursor) {
        (self.fetching, self.fetched_to) = (false, end);
        self.fetched.extend(entries.into_iter().filter(|entry| entry.number() > self.sent));
    }

    /// `alone` says that commits do not wait for the standby, so that a failover could lose entries and latency on
    /// the link matters less than bytes.
    pub fn ship(&mut self, site: &mut Site, sequence: &Sequence, alone: bool) {
        if self.in_flight.is_empty() {
            self.applied_at = site.io.uptime();
        }
        self.send_tokens(site, sequence, alone);
        let end = self.drain.map_or(site.log.head(), |(through, _)| through);
        self.is_abreast = false;
        while self.sent < end && self.in_flight_bytes < site.limits.window_bytes {
            let (mut entries, mut cost) = (Vec::new(), 0);
            while self.sent < end && cost < MESSAGE_BYTES.min(site.limits.window_bytes / 4) {
                let Some(mut entry) = self.fetched.pop_front().or_else(|| site.log.entry(self.sent + 1).cloned())
                else {
                    break;
                };
                self.filler.dress(&mut entry);
                (self.sent, cost) = (entry.number(), cost + entry.op.cost());
                entries.push(entry);
            }
            if entries.is_empty() {
                return self.fetch(site);
            }
            self.in_flight.push_back((self.sent, cost));
            self.in_flight_bytes += cost;
            self.lane = self.lane % DATA_LANES + 1;
            let message = PeerMessage::Data { stream: self.id, compress: alone || !self.ack.whole, entries };
            site.io.outputs.push_back(Output::Peer(self.lane, message));
        }
        self.is_abreast = self.sent == site.log.head();
    }

    fn send_tokens(&mut self, site: &mut Site, sequence: &Sequence, wanted: bool) {
        let reach = if wanted { self.ack.durable + MAX_TOKENS as u64 } else { 0 };
        let fresh = sequence.tokens_after(self.last_token.max(self.ack.durable));
        let tokens: Vec<_> = fresh.take_while(|token| token.number <= reach).copied().collect();
        let (durable, (told, told_at)) = (site.log.durable.number, self.told_durable);
        if !tokens.is_empty() || (durable > told && site.io.since(told_at) >= DURABLE_INTERVAL) {
            self.last_token = tokens.last().map_or(self.last_token, |token| token.number);
            self.told_durable = (durable, site.io.uptime());
            site.io.peer(PeerMessage::Tokens { stream: self.id, durable, tokens });
        }
    }

    /// Reads the next entries back from the journal.
    fn fetch(&mut self, site: &mut Site) {
        if !std::mem::replace(&mut self.fetching, true) {
            let from = site.log.boundary(self.sent).max(self.fetched_to);
            site.io.fetches.push_back(self.serial);
            site.io.journal(JournalJob::Fetch { from, end: site.log.durable, bytes: site.limits.copy_bytes });
        }
    }
}
