//! Attaches a pair for its first connection and detaches it after its last.

use gemel_binder::{Binder, Volume};
use std::{collections::HashMap, sync::Arc, time::Duration};
use tokio::{
    sync::{Mutex, watch},
    time::{sleep, timeout},
};
use tracing::warn;

/// A binder learns of pairs from the replicators, so one that has just started, or a new pair, needs a moment.
const HEARING: Duration = Duration::from_secs(2);

/// How long a new client waits for a group that no site serves.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(60);

/// Why a client cannot have an export.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("there is no export {0:?}; an export has the name of its VolumePair, and appears once a site serves it")]
    Unknown(String),
    #[error("no site has served pair {0} for {ATTACH_TIMEOUT:?}; look at its group's status")]
    NotServed(String),
    #[error("cannot attach pair {0}: {1}")]
    Binder(String, gemel_binder::Error),
}

/// The exports of one server.
#[derive(Clone)]
pub struct Exports {
    binders: watch::Receiver<Vec<Binder>>,
    slots: watch::Sender<HashMap<String, Slot>>,
}

/// A pair that is in use, or is being detached.
#[derive(Default)]
struct Slot {
    users: usize,
    /// Locked across attach and detach, so that one client's arrival cannot overtake another's departure.
    volume: Arc<Mutex<Option<Volume>>>,
}

/// One connection's use of a volume.
pub struct Export {
    volume: Volume,
    user: User,
}

/// Counts as one of a slot's users from before the attach, which may be granted after its caller has given up.
struct User {
    pair: String,
    binder: Binder,
    volume: Arc<Mutex<Option<Volume>>>,
    slots: watch::Sender<HashMap<String, Slot>>,
}

impl Exports {
    pub fn new(binders: watch::Receiver<Vec<Binder>>) -> Self {
        Self { binders, slots: watch::Sender::default() }
    }

    pub fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = self.binders.borrow().iter().flat_map(Binder::pairs).collect();
        names.sort();
        names
    }

    /// Attaches `pair`. With `for_io` it also marks it as used, since a client may write anything to it.
    pub async fn open(&self, pair: &str, for_io: bool) -> Result<Export, Refusal> {
        let binder = timeout(HEARING, self.binder_of(pair)).await.map_err(|_| Refusal::Unknown(pair.into()))?;
        let mut volume = Arc::default();
        self.slots.send_modify(|slots| {
            let slot = slots.entry(pair.into()).or_default();
            slot.users += 1;
            volume = slot.volume.clone();
        });
        let user = User { pair: pair.into(), binder, volume, slots: self.slots.clone() };
        match timeout(ATTACH_TIMEOUT, user.attach(for_io)).await {
            Ok(Ok(volume)) => Ok(Export { volume, user }),
            Ok(Err(gemel_binder::Error::NoSuchPair(_))) => Err(Refusal::Unknown(pair.into())),
            Ok(Err(error)) => Err(Refusal::Binder(pair.into(), error)),
            Err(_) => Err(Refusal::NotServed(pair.into())),
        }
    }

    pub async fn all_detached(&self) {
        drop(self.slots.subscribe().wait_for(HashMap::is_empty).await);
    }

    async fn binder_of(&self, pair: &str) -> Binder {
        loop {
            let serves = |binder: &&Binder| binder.pairs().iter().any(|name| name == pair);
            if let Some(binder) = self.binders.borrow().iter().find(serves) {
                return binder.clone();
            }
            sleep(Duration::from_millis(20)).await;
        }
    }
}

impl Export {
    pub fn name(&self) -> &str {
        &self.user.pair
    }

    pub fn volume(&self) -> &Volume {
        &self.volume
    }
}

impl User {
    async fn attach(&self, for_io: bool) -> Result<Volume, gemel_binder::Error> {
        let mut held = self.volume.lock().await;
        // A failed volume stays failed for the connections that saw it. A new connection starts afresh.
        let volume = match held.as_ref().filter(|volume| !volume.failed()) {
            Some(volume) => {
                // While no site serves, the client gets the size that the others have.
                let _ = timeout(HEARING, volume.refresh_size()).await;
                volume.clone()
            }
            None => held.insert(self.binder.attach(&self.pair).await?).clone(),
        };
        if for_io && !volume.used() {
            volume.mark_used().await?;
        }
        Ok(volume)
    }
}

impl Drop for User {
    fn drop(&mut self) {
        let (pair, binder) = (self.pair.clone(), self.binder.clone());
        let (volume, slots) = (self.volume.clone(), self.slots.clone());
        tokio::spawn(async move {
            // Users leave under the lock, so exactly one of them finds that it is the last.
            let mut held = volume.lock().await;
            if slots.borrow().get(&pair).is_some_and(|slot| slot.users == 1) {
                let outcome = match held.take().filter(|volume| !volume.failed()) {
                    Some(volume) => volume.detach().await,
                    None => binder.release(&pair).await,
                };
                if let Err(error) = outcome {
                    warn!("cannot detach pair {pair}: {error}");
                }
            }
            slots.send_modify(|slots| match slots.get_mut(&pair) {
                Some(slot) if slot.users > 1 => slot.users -= 1,
                _ => drop(slots.remove(&pair)),
            });
        });
    }
}
