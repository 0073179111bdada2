//! Accepts clients.

use crate::roster::{Roster, Seat, Standing, lock};
use crate::{Error, access::Access, connection, scripts::Scripts};
use gemel_duplex::Structure;
use gemel_structure::ConnectorConfig;
use socket2::{SockRef, TcpKeepalive};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{future::poll_fn, io::Write, task::Poll};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};

const BACKLOG: u32 = 4096;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// How long commands that are under way may take once the connector is to stop.
const FAREWELL: Duration = Duration::from_secs(3);
const REREAD: Duration = Duration::from_secs(5);
/// A client whose machine is gone must not go on waiting for a job, or keep its castout locks.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(15)).with_interval(Duration::from_secs(5));

/// What all connections share.
pub struct Connector {
    pub config: ConnectorConfig,
    pub structure: Structure,
    pub roster: Roster,
    pub access: Mutex<Access>,
    pub scripts: Mutex<Scripts>,
    pub since: Instant,
}

/// Serves clients until `stop`, and then answers what it has read. Run it on a current-thread runtime.
pub async fn run(config: ConnectorConfig, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let access = Access::read(&config).await?.into();
    let listener = bind(&config).map_err(|source| Error::Listen { address: config.listen, source })?;
    let structure = Structure::connect(&config)?;
    // The id of another connector's client must name nobody here. Ids stay exact as floating-point numbers.
    let roster = Roster::new(fastrand::u64(..1 << 52), structure.tally.clone());
    tracing::info!(address = %config.listen, "listening");
    let connector = Connector { config, structure, roster, access, scripts: Mutex::default(), since: Instant::now() };
    let connector = Arc::new(connector);
    tokio::select! {
        () = accept(listener, &connector) => {}
        () = follow_access(&connector) => {}
        () = stop => {}
    }
    connector.roster.members().iter().for_each(|member| member.demote(Standing::Dismissed));
    let stopped = Instant::now();
    while connector.roster.count() > 0 && stopped.elapsed() < FAREWELL {
        sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

fn bind(config: &ConnectorConfig) -> std::io::Result<TcpListener> {
    let socket = if config.listen.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(config.listen)?;
    socket.listen(BACKLOG)
}

async fn follow_access(connector: &Connector) {
    loop {
        sleep(REREAD).await;
        match Access::read(&connector.config).await {
            Ok(access) => *lock(&connector.access) = access,
            Err(error) => tracing::warn!(%error, "keeping the password and the certificate that were read before"),
        }
    }
}

async fn accept(listener: TcpListener, connector: &Arc<Connector>) {
    loop {
        match listener.accept().await {
            Ok((stream, address)) => match connector.roster.admit(address) {
                Some(seat) => drop(tokio::spawn(welcome(stream, seat, connector.clone()))),
                None => drop(stream.into_std().and_then(|mut it| it.write(b"-ERR max number of clients reached\r\n"))),
            },
            Err(error) => {
                // The usual cause is that descriptors have run out.
                if connector.roster.expel_a_stranger() {
                    tokio::task::yield_now().await;
                } else {
                    tracing::warn!(%error, "cannot accept a client");
                    sleep(Duration::from_millis(250)).await;
                }
            }
        }
    }
}

async fn welcome(stream: TcpStream, seat: Seat, connector: Arc<Connector>) {
    if stream.set_nodelay(true).and(SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)).is_err() {
        return;
    }
    let Some(tls) = lock(&connector.access).tls.clone() else {
        return connection::serve(stream, seat, connector).await;
    };
    let unwelcome = poll_fn(|context| match seat.member.standing(context) {
        Standing::Welcome => Poll::Pending,
        Standing::Dismissed | Standing::Expelled => Poll::Ready(()),
    });
    // Boxed, so that connections without TLS do not carry its state.
    let shaken = tokio::select! {
        shaken = timeout(HANDSHAKE, Box::pin(tls.accept(stream))) => shaken,
        () = unwelcome => return,
    };
    match shaken {
        Ok(Ok(stream)) => connection::serve(Box::new(stream), seat, connector).await,
        Ok(Err(error)) => tracing::debug!(%error, address = %seat.member.address, "no TLS handshake"),
        Err(_) => {}
    }
}
