//! How a binder in a cluster gets renewed credentials: from its replicators, whose Secret holds a set for it.
//!
//! The kubelet hands the node plugin a Secret only when a pod starts. A CSIDriver's `requiresRepublish` would repeat
//! that, but each time the kubelet would also change the owner and mode of every file under a pod with an `fsGroup`.

use crate::{Connection, Error, Identity, Pem, Purpose, Role, Tls, connect};
use std::time::Duration;
use tokio::time::timeout;

const CALL_TIMEOUT: Duration = Duration::from_secs(5);

impl Tls {
    /// Answers a binder that was admitted for [`Purpose::Renewal`].
    pub async fn pass_on(&self, mut connection: Connection) -> Result<(), Error> {
        let answer = async { connection.send(&self.read(Pem::PASSED_ON).await).await };
        timeout(CALL_TIMEOUT, answer).await.map_err(|_| Error::Silent)?
    }

    /// Asks the replicator at `address` for a binder's credentials, and says whether they were later and are now in use.
    pub async fn renew_from(&self, namespace: &str, group: &str, address: &str) -> Result<bool, Error> {
        let mut connection = connect(self, namespace, group, address, Purpose::Renewal).await?;
        let offered: Option<Pem> = timeout(CALL_TIMEOUT, connection.receive()).await.map_err(|_| Error::Silent)??;
        Ok(offered.is_some_and(|pem| self.renew(&pem, &Identity::member(Role::Binder, namespace, group))))
    }
}
