//! How one replicator is deployed.

use gemel_store::Images;
use serde::{Deserialize, Serialize};
use std::{net::SocketAddr, path::PathBuf};

/// All that a replicator knows before it has orders.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Config {
    pub namespace: String,
    pub group: String,
    pub site: String,
    pub peer_site: String,
    /// One port takes the operator, the binders and the peer.
    pub listen: SocketAddr,
    /// As `host:port`. The site whose name sorts first dials the other.
    pub peer_address: String,
    /// A folder with `ca.crt`, `tls.crt` and `tls.key`.
    pub credentials: PathBuf,
    /// The folder for all of Gemel's own data.
    pub journal: PathBuf,
    /// The size of a new journal's ring.
    pub journal_bytes: u64,
    pub images: Images,
}
