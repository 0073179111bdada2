//! An NBD server for bound volumes.
//!
//! ```text
//!   client ── handshake ── exports (attach on first use) ── transmission ── Volume
//! ```
//!
//! It speaks fixed newstyle with simple replies. An export's name is its pair's name.

pub mod client;
mod exports;
mod handshake;
mod transmission;

use exports::Exports;
use gemel_binder::Binder;
use std::{io, pin::pin, time::Duration};
use tokio::{
    net::{UnixListener, UnixStream},
    sync::watch,
    task::JoinSet,
};
use tracing::{debug, warn};

/// Further clients wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 2048;

/// While there is no room, a client that has not chosen its export after this long gives up its place.
const CROWDED_HANDSHAKE: Duration = Duration::from_secs(2);

/// How long a stopping server waits for requests in flight and for its volumes to detach.
const STOP_GRACE: Duration = Duration::from_secs(5);

/// Serves the pairs of `binders` until `stop`, then finishes the requests in flight and detaches.
pub async fn serve(
    listener: UnixListener,
    binders: watch::Receiver<Vec<Binder>>,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let exports = Exports::new(binders);
    let (stopping, stopped) = watch::channel(false);
    let crowded = watch::Sender::new(false);
    let set_crowded = |now: bool| _ = crowded.send_if_modified(|was| std::mem::replace(was, now) != now);
    let mut connections = JoinSet::new();
    let mut stop = pin!(stop);
    loop {
        tokio::select! {
            () = &mut stop => break,
            Some(_) = connections.join_next() => set_crowded(false),
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => {
                    connections.spawn(converse(stream, exports.clone(), stopped.clone(), crowded.subscribe()));
                    set_crowded(connections.len() == MAX_CONNECTIONS);
                }
                Err(error) => {
                    // Running out of descriptors must not end the connections that work.
                    warn!("cannot accept an NBD connection: {error}");
                    set_crowded(true);
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    stopping.send_replace(true);
    let finish = async {
        while connections.join_next().await.is_some() {}
        exports.all_detached().await;
    };
    if tokio::time::timeout(STOP_GRACE, finish).await.is_err() {
        warn!("stopping with NBD exports still attached; writes that no flush covered may be lost");
    }
    Ok(())
}

async fn converse(
    mut stream: UnixStream,
    exports: Exports,
    mut stopped: watch::Receiver<bool>,
    mut crowded: watch::Receiver<bool>,
) {
    let mut stop = pin!(async move { drop(stopped.wait_for(|&stopped| stopped).await) });
    let in_the_way = async {
        tokio::time::sleep(CROWDED_HANDSHAKE).await;
        crowded.wait_for(|&crowded| crowded).await.is_ok()
    };
    let chosen = tokio::select! {
        true = in_the_way => Err(io::Error::other("it had chosen no export, and others need the room")),
        chosen = handshake::negotiate(&mut stream, &exports) => chosen,
        () = &mut stop => return,
    };
    let outcome = match chosen {
        Ok(Some(export)) => transmission::run(stream, export.volume(), stop).await,
        Ok(None) => Ok(()),
        Err(error) => Err(error),
    };
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    match outcome {
        Ok(()) => {}
        Err(error) if matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => {
            debug!("an NBD client left: {error}");
        }
        Err(error) => warn!("closed an NBD connection: {error}"),
    }
}

/// The error that ends a connection whose client broke the protocol.
fn violation(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}
