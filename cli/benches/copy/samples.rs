//! Percentiles of durations.

use std::time::Duration;

#[derive(Clone, Default)]
pub struct Samples(pub Vec<Duration>);

impl Samples {
    /// By nearest rank, in milliseconds.
    pub fn percentile(&self, percent: usize) -> f64 {
        let rank = (self.0.len() * percent).div_ceil(100);
        self.0.clone().select_nth_unstable(rank - 1).1.as_secs_f64() * 1000.0
    }
}
