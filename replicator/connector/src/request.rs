//! Reads requests: arrays of bulk strings, and inline commands.

use bytes::{Buf, Bytes, BytesMut};
use gemel_keyspace::parse_integer;

/// A whole request, as it is on the wire.
pub const MAX_REQUEST_BYTES: usize = 16 << 20;
const MAX_WORDS: usize = 1 << 20;
const MAX_INLINE_BYTES: usize = 64 << 10;
/// The limits before a client has authenticated.
const STRANGER_REQUEST_BYTES: usize = 16 << 10;
const STRANGER_WORDS: usize = 10;
/// A mark, a number of 64 bits and the end of the line.
const MAX_HEADER_BYTES: usize = 23;

/// Why the rest of a connection cannot be read. Where Redis has the same refusal, the text is Redis's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("invalid multibulk length")]
    Count,
    #[error("invalid bulk length")]
    Length,
    #[error("unauthenticated multibulk length")]
    StrangerCount,
    #[error("unauthenticated bulk length")]
    StrangerLength,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("a bulk string is longer than its length says")]
    Unterminated,
    #[error("a request can have at most {MAX_REQUEST_BYTES} bytes")]
    TooLarge,
    #[error("too big inline request")]
    InlineTooLarge,
    #[error("unbalanced quotes in request")]
    Quotes,
}

/// Keeps its place in a request that has not all arrived. It allocates for what came, never for what was announced.
#[derive(Default)]
pub struct Parser {
    words: Vec<Bytes>,
    missing_words: usize,
    taken_bytes: usize,
    /// How much of an inline command is known to have no line end.
    scanned_bytes: usize,
}

impl Parser {
    /// Takes the next request off `input`, if it is whole. It may have no words. The words share `input`'s memory.
    pub fn next(&mut self, input: &mut BytesMut, authenticated: bool) -> Result<Option<Vec<Bytes>>, Malformed> {
        if self.missing_words == 0 {
            match input.first() {
                None => return Ok(None),
                Some(b'*') => {}
                Some(_) => return self.inline(input, authenticated),
            }
            let Some((count, header_bytes)) = header(input, Malformed::Count)? else { return Ok(None) };
            self.missing_words = match usize::try_from(count).unwrap_or(0) {
                count if count > MAX_WORDS => return Err(Malformed::Count),
                count if count > STRANGER_WORDS && !authenticated => return Err(Malformed::StrangerCount),
                count => count,
            };
            self.words.reserve_exact(self.missing_words.min(64));
            self.taken_bytes = header_bytes;
            input.advance(header_bytes);
        }
        while self.missing_words > 0 {
            let Some(word) = self.bulk(input, authenticated)? else { return Ok(None) };
            self.words.push(word);
            self.missing_words -= 1;
        }
        self.taken_bytes = 0;
        Ok(Some(std::mem::take(&mut self.words)))
    }

    /// The memory of the unfinished request.
    pub fn held_bytes(&self) -> usize {
        self.taken_bytes + self.words.capacity() * size_of::<Bytes>()
    }

    fn bulk(&mut self, input: &mut BytesMut, authenticated: bool) -> Result<Option<Bytes>, Malformed> {
        match input.first() {
            None => return Ok(None),
            Some(b'$') => {}
            Some(&other) => return Err(Malformed::NotBulk(other)),
        }
        let Some((length, header_bytes)) = header(input, Malformed::Length)? else { return Ok(None) };
        let length = usize::try_from(length).map_err(|_| Malformed::Length)?;
        let whole = length.saturating_add(header_bytes + 2);
        match self.taken_bytes.saturating_add(whole) {
            total if total > STRANGER_REQUEST_BYTES && !authenticated => return Err(Malformed::StrangerLength),
            total if total > MAX_REQUEST_BYTES => return Err(Malformed::TooLarge),
            _ => {}
        }
        match input.get(whole - 2..whole) {
            None => return Ok(None),
            Some(b"\r\n") => {}
            Some(_) => return Err(Malformed::Unterminated),
        }
        input.advance(header_bytes);
        let word = input.split_to(length).freeze();
        input.advance(2);
        self.taken_bytes += whole;
        Ok(Some(word))
    }

    fn inline(&mut self, input: &mut BytesMut, authenticated: bool) -> Result<Option<Vec<Bytes>>, Malformed> {
        let limit = if authenticated { MAX_INLINE_BYTES } else { STRANGER_REQUEST_BYTES };
        let window = &input[..input.len().min(limit)];
        let Some(offset) = window[self.scanned_bytes..].iter().position(|&byte| byte == b'\n') else {
            self.scanned_bytes = window.len();
            return if window.len() == limit { Err(Malformed::InlineTooLarge) } else { Ok(None) };
        };
        let end = std::mem::take(&mut self.scanned_bytes) + offset;
        let words = split(&input[..end])?;
        input.advance(end + 1);
        Ok(Some(words))
    }
}

