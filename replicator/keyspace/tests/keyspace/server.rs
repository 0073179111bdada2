//! A connection to a redis-server of the test's own.

use bytes::Bytes;
use gemel_testbed::{PATIENCE, Redis, skip};
use std::io::{BufRead, BufReader, Read, Write};
use std::{net::TcpStream, process::Command};

pub struct Server {
    connection: BufReader<TcpStream>,
    _redis: Redis,
}

impl Server {
    /// Without Redis 7.0 the test is skipped.
    pub fn start() -> Option<Self> {
        let version = Command::new("redis-server").arg("--version").output();
        if !version.is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains(" v=7.0.")) {
            skip("redis-server 7.0");
            return None;
        }
        // A high rate of ticks ends the blocking commands' timeouts promptly. A hash is kept in order only while its
        // values are short.
        let redis = Redis::start(&["--hz", "500", "--hash-max-listpack-value", "10000"]);
        let stream = TcpStream::connect(&redis.endpoint).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Some(Self { connection: BufReader::new(stream), _redis: redis })
    }

    /// The reply as it was sent.
    pub fn call(&mut self, args: &[Bytes]) -> Vec<u8> {
        let mut request = format!("*{}\r\n", args.len()).into_bytes();
        for arg in args {
            request.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat());
        }
        self.connection.get_mut().write_all(&request).unwrap();
        let (mut reply, mut missing) = (Vec::new(), 1);
        while missing > 0 {
            let start = reply.len();
            let read = self.connection.read_until(b'\n', &mut reply);
            assert!(read.is_ok_and(|length| length > 0), "no reply to {args:?}");
            let count = String::from_utf8_lossy(&reply[start + 1..]).trim().parse::<u64>();
            missing -= 1;
            match (reply[start], count) {
                (b'*' | b'~', Ok(count)) => missing += count,
                (b'%', Ok(count)) => missing += 2 * count,
                (b'$' | b'=', Ok(length)) => drop((&mut self.connection).take(length + 2).read_to_end(&mut reply)),
                _ => {}
            }
        }
        reply
    }
}
