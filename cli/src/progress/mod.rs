//! How far a long command has come, on standard error: one line that changes on a terminal, and plain lines elsewhere.

mod meter;
pub mod steps;

pub use meter::{Meter, Step};

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

/// The time between two looks, and before the first. So a quick command shows nothing, and asks for nothing more.
const BEAT: Duration = Duration::from_secs(1);
/// Without a terminal, the time between two lines on the same step.
const REPEAT: Duration = Duration::from_secs(5);

/// Runs `work`, which must print nothing, and meanwhile shows what `look` sees. A look that fails shows nothing new.
pub async fn during<T>(work: impl Future<Output = T>, look: impl AsyncFn() -> Option<Step>) -> T {
    let show = async {
        let (began, mut meter, mut screen, mut rest) = (Instant::now(), Meter::default(), Screen::default(), BEAT);
        loop {
            tokio::time::sleep(rest).await;
            let asked = Instant::now();
            if let Some(step) = look().await {
                screen.show(&step.what, &meter.line(&step, began.elapsed()));
            }
            // Where a look is much work for the other end, there are fewer.
            rest = BEAT.max(asked.elapsed() * 4);
        }
    };
    tokio::select! {
        outcome = work => outcome,
        never = show => never,
    }
}

#[derive(Default)]
struct Screen {
    /// The step that was last shown, and when.
    shown: Option<(String, Instant)>,
}

impl Screen {
    fn show(&mut self, what: &str, line: &str) {
        let line = crate::output::plain(line);
        if io::stderr().is_terminal() {
            // With wrapping off, a long line takes one row, which the next one replaces.
            let _ = io::stderr().write_all(format!("\r\x1b[K\x1b[?7l{line}\x1b[?7h").as_bytes());
        } else if self.shown.as_ref().is_none_or(|(old, when)| old != what || when.elapsed() >= REPEAT) {
            tell!("{line}");
        } else {
            return;
        }
        self.shown = Some((what.into(), Instant::now()));
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        if self.shown.is_some() && io::stderr().is_terminal() {
            let _ = io::stderr().write_all(b"\r\x1b[K");
        }
    }
}
