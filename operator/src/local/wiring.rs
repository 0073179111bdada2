//! The ports and the faults of one run, which the supervisor writes and its children follow.

use super::{BINDER, Dir, Error, OPERATOR, at, dir};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::{ops::Range, path::PathBuf, time::Duration};
use tokio::io::AsyncReadExt;
use tokio::net::{UnixListener, UnixStream};

/// Below the range that Linux gives to outgoing connections, so that a killed site finds its port free again.
const PORTS: Range<u16> = 10_000..32_000;
/// Set in the supervisor's environment, it sends the binder and the operator through the link process as well, so
/// that they can be cut off. That costs every write a hop.
pub(super) const RELAY_ALL: &str = "GEMEL_RELAY_ALL";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Wiring {
    pub groups: BTreeMap<String, Group>,
    pub killed_sites: BTreeSet<String>,
    pub link: Link,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Group {
    pub uid: String,
    pub sites: [Site; 2],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Site {
    pub name: String,
    /// Where its replicator listens.
    pub address: SocketAddr,
    /// Where the other site reaches it, through the link.
    pub relay: SocketAddr,
    /// Where the binder and the operator reach it, by their names, if that too is through the link.
    #[serde(default)]
    pub detours: BTreeMap<String, SocketAddr>,
}

impl Site {
    pub fn address_for(&self, caller: &str) -> SocketAddr {
        *self.detours.get(caller).unwrap_or(&self.address)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Link {
    pub cut: bool,
    pub round_trip_millis: u64,
    /// Zero for no limit.
    pub bytes_per_second: u64,
    /// The single directions that are cut, by the names of their ends.
    pub severed: BTreeSet<(String, String)>,
}

fn path(dir: &Dir) -> PathBuf {
    dir.run().join("wiring.json")
}

impl Wiring {
    pub(super) fn read(dir: &Dir) -> Result<Self, Error> {
        Ok(dir::read(&path(dir))?.unwrap_or_default())
    }

    /// Stores it, and returns once each of `followers` that is running has taken it up.
    pub(super) async fn publish(&self, dir: &Dir, followers: &[&str]) -> Result<(), Error> {
        dir::replace(&path(dir), self)?;
        for follower in followers {
            // One that is not listening yet will read the file after it has begun to.
            if let Ok(mut stream) = Dir::connect(&dir.socket(follower)).await {
                let _ = tokio::time::timeout(Duration::from_secs(2), stream.read_u8()).await;
            }
        }
        Ok(())
    }

    pub(super) fn add(&mut self, group: &str, uid: &str, sites: [&str; 2]) -> Result<(), Error> {
        let used = self
            .groups
            .values()
            .flat_map(|group| &group.sites)
            .flat_map(|site| site.detours.values().copied().chain([site.address, site.relay]));
        let mut used: BTreeSet<_> = used.collect();
        let mut free = || {
            let candidates = std::iter::repeat_with(|| SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(PORTS))));
            let port =
                candidates.take(1000).find(|&address| used.insert(address) && TcpListener::bind(address).is_ok());
            port.ok_or_else(|| Error::Refused(format!("cannot listen on any port of 127.0.0.1 in {PORTS:?}")))
        };
        let callers = if std::env::var_os(RELAY_ALL).is_some() { &[BINDER, OPERATOR][..] } else { &[] };
        let [first, second] = sites.map(|name| {
            let detours = callers.iter().map(|&caller| Ok((caller.into(), free()?))).collect::<Result<_, Error>>()?;
            Ok::<_, Error>(Site { name: name.into(), address: free()?, relay: free()?, detours })
        });
        self.groups.insert(group.into(), Group { uid: uid.into(), sites: [first?, second?] });
        Ok(())
    }
}

/// A child's view of the wiring.
pub struct Follower {
    dir: Dir,
    socket: PathBuf,
    listener: UnixListener,
    started: bool,
    /// The supervisor waits until this is closed.
    waiting: Option<UnixStream>,
}

impl Follower {
    pub fn new(dir: &Dir, process: &str) -> Result<Self, Error> {
        let socket = dir.socket(process);
        Ok(Self { dir: dir.clone(), listener: Dir::listen(&socket)?, socket, started: false, waiting: None })
    }

    /// The wiring: at once the first time, then after each change. Calling again says that the last is in force.
    pub async fn next(&mut self) -> Result<Wiring, Error> {
        self.waiting = None;
        if std::mem::replace(&mut self.started, true) {
            self.waiting = Some(self.listener.accept().await.map_err(at(&self.socket))?.0);
        }
        Wiring::read(&self.dir)
    }
}
