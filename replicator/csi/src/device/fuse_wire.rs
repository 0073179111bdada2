//! The few messages of linux/fuse.h that one file needs.
//!
//! The root is a folder in which every name is the same file. Nothing is counted or handed out, so the whole state
//! of a session is its descriptor and its volume.

use bytes::{Buf, BufMut, Bytes, TryGetError};
use rustix::io::Errno;

/// The largest read or write.
pub const MAX_IO_BYTES: u32 = 256 << 10;

/// The kernel refuses to be read into less than the largest write with its headers.
pub const MAX_MESSAGE_BYTES: usize = MAX_IO_BYTES as usize + 4096;

/// How many reads and writes the kernel has outstanding on one device.
const MAX_IN_FLIGHT: u16 = 128;

const LOOKUP: u32 = 1;
const FORGET: u32 = 2;
const GETATTR: u32 = 3;
const OPEN: u32 = 14;
const READ: u32 = 15;
const WRITE: u32 = 16;
const STATFS: u32 = 17;
const RELEASE: u32 = 18;
const FSYNC: u32 = 20;
const INIT: u32 = 26;
const INTERRUPT: u32 = 36;
const BATCH_FORGET: u32 = 42;
const FALLOCATE: u32 = 43;

const NOTIFY_STORE: i32 = 4;
const NOTIFY_RESEND: i32 = 7;

const INIT_ASYNC_READ: u32 = 1;
const INIT_BIG_WRITES: u32 = 1 << 5;
const INIT_ASYNC_DIO: u32 = 1 << 15;
const INIT_MAX_PAGES: u32 = 1 << 22;

const OPEN_DIRECT_IO: u32 = 1;
const OPEN_PARALLEL_DIRECT_WRITES: u32 = 1 << 6;

const ROOT_NODE: u64 = 1;
const FILE_NODE: u64 = 2;
const BLOCK_BYTES: u32 = 4096;
const VALID_SECONDS: u64 = u32::MAX as u64;

pub struct Request {
    pub unique: u64,
    pub action: Action,
}

pub enum Action {
    /// The kernel expects no reply.
    Ignore,
    Answer(Result<Bytes, Errno>),
    Io(Io),
}

const INVALID: Action = Action::Answer(Err(Errno::INVAL));

/// What only the volume can answer.
pub enum Io {
    Read { offset: u64, length: u32 },
    Write { offset: u64, data: Bytes },
    Zero { offset: u64, length: u64 },
    Flush,
}

/// Decodes one message for a file of `size` bytes.
pub fn decode(mut message: &[u8], size: u64) -> Result<Request, TryGetError> {
    skip(&mut message, 4)?;
    let (opcode, unique, node) = (message.try_get_u32_ne()?, message.try_get_u64_ne()?, message.try_get_u64_ne()?);
    skip(&mut message, 16)?;
    let answer = |body: Vec<u8>| Action::Answer(Ok(body.into()));
    let action = match opcode {
        // A write cannot be called back, so an interrupted caller waits like any other.
        FORGET | BATCH_FORGET | INTERRUPT => Action::Ignore,
        INIT => {
            skip(&mut message, 12)?;
            answer(init(message.try_get_u32_ne()?))
        }
        LOOKUP => answer([words(&[FILE_NODE, 0, VALID_SECONDS, VALID_SECONDS, 0]), attr(FILE_NODE, size)].concat()),
        GETATTR => answer([words(&[VALID_SECONDS, 0]), attr(node, size)].concat()),
        OPEN => answer([words(&[0]), half_words(&[OPEN_DIRECT_IO | OPEN_PARALLEL_DIRECT_WRITES, 0])].concat()),
        // The loop driver takes its discard granularity from here.
        STATFS => answer([words(&[0; 5]), half_words(&[BLOCK_BYTES, 255, BLOCK_BYTES, 0]), words(&[0; 3])].concat()),
        RELEASE => answer(Vec::new()),
        FSYNC => Action::Io(Io::Flush),
        READ => {
            skip(&mut message, 8)?;
            let (offset, length) = (message.try_get_u64_ne()?, message.try_get_u32_ne()?);
            if length <= MAX_IO_BYTES { Action::Io(Io::Read { offset, length }) } else { INVALID }
        }
        WRITE => {
            skip(&mut message, 8)?;
            let (offset, length) = (message.try_get_u64_ne()?, message.try_get_u32_ne()?);
            skip(&mut message, 20)?;
            let is_whole = message.len() == length as usize;
            if is_whole { Action::Io(Io::Write { offset, data: Bytes::copy_from_slice(message) }) } else { INVALID }
        }
        FALLOCATE => {
            skip(&mut message, 8)?;
            let (offset, length) = (message.try_get_u64_ne()?, message.try_get_u64_ne()?);
            match message.try_get_i32_ne()? & !libc::FALLOC_FL_KEEP_SIZE {
                libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => Action::Io(Io::Zero { offset, length }),
                _ => Action::Answer(Err(Errno::OPNOTSUPP)),
            }
        }
        _ => Action::Answer(Err(Errno::NOSYS)),
    };
    Ok(Request { unique, action })
}

