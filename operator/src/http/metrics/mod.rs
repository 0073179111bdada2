//! Metrics, made anew from a snapshot at each scrape, so that those of a deleted object end with it.

mod groups;
mod installation;
mod pairs;
mod plans;
mod rows;
mod structures;
#[cfg(test)]
mod tests;

use super::Snapshot;
use prometheus_client::registry::Registry;

impl Snapshot {
    /// As OpenMetrics text.
    pub fn encode(&self) -> String {
        let mut registry = Registry::with_prefix("gemel");
        for register in
            [installation::register, groups::register, pairs::register, plans::register, structures::register]
        {
            register(self, &mut registry);
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).expect("a String takes any text");
        text
    }
}
