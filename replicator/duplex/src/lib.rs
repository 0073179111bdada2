//! The duplex protocol: facilities, and the connector's end of their links.
//!
//! ```text
//!   Client ── Hub ══╦══ Facility ── Instance ── log        Submit goes to both, and a query to the primary
//!                   ║      ║ signals, heartbeats, a copy
//!                   ╚══ Facility ── Instance ── log
//! ```
//!
//! [`signals`] decides when a command may run, commit or must give way, and knows nothing of data. `Facility` and
//! `Hub` add the rest. None of the three has sockets, files or a clock: `server` and `connector` give them those.

mod connector;
mod entry;
mod facility;
mod instance;
mod link;
mod log;
#[doc(hidden)]
pub mod messages;
mod server;
pub mod signals;
#[cfg(test)]
mod simulation;

pub use connector::{Client, Structure, Tally};
/// Why a facility or a connector cannot start. Trouble with storage is reported to the operator instead.
pub use gemel_net::Error;
pub use messages::{Invalidation, Tracking};
pub use server::run_facility;

/// Microseconds on a process's own steady clock.
type Micros = u64;

const MILLISECOND: Micros = 1000;
const SECOND: Micros = 1000 * MILLISECOND;

/// A number from the system's randomness, which differs even between processes that start together.
fn seed() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}
