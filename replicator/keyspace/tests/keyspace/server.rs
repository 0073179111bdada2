//! A redis-server of the test's own, on a Unix socket.

use bytes::Bytes;
use std::{
    io::{BufRead, BufReader, Read, Write, stderr},
    os::unix::net::UnixStream,
    process::{Child, Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(60);

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Server {
    connection: BufReader<UnixStream>,
    _process: Process,
    _folder: TempDir,
}

impl Server {
    /// Without Redis 7.0 the test says that it was skipped, or fails if `CI` is `true`.
    pub fn start() -> Option<Self> {
        let version = Command::new("redis-server").arg("--version").output();
        if !version.is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains(" v=7.0.")) {
            let why = format!("{} needs redis-server 7.0", std::thread::current().name().unwrap_or_default());
            assert!(std::env::var("CI").as_deref() != Ok("true"), "{why}");
            // The test runner would hide what `eprintln!` writes.
            stderr().write_all(format!("SKIPPED: {why}\n").as_bytes()).unwrap();
            return None;
        }
        let folder = TempDir::new().unwrap();
        let socket = folder.path().join("socket");
        let mut command = Command::new("redis-server");
        // A high rate of ticks ends the blocking commands' timeouts promptly.
        command.args(["--port", "0", "--save", "", "--databases", "1", "--hz", "500", "--unixsocket"]).arg(&socket);
        // Redis keeps a hash in order only while its values are short.
        command.args(["--hash-max-listpack-value", "10000"]);
        let process = Process(command.current_dir(&folder).stdout(Stdio::null()).spawn().unwrap());
        let started = Instant::now();
        let stream = loop {
            match UnixStream::connect(&socket) {
                Ok(stream) => break stream,
                Err(error) => assert!(started.elapsed() < PATIENCE, "redis-server did not start: {error}"),
            }
            sleep(Duration::from_millis(10));
        };
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Some(Self { connection: BufReader::new(stream), _process: process, _folder: folder })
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
