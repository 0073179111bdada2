//! The Redis protocol in front of a structure.
//!
//! ```text
//!   socket --> request --> session --> gemel_duplex::Client --> both facilities
//!      ^                      |
//!      +------- reply --------+  commands about the connection are answered here
//! ```
//!
//! Each connection is one task. Requests that arrive together go to the facilities together, and their replies, which
//! the facilities have already encoded, leave in one write.

mod access;
mod connection;
mod listen;
mod reply;
#[doc(hidden)]
pub mod request;
mod roster;
mod scripts;
mod session;
mod socket;

pub use listen::run;

use std::{io, net::SocketAddr, path::PathBuf};

/// Why a connector cannot start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on {address}: {source}")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("{}: {source}", path.display())]
    File { path: PathBuf, source: io::Error },
    #[error("{} is empty, but must hold the password", .0.display())]
    EmptyPassword(PathBuf),
    #[error("cannot use tls.crt and tls.key in {}: {source}", folder.display())]
    Certificate { folder: PathBuf, source: Box<dyn std::error::Error + Send + Sync> },
    #[error(transparent)]
    Structure(#[from] gemel_duplex::Error),
}
