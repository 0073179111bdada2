//! A blocking NBD client, for the demo and the tests. It shares no number with the server, so that it checks them.

use bytes::{Buf, BufMut};
use std::io::{Error, Read, Result, Write};
use std::{os::unix::net::UnixStream, time::Duration};

pub const OPT_EXPORT_NAME: u32 = 1;
pub const OPT_LIST: u32 = 3;
pub const OPT_GO: u32 = 7;
pub const REP_ACK: u32 = 1;
pub const ERROR: u32 = 1 << 31;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const WRITE_ZEROES: u16 = 6;
pub const FUA: u16 = 1;

pub const REQUEST_MAGIC: u32 = 0x2560_9513;
pub const REPLY_MAGIC: u32 = 0x6744_6698;

/// With the flags for fixed newstyle and for no zeroes.
const GREETING: &[u8] = b"NBDMAGICIHAVEOPT\0\x03";
const MAX_REPLY_BYTES: u32 = 1 << 16;
/// Longer than any pause from which a group comes back by itself.
const PATIENCE: Duration = Duration::from_secs(120);

/// An option, as it is on the wire.
pub fn option(option: u32, data: &[u8]) -> Vec<u8> {
    [&b"IHAVEOPT"[..], &option.to_be_bytes(), &(data.len() as u32).to_be_bytes(), data].concat()
}

/// A request, whose cookie is its offset.
pub fn request(command: u16, flags: u16, offset: u64, length: u32, payload: &[u8]) -> Vec<u8> {
    let mut request = Vec::new();
    request.put_u32(REQUEST_MAGIC);
    request.put_u16(flags);
    request.put_u16(command);
    request.put_u64(offset);
    request.put_u64(offset);
    request.put_u32(length);
    request.put_slice(payload);
    request
}

/// The replies to an option.
pub struct Answer {
    /// The data of those before the last.
    pub items: Vec<Vec<u8>>,
    /// Of the last, which is an acknowledgement or an error.
    pub kind: u32,
    pub text: String,
}

impl Answer {
    fn accepted(self) -> Result<Vec<Vec<u8>>> {
        if self.kind == REP_ACK { Ok(self.items) } else { Err(Error::other(self.text)) }
    }
}

pub struct Client<S = UnixStream>(pub S);

/// The names of a server's exports.
pub fn exports(stream: UnixStream) -> Result<Vec<String>> {
    let items = Client::begin(stream)?.option(OPT_LIST, &[])?.accepted()?;
    Ok(items.iter().map(|item| String::from_utf8_lossy(item.get(4..).unwrap_or_default()).into()).collect())
}

impl Client {
    pub fn open(stream: UnixStream, export: &str) -> Result<Self> {
        let mut client = Self::begin(stream)?;
        client.go(export)?.accepted().map(|_| client)
    }

    fn begin(stream: UnixStream) -> Result<Self> {
        stream.set_nonblocking(false)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut client = Self(stream);
        client.greet(1).map(|()| client)
    }
}

impl<S: Read + Write> Client<S> {
    /// Gets as far as the first option.
    pub fn greet(&mut self, flags: u32) -> Result<()> {
        if self.take(GREETING.len())? != GREETING {
            return Err(Error::other("the server does not speak NBD as Gemel does"));
        }
        self.0.write_all(&flags.to_be_bytes())
    }

    pub fn go(&mut self, export: &str) -> Result<Answer> {
        self.option(OPT_GO, &[&(export.len() as u32).to_be_bytes(), export.as_bytes(), &[0, 0]].concat())
    }

    pub fn option(&mut self, option: u32, data: &[u8]) -> Result<Answer> {
        self.0.write_all(&self::option(option, data))?;
        let mut items = Vec::new();
        loop {
            let header = self.take(20)?;
            let mut fields = &header[12..];
            let (kind, length) = (fields.get_u32(), fields.get_u32());
            if length > MAX_REPLY_BYTES {
                return Err(Error::other("the server's reply is too long"));
            }
            let data = self.take(length as usize)?;
            if kind == REP_ACK || kind & ERROR != 0 {
                return Ok(Answer { items, kind, text: String::from_utf8_lossy(&data).into() });
            }
            items.push(data);
        }
    }

    pub fn read(&mut self, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.demand(READ, offset, length, &[])?;
        self.take(length)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.demand(WRITE, offset, data.len(), data)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.demand(FLUSH, 0, 0, &[])
    }

    /// Returns the server's error, and fails if the connection does.
    pub fn call(&mut self, command: u16, flags: u16, offset: u64, length: u32, payload: &[u8]) -> Result<u32> {
        self.0.write_all(&request(command, flags, offset, length, payload))?;
        let (error, cookie) = self.reply()?;
        if cookie == offset { Ok(error) } else { Err(Error::other("the server has answered another request")) }
    }

    /// The next reply's error and cookie.
    pub fn reply(&mut self) -> Result<(u32, u64)> {
        let header = self.take(16)?;
        let mut fields = &header[..];
        match fields.get_u32() {
            REPLY_MAGIC => Ok((fields.get_u32(), fields.get_u64())),
            _ => Err(Error::other("the server has sent something other than a reply")),
        }
    }

    pub fn take(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    fn demand(&mut self, command: u16, offset: u64, length: usize, data: &[u8]) -> Result<()> {
        match self.call(command, 0, offset, u32::try_from(length).map_err(Error::other)?, data)? {
            0 => Ok(()),
            errno => Err(Error::from_raw_os_error(errno as i32)),
        }
    }
}
