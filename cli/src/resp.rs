//! A small blocking client of the Redis protocol, for the demo, the tests and the benchmark.

use serde_json::{Value, json};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::{net::TcpStream, time::Duration};

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Client(BufReader<TcpStream>);

/// One request, as it is on the wire.
pub fn encode(words: &[&str]) -> String {
    words
        .iter()
        .fold(format!("*{}\r\n", words.len()), |request, word| request + &format!("${}\r\n{word}\r\n", word.len()))
}

impl Client {
    pub fn connect(endpoint: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(endpoint)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    /// Sends a command whose words have spaces between them, and reads one reply.
    pub fn call(&mut self, command: &str) -> io::Result<Value> {
        self.send(&command.split(' ').collect::<Vec<_>>())?;
        self.receive()
    }

    pub fn send(&mut self, words: &[&str]) -> io::Result<()> {
        self.stream().write_all(encode(words).as_bytes())
    }

    /// An error is `{"error": text}`, a push is `{"push": items}`, and a map is an array of keys and values in turn.
    pub fn receive(&mut self) -> io::Result<Value> {
        let mut line = String::new();
        if self.0.read_line(&mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let unreadable = || io::Error::other(format!("{line:?} does not begin a reply"));
        let (mark, text) =
            line.strip_suffix("\r\n").and_then(|line| line.split_at_checked(1)).ok_or_else(unreadable)?;
        let mut items = |count| (0..count).map(|_| self.receive()).collect::<io::Result<Value>>();
        Ok(match (mark, text.parse::<i64>()) {
            ("+" | ",", _) => text.into(),
            ("-", _) => json!({ "error": text }),
            (":", Ok(number)) => number.into(),
            ("_", _) | ("$" | "*", Ok(-1)) => Value::Null,
            ("*" | "~", Ok(count)) => items(count)?,
            ("%", Ok(count)) => items(2 * count)?,
            (">", Ok(count)) => json!({ "push": items(count)? }),
            ("$" | "=", Ok(length @ 0..)) => {
                let mut bytes = vec![0; length as usize + 2];
                self.0.read_exact(&mut bytes)?;
                String::from_utf8_lossy(&bytes[..length as usize]).into()
            }
            _ => return Err(unreadable()),
        })
    }
}
