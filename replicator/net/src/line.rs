//! Calls of JSON to one server.

use crate::{Connection, Error, Purposes, Tls, connect};
use serde::{Serialize, de::DeserializeOwned};

/// A connection that is made on demand, and then kept.
pub struct Line<P> {
    tls: Tls,
    namespace: String,
    group: String,
    address: String,
    purpose: P,
    idle: Option<Connection>,
}

impl<P: Purposes + Clone> Line<P> {
    /// The arguments are those of [`connect`].
    pub fn new(tls: Tls, namespace: &str, group: &str, address: &str, purpose: P) -> Self {
        Self { tls, namespace: namespace.into(), group: group.into(), address: address.into(), purpose, idle: None }
    }

    /// Makes one call. One that fails or is cancelled takes its connection with it.
    pub async fn call<A: DeserializeOwned>(&mut self, request: &impl Serialize) -> Result<A, Error> {
        let mut connection = match self.idle.take() {
            Some(kept) => kept,
            None => self.dial().await?,
        };
        connection.send(request).await?;
        let answer = connection.receive().await?;
        self.idle = Some(connection);
        Ok(answer)
    }

    pub(crate) async fn dial(&self) -> Result<Connection, Error> {
        connect(&self.tls, &self.namespace, &self.group, &self.address, self.purpose.clone()).await
    }
}
