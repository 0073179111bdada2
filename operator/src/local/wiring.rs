//! The ports and the faults of one run, which the supervisor writes and its children follow.

use super::{BINDER, Dir, Error, OPERATOR, at, durable};
use crate::{Obstacle, SITE_DOWN};
use gemel_crds::{DuplexedStructure, VolumePair};
use kube::ResourceExt;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::{ops::Range, path::PathBuf, time::Duration};
use tokio::io::AsyncReadExt;
use tokio::net::{UnixListener, UnixStream};

/// Below the range that Linux gives to outgoing connections, so that a killed site finds its port free again.
const PORTS: Range<u16> = 10_000..32_000;
/// Set in the supervisor's environment, it sends the binder, the connectors and the operator through the link process
/// as well, so that they can be cut off. That costs every write a hop.
pub(super) const RELAY_ALL: &str = "GEMEL_RELAY_ALL";
/// Set there, it has the sites dial each other and not the link process. That saves each message a hop, and puts them
/// beyond the reach of `link`.
const DIRECT_PEERS: &str = "GEMEL_DIRECT_PEERS";
/// The role of connectors, and their name as one end of a cut.
pub(super) const CONNECTOR: &str = "connector";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Wiring {
    pub groups: BTreeMap<String, Group>,
    #[serde(default)]
    pub structures: BTreeMap<String, Structure>,
    #[serde(default)]
    pub shadows: BTreeMap<String, Shadow>,
    pub killed_sites: BTreeSet<String>,
    pub link: Link,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Group {
    pub uid: String,
    pub sites: [Site; 2],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Structure {
    pub uid: String,
    pub sites: [Site; 2],
    /// Where each connector takes clients.
    pub connectors: Vec<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shadow {
    pub uid: String,
    pub group: String,
    pub site: String,
    pub address: SocketAddr,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Site {
    pub name: String,
    /// Where its replicator or facility listens.
    pub address: SocketAddr,
    /// Where the other site reaches it, through the link.
    pub relay: SocketAddr,
    /// Where its other callers reach it, by their names, if that too is through the link.
    #[serde(default)]
    pub detours: BTreeMap<String, SocketAddr>,
}

impl Site {
    /// Where the other site dials it.
    pub(super) fn address_for_peer(&self) -> SocketAddr {
        if std::env::var_os(DIRECT_PEERS).is_some() { self.address } else { self.relay }
    }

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
        Ok(durable::read(&path(dir))?.unwrap_or_default())
    }

    /// Stores it, and returns once each of `followers` that is running has taken it up.
    pub(super) async fn publish(&self, dir: &Dir, followers: &[&str]) -> Result<(), Error> {
        durable::replace(&path(dir), self)?;
        for follower in followers {
            // One that is not listening yet will read the file after it has begun to.
            if let Ok(mut stream) = Dir::connect(&dir.socket(follower)).await {
                let _ = tokio::time::timeout(Duration::from_secs(2), stream.read_u8()).await;
            }
        }
        Ok(())
    }

    /// The two sites of each group and structure.
    pub(super) fn site_pairs(&self) -> impl Iterator<Item = &[Site; 2]> {
        self.groups.values().map(|group| &group.sites).chain(self.structures.values().map(|structure| &structure.sites))
    }

    /// Why nothing runs at a site, if it was killed.
    pub(super) fn outage(&self, site: &str) -> Option<Obstacle> {
        let message = || format!("site {site} was killed; `site start {site}` brings it back");
        self.killed_sites.contains(site).then(|| Obstacle::new(SITE_DOWN, message()))
    }

    fn ports(&self) -> Ports {
        let sites = self.site_pairs().flatten();
        let sites = sites.flat_map(|site| site.detours.values().copied().chain([site.address, site.relay]));
        let sites = sites.chain(self.shadows.values().map(|shadow| shadow.address));
        Ports(sites.chain(self.structures.values().flat_map(|structure| structure.connectors.clone())).collect())
    }

    pub(super) fn add(&mut self, group: &str, uid: &str, sites: [&str; 2]) -> Result<(), Error> {
        let sites = self.ports().for_sites(sites, BINDER)?;
        self.groups.insert(group.into(), Group { uid: uid.into(), sites });
        Ok(())
    }

    /// Whether it has exactly these shadows, which are in the order of their names.
    pub(super) fn has_shadows(&self, shadows: &[VolumePair]) -> bool {
        self.shadows.values().map(|wired| Some(&wired.uid)).eq(shadows.iter().map(|pair| pair.metadata.uid.as_ref()))
    }

    pub(super) fn fit_shadows(&mut self, shadows: &[VolumePair]) -> Result<(), Error> {
        let (mut ports, mut old) = (self.ports(), std::mem::take(&mut self.shadows));
        for (pair, spec) in shadows.iter().filter_map(|pair| Some((pair, pair.spec.shadow.as_ref()?))) {
            let address = old.remove(&pair.name_any()).map_or_else(|| ports.free(), |old| Ok(old.address))?;
            let (uid, group, site) = (pair.uid().unwrap_or_default(), pair.spec.group.clone(), spec.site.clone());
            self.shadows.insert(pair.name_any(), Shadow { uid, group, site, address });
        }
        Ok(())
    }

    /// Adds a structure, or changes its number of connectors.
    pub(super) fn fit(&mut self, structure: &DuplexedStructure) -> Result<(), Error> {
        let (mut ports, wanted) = (self.ports(), usize::from(structure.spec.connectors));
        let wired = match self.structures.entry(structure.name_any()) {
            Entry::Occupied(wired) => wired.into_mut(),
            Entry::Vacant(vacant) => {
                let sites = ports.for_sites(structure.spec.site_names(), CONNECTOR)?;
                vacant.insert(Structure { uid: structure.uid().unwrap_or_default(), sites, connectors: Vec::new() })
            }
        };
        wired.connectors.truncate(wanted);
        while wired.connectors.len() < wanted {
            wired.connectors.push(ports.free()?);
        }
        Ok(())
    }
}

/// The addresses that are spoken for.
struct Ports(BTreeSet<SocketAddr>);

impl Ports {
    fn free(&mut self) -> Result<SocketAddr, Error> {
        let candidates = std::iter::repeat_with(|| SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(PORTS))));
        let port = candidates.take(1000).find(|&address| self.0.insert(address) && TcpListener::bind(address).is_ok());
        port.ok_or_else(|| Error::Refused(format!("cannot listen on any port of 127.0.0.1 in {PORTS:?}")))
    }

    /// For two sites that the operator and `client` call.
    fn for_sites(&mut self, names: [&str; 2], client: &str) -> Result<[Site; 2], Error> {
        let callers = if std::env::var_os(RELAY_ALL).is_some() { &[client, OPERATOR][..] } else { &[] };
        let [first, second] = names.map(|name| {
            let detours =
                callers.iter().map(|&caller| Ok((caller.into(), self.free()?))).collect::<Result<_, Error>>()?;
            Ok::<_, Error>(Site { name: name.into(), address: self.free()?, relay: self.free()?, detours })
        });
        Ok([first?, second?])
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
