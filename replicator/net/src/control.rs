//! The operator's end of a control connection.

use crate::{Connection, Error, Purpose, Tls, connect};
use gemel_control::{Request, Response};

/// Calls one replicator, over a connection that is made on demand and then kept.
pub struct Control {
    tls: Tls,
    namespace: String,
    group: String,
    address: String,
    idle: Option<Connection>,
}

impl Control {
    /// `tls` holds the operator's certificate, and `address` is `host:port`.
    pub fn new(tls: Tls, namespace: impl Into<String>, group: impl Into<String>, address: impl Into<String>) -> Self {
        Self { tls, namespace: namespace.into(), group: group.into(), address: address.into(), idle: None }
    }

    /// Makes one call. A call that is cancelled takes its connection with it, so no later one reads its answer.
    pub async fn call(&mut self, request: &Request) -> Result<Response, Error> {
        // Every request may be repeated, and a kept connection may lead to a process that has since been replaced.
        if let Some(kept) = self.idle.take()
            && let Ok(response) = self.exchange(kept, request).await
        {
            return Ok(response);
        }
        let fresh = connect(&self.tls, &self.namespace, &self.group, &self.address, Purpose::Control).await?;
        self.exchange(fresh, request).await
    }

    async fn exchange(&mut self, mut connection: Connection, request: &Request) -> Result<Response, Error> {
        connection.send(request).await?;
        let response = connection.receive().await?;
        self.idle = Some(connection);
        Ok(response)
    }
}
