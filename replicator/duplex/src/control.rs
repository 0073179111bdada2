//! The operator's calls to a facility.

use gemel_net::{Connection, Error, FacilityPurpose, Tls, connect};
use gemel_structure::{Report, Request};

/// Calls one facility, over a connection that is made on demand and then kept.
pub struct Control {
    tls: Tls,
    namespace: String,
    structure: String,
    address: String,
    idle: Option<Connection>,
}

impl Control {
    /// `tls` holds the operator's certificate, and `address` is `host:port`.
    pub fn new(
        tls: Tls,
        namespace: impl Into<String>,
        structure: impl Into<String>,
        address: impl Into<String>,
    ) -> Self {
        Self { tls, namespace: namespace.into(), structure: structure.into(), address: address.into(), idle: None }
    }

    /// Makes one call. One that fails or is cancelled takes its connection with it.
    pub async fn call(&mut self, request: &Request) -> Result<Report, Error> {
        let mut connection = match self.idle.take() {
            Some(kept) => kept,
            None => {
                connect(&self.tls, &self.namespace, &self.structure, &self.address, FacilityPurpose::Control).await?
            }
        };
        connection.send(request).await?;
        let report = connection.receive().await?;
        self.idle = Some(connection);
        Ok(report)
    }
}
