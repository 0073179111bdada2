//! The requests of a Redis client. The input is what one connection sends.

use crate::within;
use bytes::{Bytes, BytesMut};
use gemel_connector::request::{Malformed, Parser};

pub fn samples() -> Vec<Vec<u8>> {
    let samples: [&[u8]; 3] = [
        b"*3\r\n$3\r\nSET\r\n$4\r\na\r\nb\r\n$0\r\n\r\n*-1\r\n*1\r\n$4\r\nPING\r\n",
        b" set \"\\x41\\n\\\"\" 'it\\'s\\n' a\"b c\" ''\n\r\n",
        b"AUTH word\r\n*2\r\n$3\r\nGET\r\n$10\r\n0123456789\r\n",
    ];
    samples.map(Vec::from).into()
}

/// The requests, and then the refusal or whether the stream ends with a request.
fn read(stream: &[u8], piece_bytes: usize, authenticated: bool) -> (Vec<Vec<Bytes>>, Result<bool, Malformed>) {
    let (mut parser, mut input, mut requests) = (Parser::default(), BytesMut::new(), Vec::new());
    for piece in stream.chunks(piece_bytes) {
        input.extend_from_slice(piece);
        loop {
            match parser.next(&mut input, authenticated) {
                Ok(Some(words)) => requests.push(words),
                Ok(None) => break,
                Err(malformed) => return (requests, Err(malformed)),
            }
        }
    }
    (requests, Ok(input.is_empty() && parser.held_bytes() == 0))
}

fn encode(words: &[Bytes]) -> Vec<u8> {
    let bulk = |word: &Bytes| [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat();
    format!("*{}\r\n", words.len()).into_bytes().into_iter().chain(words.iter().flat_map(bulk)).collect()
}

pub fn check(input: &[u8]) -> bool {
    // Memory goes by what has come, and not by what is announced.
    let (requests, end) = within(4096 + 128 * input.len(), || read(input, usize::MAX, true));
    assert_eq!(read(input, 1, true), (requests.clone(), end));
    let encoded: Vec<_> = requests.iter().flat_map(|words| encode(words)).collect();
    assert_eq!(read(&encoded, usize::MAX, true), (requests.clone(), Ok(true)));
    let (allowed, refusal) = read(input, 3, false);
    assert!(
        requests.starts_with(&allowed) && (allowed == requests || refusal.is_err()),
        "a stranger is read otherwise"
    );
    end == Ok(true)
}