/// The memory that a request's words take.
pub fn weight(words: &[Bytes]) -> usize {
    words.iter().map(|word| word.len() + size_of::<Bytes>()).sum()
}

/// The number on the first line after its mark, and the length of that line.
pub fn header(input: &[u8], bad: Malformed) -> Result<Option<(i64, usize)>, Malformed> {
    match input.iter().take(MAX_HEADER_BYTES).position(|&byte| byte == b'\n') {
        Some(end) => {
            let number = input[..end].strip_suffix(b"\r").and_then(|line| parse_integer(line.get(1..)?));
            Ok(Some((number.ok_or(bad)?, end + 1)))
        }
        None if input.len() < MAX_HEADER_BYTES => Ok(None),
        None => Err(bad),
    }
}

fn split(mut line: &[u8]) -> Result<Vec<Bytes>, Malformed> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Ok(words);
        }
        let bare = line.iter().take_while(|byte| !byte.is_ascii_whitespace() && !b"\"'".contains(byte)).count();
        let mut word = line[..bare].to_vec();
        line = match &line[bare..] {
            [quote @ (b'"' | b'\''), rest @ ..] => unquote(*quote, rest, &mut word)?,
            rest => rest,
        };
        words.push(word.into());
    }
}

/// Adds to `word` up to the closing quote, and returns what follows it.
fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], Malformed> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    loop {
        let (byte, rest) = match (quote, text) {
            (b'"', [b'\\', b'x', high, low, rest @ ..]) if let (Some(high), Some(low)) = (digit(high), digit(low)) => {
                (high << 4 | low, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => {
                let control = b"nrtba".iter().position(|letter| letter == escaped);
                (control.map_or(*escaped, |index| b"\n\r\t\x08\x07"[index]), rest)
            }
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte != quote => (*byte, rest),
            (_, [_, rest @ ..]) if rest.first().is_none_or(u8::is_ascii_whitespace) => return Ok(rest),
            _ => return Err(Malformed::Quotes),
        };
        word.push(byte);
        text = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(stream: &[u8], piece: usize, authenticated: bool) -> (Vec<Vec<Bytes>>, Option<Malformed>) {
        let (mut parser, mut input, mut requests) = (Parser::default(), BytesMut::new(), Vec::new());
        for piece in stream.chunks(piece) {
            input.extend_from_slice(piece);
            loop {
                match parser.next(&mut input, authenticated) {
                    Ok(Some(request)) => requests.push(request),
                    Ok(None) => break,
                    Err(malformed) => return (requests, Some(malformed)),
                }
            }
        }
        (requests, None)
    }

    const STREAM: &[u8] =
        b"*2\r\n$3\r\nGET\r\n$4\r\na\r\nb\r\n\r\n*-1\r\n set \"\\x41\\n\\\"\" 'it\\'s\\n' a\"b c\" ''\n*1\r\n$0\r\n\r\n";

    #[test]
    fn requests_are_the_same_however_they_are_cut() {
        let expected: [&[&str]; 5] = [&["GET", "a\r\nb"], &[], &[], &["set", "A\n\"", "it's\\n", "ab c", ""], &[""]];
        for piece in 1..=STREAM.len() {
            let (requests, malformed) = parse(STREAM, piece, false);
            assert_eq!(requests, expected);
            assert_eq!(malformed, None);
        }
    }

    #[test]
    fn a_request_is_refused_by_what_it_announces() {
        for (stream, authenticated, expected) in [
            ("*1048577\r\n", true, Malformed::Count),
            ("*11111111111111111111111111", true, Malformed::Count),
            ("*1\r\n$16777216\r\n", true, Malformed::TooLarge),
            ("*1\r\n$9223372036854775807\r\n", true, Malformed::TooLarge),
            ("*1\r\n$+1\r\n", true, Malformed::Length),
            ("*1\r\n$1\r\nabc", true, Malformed::Unterminated),
            ("*11\r\n", false, Malformed::StrangerCount),
            ("*1\r\n$16384\r\n", false, Malformed::StrangerLength),
        ] {
            assert_eq!(parse(stream.as_bytes(), 1, authenticated).1, Some(expected), "{stream:?}");
        }
    }
}
