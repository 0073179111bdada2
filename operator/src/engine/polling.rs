//! What the calls to replicators, facilities and shadows have in common.

use gemel_net::{Error, Line, Purposes};
use serde::{Serialize, de::DeserializeOwned};
use std::time::Duration;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

/// A call that takes longer than `limit` has failed.
pub async fn within<T>(limit: Duration, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    timeout(limit, call).await.unwrap_or(Err(Error::Silent))
}

/// Logs when a site stops answering, and when it answers again.
pub struct Reach {
    callee: String,
    pub failing: bool,
}

impl Reach {
    pub fn new(callee: String) -> Self {
        Self { callee, failing: false }
    }

    pub fn note<T>(&mut self, outcome: &Result<T, Error>) {
        match outcome {
            Err(error) if !self.failing => tracing::info!("{} does not answer: {error}", self.callee),
            Ok(_) if self.failing => tracing::info!("{} answers", self.callee),
            _ => {}
        }
        self.failing = outcome.is_err();
    }
}

/// Calls at a steady pace.
pub struct Polling {
    pub rest: Duration,
    pub call_timeout: Duration,
}

impl Polling {
    /// Sends the latest orders after each rest, and at once when they change, until either channel is closed.
    pub async fn run<O: Clone, Q: Serialize, R: DeserializeOwned, A>(
        self,
        mut line: Line<impl Purposes + Clone>,
        mut orders: watch::Receiver<O>,
        request: impl Fn(O) -> Q,
        answers: mpsc::Sender<A>,
        mut answer: impl FnMut(Result<R, Error>) -> A,
    ) {
        loop {
            let request = request(orders.borrow_and_update().clone());
            let outcome = within(self.call_timeout, line.call(&request)).await;
            if answers.send(answer(outcome)).await.is_err() {
                return;
            }
            if let Ok(Err(_)) = timeout(self.rest, orders.changed()).await {
                return;
            }
        }
    }
}
