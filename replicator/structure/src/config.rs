//! How facilities and connectors are deployed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{net::SocketAddr, path::PathBuf};

/// When it is full, a Cache evicts unchanged entries. A List and a Lock refuse writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Kind {
    Cache,
    List,
    Lock,
}

/// All that a facility knows before it has orders.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FacilityConfig {
    pub namespace: String,
    pub structure: String,
    pub site: String,
    pub peer_site: String,
    pub kind: Kind,
    /// One port takes the operator, the connectors and the peer.
    pub listen: SocketAddr,
    /// As `host:port`. The site whose name sorts first dials the other.
    pub peer_address: String,
    /// A folder with `ca.crt`, `tls.crt` and `tls.key`.
    pub credentials: PathBuf,
    /// The folder for the log. Without one, the instance lives in memory alone.
    pub storage: Option<PathBuf>,
}

/// All that a connector knows. It learns the rest from the facilities.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ConnectorConfig {
    pub namespace: String,
    pub structure: String,
    /// Where clients connect.
    pub listen: SocketAddr,
    /// Both facilities, as `host:port`.
    pub facilities: [String; 2],
    /// A folder with `ca.crt`, `tls.crt` and `tls.key`.
    pub credentials: PathBuf,
    /// A file with the password that clients must give.
    pub password_file: Option<PathBuf>,
    /// A folder with `tls.crt` and `tls.key`. With it, clients must speak TLS.
    pub client_tls: Option<PathBuf>,
}
