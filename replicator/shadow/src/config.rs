//! How one shadow is deployed.

use gemel_mirror::{Backing, Images};
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use xxhash_rust::xxh3::xxh3_64;

/// Nothing waits in this journal for a peer.
pub const JOURNAL_BYTES: u64 = 64 << 20;

/// All that a shadow knows before it has orders.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Config {
    pub namespace: String,
    pub name: String,
    /// Of its object. Orders for another are ignored.
    pub uid: String,
    pub site: String,
    /// One port takes the operator, the binders and second-level shadows.
    pub listen: SocketAddr,
    /// Folders with the credentials of a replicator and of a binder of the group that [`identity`] names.
    pub credentials: PathBuf,
    pub binder_credentials: PathBuf,
    /// Holds `volume.img` and `journal/`.
    pub folder: PathBuf,
    pub source: Source,
}

/// What a shadow is a copy of.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Source {
    /// The pair's group, or the [`identity`] of the parent shadow.
    pub group: String,
    pub pair: String,
    /// Of the replicator at this site, or of the parent, as `host:port`.
    pub address: String,
    /// A folder with a binder's credentials for `group`.
    pub credentials: PathBuf,
}

/// The name of the group of one that a shadow is in certificates and volume handles. Those are stored, so it is fixed.
pub fn identity(shadow: &str) -> String {
    format!("shadow-{:016x}", xxh3_64(shadow.as_bytes()))
}

impl Config {
    pub(crate) fn journal(&self) -> PathBuf {
        self.folder.join("journal")
    }

    /// The shadow's own volume, as it reaches that itself.
    pub(crate) fn own(&self) -> Source {
        let mut address = self.listen;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        Source {
            group: identity(&self.name),
            pair: self.name.clone(),
            address: address.to_string(),
            credentials: self.binder_credentials.clone(),
        }
    }

    pub(crate) fn replicator(&self) -> gemel_mirror::Config {
        gemel_mirror::Config {
            namespace: self.namespace.clone(),
            group: identity(&self.name),
            site: self.site.clone(),
            // No name sorts before this one, so nobody is dialled.
            peer_site: String::new(),
            listen: self.listen,
            peer_address: String::new(),
            credentials: self.credentials.clone(),
            journal: self.journal(),
            journal_bytes: JOURNAL_BYTES,
            images: Images::Listed([(self.name.clone(), Backing::File(self.folder.join("volume.img")))].into()),
        }
    }
}
