//! A client's stream, with a buffer each way.

use crate::roster::ALLOWANCE_BYTES;
use bytes::{Buf, BytesMut};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::{io, time::Duration};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

const READ_BYTES: usize = 16 << 10;
/// How long a closing connection waits for a client that goes on sending, and for one that is silent.
const LINGER: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_millis(250);

pub struct Socket<S> {
    stream: S,
    pub input: BytesMut,
    pub output: BytesMut,
    /// Whether nothing more is to be read.
    pub ended: bool,
    unflushed: bool,
    /// The most that each buffer has held since it was allocated.
    peak_bytes: [usize; 2],
}

impl<S: AsyncRead + AsyncWrite + Unpin> Socket<S> {
    pub fn new(stream: S) -> Self {
        let (input, output) = Default::default();
        Self { stream, input, output, ended: false, unflushed: false, peak_bytes: [0; 2] }
    }

    pub fn is_sent(&self) -> bool {
        self.output.is_empty() && !self.unflushed
    }

    /// Frees the memory that a large request or reply has left, and returns how much is still held.
    pub fn trim(&mut self) -> usize {
        for (buffer, peak) in [&mut self.input, &mut self.output].into_iter().zip(&mut self.peak_bytes) {
            *peak = buffer.len().max(*peak);
            if *peak > ALLOWANCE_BYTES / 2 && buffer.len() < *peak / 4 {
                (*peak, *buffer) = (buffer.len(), BytesMut::from(&buffer[..]));
            }
        }
        self.input.len() + self.output.len()
    }

    /// Ready once more has come, or the input has ended.
    pub fn poll_receive(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
            self.input.reserve(READ_BYTES);
        }
        self.ended = ready!(pin!(self.stream.read_buf(&mut self.input)).poll(context))? == 0;
        self.peak_bytes[0] = self.peak_bytes[0].max(self.input.len());
        Poll::Ready(Ok(()))
    }

    /// Ready once all the output has left.
    pub fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.peak_bytes[1] = self.peak_bytes[1].max(self.output.len());
        while !self.output.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.output.advance(sent),
            }
            self.unflushed = true;
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Closing on unread input would reset the connection, and a client that is still sending would miss its error.
    pub async fn close(self) {
        let Self { mut stream, .. } = self;
        drop((self.input, self.output));
        let drained = async {
            stream.shutdown().await?;
            let mut unwanted = vec![0; READ_BYTES];
            while timeout(SILENCE, stream.read(&mut unwanted)).await?? > 0 {}
            io::Result::Ok(())
        };
        let _ = timeout(LINGER, drained).await;
    }
}
