//! Frames: a length, a checksum and a payload that may be compressed.
//!
//! ```text
//! u32 length of the body; the top bit says that the body is LZ4, behind its plain length as a u32
//! u32 CRC-32C of the first word and the body
//! ```
//!
//! Integers are little-endian. An empty frame only shows that the sender is alive.

use crate::Error;
use bytes::{Buf, BufMut, Bytes, BytesMut};

/// The longest payload, before and after compression.
pub const MAX_FRAME_BYTES: usize = 4 << 20;

const HEADER_BYTES: usize = 8;
const COMPRESSED: u32 = 1 << 31;
/// Shorter payloads are not worth compressing.
const MIN_COMPRESSED_BYTES: usize = 1024;
/// After a payload that did not shrink, this many go as they are.
const FRAMES_AFTER_MISS: u32 = 16;

/// Builds frames, and compresses them while that saves at least an eighth.
#[derive(Debug, Default)]
pub struct Packer {
    skip: u32,
}

impl Packer {
    /// Appends to `out` one frame, whose payload `write` appends.
    pub fn pack(&mut self, out: &mut BytesMut, compress: bool, write: impl FnOnce(&mut BytesMut)) {
        let start = out.len();
        let body = start + HEADER_BYTES;
        out.put_bytes(0, HEADER_BYTES);
        write(out);
        let mut flag = 0;
        if compress && let Some(smaller) = self.compress(&out[body..]) {
            out.truncate(body);
            out.put_slice(&smaller);
            flag = COMPRESSED;
        }
        let word = ((out.len() - body) as u32 | flag).to_le_bytes();
        let checksum = crc32c::crc32c_append(crc32c::crc32c(&word), &out[body..]);
        out[start..start + 4].copy_from_slice(&word);
        out[start + 4..body].copy_from_slice(&checksum.to_le_bytes());
    }

    fn compress(&mut self, payload: &[u8]) -> Option<Vec<u8>> {
        if payload.len() < MIN_COMPRESSED_BYTES {
            return None;
        }
        if self.skip > 0 {
            self.skip -= 1;
            return None;
        }
        let smaller = lz4_flex::compress_prepend_size(payload);
        let pays = smaller.len() <= payload.len() - payload.len() / 8;
        self.skip = if pays { 0 } else { FRAMES_AFTER_MISS };
        pays.then_some(smaller)
    }
}

/// Takes the first frame's payload out of `input`, or makes room there for the rest of it.
pub fn unpack(input: &mut BytesMut) -> Result<Option<Bytes>, Error> {
    let Some(mut header) = input.get(..HEADER_BYTES) else { return Ok(None) };
    let (word, checksum) = (header.get_u32_le(), header.get_u32_le());
    let length = within_limit(word & !COMPRESSED)?;
    let Some(body) = input.get(HEADER_BYTES..HEADER_BYTES + length) else {
        input.reserve(HEADER_BYTES + length - input.len());
        return Ok(None);
    };
    if crc32c::crc32c_append(crc32c::crc32c(&input[..4]), body) != checksum {
        return Err(Error::FrameDamaged);
    }
    input.advance(HEADER_BYTES);
    if word & COMPRESSED == 0 {
        // A small payload may be kept for long, and must not hold the whole read buffer in memory.
        let shares_buffer = length >= input.capacity() / 2;
        let body = input.split_to(length);
        return Ok(Some(if shares_buffer { body.freeze() } else { Bytes::copy_from_slice(&body) }));
    }
    let mut body = input.split_to(length);
    let plain = within_limit(body.try_get_u32_le().map_err(|_| Error::FrameDamaged)?)?;
    lz4_flex::decompress(&body, plain).map(|payload| Some(payload.into())).map_err(|_| Error::FrameDamaged)
}

fn within_limit(length: u32) -> Result<usize, Error> {
    let length = length as usize;
    if length > MAX_FRAME_BYTES { Err(Error::FrameTooLong(length)) } else { Ok(length) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(payload: &[u8], compress: bool) -> BytesMut {
        let mut out = BytesMut::new();
        Packer::default().pack(&mut out, compress, |out| out.put_slice(payload));
        out
    }

    #[test]
    fn only_what_shrinks_is_compressed() {
        let noise: Vec<u8> = (0..2048u32).flat_map(|n| crc32c::crc32c(&n.to_le_bytes()).to_le_bytes()).collect();
        for (payload, shrinks) in [(vec![7; 8192], true), (noise, false)] {
            let mut packed = frame(&payload, true);
            assert_eq!(packed.len() < payload.len(), shrinks);
            assert_eq!(unpack(&mut packed).unwrap().unwrap(), payload);
        }
    }

    #[test]
    fn no_flipped_bit_yields_a_payload() {
        for compress in [false, true] {
            let packed = frame(&b"0123456789".repeat(110), compress);
            for bit in 0..packed.len() * 8 {
                let mut damaged = packed.clone();
                damaged[bit / 8] ^= 1 << (bit % 8);
                damaged.put_slice(&packed);
                assert!(!matches!(unpack(&mut damaged), Ok(Some(_))), "bit {bit}");
            }
        }
    }

    #[test]
    fn an_overlong_frame_is_refused_from_its_header() {
        let mut header = BytesMut::new();
        header.put_u64_le(MAX_FRAME_BYTES as u64 + 1);
        assert!(matches!(unpack(&mut header), Err(Error::FrameTooLong(_))));
    }
}
