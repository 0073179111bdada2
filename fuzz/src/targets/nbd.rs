//! The NBD server, in front of real replicators. The input is what one client sends after the server's greeting.
//!
//! A model of the protocol reads the input first, and says what each option and request must be answered with.

use bytes::{Buf, BufMut};
use gemel_testbed::{Group, PATIENCE, nbd::*, until};
use std::io::{Read, Write};
use std::{collections::BTreeMap, net::Shutdown, os::unix::net::UnixStream, path::PathBuf};
use tempfile::TempDir;
use tokio::{net::UnixListener, sync::watch};

const EXPORT: &[u8] = b"data";
const SIZE: u64 = 1 << 20;
const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const OPT_ABORT: u32 = 2;
const OPT_INFO: u32 = 6;
const DISCONNECT: u16 = 2;
const NO_HOLE: u16 = 2;

struct Server {
    socket: PathBuf,
    /// Keeps the pair attached from one input to the next.
    _holder: Client,
    _group: Group,
    _dir: TempDir,
}

thread_local! {
    /// Unlike a static, it stops and removes its files when a test ends.
    static SERVER: Server = start();
}

fn start() -> Server {
    let dir = TempDir::new().unwrap();
    let (group, socket) = (Group::start(dir.path(), &[("data", SIZE)]), dir.path().join("nbd.sock"));
    let (listener, binder) =
        (group.runtime.block_on(async { UnixListener::bind(&socket) }).unwrap(), group.binder("here"));
    until("the binder knows the pair", || !binder.pairs().is_empty());
    group.runtime.spawn(gemel_nbd::serve(listener, watch::channel(vec![binder]).1, std::future::pending()));
    Server { _holder: Client::open(&socket, "data"), socket, _group: group, _dir: dir }
}

pub fn samples() -> Vec<Vec<u8>> {
    let (flags, named) = (3u32.to_be_bytes().to_vec(), b"\0\0\0\x04data\0\x01\0\x03");
    let requests = [
        request(WRITE, FUA, 4095, 3, b"abc"),
        request(READ, 0, SIZE - 9, 9, b""),
        request(TRIM, 0, 0, 8192, b""),
        request(WRITE_ZEROES, NO_HOLE, 1, 100, b""),
        request(FLUSH, 0, 0, 0, b""),
    ];
    vec![
        [flags.clone(), option(OPT_GO, named), requests.concat()].concat(),
        [vec![0; 4], option(OPT_EXPORT_NAME, EXPORT), requests.concat()].concat(),
        [flags, option(OPT_LIST, b""), option(OPT_INFO, named), option(OPT_ABORT, b"")].concat(),
    ]
}

/// What is sent, and what must come back.
#[derive(Default)]
struct Script {
    sent: Vec<u8>,
    /// Each option, and the kind of its last reply.
    options: Vec<(u32, u32)>,
    /// The length of the answer to `OPT_EXPORT_NAME`.
    export_bytes: usize,
    /// By cookie, the error and the length of the data.
    requests: BTreeMap<u64, (u32, usize)>,
}

