//! A facility's three kinds of time.

use crate::{MILLISECOND, Micros, SECOND};

/// How often a facility must be ticked.
pub const TICK: Micros = 25 * MILLISECOND;
/// The structure's clock gains or loses at most this on its way to the primary's wall clock, which is 1 in 100.
const SLEW_PER_TICK: i64 = TICK as i64 / 100;

/// A retry slot is kept for this long, and a command is let in for half of it.
pub const SLOT_LIFE: Micros = 600 * SECOND;

pub struct Clock {
    now: Micros,
    ticked_at: Micros,
    awake: Micros,
    /// From the steady clock to the structure's.
    offset_micros: i64,
}

impl Clock {
    pub fn new(start_ms: u64) -> Self {
        Self { now: 0, ticked_at: 0, awake: 0, offset_micros: (start_ms * MILLISECOND) as i64 }
    }

    pub fn advance(&mut self, now: Micros) {
        self.now = now;
    }

    /// Only the primary has a wall clock to follow.
    pub fn tick(&mut self, wall_ms: Option<u64>) {
        self.awake += (self.now - self.ticked_at).min(2 * TICK);
        self.ticked_at = self.now;
        if let Some(wall_ms) = wall_ms {
            let behind = (wall_ms as i64 - self.millis() as i64) * MILLISECOND as i64;
            self.offset_micros += behind.clamp(-SLEW_PER_TICK, SLEW_PER_TICK);
        }
    }

    /// The steady clock, for leases.
    pub fn now(&self) -> Micros {
        self.now
    }

    /// The time for which this process has been running and listening. Its own stalls are not held against its peer.
    pub fn awake(&self) -> Micros {
        self.awake
    }

    /// The structure's clock, for expiry. It passes from primary to primary, so a failover does not make it jump.
    pub fn millis(&self) -> u64 {
        self.now.saturating_add_signed(self.offset_micros) / MILLISECOND
    }

    /// Retry slots with a lower sequence number may be forgotten.
    pub fn oldest_sequence(&self) -> u64 {
        (self.millis() * MILLISECOND).saturating_sub(SLOT_LIFE)
    }

    /// Takes the primary's time. What was on its way for long, or is behind by no more than that, is no news.
    pub fn follow(&mut self, clock_ms: u64) {
        let ahead = (clock_ms as i64 - self.millis() as i64) * MILLISECOND as i64;
        self.offset_micros += ahead.max(-8 * SLEW_PER_TICK);
    }

    pub fn set(&mut self, clock_ms: u64) {
        self.offset_micros = (clock_ms * MILLISECOND) as i64 - self.now as i64;
    }
}
