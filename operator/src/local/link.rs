//! The link between the sites: a relay on loopback that can be delayed, limited and cut.

use super::wiring::Link;
use super::{Dir, Error, Follower, LINK};
use std::collections::BTreeMap;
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

/// Relays between the replicators of every group in `dir`, until it fails.
pub async fn relay(dir: &Dir) -> Result<(), Error> {
    let mut follower = Follower::new(dir, LINK)?;
    let link = watch::Sender::new(Link::default());
    let mut relays = BTreeMap::new();
    loop {
        let wiring = follower.next().await?;
        link.send_replace(wiring.link);
        let sites = wiring.groups.values().flat_map(|group| &group.sites);
        let routes: Vec<_> = sites.map(|site| (site.relay, site.address)).collect();
        relays.retain(|route, _| routes.contains(route));
        for route @ (from, to) in routes {
            if let std::collections::btree_map::Entry::Vacant(vacant) = relays.entry(route) {
                let listener = TcpListener::bind(from).await;
                let listener = listener.map_err(|error| Error::Refused(format!("cannot listen on {from}: {error}")))?;
                vacant.insert(JoinSet::new()).spawn(accept(listener, to, link.subscribe()));
            }
        }
    }
}

async fn accept(listener: TcpListener, to: SocketAddr, link: watch::Receiver<Link>) {
    let (mut connections, wires) = (JoinSet::new(), Arc::<[Wire; 2]>::default());
    loop {
        match listener.accept().await {
            Ok(_) if link.borrow().cut => {}
            Ok((near, _)) => drop(connections.spawn(carry(near, to, link.clone(), wires.clone()))),
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
        while connections.try_join_next().is_some() {}
    }
}

/// A cut is silent, as a real one is: neither end is told until the link heals, and what was under way is lost.
async fn carry(
    mut near: TcpStream,
    to: SocketAddr,
    link: watch::Receiver<Link>,
    wires: Arc<[Wire; 2]>,
) -> io::Result<()> {
    let mut far = TcpStream::connect(to).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let ((near_in, near_out), (far_in, far_out)) = (near.split(), far.split());
    let mut watched = link.clone();
    let (there, back) = (delay(near_in, far_out, &link, &wires[0]), delay(far_in, near_out, &link, &wires[1]));
    tokio::select! {
        biased;
        () = async { drop(watched.wait_for(|link| link.cut).await) } => {}
        _ = async { tokio::join!(there, back) } => return Ok(()),
    }
    drop(watched.wait_for(|link| !link.cut).await);
    Ok(())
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
