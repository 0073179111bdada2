//! The group that is measured: four pairs in local mode, with the site `east` active.

use gemel_harness::line::Line;
use gemel_harness::scene::{EAST, Scene};
use gemel_harness::script::PAIRS;
use gemel_testbed::{nbd::Client, until};
use serde_json::json;
use std::time::Duration;

pub const PAIR_BYTES: usize = 64 << 20;

pub struct Bed {
    pub scene: Scene,
    pub active: Line,
}

impl Bed {
    pub fn up(mode: &str, journal_size: &str) -> Self {
        let scene = Scene::with_pairs_of(PAIR_BYTES);
        scene.start(json!({"mode": mode, "maxLag": "1h", "journal": {"size": journal_size}}));
        Self { active: scene.line(EAST), scene }
    }

    pub fn clients(&self) -> [Client; 4] {
        PAIRS.map(|pair| Client::open(&self.scene.socket(), pair))
    }

    pub fn delay(&self, round_trip: Duration) {
        self.scene.run(&["link", "delay", &format!("{}ms", round_trip.as_millis())]);
    }

    /// Waits until the standby has acknowledged everything.
    pub fn drain(&mut self) {
        until("the standby has caught up", || self.active.report().lag_micros == 0);
    }
}
