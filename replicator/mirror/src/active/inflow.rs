//! Slowing the writers when the standby must gain on them.

use crate::active::Active;
use crate::site::Site;
use gemel_control::{Mode, Orders};
use gemel_store::batch_bytes;
use std::time::Duration;

/// What the writers get in a second, on top of half of what drains, while the standby must catch up.
const CATCH_UP_BYTES: f64 = 256.0 * 1024.0;
/// A standby that has acknowledged nothing for this long is not catching up, and is no reason to slow anyone.
const CATCH_UP_SILENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Inflow {
    /// Bytes that may still be written. A write is let in while this is not negative, whatever its size.
    credit: f64,
    refilled_at: Duration,
    catching_up: bool,
    /// Since when the journal has been past its high-water mark.
    above_since: Option<Duration>,
}

impl Inflow {
    pub fn is_in_debt(&self) -> bool {
        self.credit < 0.0
    }

    pub fn drained(&mut self, bytes: u64) {
        if self.catching_up {
            self.credit += bytes as f64 / 2.0;
        }
    }

    pub fn above_since(&self) -> Option<Duration> {
        self.above_since
    }
}

fn is_above_high_water(site: &Site, orders: &Orders) -> bool {
    site.log.starved
        || site.log.backlog_bytes() * 100 > site.log.capacity * u64::from(orders.settings.high_water_percent)
}

impl Active {
    pub(super) fn refill_inflow(&mut self, site: &Site, orders: &Orders) {
        let record = &orders.record;
        let awaited = record.swap.is_some() || (record.mode == Mode::Sync && record.stale.is_some());
        let gaining =
            self.firm_feed().is_some_and(|feed| feed.ack.whole && site.io.since(feed.moved_at) < CATCH_UP_SILENCE);
        // Released before the swap holds them, the writes that have queued would bring the backlog back at once.
        let goes_on = record.swap.is_some() && self.inflow.catching_up;
        let catching_up = awaited && gaining && (goes_on || !self.is_close(site));
        let inflow = &mut self.inflow;
        let seconds = site.io.since(inflow.refilled_at).as_secs_f64();
        (inflow.refilled_at, inflow.catching_up) = (site.io.uptime(), catching_up);
        let rate = if is_above_high_water(site, orders) {
            inflow.above_since.get_or_insert(site.io.uptime());
            // At this rate, most of the room that is left is still there when the timeout ends.
            let free = site.log.capacity.saturating_sub(site.log.backlog_bytes());
            free as f64 * 1000.0 / (4 * orders.settings.offload_timeout_millis.max(1)) as f64
        } else {
            inflow.above_since = None;
            if catching_up { CATCH_UP_BYTES } else { return inflow.credit = 0.0 }
        };
        inflow.credit = (inflow.credit + rate * seconds).min(site.limits.copy_bytes.min(site.log.capacity / 64) as f64);
    }

    pub(super) fn charge_inflow(&mut self, site: &Site, orders: &Orders, cost: u64) {
        if is_above_high_water(site, orders) {
            // Paced writes come one at a time, so each takes a batch of its own.
            self.inflow.credit -= batch_bytes(cost) as f64;
        } else if self.inflow.catching_up {
            self.inflow.credit -= cost as f64;
        }
    }
}
