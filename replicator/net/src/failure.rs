//! How a node plugin, which has no way to the API server, has the operator say why a device has failed.
//!
//! It is a call of its own so that a replicator which does not know it refuses it, and keeps the binder's session.

use crate::{Error, Purpose, Tls, connect};
use serde::{Deserialize, Serialize};

/// It goes before the binder's request for a restart.
#[derive(Serialize, Deserialize)]
pub struct Failure {
    pub pair: String,
    /// Words that can follow "because".
    pub cause: String,
}

impl Failure {
    /// Returns once the replicator at `address` has noted it.
    pub async fn tell(&self, tls: &Tls, namespace: &str, group: &str, address: &str) -> Result<(), Error> {
        let mut connection = connect(tls, namespace, group, address, Purpose::Failure).await?;
        connection.send(self).await?;
        connection.receive().await
    }
}
