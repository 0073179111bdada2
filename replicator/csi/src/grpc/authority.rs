//! Lets the kubelet's registration calls through.
//!
//! The kubelet sends the socket's percent-encoded path as `:authority`, and the h2 crate resets any stream whose
//! authority has a percent sign. So that header's value is replaced on the way in. This needs no HPACK state: the
//! replacement is shorter, so the server's table evicts no entry that the client's still holds, and later headers
//! that refer to the entry get the replacement too.

use std::{io, ops::Range};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, DuplexStream},
    net::UnixStream,
};

const PREFACE_BYTES: u64 = 24;
const HEADERS_FRAME: u8 = 1;
const PADDED_OR_PRIORITY: u8 = 0x08 | 0x20;

/// HTTP/2's default, which the server does not raise.
const MAX_FRAME_BYTES: usize = 16 << 10;

/// The place of `:authority` in HPACK's static table.
const AUTHORITY_INDEX: usize = 1;

/// An HPACK string: its length, then its text.
const REPLACEMENT: &[u8] = b"\x01k";

/// The same connection, with acceptable authorities.
pub fn mend(mut client: UnixStream) -> DuplexStream {
    let (served, ours) = tokio::io::duplex(MAX_FRAME_BYTES);
    tokio::spawn(async move {
        let (from_client, mut to_client) = client.split();
        let (mut from_server, to_server) = tokio::io::split(ours);
        // Either side's end is the connection's.
        tokio::select! {
            _ = forward(BufReader::new(from_client), to_server) => {}
            _ = tokio::io::copy(&mut from_server, &mut to_client) => {}
        }
    });
    served
}

async fn forward(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    tokio::io::copy(&mut (&mut from).take(PREFACE_BYTES), &mut to).await?;
    loop {
        let mut header = [0; 9];
        from.read_exact(&mut header).await?;
        let length = u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize;
        if length > MAX_FRAME_BYTES {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut payload = vec![0; length];
        from.read_exact(&mut payload).await?;
        if header[3] == HEADERS_FRAME
            && header[4] & PADDED_OR_PRIORITY == 0
            && let Some(value) = find_authority(&payload).filter(|value| value.len() > REPLACEMENT.len())
        {
            payload.splice(value, REPLACEMENT.iter().copied());
            header[..3].copy_from_slice(&(payload.len() as u32).to_be_bytes()[1..]);
        }
        to.write_all(&[&header[..], &payload].concat()).await?;
    }
}

/// Where a header block spells out the value of `:authority`.
fn find_authority(block: &[u8]) -> Option<Range<usize>> {
    let mut at = 0;
    loop {
        let (prefix_bits, is_literal) = match block.get(at)? {
            0x80.. => (7, false),
            0x40.. => (6, true),
            0x20.. => (5, false),
            _ => (4, true),
        };
        let index = integer(block, &mut at, prefix_bits)?;
        if is_literal {
            if index == 0 {
                string(block, &mut at)?;
            }
            let value = string(block, &mut at)?;
            if index == AUTHORITY_INDEX {
                return Some(value);
            }
        }
    }
}

fn integer(block: &[u8], at: &mut usize, prefix_bits: u32) -> Option<usize> {
    let mut next = || block.get(*at).map(|&byte| usize::from(byte)).inspect(|_| *at += 1);
    let full = (1 << prefix_bits) - 1;
    let mut value = next()? & full;
    if value < full {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = next()?;
        value += (byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

fn string(block: &[u8], at: &mut usize) -> Option<Range<usize>> {
    let start = *at;
    let length = integer(block, at, 7)?;
    *at += length;
    (*at <= block.len()).then_some(start..*at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_authority_is_found_behind_every_kind_of_field_and_never_past_the_end() {
        let before = b"\x3f\xe1\x1f\x83\x45\x02/a\x00\x01n\x01\x41";
        let block = [&before[..], b"\x41\xff\x01", &[7; 128], b"\x86"].concat();
        assert_eq!(find_authority(&block), Some(before.len() + 1..block.len() - 1));
        for length in 0..block.len() - 1 {
            assert_eq!(find_authority(&block[..length]), None);
        }
    }
}
