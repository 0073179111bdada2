//! The keeper: a process beside the plugin that holds a copy of each device's descriptors, and does nothing with them.
//!
//! ```text
//! plugin                                keeper
//!    | -- Hello, with a pidfd ----------> |
//!    | <- Hello, Put.., Complete -------- |   all that it holds
//!    | -- Put.., Remove.., Complete ----> |   all that the plugin serves
//!    | -- Put, Remove ------------------> |   from then on
//!    | -- Leaving ----------------------> |
//! ```
//!
//! Either of the two can end while the other lives, and gets everything back from that one. Nothing is acknowledged:
//! the keeper reads a connection to its end before it takes the next, so what was sent is as good as stored.

mod link;
mod message;
mod store;

pub use link::{Deposit, Keeper, Link};
pub use store::keep;

use crate::DRIVER;
use std::{
    os::fd::OwnedFd,
    path::{Path, PathBuf},
};

/// What the keeper holds for one device, and hands to the next plugin.
pub struct Parcel {
    pub key: String,
    pub note: serde_json::Value,
    pub descriptors: Vec<OwnedFd>,
}

/// The keeper's pod gets this socket's folder, and nothing else of the node.
fn socket_path(kubelet_dir: &Path) -> PathBuf {
    kubelet_dir.join("plugins").join(DRIVER).join("keeper/keeper.sock")
}
