//! The shadow's own attachment of a volume, which keeps applications out while it writes.

use crate::feed::Feed;
use futures::future::try_join_all;
use gemel_binder::{Binder, Error, Volume};
use gemel_control::{shadow::Trouble, shadow_node};
use gemel_wire::{Change, Content};

/// The reason after which an attachment is of no more use.
pub const WRITE_FAILED: &str = "WriteFailed";

/// Dropping it ends its binder, and with that any write that is still on its way.
pub struct Holder {
    binder: Binder,
    volume: Volume,
    pair: String,
}

impl Holder {
    /// Attaches the volume that `feed` reads.
    pub async fn attach(feed: &Feed) -> Result<Self, Trouble> {
        let source = &feed.source;
        let binder = Binder::start(gemel_binder::Config {
            namespace: feed.namespace.clone(),
            group: source.group.clone(),
            node: shadow_node(&feed.follower),
            tls: feed.tls.clone(),
            // Never the other site: a restore does not follow a failover.
            addresses: [source.address.clone(), source.address.clone()],
        });
        let volume = binder.attach(&source.pair).await.map_err(|error| trouble(&source.pair, error))?;
        Ok(Self { binder, volume, pair: source.pair.clone() })
    }

    pub fn size(&self) -> u64 {
        self.volume.size()
    }

    /// No two of `changes` may overlap.
    pub async fn write(&self, changes: &[Change]) -> Result<(), Trouble> {
        let write = async |Change { offset, content, .. }: &Change| match content {
            Content::Data(data) => self.volume.write(*offset, data.clone()).await,
            Content::Zeros(length) => self.volume.zero(*offset, *length).await,
        };
        try_join_all(changes.iter().map(write)).await.map(drop).map_err(|error| trouble(&self.pair, error))
    }

    /// Makes the writes durable. A volume that is `used` is never formatted.
    pub async fn seal(&self, used: bool) -> Result<(), Trouble> {
        if used {
            self.volume.mark_used().await.map_err(|error| trouble(&self.pair, error))?;
        }
        self.volume.flush().await.map_err(|error| trouble(&self.pair, error))
    }

    pub async fn detach(self) -> Result<(), Trouble> {
        self.volume.detach().await.map_err(|error| trouble(&self.pair, error))
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.binder.abort();
    }
}

fn trouble(pair: &str, error: Error) -> Trouble {
    match error {
        Error::Held { node, .. } => Trouble::new(Trouble::IN_USE, format!("{pair} is attached on node {node}")),
        error => Trouble::new(WRITE_FAILED, format!("cannot write {pair}: {error}")),
    }
}
