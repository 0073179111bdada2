//! Requests and replies on one connection.
//!
//! A request takes its share of the connection's budget before its payload is read, and gives it back once its
//! reply is written. So a volume that holds I/O, or a client that does not read, stops this connection and no other.

use crate::violation;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use gemel_binder::{Error, Volume};
use std::{io, sync::Arc};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter},
    net::UnixStream,
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
};

const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;

const HAS_FLAGS: u16 = 1;
const SEND_FLUSH: u16 = 1 << 2;
const SEND_FUA: u16 = 1 << 3;
const SEND_TRIM: u16 = 1 << 5;
const SEND_WRITE_ZEROES: u16 = 1 << 6;
/// All connections to an export share one volume, whose flush covers the writes of them all.
const CAN_MULTI_CONN: u16 = 1 << 8;
pub const EXPORT_FLAGS: u16 = HAS_FLAGS | SEND_FLUSH | SEND_FUA | SEND_TRIM | SEND_WRITE_ZEROES | CAN_MULTI_CONN;

const CMD_READ: u16 = 0;
const CMD_WRITE: u16 = 1;
const CMD_DISC: u16 = 2;
const CMD_FLUSH: u16 = 3;
const CMD_TRIM: u16 = 4;
const CMD_WRITE_ZEROES: u16 = 6;

const FLAG_FUA: u16 = 1;
const FLAG_NO_HOLE: u16 = 2;

/// The largest read or write; the protocol asks every server to accept this much.
pub const MAX_PAYLOAD_BYTES: u32 = 32 << 20;

/// The payload in flight on one connection. A larger request runs alone.
const BUDGET_BYTES: u32 = 16 << 20;
const MAX_REQUESTS: u32 = 256;
const BUFFER_BYTES: usize = 64 << 10;

/// The protocol's error values.
#[derive(Clone, Copy)]
enum Failure {
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        tracing::debug!("an NBD request failed: {error}");
        Self::Io
    }
}

struct Request {
    flags: u16,
    command: u16,
    cookie: u64,
    offset: u64,
    length: u32,
}

struct Reply {
    cookie: u64,
    outcome: Result<Bytes, Failure>,
    _share: OwnedSemaphorePermit,
}

/// Serves until the client disconnects or `stop`. Returns only when no request is left in flight.
pub async fn run(mut stream: UnixStream, volume: &Volume, stop: impl Future<Output = ()>) -> io::Result<()> {
    let (reader, writer) = stream.split();
    // The budget bounds this channel.
    let (replies, mut finished) = mpsc::unbounded_channel();
    let receiving = async {
        tokio::select! {
            received = receive(BufReader::with_capacity(BUFFER_BYTES, reader), volume, replies) => received,
            () = stop => Ok(()),
        }
    };
    let sending = async {
        let sent = send(BufWriter::with_capacity(BUFFER_BYTES, writer), &mut finished).await;
        while finished.recv().await.is_some() {}
        sent
    };
    let (received, sent) = tokio::join!(receiving, sending);
    received.and(sent)
}

async fn receive(
    mut reader: impl AsyncRead + Unpin,
    volume: &Volume,
    replies: mpsc::UnboundedSender<Reply>,
) -> io::Result<()> {
    let budget = Arc::new(Semaphore::new(BUDGET_BYTES as usize));
    loop {
        let request = Request::read(&mut reader).await?;
        if request.command == CMD_DISC {
            return Ok(());
        }
        let share = budget.clone().acquire_many_owned(request.share_bytes()).await.map_err(io::Error::other)?;
        let payload = request.read_payload(&mut reader).await?;
        let (volume, replies) = (volume.clone(), replies.clone());
        tokio::spawn(async move {
            let outcome = request.execute(payload, &volume).await;
            let _ = replies.send(Reply { cookie: request.cookie, outcome, _share: share });
        });
    }
}