impl Script {
    /// Returns the rest of the input once the export is chosen.
    fn negotiate<'a>(&mut self, input: &'a [u8]) -> Option<&'a [u8]> {
        self.sent = input.into();
        let mut rest = input;
        let flags = rest.try_get_u32().ok().filter(|flags| *flags <= 3)?;
        loop {
            let start = input.len() - rest.len();
            rest.try_get_u64().ok().filter(|magic| *magic == OPTION_MAGIC)?;
            let (option, length, data);
            (option, length) = (rest.try_get_u32().ok()?, rest.try_get_u32().ok()? as usize);
            (data, rest) = rest.split_at_checked(length)?;
            let name = if option == OPT_EXPORT_NAME { Some(data) } else { name_in(data) };
            let kind = match option {
                OPT_ABORT => REP_ACK,
                OPT_LIST if data.is_empty() => REP_ACK,
                OPT_LIST => ERROR + 3,
                OPT_INFO | OPT_GO if length > 8192 => ERROR + 9,
                OPT_INFO | OPT_GO if name.is_none() => ERROR + 3,
                OPT_INFO | OPT_GO | OPT_EXPORT_NAME if name != Some(EXPORT) => {
                    // The server gives an unknown pair seconds to appear, which would slow everything down.
                    self.sent.truncate(start);
                    return None;
                }
                OPT_INFO | OPT_GO => REP_ACK,
                OPT_EXPORT_NAME => {
                    self.export_bytes = if flags & 2 == 0 { 134 } else { 10 };
                    return Some(rest);
                }
                _ => ERROR + 1,
            };
            self.options.push((option, kind));
            match (option, kind) {
                (OPT_ABORT, _) => return None,
                (OPT_GO, REP_ACK) => return Some(rest),
                _ => {}
            }
        }
    }

    /// Replies come in any order, so each request gets its place in the input for a cookie.
    fn transmit(&mut self, mut rest: &[u8]) -> Option<()> {
        while !rest.is_empty() {
            let (cookie, mut header) = (self.sent.len() - rest.len(), rest.split_off(..28)?);
            let (magic, flags, command, _) = (header.get_u32(), header.get_u16(), header.get_u16(), header.get_u64());
            let (offset, length) = (header.get_u64(), header.get_u32() as usize);
            if magic != REQUEST_MAGIC || command == DISCONNECT {
                return None;
            }
            rest.split_off(..if command == WRITE { length } else { 0 })?;
            (&mut self.sent[cookie + 8..]).put_u64(cookie as u64);
            let allowed = if command == WRITE_ZEROES { FUA | NO_HOLE } else { FUA };
            let error = match (command, u128::from(offset) + length as u128 <= SIZE.into()) {
                _ if flags & !allowed != 0 => EINVAL,
                (FLUSH, _) | (READ | WRITE | TRIM | WRITE_ZEROES, true) => 0,
                (WRITE | WRITE_ZEROES, false) => ENOSPC,
                _ => EINVAL,
            };
            self.requests.insert(cookie as u64, (error, if (command, error) == (READ, 0) { length } else { 0 }));
        }
        Some(())
    }

    fn judge(mut self, mut answer: &[u8]) {
        answer.advance(18);
        for expected in self.options {
            loop {
                let (magic, option, kind, length) =
                    (answer.get_u64(), answer.get_u32(), answer.get_u32(), answer.get_u32());
                assert_eq!((magic, option), (0x3_e889_0455_65a9, expected.0));
                answer.advance(length as usize);
                if kind == REP_ACK || kind & ERROR != 0 {
                    break assert_eq!((option, kind), expected);
                }
            }
        }
        answer.advance(self.export_bytes);
        while !answer.is_empty() {
            let (magic, error, cookie) = (answer.get_u32(), answer.get_u32(), answer.get_u64());
            let (expected, data_bytes) = self.requests.remove(&cookie).expect("a reply has a request");
            assert_eq!((magic, error), (REPLY_MAGIC, expected), "the request at {cookie}");
            answer.advance(data_bytes);
        }
        assert!(self.requests.is_empty(), "{:?} got no reply", self.requests);
    }
}

fn name_in(mut data: &[u8]) -> Option<&[u8]> {
    let length = data.try_get_u32().ok()? as usize;
    let (name, count) = (data.split_off(..length)?, data.try_get_u16().ok()?);
    (data.len() == 2 * usize::from(count) && str::from_utf8(name).is_ok()).then_some(name)
}

pub fn check(input: &[u8]) -> bool {
    let mut script = Script::default();
    let is_whole = script.negotiate(input).and_then(|rest| script.transmit(rest)).is_some();
    let is_clean = script.options.iter().all(|(_, kind)| *kind == REP_ACK)
        && script.requests.values().all(|(error, _)| *error == 0)
        && (is_whole || script.options.last().is_some_and(|(option, _)| *option == OPT_ABORT));

    let (mut stream, mut answer) = (SERVER.with(|server| UnixStream::connect(&server.socket)).unwrap(), Vec::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(&script.sent).and_then(|()| stream.shutdown(Shutdown::Write)).unwrap();
    // A server that hangs up on unread input resets the connection, after all that it has sent.
    let ended = stream.read_to_end(&mut answer).map_err(|error| error.kind());
    assert!(matches!(ended, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)), "{ended:?}");
    script.judge(&answer);
    is_clean
}
