//! Local mode: the same replicators, binder, facilities and connectors as in a cluster, as processes on one machine.
//!
//! ```text
//!   gemel --local DIR ── run/supervisor.sock ── supervisor (store, engine) ── starts and restarts the rest
//!
//!   NBD client ── nbd.sock ── binder ═╦═ replicator (east) ═╗
//!                                     ║                    link (cut, delay)
//!                                     ╚═ replicator (west) ═╝
//!
//!   Redis client ── connector ═╦═ facility (east) ═╗
//!                              ║                  link
//!                              ╚═ facility (west) ═╝
//! ```
//!
//! The supervisor is not in the data path. Its children outlive it, and the next supervisor adopts them.

mod admission;
mod children;
mod credentials;
mod dir;
mod durable;
mod link;
mod process;
mod rpc;
mod shadows;
mod source;
mod store;
mod structures;
mod supervisor;
mod wiring;

pub use dir::Dir;
pub use link::relay;
pub use process::{PidFile, stop_all};
pub use rpc::{Request, call};
pub use supervisor::supervise;
pub use wiring::{Follower, Wiring};

use std::{io, path::Path, path::PathBuf};

/// The one namespace of local mode.
pub const NAMESPACE: &str = "default";
/// The node of its binder.
pub const NODE: &str = "local";

/// The names of the processes that belong to no site.
pub const SUPERVISOR: &str = "supervisor";
pub const BINDER: &str = "binder";
pub const LINK: &str = "link";
/// The supervisor's name as one end of a cut.
const OPERATOR: &str = "operator";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
    #[error("nothing is running in {0}; start it with `gemel --local {0} up`")]
    NotRunning(String),
    #[error(transparent)]
    Net(#[from] gemel_net::Error),
    #[error("{0}")]
    Refused(String),
}

/// Names the file in an error.
fn at<E: Into<io::Error>>(path: &Path) -> impl FnOnce(E) -> Error {
    move |cause| Error::File { path: path.into(), cause: cause.into() }
}
