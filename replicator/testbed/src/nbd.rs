//! An NBD client that sends what it is told to, even what no real one would, and panics at what it does not expect.

pub use gemel_nbd::client::{
    ERROR, FLUSH, FUA, OPT_EXPORT_NAME, OPT_GO, OPT_LIST, READ, REP_ACK, REPLY_MAGIC, REQUEST_MAGIC, TRIM, WRITE,
    WRITE_ZEROES, option, request,
};

use crate::PATIENCE;
use gemel_nbd::client;
use std::io::{self, ErrorKind, Read, Write};
use std::{os::unix::net::UnixStream, path::Path};

pub const EINVAL: u32 = 22;
pub const ENOSPC: u32 = 28;

pub struct Client(pub UnixStream);

impl Client {
    /// Gets as far as the first option.
    pub fn greet(socket: &Path, flags: u32) -> Self {
        let client = Self(UnixStream::connect(socket).unwrap());
        client.0.set_read_timeout(Some(PATIENCE)).unwrap();
        client.fallible().greet(flags).unwrap();
        client
    }

    pub fn open(socket: &Path, export: &str) -> Self {
        let mut client = Self::greet(socket, 3);
        assert_eq!(client.go(export), (REP_ACK, String::new()));
        client
    }

    pub fn go(&mut self, export: &str) -> (u32, String) {
        self.fallible().go(export).map(|answer| (answer.kind, answer.text)).unwrap()
    }

    pub fn send_option(&mut self, option: u32, data: &[u8]) {
        self.0.write_all(&self::option(option, data)).unwrap();
    }

    /// Returns the kind and the text of the last reply.
    pub fn option(&mut self, option: u32, data: &[u8]) -> (u32, String) {
        self.fallible().option(option, data).map(|answer| (answer.kind, answer.text)).unwrap()
    }

    /// The request's cookie is its offset.
    pub fn send(&mut self, command: u16, flags: u16, offset: u64, length: u32, payload: &[u8]) -> io::Result<()> {
        self.0.write_all(&request(command, flags, offset, length, payload))
    }

    /// The next reply's error and cookie.
    pub fn reply(&mut self) -> io::Result<(u32, u64)> {
        self.fallible().reply().inspect_err(assert_is_of_the_socket)
    }

    /// Returns the server's error, and fails if the connection does.
    pub fn try_call(&mut self, command: u16, flags: u16, offset: u64, length: u32, payload: &[u8]) -> io::Result<u32> {
        self.fallible().call(command, flags, offset, length, payload).inspect_err(assert_is_of_the_socket)
    }

    /// Returns the server's error.
    pub fn call(&mut self, command: u16, flags: u16, offset: u64, length: u32, payload: &[u8]) -> u32 {
        self.try_call(command, flags, offset, length, payload).expect("the NBD server answers")
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        self.fallible().write(offset, data).unwrap();
    }

    pub fn flush(&mut self) {
        self.fallible().flush().unwrap();
    }

    pub fn read(&mut self, offset: u64, length: usize) -> Vec<u8> {
        self.fallible().read(offset, length).unwrap()
    }

    pub fn take(&mut self, length: usize) -> Vec<u8> {
        self.fallible().take(length).unwrap()
    }

    pub fn is_closed(&mut self) -> bool {
        matches!(self.0.read(&mut [0]), Ok(0))
    }

    fn fallible(&self) -> client::Client<&UnixStream> {
        client::Client(&self.0)
    }
}

/// A test that expects its connection to end must not take a breach of the protocol for that.
fn assert_is_of_the_socket(error: &io::Error) {
    assert_ne!(error.kind(), ErrorKind::Other, "{error}");
}
