//! The link between the sites: a relay on loopback that can be delayed, limited and cut.

use super::wiring::{Link, Site, Wiring};
use super::{Dir, Error, Follower, LINK};
use std::collections::{BTreeMap, BTreeSet};
use std::{io, net::SocketAddr, sync::Arc, time::Duration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, Semaphore, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// The most that one direction of one connection has under way, like a TCP window.
const WINDOW_BYTES: usize = 8 << 20;
const CHUNK_BYTES: usize = 64 << 10;

/// One direction of the link. Its connections take turns to send while there is a limit.
type Wire = Mutex<()>;

/// One caller's way to one replicator or facility.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Route {
    pub caller: String,
    pub site: String,
    listen: SocketAddr,
    target: SocketAddr,
    /// Only these are delayed, limited, and cut by a plain `link cut`.
    joins_sites: bool,
}

impl Route {
    fn is_cut(&self, link: &Link, outward: bool) -> bool {
        let (from, to) = if outward { (&self.caller, &self.site) } else { (&self.site, &self.caller) };
        (link.cut && self.joins_sites) || link.severed.iter().any(|way| (&way.0, &way.1) == (from, to))
    }
}

pub(super) fn routes(wiring: &Wiring) -> impl Iterator<Item = Route> {
    wiring.site_pairs().flat_map(routes_between)
}

fn routes_between(sites: &[Site; 2]) -> Vec<Route> {
    let mut routes = Vec::new();
    for (site, peer) in sites.iter().zip(sites.iter().rev()) {
        for (caller, &listen) in site.detours.iter().chain([(&peer.name, &site.relay)]) {
            let (caller, joins_sites) = (caller.clone(), listen == site.relay);
            routes.push(Route { caller, site: site.name.clone(), listen, target: site.address, joins_sites });
        }
    }
    routes
}

/// Relays between the sites of every group and structure in `dir`, until it fails.
pub async fn relay(dir: &Dir) -> Result<(), Error> {
    let mut follower = Follower::new(dir, LINK)?;
    let link = watch::Sender::new(Link::default());
    let mut relays = BTreeMap::new();
    loop {
        let wiring = follower.next().await?;
        let wanted: BTreeSet<_> = routes(&wiring).collect();
        link.send_replace(wiring.link);
        relays.retain(|route, _| wanted.contains(route));
        for route in wanted {
            if let std::collections::btree_map::Entry::Vacant(vacant) = relays.entry(route.clone()) {
                let refused = |error| Error::Refused(format!("cannot listen on {}: {error}", route.listen));
                let listener = TcpListener::bind(route.listen).await.map_err(refused)?;
                vacant.insert(JoinSet::new()).spawn(accept(listener, route, link.subscribe()));
            }
        }
    }
}

async fn accept(listener: TcpListener, route: Route, link: watch::Receiver<Link>) {
    let (mut connections, wires) = (JoinSet::new(), Arc::<[Wire; 2]>::default());
    loop {
        match listener.accept().await {
            Ok(_) if [true, false].into_iter().any(|outward| route.is_cut(&link.borrow(), outward)) => {}
            Ok((near, _)) => drop(connections.spawn(carry(near, route.clone(), link.clone(), wires.clone()))),
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
        while connections.try_join_next().is_some() {}
    }
}

/// A cut is silent, as a real one is: neither end is told until the link heals, and what was under way is lost.
async fn carry(
    mut near: TcpStream,
    route: Route,
    link: watch::Receiver<Link>,
    wires: Arc<[Wire; 2]>,
) -> io::Result<()> {
    let mut far = TcpStream::connect(route.target).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let ((near_in, near_out), (far_in, far_out)) = (near.split(), far.split());
    let pace = if route.joins_sites { link.clone() } else { watch::channel(Link::default()).1 };
    let there = until_cut(delay(near_in, far_out, &pace, &wires[0]), link.clone(), &route, true);
    let back = until_cut(delay(far_in, near_out, &pace, &wires[1]), link.clone(), &route, false);
    tokio::try_join!(there, back).map(drop)
}

/// Runs one direction. If that is cut, it stands still, and fails once the cut has healed.
async fn until_cut(
    copy: impl Future<Output = io::Result<()>>,
    mut link: watch::Receiver<Link>,
    route: &Route,
    outward: bool,
) -> io::Result<()> {
    tokio::select! {
        biased;
        () = async { drop(link.wait_for(|link| route.is_cut(link, outward)).await) } => {}
        _ = copy => return Ok(()),
    }
    drop(link.wait_for(|link| !route.is_cut(link, outward)).await);
    Err(io::ErrorKind::ConnectionReset.into())
}

/// Copies one direction, each chunk half a round trip after it was read. So does the end of the stream travel.
async fn delay(
    mut input: ReadHalf<'_>,
    mut output: WriteHalf<'_>,
    link: &watch::Receiver<Link>,
    wire: &Wire,
) -> io::Result<()> {
    let window = Arc::new(Semaphore::new(WINDOW_BYTES));
    let (sender, mut under_way) = mpsc::unbounded_channel();
    let read = async move {
        let mut buffer = vec![0; CHUNK_BYTES];
        loop {
            let length = input.read(&mut buffer).await.unwrap_or(0);
            let bytes_per_second = link.borrow().bytes_per_second;
            if let Some(micros) = (length as u64 * 1_000_000).checked_div(bytes_per_second) {
                let _turn = wire.lock().await;
                sleep(Duration::from_micros(micros)).await;
            }
            let room = window.clone().acquire_many_owned(length as u32).await;
            let one_way = Duration::from_millis(link.borrow().round_trip_millis) / 2;
            let due = (!one_way.is_zero()).then(|| Instant::now() + one_way);
            if sender.send((due, buffer[..length].to_vec(), room)).is_err() || length == 0 {
                return Ok(());
            }
        }
    };
    let write = async move {
        while let Some((due, chunk, _room)) = under_way.recv().await {
            if let Some(due) = due {
                sleep_until(due).await;
            }
            output.write_all(&chunk).await?;
        }
        output.shutdown().await
    };
    tokio::try_join!(read, write).map(drop)
}
