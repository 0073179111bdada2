//! Certificates, mutual TLS and framed connections.
//!
//! Every connection goes through the same steps: TCP, TLS 1.3 with a certificate on both ends, a greeting that
//! names the protocol version and the [`Purpose`], a check that the certificate is the right one for that purpose,
//! and then checksummed frames.

mod abridge;
mod authority;
mod certificate;
mod connection;
mod control;
mod failure;
mod frame;
mod identity;
mod line;
mod listener;
mod pem;
mod pump;
mod redial;
mod renewal;
mod socket;
mod tls;

pub use authority::Authority;
pub use certificate::{Validity, unix_now};
pub use connection::{Connection, FacilityPurpose, Purpose, Purposes, accept, connect};
pub use control::{Control, ControlConnection};
pub use failure::Failure;
pub use frame::{MAX_FRAME_BYTES, Packer, unpack};
pub use identity::{Identity, Role};
pub use line::Line;
pub use listener::{CALLER_IDLE, Listener, MAX_CONNECTIONS, MAX_HANDSHAKES, bind};
pub use pem::Pem;
pub use pump::Outbox;
pub use redial::keep_link;
pub use tls::Tls;

use std::{io, net::SocketAddr, path::PathBuf};

/// Why a certificate or a connection failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{}: {source}", path.display())]
    File { path: PathBuf, source: io::Error },
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
    #[error("unusable credentials: {0}")]
    Credentials(String),
    #[error("{0:?} is not a DNS label, so it cannot be part of an identity")]
    Name(String),
    #[error("refused: {0}")]
    Refused(String),
    #[error("a frame of {0} bytes is over the limit of {MAX_FRAME_BYTES}")]
    FrameTooLong(usize),
    #[error("a frame fails its checksum")]
    FrameDamaged,
    #[error("a message cannot be read: {0}")]
    Message(String),
    #[error("the other end closed the connection")]
    Closed,
    #[error("the other end did not answer in time")]
    Silent,
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Message(error.to_string())
    }
}
