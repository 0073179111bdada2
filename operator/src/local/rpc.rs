//! What the commands ask of the supervisor: one JSON request and one answer on each connection.

use super::{Dir, Error, SUPERVISOR};
use gemel_crds::KindName;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::{io, time::Duration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

const MAX_REQUEST_BYTES: u64 = 64 << 20;
/// Longer than the slowest `down`.
const PATIENCE: Duration = Duration::from_secs(240);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Request {
    List(KindName),
    Get(KindName, String),
    Loss(String),
    /// The link, the killed sites, and the latest report of each replicator and facility.
    Inspect,
    /// Stores all of these objects or, if one is refused, none. The answer says what became of each.
    Apply(Vec<Value>),
    /// A JSON merge patch of the spec.
    Patch(KindName, String, Value),
    Delete(KindName, String),
    KillSite(String),
    StartSite(String),
    /// Healing also mends what was severed.
    CutLink(bool),
    Sever {
        from: String,
        to: String,
    },
    DelayLink {
        round_trip_millis: u64,
    },
    LimitLink {
        bytes_per_second: u64,
    },
    Down,
}

pub(super) type Answer = Result<Value, String>;

/// Asks the supervisor of `dir`.
pub async fn call(dir: &Dir, request: &Request) -> Result<Value, Error> {
    let exchange = async {
        let mut stream = Dir::connect(&dir.socket(SUPERVISOR)).await?;
        stream.write_all(&serde_json::to_vec(request)?).await?;
        stream.shutdown().await?;
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).await?;
        io::Result::<Answer>::Ok(serde_json::from_slice(&answer)?)
    };
    match tokio::time::timeout(PATIENCE, exchange).await {
        Ok(Ok(answer)) => answer.map_err(Error::Refused),
        Ok(Err(cause)) if cause.kind() == io::ErrorKind::PermissionDenied => {
            Err(Error::File { path: dir.socket(SUPERVISOR), cause })
        }
        Ok(Err(_)) => Err(Error::NotRunning(dir.path().display().to_string())),
        Err(_) => Err(Error::Refused(format!("the supervisor of {} does not answer", dir.path().display()))),
    }
}

pub(super) async fn receive(stream: &mut UnixStream) -> Result<Request, String> {
    let mut request = Vec::new();
    stream.take(MAX_REQUEST_BYTES).read_to_end(&mut request).await.map_err(|error| error.to_string())?;
    serde_json::from_slice(&request).map_err(|error| format!("the supervisor cannot read the request: {error}"))
}

/// A caller that has left gets no answer.
pub(super) async fn send(mut stream: UnixStream, encoded: Vec<u8>) {
    let _ = stream.write_all(&encoded).await;
}

pub(super) fn encode(answer: &Result<impl Serialize, String>) -> Vec<u8> {
    serde_json::to_vec(answer).unwrap_or_default()
}

pub(super) async fn answer(stream: UnixStream, answer: &Answer) {
    send(stream, encode(answer)).await;
}
