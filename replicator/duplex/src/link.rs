//! Messages of any length over a connection.
//!
//! The frames' payloads make up one stream, in which each message follows its length as a `u64`. All that is sent in
//! one turn of the owner's loop goes out in one write.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use gemel_net::{Connection, Error, Outbox};
use gemel_wire::{Malformed, Wire};
use tokio::sync::mpsc;

const PIECE_BYTES: usize = 1 << 20;
/// More than the slots and windows allow to be waiting. A link that has so many is not being read, and is closed.
const PIECES: usize = 1 << 14;
const CONGESTED_PIECES: usize = 32;
const LENGTH_BYTES: usize = 8;

/// The owner's end. Dropping it closes the connection.
pub struct Link {
    pieces: mpsc::Sender<Bytes>,
    output: BytesMut,
    input: BytesMut,
}

/// The end that [`Pump::run`] joins to a connection.
pub struct Pump(mpsc::Receiver<Bytes>);

pub fn link() -> (Link, Pump) {
    let (pieces, queued) = mpsc::channel(PIECES);
    (Link { pieces, output: BytesMut::new(), input: BytesMut::new() }, Pump(queued))
}

impl Link {
    pub fn send(&mut self, message: &impl Wire) {
        let start = self.output.len();
        self.output.put_u64_le(0);
        message.put(&mut self.output);
        let length = (self.output.len() - start - LENGTH_BYTES) as u64;
        self.output[start..start + LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
    }

    /// Hands on what was sent. False means that the link is of no more use.
    pub fn flush(&mut self) -> bool {
        while !self.output.is_empty() {
            if self.pieces.try_send(self.output.split_to(self.output.len().min(PIECE_BYTES)).freeze()).is_err() {
                return false;
            }
        }
        true
    }

    pub fn is_congested(&self) -> bool {
        PIECES - self.pieces.capacity() + self.output.len() / PIECE_BYTES > CONGESTED_PIECES
    }

    /// Delivers the messages that this piece completes.
    pub fn receive<M: Wire>(&mut self, piece: &[u8], mut deliver: impl FnMut(M)) -> Result<(), Malformed> {
        self.input.put_slice(piece);
        while let Ok(length) = (&self.input[..]).try_get_u64_le()
            && length <= (self.input.len() - LENGTH_BYTES) as u64
        {
            self.input.advance(LENGTH_BYTES);
            deliver(M::decode(self.input.split_to(length as usize).freeze())?);
        }
        // The buffer keeps the size of the largest message unless it is let go.
        if self.input.is_empty() && piece.len() > PIECE_BYTES / 16 {
            self.input = BytesMut::new();
        }
        Ok(())
    }
}

impl Pump {
    /// Runs until the connection or the link ends. Each piece that arrives goes to `events`.
    pub async fn run<E>(self, connection: Connection, events: &mpsc::Sender<E>, event: impl Fn(Bytes) -> E) -> Error {
        let outbox = Outbox { messages: self.0, encode: |piece, out| out.put_slice(piece), compress: |_| false };
        let deliver = |piece| {
            let event = event(piece);
            async move { events.send(event).await.map_err(|_| Error::Closed) }
        };
        connection.pump(outbox, |_| {}, deliver).await
    }
}
