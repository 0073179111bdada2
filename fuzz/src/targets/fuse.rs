//! The kernel's FUSE requests. The input is one message.

use crate::within;
use gemel_csi::fuse_wire::{Action, Io, MAX_IO_BYTES, Request, decode, reply_header};

const HEADER_BYTES: usize = 40;
const READ: u32 = 15;
const WRITE: u32 = 16;
const FALLOCATE: u32 = 43;

/// The length of a reply's body, by opcode, from the structs of linux/fuse.h.
const REPLY_BYTES: [(u32, usize); 6] = [(1, 128), (3, 104), (14, 16), (17, 80), (18, 0), (26, 64)];
/// FORGET, INTERRUPT and BATCH_FORGET.
const UNANSWERED: [u32; 3] = [2, 36, 42];

pub fn samples() -> Vec<Vec<u8>> {
    // A handle, an offset and a length, the mode that punches a hole, and then a write's eight bytes.
    let body = [0, 4096, 8, 3, 0, 7u64].map(u64::to_ne_bytes).concat();
    let length = (HEADER_BYTES + body.len()) as u32;
    let message = |opcode: u32| {
        [&length.to_ne_bytes()[..], &opcode.to_ne_bytes(), &[9u64, 2, 0, 0].map(u64::to_ne_bytes).concat(), &body]
            .concat()
    };
    let others = UNANSWERED.into_iter().chain([READ, WRITE, FALLOCATE, 20]);
    REPLY_BYTES.map(|(opcode, _)| opcode).into_iter().chain(others).map(message).collect()
}

pub fn check(input: &[u8]) -> bool {
    let Ok(Request { unique, action }) = within(1024 + input.len(), || decode(input, 1 << 30)) else { return false };
    let half_word = |at: usize| u32::from_ne_bytes(*input[at..].first_chunk().unwrap());
    let word = |at: usize| u64::from_ne_bytes(*input[at..].first_chunk().unwrap());
    let opcode = half_word(4);
    assert_eq!((unique, matches!(action, Action::Ignore)), (word(8), UNANSWERED.contains(&opcode)));
    match action {
        Action::Ignore | Action::Io(Io::Flush) => {}
        Action::Io(Io::Read { offset, length }) => {
            assert_eq!((opcode, offset, length), (READ, word(48), half_word(56)));
            assert!(length <= MAX_IO_BYTES, "a read of {length} bytes");
        }
        Action::Io(Io::Write { offset, data }) => {
            assert_eq!((opcode, offset, &data[..]), (WRITE, word(48), &input[80..]));
            assert_eq!(data.len(), half_word(56) as usize, "a write has other data than it announces");
        }
        Action::Io(Io::Zero { offset, length }) => {
            assert_eq!((opcode, offset, length), (FALLOCATE, word(48), word(56)))
        }
        Action::Answer(outcome) => {
            let body_bytes = outcome.as_ref().map_or(0, |body| body.len());
            assert!(outcome.is_err() || REPLY_BYTES.contains(&(opcode, body_bytes)), "{body_bytes} bytes for {opcode}");
            let error = outcome.as_ref().map_or_else(|errno| -errno.raw_os_error(), |_| 0);
            let expected = [&(16 + body_bytes as u32).to_ne_bytes()[..], &error.to_ne_bytes(), &input[8..16]].concat();
            assert_eq!(reply_header(unique, &outcome)[..], expected);
            return outcome.is_ok();
        }
    }
    true
}
