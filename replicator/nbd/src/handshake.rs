//! Fixed newstyle negotiation.

use crate::{
    exports::{Export, Exports, Refusal},
    transmission::{EXPORT_FLAGS, MAX_PAYLOAD_BYTES},
    violation,
};
use bytes::{Buf, BufMut};
use std::{io, time::Duration};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
};

const SERVER_MAGIC: u64 = u64::from_be_bytes(*b"NBDMAGIC");
const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const REPLY_MAGIC: u64 = 0x3_e889_0455_65a9;

const FIXED_NEWSTYLE: u16 = 1;
const NO_ZEROES: u16 = 2;

const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_INFO: u32 = 6;
const OPT_GO: u32 = 7;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_ERR_UNSUP: u32 = (1 << 31) + 1;
const REP_ERR_INVALID: u32 = (1 << 31) + 3;
const REP_ERR_UNKNOWN: u32 = (1 << 31) + 6;
const REP_ERR_TOO_BIG: u32 = (1 << 31) + 9;

const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;

const PREFERRED_BLOCK_BYTES: u32 = 4096;
const MAX_STRING_BYTES: usize = 4096;

/// Room for the longest name and any sensible list of information requests.
const MAX_OPTION_BYTES: u32 = 8192;

/// How long a client may take over one step.
const STEP_TIMEOUT: Duration = Duration::from_secs(10);

/// Negotiates until the client has chosen an export, or has aborted.
pub async fn negotiate(stream: &mut UnixStream, exports: &Exports) -> io::Result<Option<Export>> {
    let flags = in_time(greet(stream)).await?;
    // Kept so that the usual INFO followed by GO attaches once.
    let mut _described = None;
    loop {
        let (option, data) = in_time(read_option(stream)).await?;
        let mut reply = Reply { option, bytes: Vec::new() };
        let mut chosen = None;
        match (option, data.as_deref()) {
            (OPT_EXPORT_NAME, None) => return Err(violation("the export's name is too long")),
            (OPT_EXPORT_NAME, Some(name)) => {
                // This option has no way to refuse but to hang up.
                let export = exports.open(&String::from_utf8_lossy(name), true).await.map_err(io::Error::other)?;
                reply.bytes.put_u64(export.volume().size());
                reply.bytes.put_u16(EXPORT_FLAGS);
                reply.bytes.put_bytes(0, if flags & u32::from(NO_ZEROES) == 0 { 124 } else { 0 });
                chosen = Some(export);
            }
            (OPT_ABORT, _) => reply.add(REP_ACK, &[]),
            (OPT_LIST, Some([])) => reply.list(&exports.names()),
            (OPT_LIST, _) => reply.refuse(REP_ERR_INVALID, "NBD_OPT_LIST takes no data"),
            (OPT_INFO | OPT_GO, None) => {
                reply.refuse(REP_ERR_TOO_BIG, &format!("an option may have {MAX_OPTION_BYTES} bytes at most"));
            }
            (OPT_INFO | OPT_GO, Some(data)) => match requested_name(data) {
                Err(why) => reply.refuse(REP_ERR_INVALID, why),
                Ok(name) => match exports.open(name, option == OPT_GO).await {
                    Err(refusal) => reply.unavailable(&refusal),
                    Ok(export) => {
                        reply.describe(&export);
                        *(if option == OPT_GO { &mut chosen } else { &mut _described }) = Some(export);
                    }
                },
            },
            _ => reply.refuse(REP_ERR_UNSUP, &format!("option {option} is not supported")),
        }
        in_time(stream.write_all(&reply.bytes)).await?;
        if let Some(export) = &chosen {
            tracing::debug!("an NBD client opened pair {}", export.name());
        }
        if chosen.is_some() || option == OPT_ABORT {
            return Ok(chosen);
        }
    }
}

async fn in_time<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, format!("the handshake stood still for {STEP_TIMEOUT:?}"));
    tokio::time::timeout(STEP_TIMEOUT, step).await.map_err(late)?
}

/// Returns the client's flags.
async fn greet(stream: &mut UnixStream) -> io::Result<u32> {
    let mut greeting = Vec::new();
    greeting.put_u64(SERVER_MAGIC);
    greeting.put_u64(OPTION_MAGIC);
    greeting.put_u16(FIXED_NEWSTYLE | NO_ZEROES);
    stream.write_all(&greeting).await?;
    match stream.read_u32().await? {
        flags if flags & !u32::from(FIXED_NEWSTYLE | NO_ZEROES) == 0 => Ok(flags),
        flags => Err(violation(format!("the client's flags {flags:#x} are unknown"))),
    }
}

/// Returns the option and its data. Data over the limit is skipped, so that the client can be told.
async fn read_option(stream: &mut UnixStream) -> io::Result<(u32, Option<Vec<u8>>)> {
    if stream.read_u64().await? != OPTION_MAGIC {
        return Err(violation("an option does not begin with IHAVEOPT"));
    }
    let (option, length) = (stream.read_u32().await?, stream.read_u32().await?);
    if length > MAX_OPTION_BYTES {
        let skipped = tokio::io::copy(&mut stream.take(length.into()), &mut tokio::io::sink()).await?;
        return if skipped < length.into() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok((option, None)) };
    }
    let mut data = vec![0; length as usize];
    stream.read_exact(&mut data).await?;
    Ok((option, Some(data)))
}

/// The name in an INFO or GO. Its information requests change nothing, since all that is known is always sent.
fn requested_name(mut data: &[u8]) -> Result<&str, &'static str> {
    const MALFORMED: &str = "the lengths inside the option do not add up to its own";
    let length = data.try_get_u32().map_err(|_| MALFORMED)?;
    let (name, mut requests) = data.split_at_checked(length as usize).ok_or(MALFORMED)?;
    let count = requests.try_get_u16().map_err(|_| MALFORMED)?;
    if requests.len() != 2 * usize::from(count) {
        return Err(MALFORMED);
    }
    str::from_utf8(name).map_err(|_| "the export's name is not UTF-8")
}

/// All the replies to one option.
struct Reply {
    option: u32,
    bytes: Vec<u8>,
}

impl Reply {
    fn add(&mut self, kind: u32, parts: &[&[u8]]) {
        let data = parts.concat();
        self.bytes.put_u64(REPLY_MAGIC);
        self.bytes.put_u32(self.option);
        self.bytes.put_u32(kind);
        self.bytes.put_u32(data.len() as u32);
        self.bytes.put_slice(&data);
    }

    fn refuse(&mut self, kind: u32, message: &str) {
        self.add(kind, &[&message.as_bytes()[..message.floor_char_boundary(MAX_STRING_BYTES)]]);
    }

    /// Also logged, because some clients do not show the server's message.
    fn unavailable(&mut self, refusal: &Refusal) {
        tracing::warn!("refused an NBD client: {refusal}");
        self.refuse(REP_ERR_UNKNOWN, &refusal.to_string());
    }

    fn list(&mut self, names: &[String]) {
        for name in names {
            self.add(REP_SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
        }
        self.add(REP_ACK, &[]);
    }

    fn describe(&mut self, export: &Export) {
        let size = export.volume().size();
        self.add(REP_INFO, &[&INFO_EXPORT.to_be_bytes(), &size.to_be_bytes(), &EXPORT_FLAGS.to_be_bytes()]);
        let [least, preferred, most] = [1, PREFERRED_BLOCK_BYTES, MAX_PAYLOAD_BYTES].map(u32::to_be_bytes);
        self.add(REP_INFO, &[&INFO_BLOCK_SIZE.to_be_bytes(), &least, &preferred, &most]);
        self.add(REP_ACK, &[]);
    }
}
