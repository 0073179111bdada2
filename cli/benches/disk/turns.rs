//! Taking turns, so that whatever else the machine does falls on all contenders alike.

use std::{env, thread::sleep, time::Duration};

pub const ROUNDS: usize = 3;

/// The length of one turn, unless `GEMEL_SECONDS` gives another.
pub fn seconds(usual: u64) -> u64 {
    env::var("GEMEL_SECONDS").map_or(usual, |text| text.parse().expect("GEMEL_SECONDS is a whole number"))
}

/// Keeps the last turn's dirty pages from costing the next.
pub fn settle() {
    rustix::fs::sync();
    sleep(Duration::from_millis(300));
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
