//! What connectors count. The operator does not know of every connector, so a facility adds their counts up.

use serde::{Deserialize, Serialize};

/// What a connector tells each facility once a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Census {
    /// Those that are connected now.
    pub clients: u32,
    /// Since its last census. Only one of the facilities is told of it, so their totals add up.
    pub traffic: Traffic,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Traffic {
    /// Those that needed the facilities, and have been answered.
    pub commands: u64,
    /// How long they took, but for the time that a blocking one waited for its turn.
    pub command_micros: u64,
    /// Those among them that got `TRYAGAIN` or `LOST`.
    pub refused_commands: u64,
    /// Clients that found no seat, or were disconnected to make room.
    pub rejected_clients: u64,
    pub wrong_passwords: u64,
}

impl Traffic {
    pub fn add(&mut self, more: Traffic) {
        for (total, more) in [
            (&mut self.commands, more.commands),
            (&mut self.command_micros, more.command_micros),
            (&mut self.refused_commands, more.refused_commands),
            (&mut self.rejected_clients, more.rejected_clients),
            (&mut self.wrong_passwords, more.wrong_passwords),
        ] {
            *total = total.saturating_add(more);
        }
    }
}
