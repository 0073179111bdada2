//! The replicator: one site's copy of one group.
//!
//! ```text
//!  binders ── Sessions ── Active ── Feed ═══ link ═══ Standby ── Pending
//!                            │                           │
//!                           Log ── journal, images      Log ── journal, images
//! ```
//!
//! [`Machine`] is the whole protocol, with no sockets, disks or clock of its own; its orders make it the active site
//! or the standby. [`serve`] runs one for real, and the simulation runs the same one on a network and disks that fail.

mod active;
mod config;
mod growth;
mod io;
mod listing;
mod log;
mod machine;
mod report;
mod retry;
mod server;
mod sessions;
mod shadows;
mod site;
mod standby;
mod votes;

pub use config::Config;
pub use gemel_store::{Backing, Images};
pub use io::{CallId, Input, Now, Output, SessionId};
pub use machine::Machine;
pub use server::{Error, Host, serve, serve_for};
