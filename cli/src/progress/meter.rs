//! From a series of looks at a step to its rate and the time that it has left.

use crate::table::{size, span};
use std::collections::VecDeque;
use std::time::Duration;

/// The rate is that of about this much of the past.
const WINDOW: Duration = Duration::from_secs(30);

/// What a command is waiting for.
#[derive(Debug, Default, PartialEq)]
pub struct Step {
    pub what: String,
    pub left_bytes: Option<u64>,
    /// If it is not known, the most that was left stands for it.
    pub total_bytes: u64,
    /// How long the whole command took the last time.
    pub usual: Option<Duration>,
}

impl Step {
    pub fn new(what: impl Into<String>) -> Self {
        Self { what: what.into(), ..Self::default() }
    }

    pub fn measured(self, left_bytes: u64, total_bytes: u64) -> Self {
        Self { left_bytes: Some(left_bytes), total_bytes, ..self }
    }
}

#[derive(Default)]
pub struct Meter {
    what: String,
    most_bytes: u64,
    /// Each new amount that was left, and when it was first seen.
    samples: VecDeque<(Duration, u64)>,
}

impl Meter {
    /// `now` counts from the start of the command.
    pub fn line(&mut self, step: &Step, now: Duration) -> String {
        if self.what != step.what {
            *self = Self { what: step.what.clone(), ..Self::default() };
        }
        let Some(left) = step.left_bytes else {
            return match step.usual.and_then(|usual| usual.checked_sub(now)) {
                Some(rest) => format!("{}: about {} left, if it goes as last time", step.what, span(rest)),
                None => format!("{}: {} so far", step.what, span(now)),
            };
        };
        self.most_bytes = self.most_bytes.max(left).max(step.total_bytes);
        let percent = u128::from(self.most_bytes - left) * 100 / u128::from(self.most_bytes.max(1));
        let line = format!("{}: {percent}%, {} to go", step.what, size(left));
        match self.rate(left, now).and_then(|rate| Some((rate, Duration::try_from_secs_f64(left as f64 / rate).ok()?)))
        {
            Some((rate, rest)) => format!("{line} at {}/s, about {} left", size(rate as u64), span(rest)),
            None => line,
        }
    }

    /// In bytes a second. There is none unless the amount has fallen. It counts up to `now`, so a stall lowers it.
    fn rate(&mut self, left: u64, now: Duration) -> Option<f64> {
        if self.samples.back().is_none_or(|(_, last)| *last != left) {
            self.samples.push_back((now, left));
        }
        while self.samples.len() > 2 && self.samples[1].0 + WINDOW < now {
            self.samples.pop_front();
        }
        let (then, before) = self.samples[0];
        (before > left && now > then).then(|| (before - left) as f64 / (now - then).as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn look(meter: &mut Meter, seconds: u64, left_mib: u64) -> String {
        meter.line(&Step::new("copying").measured(left_mib << 20, 0), Duration::from_secs(seconds))
    }

    #[test]
    fn the_time_left_follows_the_recent_rate() {
        let mut meter = Meter::default();
        assert_eq!(look(&mut meter, 1, 2000), "copying: 0%, 2 GiB to go");
        assert_eq!(look(&mut meter, 11, 1000), "copying: 50%, 1000 MiB to go at 100 MiB/s, about 10s left");
        let slowed = (1..=100).map(|second| look(&mut meter, 11 + second, 1000 - second)).fold(None, |_, it| Some(it));
        assert_eq!(slowed.unwrap(), "copying: 55%, 900 MiB to go at 1 MiB/s, about 15m0s left");
    }

    #[test]
    fn nothing_is_promised_of_work_that_stands_still_or_grows_or_is_another() {
        let mut meter = Meter::default();
        for (seconds, left) in [(1, 10), (2, 10), (3, 20)] {
            assert!(look(&mut meter, seconds, left).ends_with("to go"));
        }
        let other = Step::new("comparing").measured(1, 4);
        assert_eq!(meter.line(&other, Duration::from_secs(4)), "comparing: 75%, 1 bytes to go");
    }

    #[test]
    fn a_step_without_an_amount_goes_by_the_last_time_until_that_has_passed() {
        let step = Step { usual: Some(Duration::from_secs(5)), ..Step::new("swapping") };
        let line = |seconds| Meter::default().line(&step, Duration::from_secs(seconds));
        assert_eq!(line(2), "swapping: about 3s left, if it goes as last time");
        assert_eq!(line(9), "swapping: 9s so far");
    }
}