/// What goes before the body of a reply.
pub fn reply_header(unique: u64, outcome: &Result<Bytes, Errno>) -> [u8; 16] {
    let mut header = [0; 16];
    let mut fields = &mut header[..];
    fields.put_u32_ne(16 + outcome.as_ref().map_or(0, Bytes::len) as u32);
    fields.put_i32_ne(outcome.as_ref().map_or_else(|errno| -errno.raw_os_error(), |_| 0));
    fields.put_u64_ne(unique);
    header
}

/// The body of the reply to a write.
pub fn written(length: usize) -> Bytes {
    half_words(&[length as u32, 0]).into()
}

/// Has the kernel send again every request that was read and not answered. Before Linux 6.9 it fails with EINVAL.
pub fn resend() -> Vec<u8> {
    notification(NOTIFY_RESEND, &[])
}

/// Tells the kernel that the file has grown to `size`, by storing a last byte in a page cache that nothing reads.
///
/// New attributes would not do: the kernel ignores those if a write completes meanwhile, and reads past the size
/// that it knows end early.
pub fn grown(size: u64) -> Vec<u8> {
    notification(NOTIFY_STORE, &[words(&[FILE_NODE, size - 1]), half_words(&[1, 0]), vec![0]].concat())
}

fn notification(code: i32, body: &[u8]) -> Vec<u8> {
    [&half_words(&[16 + body.len() as u32, code.cast_unsigned()]), &words(&[0]), body].concat()
}

fn init(offered: u32) -> Vec<u8> {
    let flags = offered & (INIT_ASYNC_READ | INIT_BIG_WRITES | INIT_ASYNC_DIO | INIT_MAX_PAGES);
    // Version 7.31, and no read-ahead.
    let mut body = half_words(&[7, 31, 0, flags]);
    body.put_u16_ne(MAX_IN_FLIGHT);
    body.put_u16_ne(MAX_IN_FLIGHT);
    body.put_u32_ne(MAX_IO_BYTES);
    body.put_u32_ne(1);
    body.put_u16_ne((MAX_IO_BYTES as usize).div_ceil(rustix::param::page_size()) as u16);
    body.resize(64, 0);
    body
}

/// `struct fuse_attr`: owned by root, with one link and no times.
fn attr(node: u64, size: u64) -> Vec<u8> {
    let (mode, size) = if node == ROOT_NODE { (libc::S_IFDIR | 0o700, 0) } else { (libc::S_IFREG | 0o600, size) };
    [words(&[node, size, size / 512, 0, 0, 0]), half_words(&[0, 0, 0, mode, 1, 0, 0, 0, BLOCK_BYTES, 0])].concat()
}

fn words(values: &[u64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

fn half_words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

fn skip(message: &mut &[u8], requested: usize) -> Result<(), TryGetError> {
    *message = message.get(requested..).ok_or(TryGetError { requested, available: message.len() })?;
    Ok(())
}
