//! A blocking NBD client with one request in flight, which is all that the demo needs.

use std::io::{Error, Read, Result, Write};
use std::{os::unix::net::UnixStream, time::Duration};

const GREETING: &[u8] = b"NBDMAGICIHAVEOPT";
const FIXED_NEWSTYLE: u32 = 1;
const OPTION_LIST: u32 = 3;
const OPTION_GO: u32 = 7;
const REPLY_ACK: u32 = 1;
const REPLY_ERROR: u32 = 1 << 31;
const MAX_REPLY_BYTES: u32 = 1 << 16;

const REQUEST_MAGIC: u32 = 0x2560_9513;
const READ: u16 = 0;
const WRITE: u16 = 1;
const FLUSH: u16 = 3;

/// Longer than any pause from which a group comes back by itself.
const PATIENCE: Duration = Duration::from_secs(120);

/// One connection to one export.
pub struct Client(UnixStream);

/// The names of a server's exports.
pub fn exports(stream: UnixStream) -> Result<Vec<String>> {
    let replies = Client::greet(stream)?.option(OPTION_LIST, &[])?;
    Ok(replies.iter().map(|reply| String::from_utf8_lossy(reply.get(4..).unwrap_or_default()).into()).collect())
}

impl Client {
    pub fn open(stream: UnixStream, export: &str) -> Result<Self> {
        let mut client = Self::greet(stream)?;
        client.option(OPTION_GO, &[&(export.len() as u32).to_be_bytes(), export.as_bytes(), &[0, 0]].concat())?;
        Ok(client)
    }

    pub fn read(&mut self, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.request(READ, offset, length, &[])?;
        self.take(length)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.request(WRITE, offset, data.len(), data)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.request(FLUSH, 0, 0, &[])
    }

    fn greet(stream: UnixStream) -> Result<Self> {
        stream.set_nonblocking(false)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut client = Self(stream);
        if !client.take(GREETING.len() + 2)?.starts_with(GREETING) {
            return Err(Error::other("the server does not speak NBD"));
        }
        client.0.write_all(&FIXED_NEWSTYLE.to_be_bytes())?;
        Ok(client)
    }

    /// Returns the replies that come before the acknowledgement.
    fn option(&mut self, option: u32, data: &[u8]) -> Result<Vec<Vec<u8>>> {
        let length = (data.len() as u32).to_be_bytes();
        self.0.write_all(&[&GREETING[8..], &option.to_be_bytes(), &length, data].concat())?;
        let mut replies = Vec::new();
        loop {
            let header = self.take(20)?;
            let (kind, length) = (number(&header[12..16]), number(&header[16..]));
            if length > MAX_REPLY_BYTES {
                return Err(Error::other("the server's reply is too long"));
            }
            let reply = self.take(length as usize)?;
            match kind {
                REPLY_ACK => return Ok(replies),
                _ if kind & REPLY_ERROR != 0 => return Err(Error::other(String::from_utf8_lossy(&reply))),
                _ => replies.push(reply),
            }
        }
    }

    fn request(&mut self, command: u16, offset: u64, length: usize, data: &[u8]) -> Result<()> {
        let length = u32::try_from(length).map_err(Error::other)?;
        let (magic, flags, cookie) = (REQUEST_MAGIC.to_be_bytes(), [0; 2], [0; 8]);
        let fields =
            [&magic[..], &flags, &command.to_be_bytes(), &cookie, &offset.to_be_bytes(), &length.to_be_bytes()];
        self.0.write_all(&[&fields.concat(), data].concat())?;
        match number(&self.take(16)?[4..8]) {
            0 => Ok(()),
            errno => Err(Error::from_raw_os_error(errno as i32)),
        }
    }

    fn take(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte))
}
