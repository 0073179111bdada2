//! The active site's end of the lease: asking for it, and knowing when it has run out.

use crate::site::Site;
use gemel_control::{Record, Stamp};
use gemel_wire::PeerMessage;
use std::time::Duration;

/// How often in one lease the standby is asked for the next.
pub const RENEWALS: u32 = 8;

pub struct Tenure {
    /// None while the record has no lease.
    length: Option<Duration>,
    until: Duration,
    asked_at: Option<Duration>,
    /// A grant from before the journal was restored from a snapshot, which made this start's number come up twice.
    void: Option<Stamp>,
}

impl Tenure {
    pub fn new(record: &Record) -> Self {
        Self { length: record.lease.map(|lease| lease.length()), until: Duration::ZERO, asked_at: None, void: None }
    }

    pub fn holds(&self, site: &Site) -> bool {
        self.length.is_none() || site.io.uptime() < self.until
    }

    /// The request that the operator should grant, once the standby has left half of the lease unrenewed.
    pub fn request(&self, site: &Site) -> Option<Stamp> {
        let stamp = Stamp { incarnation: site.incarnation, micros: site.io.uptime().as_micros() as u64 };
        (self.until < site.io.uptime() + self.length? / 2).then_some(stamp)
    }

    /// Takes a grant of the request that was sent at `sent_micros`.
    pub fn extend(&mut self, sent_micros: u64, granted: Duration) {
        let length = self.length.unwrap_or_default().min(granted);
        // The margin covers a standby whose clock runs faster than this one.
        self.until = self.until.max(Duration::from_micros(sent_micros) + length - length / 32);
    }

    pub fn advance(&mut self, site: &mut Site, record: &Record) {
        let (now, length) = (site.io.uptime(), record.lease.map(|lease| lease.length()));
        let changed = std::mem::replace(&mut self.length, length) != length;
        let Some(lease) = record.lease else { return };
        if changed {
            // Nobody relies on new terms before this site has reported them, so they need cause no pause.
            self.until = Duration::ZERO;
            self.extend(now.as_micros() as u64, lease.length());
        }
        if let Some(stamp) = lease.granted.filter(|stamp| stamp.incarnation == site.incarnation) {
            if Duration::from_micros(stamp.micros) > now {
                self.void = Some(stamp);
            } else if self.void != Some(stamp) {
                self.extend(stamp.micros, lease.length());
            }
        }
        // Without a lease it asks more often, since a new standby may not have had its orders yet.
        let interval = lease.length() / RENEWALS / if self.holds(site) { 1 } else { RENEWALS };
        if site.linked && self.asked_at.is_none_or(|at| now - at >= interval) {
            self.asked_at = Some(now);
            let (sent_micros, time_micros) = (now.as_micros() as u64, site.io.now.wall_micros);
            site.io.peer(PeerMessage::Renew { epoch: record.epoch, sent_micros, time_micros });
        }
    }
}
