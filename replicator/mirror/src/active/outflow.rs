//! How fast the backlog drains.

use std::time::Duration;

/// A sum of drained bytes that fades, so that at a steady rate it is what drains in one [`Outflow::SPAN`].
#[derive(Default)]
pub struct Outflow {
    bytes: u64,
    counted_at: Duration,
}

impl Outflow {
    pub const SPAN: Duration = Duration::from_millis(250);

    pub fn count(&mut self, now: Duration, bytes: u64) {
        (self.bytes, self.counted_at) = (self.recent_bytes(now) + bytes, now);
    }

    pub fn recent_bytes(&self, now: Duration) -> u64 {
        let spans = now.saturating_sub(self.counted_at).div_duration_f64(Self::SPAN);
        (self.bytes as f64 * (-spans).exp()) as u64
    }
}
