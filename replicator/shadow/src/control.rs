//! The operator's calls: orders one way, and a report the other.

use crate::site::Site;
use futures::{StreamExt, stream::FuturesUnordered};
use gemel_control::shadow::{Orders, Report};
use gemel_net::{CALLER_IDLE, Connection, Error};
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

pub async fn answer(
    mut connections: mpsc::Receiver<Connection>,
    uid: &str,
    orders: &watch::Sender<Option<Orders>>,
    report: &watch::Sender<Report>,
    site: &Site,
) {
    let converse = async |mut connection: Connection| -> Result<(), Error> {
        loop {
            let new: Option<Orders> = timeout(CALLER_IDLE, connection.receive()).await.map_err(|_| Error::Silent)??;
            if let Some(new) = new.filter(|new| new.uid == uid) {
                offer(orders, new);
            }
            // Taken in this order, the attachment is no older than the rest.
            let report = report.borrow().clone();
            connection.send(&Report { site: site.report().await.ok(), ..report }).await?;
        }
    };
    let mut open = FuturesUnordered::new();
    loop {
        tokio::select! {
            Some(connection) = connections.recv() => open.push(converse(connection)),
            Some(_) = open.next() => {}
            else => return std::future::pending().await,
        }
    }
}

/// Puts `new` in place of the orders, unless those are later.
pub fn offer(orders: &watch::Sender<Option<Orders>>, new: Orders) {
    orders.send_if_modified(|held| {
        let takes = held.as_ref().is_none_or(|held| *held != new && !new.are_older_than(held));
        if takes {
            *held = Some(new);
        }
        takes
    });
}