/// Writes all the replies that are ready in one go.
async fn send(mut writer: impl AsyncWrite + Unpin, finished: &mut mpsc::UnboundedReceiver<Reply>) -> io::Result<()> {
    while let Some(reply) = finished.recv().await {
        let mut header = [0; 16];
        let mut fields = &mut header[..];
        fields.put_u32(REPLY_MAGIC);
        fields.put_u32(reply.outcome.as_ref().map_or_else(|&failure| failure as u32, |_| 0));
        fields.put_u64(reply.cookie);
        writer.write_all(&header).await?;
        if let Ok(data) = &reply.outcome {
            writer.write_all(data).await?;
        }
        if finished.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}

impl Request {
    async fn read(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let mut header = [0; 28];
        reader.read_exact(&mut header).await?;
        let mut fields = &header[..];
        if fields.get_u32() != REQUEST_MAGIC {
            return Err(violation("a request does not begin with the request magic"));
        }
        Ok(Self {
            flags: fields.get_u16(),
            command: fields.get_u16(),
            cookie: fields.get_u64(),
            offset: fields.get_u64(),
            length: fields.get_u32(),
        })
    }

    fn share_bytes(&self) -> u32 {
        let payload = if matches!(self.command, CMD_READ | CMD_WRITE) { self.length } else { 0 };
        payload.clamp(BUDGET_BYTES / MAX_REQUESTS, BUDGET_BYTES)
    }

    /// A payload over the limit is skipped, so that its request can be refused and the connection go on.
    async fn read_payload(&self, reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Bytes> {
        if self.command != CMD_WRITE {
            return Ok(Bytes::new());
        }
        let mut rest = reader.take(self.length.into());
        let mut payload = BytesMut::new();
        if self.length > MAX_PAYLOAD_BYTES {
            tokio::io::copy(&mut rest, &mut tokio::io::sink()).await?;
        } else {
            payload.reserve(self.length as usize);
            while rest.limit() > 0 && rest.read_buf(&mut payload).await? > 0 {}
        }
        if rest.limit() > 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(payload.freeze()) }
    }

    fn check(&self, size: u64) -> Result<(), Failure> {
        let known_flags = if self.command == CMD_WRITE_ZEROES { FLAG_FUA | FLAG_NO_HOLE } else { FLAG_FUA };
        let inside = self.offset.checked_add(self.length.into()).is_some_and(|end| end <= size);
        match self.command {
            _ if self.flags & !known_flags != 0 => Err(Failure::Invalid),
            CMD_READ | CMD_WRITE if self.length > MAX_PAYLOAD_BYTES => Err(Failure::Invalid),
            CMD_READ | CMD_WRITE | CMD_TRIM | CMD_WRITE_ZEROES if inside => Ok(()),
            CMD_WRITE | CMD_WRITE_ZEROES => Err(Failure::NoSpace),
            CMD_FLUSH => Ok(()),
            _ => Err(Failure::Invalid),
        }
    }

    async fn execute(&self, payload: Bytes, volume: &Volume) -> Result<Bytes, Failure> {
        self.check(volume.size())?;
        match self.command {
            CMD_FLUSH => {}
            _ if self.length == 0 => {}
            CMD_READ => return Ok(volume.read(self.offset, self.length).await?),
            CMD_WRITE => volume.write(self.offset, payload).await?,
            _ if self.flags & FLAG_NO_HOLE != 0 => fill_with_zeros(volume, self.offset, self.length).await?,
            _ => volume.zero(self.offset, self.length.into()).await?,
        }
        if self.command == CMD_FLUSH || self.flags & FLAG_FUA != 0 {
            volume.flush().await?;
        }
        Ok(Bytes::new())
    }
}

/// Zeroes a range and leaves it allocated, which [`Volume::zero`] does not promise.
async fn fill_with_zeros(volume: &Volume, offset: u64, length: u32) -> Result<(), Error> {
    static ZEROS: [u8; 256 << 10] = [0; _];
    for done in (0..length as usize).step_by(ZEROS.len()) {
        let zeros = &ZEROS[..ZEROS.len().min(length as usize - done)];
        volume.write(offset + done as u64, Bytes::from_static(zeros)).await?;
    }
    Ok(())
}
