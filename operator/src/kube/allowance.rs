//! A limit on the rate of the writes whose number grows with that of pairs.
//!
//! Nothing waits here. What is not admitted is decided anew later, so no write rests on an old view.

use std::sync::{Mutex, PoisonError};
use std::time::Instant;

/// How many seconds' worth is saved up.
const BURST_SECONDS: f64 = 2.0;
/// A long queue waits for this many seconds' worth, which leaves a short one in another namespace its turn.
const BATCH_SECONDS: f64 = 0.5;

pub struct Allowance {
    per_second: f64,
    /// The writes that were left at that moment.
    left: Mutex<(f64, Instant)>,
}

impl Allowance {
    pub fn new(per_second: u32) -> Self {
        let per_second = f64::from(per_second);
        Self { per_second, left: Mutex::new((per_second * BURST_SECONDS, Instant::now())) }
    }

    /// How many of the tasks, from the first on, may run now. Each makes so many `writes`.
    pub fn admit(&self, writes: &[usize], now: Instant) -> usize {
        let (left, since) = &mut *self.left.lock().unwrap_or_else(PoisonError::into_inner);
        let earned = now.saturating_duration_since(*since).as_secs_f64() * self.per_second;
        (*left, *since) = ((*left + earned).min(self.per_second * BURST_SECONDS), now.max(*since));
        if *left < (writes.iter().sum::<usize>() as f64).min(self.per_second * BATCH_SECONDS) {
            return 0;
        }
        // The last may leave a debt, so that no task is too large.
        let mut admitted = 0;
        while admitted < writes.len() && *left >= 1.0 {
            *left -= writes[admitted] as f64;
            admitted += 1;
        }
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn an_endless_queue_gets_the_rate_and_leaves_room_for_a_short_one() {
        let (allowance, start) = (Allowance::new(100), Instant::now());
        let (mut writes, mut turns) = (0, 0);
        for tick in 0..=1000 {
            let now = start + Duration::from_millis(10) * tick;
            writes += 2 * allowance.admit(&[2; 128], now);
            turns += if tick % 100 == 70 { allowance.admit(&[1], now) } else { 0 };
        }
        assert!((1140..=1201).contains(&(writes + turns)), "{writes}");
        assert!(turns >= 9, "{turns}");
    }

    #[test]
    fn a_task_larger_than_the_burst_runs_and_is_paid_for() {
        let (allowance, start) = (Allowance::new(100), Instant::now());
        assert_eq!(allowance.admit(&[1000, 1], start), 1);
        assert_eq!(allowance.admit(&[1], start + Duration::from_secs(7)), 0);
        assert_eq!(allowance.admit(&[1], start + Duration::from_secs(9)), 1);
    }
}
