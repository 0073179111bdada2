//! One kind of job that is run one at a time, and again with growing pauses while it fails.

use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LAST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Retry {
    pub running: bool,
    /// Why the last try failed.
    pub fault: Option<String>,
    not_before: Duration,
    pause: Duration,
}

impl Retry {
    pub fn is_ready(&self, now: Duration) -> bool {
        !self.running && now >= self.not_before
    }

    /// Whether a try may start now, in which case it counts as running.
    pub fn start(&mut self, now: Duration) -> bool {
        let ready = self.is_ready(now);
        self.running |= ready;
        ready
    }

    pub fn end<T>(&mut self, now: Duration, result: Result<T, gemel_store::Error>) -> Option<T> {
        self.running = false;
        match &result {
            Ok(_) => {
                self.fault.take().inspect(|fault| tracing::info!("no longer failing: {fault}"));
                self.pause = Duration::ZERO;
            }
            Err(error) => {
                if self.fault.replace(error.to_string()).is_none() {
                    tracing::error!("{error}; trying again until it works");
                }
                self.pause = (self.pause * 2).clamp(FIRST_PAUSE, LAST_PAUSE);
                self.not_before = now + self.pause;
            }
        }
        result.ok()
    }
}
