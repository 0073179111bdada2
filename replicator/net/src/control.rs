//! Control connections: the operator's calls, and the replicator's answers.

use crate::abridge::Said;
use crate::{Connection, Error, Line, Purpose, Tls};
use gemel_control::{Request, Response};

/// Either end of one. It must be dropped after a call that has failed or was cancelled.
pub struct ControlConnection {
    connection: Connection,
    requests: Said<Request>,
    responses: Said<Response>,
}

impl ControlConnection {
    pub fn new(connection: Connection) -> Self {
        Self { connection, requests: Said::default(), responses: Said::default() }
    }

    pub async fn next_request(&mut self) -> Result<Request, Error> {
        Ok(self.requests.complete(self.connection.receive().await?))
    }

    pub async fn respond(&mut self, response: Response) -> Result<(), Error> {
        self.connection.send(&self.responses.abridge(response)).await
    }

    async fn call(&mut self, request: &Request) -> Result<Response, Error> {
        self.connection.send(&self.requests.abridge(request.clone())).await?;
        Ok(self.responses.complete(self.connection.receive().await?))
    }
}

/// Calls one replicator, over a connection that is made on demand and then kept.
pub struct Control {
    line: Line<Purpose>,
    idle: Option<ControlConnection>,
}

impl Control {
    /// `tls` holds the operator's certificate, and `address` is `host:port`.
    pub fn new(tls: Tls, namespace: &str, group: &str, address: &str) -> Self {
        Self { line: Line::new(tls, namespace, group, address, Purpose::Control), idle: None }
    }

    /// Makes one call. A call that is cancelled takes its connection with it, so no later one reads its answer.
    pub async fn call(&mut self, request: &Request) -> Result<Response, Error> {
        // Every request may be repeated, and a kept connection may lead to a process that has since been replaced.
        if let Some(kept) = self.idle.take()
            && let Ok(response) = self.exchange(kept, request).await
        {
            return Ok(response);
        }
        let fresh = self.line.dial().await?;
        self.exchange(ControlConnection::new(fresh), request).await
    }

    async fn exchange(&mut self, mut connection: ControlConnection, request: &Request) -> Result<Response, Error> {
        let response = connection.call(request).await?;
        self.idle = Some(connection);
        Ok(response)
    }
}
