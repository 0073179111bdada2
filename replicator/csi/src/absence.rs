//! The judgement that a group's replicators are gone for good.

use crate::group::{Access, Group};
use crate::sys;
use std::{sync::Weak, time::Duration};
use tokio::time::{Instant, sleep, timeout};

const POLL: Duration = Duration::from_millis(50);

impl Access {
    /// Whether DNS says that neither replicator's name exists.
    async fn is_nameless(&self) -> bool {
        let hosts = self.addresses.clone().map(|address| match address.rsplit_once(':') {
            Some((host, _)) => host.trim_matches(['[', ']']).to_owned(),
            None => address,
        });
        let lookup = move || Ok(sys::no_such_host(&hosts[0])? && sys::no_such_host(&hosts[1])?);
        sys::apart("look up the replicators", lookup).await.unwrap_or(false)
    }
}

impl Group {
    /// Whether a replicator answers within `limit`.
    pub async fn answers_within(&self, limit: Duration) -> bool {
        let answered = async {
            while !self.binder.connected() {
                sleep(POLL).await;
            }
        };
        timeout(limit, answered).await.is_ok()
    }

    /// Ends when the group was deleted, or when neither replicator has answered for [`crate::Limits::gone_after`].
    pub async fn gone(&self) {
        let mut heard = Instant::now();
        while !self.is_aborted() && heard.elapsed() < self.limits.gone_after {
            sleep(POLL).await;
            if self.binder.connected() {
                heard = Instant::now();
            }
        }
    }

    /// Whether the group looks deleted at this moment: no replicator answers, and their Services have no names.
    pub async fn looks_deleted(&self) -> bool {
        !self.binder.connected() && self.access().is_nameless().await
    }
}

/// Fails the I/O that waits for a deleted group. A process that waits on a device cannot be killed, so without this
/// its pod would never end and the kubelet would never unstage.
pub async fn watch_for_deletion(group: Weak<Group>, limit: Duration) {
    let mut seen = Instant::now();
    loop {
        sleep(limit / 10).await;
        let Some(group) = group.upgrade() else { return };
        if !group.traffic.is_waiting() || !group.looks_deleted().await {
            seen = Instant::now();
        } else if seen.elapsed() >= limit {
            tracing::error!("failing the I/O of group {}: its Services have been deleted", group.name);
            return group.abort();
        }
    }
}
