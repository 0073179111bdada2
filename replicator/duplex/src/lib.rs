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

pub use connector::{Client, Structure};
pub use messages::{Invalidation, Tracking};
pub use server::run_facility;

use std::{io, net::SocketAddr};

/// Microseconds on a process's own steady clock.
type Micros = u64;

const MILLISECOND: Micros = 1000;
const SECOND: Micros = 1000 * MILLISECOND;

/// Why a facility or a connector cannot start. Trouble with storage is reported to the operator instead.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Credentials(#[from] gemel_net::Error),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
}

/// A number from the system's randomness, which differs even between processes that start together.
fn seed() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}
