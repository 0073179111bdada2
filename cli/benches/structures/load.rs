//! Clients that each make one write at a time, all on one thread.

use gemel::resp::encode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{sync::Arc, thread};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::{net::TcpStream, runtime::Builder, task::JoinSet};

const KEYS: usize = 10_000;
const OK: &str = "+OK\r\n";
const WAIT: &str = "*3\r\n$4\r\nWAIT\r\n$1\r\n1\r\n$1\r\n0\r\n";
const WAITED: &str = ":1\r\n";

/// What follows each SET.
#[derive(Clone, Copy)]
pub enum Wait {
    No,
    /// `WAIT 1 0`, once the SET is answered.
    After,
    /// `WAIT 1 0`, in the SET's own packet.
    Pipelined,
}

/// Runs `during` under load. Returns what it returned, and how long each write took.
pub fn under<T>(endpoints: &[String], clients: usize, wait: Wait, during: impl FnOnce() -> T) -> (T, Vec<Duration>) {
    let set = |key| encode(&["SET", &format!("key:{key}"), &"v".repeat(64)]);
    let tail = if matches!(wait, Wait::Pipelined) { WAIT } else { "" };
    let requests: Arc<[String]> = (0..KEYS).map(|key| set(key) + tail).collect();
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let (stop, mut tasks) = (Arc::new(AtomicBool::new(false)), JoinSet::new());
    for endpoint in endpoints.iter().cycle().take(clients) {
        let stream = runtime.block_on(TcpStream::connect(endpoint)).unwrap();
        tasks.spawn_on(write(stream, requests.clone(), wait, stop.clone()), runtime.handle());
    }
    let load = thread::spawn(move || runtime.block_on(tasks.join_all()).concat());
    let outcome = during();
    stop.store(true, Relaxed);
    (outcome, load.join().unwrap())
}

async fn write(mut stream: TcpStream, requests: Arc<[String]>, wait: Wait, stop: Arc<AtomicBool>) -> Vec<Duration> {
    stream.set_nodelay(true).unwrap();
    let (mut times, both) = (Vec::new(), OK.to_string() + WAITED);
    while !stop.load(Relaxed) {
        let (request, start) = (&requests[fastrand::usize(..KEYS)], Instant::now());
        exchange(&mut stream, request, if matches!(wait, Wait::Pipelined) { &both } else { OK }).await;
        if matches!(wait, Wait::After) {
            exchange(&mut stream, WAIT, WAITED).await;
        }
        times.push(start.elapsed());
    }
    times
}

async fn exchange(stream: &mut TcpStream, request: &str, expected: &str) {
    stream.write_all(request.as_bytes()).await.unwrap();
    // A read that does not fill its buffer saves the one that would find nothing.
    let (mut reply, mut length) = ([0; 256], 0);
    while length < expected.len() {
        let read = stream.read(&mut reply[length..]).await.unwrap();
        assert!(read > 0, "the connection was closed");
        length += read;
    }
    assert_eq!(str::from_utf8(&reply[..length]), Ok(expected));
}
