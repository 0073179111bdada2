//! Lets callers in, so that those who stall before they have shown a certificate keep nobody out.

use crate::{Connection, Error, Purposes, Tls, accept};
use std::{collections::VecDeque, io::ErrorKind, net::SocketAddr, sync::Arc, time::Duration};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

/// One more caller takes the place of the one who has been shaking hands the longest.
pub const MAX_HANDSHAKES: usize = 512;
/// A server that has admitted this many leaves further callers in the backlog.
pub const MAX_CONNECTIONS: usize = 4096;
/// An operator or a shadow that has made no call for this long is gone.
pub const CALLER_IDLE: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_millis(100);

pub async fn bind(address: SocketAddr) -> Result<TcpListener, Error> {
    TcpListener::bind(address).await.map_err(|error| Error::Listen(address, error))
}

/// The port of a replicator or a facility.
pub struct Listener<P> {
    socket: TcpListener,
    host: Arc<Host>,
    handshakes: JoinSet<Option<(P, Connection)>>,
    /// Oldest first.
    order: VecDeque<AbortHandle>,
}

struct Host {
    tls: Tls,
    namespace: String,
    group: String,
}

impl<P: Purposes + Send + 'static> Listener<P> {
    /// Answers on behalf of a group or a structure.
    pub fn new(socket: TcpListener, tls: &Tls, namespace: &str, group: &str) -> Self {
        let host = Arc::new(Host { tls: tls.clone(), namespace: namespace.into(), group: group.into() });
        Self { socket, host, handshakes: JoinSet::new(), order: VecDeque::new() }
    }

    /// The next caller whose certificate fits its purpose. Cancelling this loses nobody.
    pub async fn admit(&mut self) -> (P, Connection) {
        loop {
            let ended = tokio::select! {
                biased;
                Some(ended) = self.handshakes.join_next() => Some(ended),
                accepted = self.socket.accept() => {
                    self.order.retain(|handshake| !handshake.is_finished());
                    let failure = accepted.map(|(socket, from)| self.begin(socket, from)).err();
                    // The usual failure is that descriptors have run out.
                    if (failure.is_some() || self.order.len() > MAX_HANDSHAKES) && let Some(oldest) = self.order.pop_front() {
                        oldest.abort();
                        self.handshakes.join_next().await
                    } else {
                        if let Some(error) = failure {
                            tracing::warn!("cannot accept a connection: {error}");
                            tokio::time::sleep(RETRY).await;
                        }
                        None
                    }
                }
            };
            if let Some(Ok(Some(caller))) = ended {
                return caller;
            }
        }
    }

    fn begin(&mut self, socket: TcpStream, from: SocketAddr) {
        let host = self.host.clone();
        self.order.push_back(self.handshakes.spawn(async move {
            match accept(&host.tls, &host.namespace, &host.group, socket).await {
                Ok(caller) => return Some(caller),
                // A probe of the port is no news.
                Err(Error::Io(error)) if error.kind() != ErrorKind::InvalidData => {}
                Err(error) => tracing::warn!(%from, "turned a caller away: {error}"),
            }
            None
        }));
    }
}
