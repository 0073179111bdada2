//! An NBD client that sends exactly what it is told to, even what no real one would.

use crate::PATIENCE;
use bytes::{Buf, BufMut};
use std::{
    io::{self, Read, Write},
    os::unix::net::UnixStream,
    path::Path,
};

pub const OPT_EXPORT_NAME: u32 = 1;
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
pub const EINVAL: u32 = 22;
pub const ENOSPC: u32 = 28;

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

pub struct Client(pub UnixStream);

impl Client {
    /// Gets as far as the first option.
    pub fn greet(socket: &Path, flags: u32) -> Self {
        let mut client = Self(UnixStream::connect(socket).unwrap());
        client.0.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(client.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        client.0.write_all(&flags.to_be_bytes()).unwrap();
        client
    }

    pub fn open(socket: &Path, export: &str) -> Self {
        let mut client = Self::greet(socket, 3);
        assert_eq!(client.go(export), (REP_ACK, String::new()));
        client
    }

    pub fn go(&mut self, export: &str) -> (u32, String) {
        self.option(OPT_GO, &[&(export.len() as u32).to_be_bytes(), export.as_bytes(), &[0, 0]].concat())
    }

    pub fn send_option(&mut self, option: u32, data: &[u8]) {
        self.0.write_all(&self::option(option, data)).unwrap();
    }

    /// Returns the kind and the text of the last reply.
    pub fn option(&mut self, option: u32, data: &[u8]) -> (u32, String) {
        self.send_option(option, data);
        loop {
            let header = self.take(20);
            let mut fields = &header[12..];
            let (kind, data) = (fields.get_u32(), self.take(fields.get_u32() as usize));
            if kind == REP_ACK || kind & ERROR != 0 {
                return (kind, String::from_utf8(data).unwrap());
            }
        }
    }

    /// The request's cookie is its offset.
    pub fn send(&mut self, command: u16, flags: u16, offset: u64, length: u32, payload: &[u8]) -> io::Result<()> {
        self.0.write_all(&request(command, flags, offset, length, payload))
    }

    /// The next reply's error and cookie.
    pub fn reply(&mut self) -> io::Result<(u32, u64)> {
        let mut header = [0; 16];
        self.0.read_exact(&mut header)?;
        let mut fields = &header[..];
        assert_eq!(fields.get_u32(), REPLY_MAGIC);
        Ok((fields.get_u32(), fields.get_u64()))
    }

    /// Returns the server's error, and fails if the connection does.
    pub fn try_call(&mut self, command: u16, flags: u16, offset: u64, length: u32, payload: &[u8]) -> io::Result<u32> {
        self.send(command, flags, offset, length, payload)?;
        let (error, cookie) = self.reply()?;
        assert_eq!(cookie, offset);
        Ok(error)
    }

    /// Returns the server's error.
    pub fn call(&mut self, command: u16, flags: u16, offset: u64, length: u32, payload: &[u8]) -> u32 {
        self.try_call(command, flags, offset, length, payload).expect("the NBD server answers")
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        assert_eq!(self.call(WRITE, 0, offset, data.len() as u32, data), 0);
    }

    pub fn flush(&mut self) {
        assert_eq!(self.call(FLUSH, 0, 0, 0, &[]), 0);
    }

    pub fn read(&mut self, offset: u64, length: usize) -> Vec<u8> {
        assert_eq!(self.call(READ, 0, offset, length as u32, &[]), 0);
        self.take(length)
    }

    pub fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    pub fn is_closed(&mut self) -> bool {
        matches!(self.0.read(&mut [0]), Ok(0))
    }
}
