//! The binding from a device to a group's active replicator.
//!
//! ```text
//!   Volume ── Binder's task ── Machine ──┬── session ── the replicator at one site
//!   (many)                      │        └── session ── the replicator at the other
//!                              Tail: completed writes that are not yet at both sites
//! ```
//!
//! [`Machine`] is the protocol, with no sockets or clock of its own. [`Binder`] runs one on real connections.

mod handle;
mod legacy;
mod machine;
mod queue;
mod request;
mod tail;
mod task;

pub use handle::{Binder, Config, Volume};
pub use legacy::{Claim, Legacy, Will};
pub use machine::{Machine, Output, Session};
pub use request::{Error, Handle, Reply, Request};
