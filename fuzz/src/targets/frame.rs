//! The frames of a link. The input is a stream of them.

use crate::within;
use bytes::{BufMut, Bytes, BytesMut};
use gemel_net::{MAX_FRAME_BYTES, Packer, unpack};

fn pack(payload: &[u8], compress: bool) -> Vec<u8> {
    let mut frame = BytesMut::new();
    Packer::default().pack(&mut frame, compress, |out| out.put_slice(payload));
    frame.into()
}

pub fn samples() -> Vec<Vec<u8>> {
    let text = b"one site, another site; ".repeat(60);
    vec![pack(&text, true), [pack(b"", false), pack(b"short", false), pack(&text, true)].concat()]
}

/// The payloads, and then the refusal or how many bytes are left over.
fn read(stream: &[u8], piece_bytes: usize) -> (Vec<Bytes>, Result<usize, String>) {
    let (mut input, mut payloads) = (BytesMut::new(), Vec::new());
    for piece in stream.chunks(piece_bytes) {
        input.put_slice(piece);
        loop {
            match within(2 * MAX_FRAME_BYTES + 2 * stream.len(), || unpack(&mut input)) {
                Ok(Some(payload)) => payloads.push(payload),
                Ok(None) => break,
                Err(error) => return (payloads, Err(error.to_string())),
            }
        }
    }
    (payloads, Ok(input.len()))
}

/// Gives the first frame the checksum that it should have, which no fuzzer would find, to reach the decompression.
fn with_checksum(stream: &[u8]) -> Option<Vec<u8>> {
    let word = stream.first_chunk::<4>()?;
    let body = stream.get(8..)?.get(..(u32::from_le_bytes(*word) & u32::MAX >> 1) as usize)?;
    Some([word, &crc32c::crc32c_append(crc32c::crc32c(word), body).to_le_bytes(), body].concat())
}

pub fn check(input: &[u8]) -> bool {
    let whole = read(input, usize::MAX);
    assert_eq!(read(input, 7), whole);
    let mended = with_checksum(input).map(|frame| read(&frame, usize::MAX).0);
    assert!(whole.0.iter().chain(mended.iter().flatten()).all(|payload| payload.len() <= MAX_FRAME_BYTES));
    // Repeated, so that it is worth compressing.
    let payload = Bytes::from(input.repeat(8));
    assert_eq!(read(&pack(&payload, true), usize::MAX), (vec![payload], Ok(0)));
    whole.1 == Ok(0)
}
