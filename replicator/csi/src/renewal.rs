//! Renewed credentials for the binders: they come from the replicators, and go into the ledger for the next process.

use crate::group::{Access, Group};
use crate::plugin::{Plugin, Turn};
use crate::{Error, request::VolumeId};
use gemel_net::{Tls, Validity};
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::time::sleep;
use tracing::{debug, info, warn};

/// Asks both replicators again and again, for as long as the group has a binder.
pub async fn ask(group: Weak<Group>, id: VolumeId, tls: Tls, addresses: [String; 2], every: Duration) {
    while group.strong_count() > 0 {
        for address in &addresses {
            match tls.renew_from(&id.namespace, &id.group, address).await {
                Ok(true) => info!("renewed the certificate for group {}/{}", id.namespace, id.group),
                Ok(false) => {}
                // The binder's sessions tell of a replicator that cannot be reached.
                Err(cause) => debug!("cannot ask {address} for a certificate: {cause}"),
            }
        }
        sleep(every).await;
    }
}

impl Access {
    pub fn issued(&self) -> Option<u64> {
        Validity::of(&self.cert).ok().map(|validity| validity.issued)
    }
}

impl Plugin {
    /// Keeps the ledger's credentials as new as those of the binders. Never returns.
    pub async fn record_renewals(self: &Arc<Self>) {
        loop {
            sleep(self.limits.errand).await;
            for key in self.ledger.keys().await.unwrap_or_default() {
                match self.record_renewal(key.clone()).await {
                    Ok(()) | Err(Error::Busy | Error::Stopping) => {}
                    Err(cause) => warn!("cannot store the renewed certificate of volume {key} yet: {cause}"),
                }
            }
        }
    }

    async fn record_renewal(self: &Arc<Self>, key: String) -> Result<(), Error> {
        let Some(access) = self.staged(&key).map(|staged| staged.device.group.access()) else { return Ok(()) };
        if self.ledger.load(&key).await?.is_some_and(|entry| entry.access.issued() < access.issued()) {
            self.in_turn(key, |turn| async move { turn.record_renewal().await }).await?;
        }
        Ok(())
    }
}

impl Turn {
    /// The volume may have been staged anew before this turn, so both are looked at again.
    async fn record_renewal(&self) -> Result<(), Error> {
        let (Some(staged), Some(mut entry)) = (self.staged(), self.plugin.ledger.load(&self.key).await?) else {
            return Ok(());
        };
        entry.access = Access { addresses: entry.access.addresses, ..staged.device.group.access() };
        self.plugin.ledger.save(&entry).await
    }
}
