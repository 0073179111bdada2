//! Running a connection in both directions, and noticing when the other end is gone.

use crate::connection::fill;
use crate::{Connection, Error, Packer, unpack};
use bytes::{Bytes, BytesMut};
use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep, sleep};
use tokio_rustls::TlsStream;

/// An idle sender shows this often that it is alive.
const KEEPALIVE: Duration = Duration::from_secs(1);
/// A connection on which nothing arrives for this long is dead.
const SILENCE: Duration = Duration::from_secs(5);
/// Messages that are waiting together go out in writes of about this size.
const WRITE_BYTES: usize = 256 << 10;

/// The messages that a connection sends.
pub struct Outbox<M> {
    pub messages: mpsc::Receiver<M>,
    pub encode: fn(&M, &mut BytesMut),
    /// Whether compression should be tried on a message.
    pub compress: fn(&M) -> bool,
}

impl Connection {
    /// Sends what arrives in `outbox` and hands each payload received to `deliver`, until the connection fails or
    /// the outbox's sender is dropped. `sent` is told the size of each write.
    pub async fn pump<M, F: Future<Output = Result<(), Error>>>(
        mut self,
        outbox: Outbox<M>,
        sent: impl FnMut(usize),
        deliver: impl FnMut(Bytes) -> F,
    ) -> Error {
        let limit = Some(2 * WRITE_BYTES);
        match &mut self.stream {
            TlsStream::Client(stream) => stream.get_mut().1.set_buffer_limit(limit),
            TlsStream::Server(stream) => stream.get_mut().1.set_buffer_limit(limit),
        }
        let (reader, writer) = tokio::io::split(self.stream);
        let Err(error) = tokio::select! {
            ended = receive(reader, self.input, deliver) => ended,
            ended = send(writer, outbox, sent) => ended,
        };
        error
    }
}

async fn receive<F: Future<Output = Result<(), Error>>>(
    mut reader: impl AsyncRead + Unpin,
    mut input: BytesMut,
    mut deliver: impl FnMut(Bytes) -> F,
) -> Result<Infallible, Error> {
    let mut timer = pin!(sleep(SILENCE));
    loop {
        match unpack(&mut input)? {
            Some(payload) if payload.is_empty() => {}
            Some(payload) => deliver(payload).await?,
            None => within(SILENCE, timer.as_mut(), fill(&mut reader, &mut input)).await.ok_or(Error::Silent)??,
        }
    }
}

async fn send<M>(
    mut writer: impl AsyncWrite + Unpin,
    mut outbox: Outbox<M>,
    mut sent: impl FnMut(usize),
) -> Result<Infallible, Error> {
    let mut packer = Packer::default();
    let mut out = BytesMut::new();
    let mut timer = pin!(sleep(KEEPALIVE));
    loop {
        let mut next = match within(KEEPALIVE, timer.as_mut(), outbox.messages.recv()).await {
            Some(message) => Some(message.ok_or(Error::Closed)?),
            None => None,
        };
        if next.is_none() {
            out = BytesMut::new();
            packer.pack(&mut out, false, |_| {});
        }
        while let Some(message) = next {
            packer.pack(&mut out, (outbox.compress)(&message), |out| (outbox.encode)(&message, out));
            next = if out.len() < WRITE_BYTES { outbox.messages.try_recv().ok() } else { None };
        }
        writer.write_all(&out).await?;
        writer.flush().await?;
        sent(out.len());
        out.clear();
    }
}

/// A timeout on a timer that is used again, since to put one off costs much less than to make one.
async fn within<T>(limit: Duration, mut timer: Pin<&mut Sleep>, work: impl Future<Output = T>) -> Option<T> {
    timer.as_mut().reset(Instant::now() + limit);
    tokio::select! {
        biased;
        done = work => Some(done),
        () = timer => None,
    }
}
