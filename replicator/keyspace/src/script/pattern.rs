//! Lua's patterns. Lua's own matcher can backtrack for years inside one call, so this one pays for each step.

use super::meter::Meter;
use mlua::{Error, Lua, MultiValue, Result, Value};

const MAX_CAPTURES: usize = 32;
const MAX_DEPTH: usize = 200;

#[derive(Clone, Copy)]
enum Capture {
    Open(usize),
    Closed(usize, usize),
    Position(usize),
}

struct Matcher<'a> {
    meter: &'a Meter,
    text: &'a [u8],
    captures: Vec<Capture>,
    unpaid_steps: usize,
}

fn in_class(byte: u8, class: u8) -> bool {
    let inside = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == class,
    };
    inside != class.is_ascii_uppercase()
}

/// Whether an item that stands for one byte takes this one.
fn takes(item: &[u8], byte: u8) -> bool {
    let (negated, mut set) = match item {
        [b'.'] => return true,
        [b'%', class] => return in_class(byte, *class),
        [b'[', b'^', set @ .., _] => (true, set),
        [b'[', set @ .., _] => (false, set),
        _ => return item == [byte],
    };
    loop {
        let (found, rest) = match set {
            [] => return negated,
            [b'%', class, rest @ ..] => (in_class(byte, *class), rest),
            [from, b'-', to, rest @ ..] => ((*from..=*to).contains(&byte), rest),
            [literal, rest @ ..] => (*literal == byte, rest),
        };
        if found {
            return !negated;
        }
        set = rest;
    }
}

/// Splits off the first item that stands for one byte.
fn split_item(pattern: &[u8]) -> Result<(&[u8], &[u8])> {
    let length = match pattern {
        [b'%'] => return Err(Error::runtime("malformed pattern (ends with '%')")),
        [b'%', ..] => 2,
        [b'[', rest @ ..] => {
            // The first member may be a bracket.
            let mut end = 1 + usize::from(rest.first() == Some(&b'^'));
            loop {
                let member = pattern.get(end).ok_or_else(|| Error::runtime("malformed pattern (missing ']')"))?;
                end += 1 + usize::from(*member == b'%');
                if pattern.get(end) == Some(&b']') {
                    break end + 1;
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(length))
}

impl Matcher<'_> {
    fn step(&mut self, steps: usize) -> Result<()> {
        self.unpaid_steps += steps;
        if self.unpaid_steps < 1024 { Ok(()) } else { self.pay() }
    }

    fn pay(&mut self) -> Result<()> {
        self.meter.spend(std::mem::take(&mut self.unpaid_steps))
    }

    fn takes_at(&mut self, item: &[u8], at: usize) -> Result<bool> {
        self.step(item.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| takes(item, byte)))
    }

    /// Where a match of the pattern that begins at `at` ends.
    fn run(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> Result<Option<usize>> {
        if depth > MAX_DEPTH {
            return Err(Error::runtime("pattern too complex"));
        }
        loop {
            self.step(2)?;
            let (next, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(Capture::Position(at), at, rest, depth),
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(Error::runtime("unbalanced pattern")),
                [b'%', b'f', rest @ ..] => self.frontier(at, rest)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => match split_item(pattern)? {
                    (item, [b'?', rest @ ..]) => return self.greedy(at, item, 0..=1, rest, depth),
                    (item, [b'*', rest @ ..]) => return self.greedy(at, item, 0..=usize::MAX, rest, depth),
                    (item, [b'+', rest @ ..]) => return self.greedy(at, item, 1..=usize::MAX, rest, depth),
                    (item, [b'-', rest @ ..]) => return self.lazy(at, item, rest, depth),
                    (item, rest) => (self.takes_at(item, at)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            (at, pattern) = (next, rest);
        }
    }

    fn greedy(
        &mut self,
        at: usize,
        item: &[u8],
        counts: std::ops::RangeInclusive<usize>,
        rest: &[u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        let mut longest = 0;
        while longest < *counts.end() && self.takes_at(item, at + longest)? {
            longest += 1;
        }
        (*counts.start()..=longest)
            .rev()
            .find_map(|count| self.run(at + count, rest, depth + 1).transpose())
            .transpose()
    }

    fn lazy(&mut self, mut at: usize, item: &[u8], rest: &[u8], depth: usize) -> Result<Option<usize>> {
        loop {
            let end = self.run(at, rest, depth + 1)?;
            if end.is_some() || !self.takes_at(item, at)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8], depth: usize) -> Result<Option<usize>> {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Error::runtime("too many captures"));
        }
        self.captures.push(capture);
        let end = self.run(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: usize) -> Result<Option<usize>> {
        let open = self.captures.iter().enumerate().rev().find_map(|(index, capture)| match capture {
            Capture::Open(start) => Some((index, *start)),
            _ => None,
        });
        let (index, start) = open.ok_or_else(|| Error::runtime("invalid pattern capture"))?;
        self.captures[index] = Capture::Closed(start, at);
        let end = self.run(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Result<Option<usize>> {
        if self.text.get(at) != Some(&open) {
            return Ok(None);
        }
        let mut unclosed = 1;
        for (index, &byte) in self.text.iter().enumerate().skip(at + 1) {
            self.step(1)?;
            unclosed += if byte == close { -1 } else { i32::from(byte == open) };
            if unclosed == 0 {
                return Ok(Some(index + 1));
            }
        }
        Ok(None)
    }

    fn frontier<'p>(&mut self, at: usize, pattern: &'p [u8]) -> Result<(Option<usize>, &'p [u8])> {
        if pattern.first() != Some(&b'[') {
            return Err(Error::runtime("missing '[' after '%f' in pattern"));
        }
        let (set, rest) = split_item(pattern)?;
        self.step(2 * set.len())?;
        let [before, after] = [at.wrapping_sub(1), at].map(|at| takes(set, self.text.get(at).copied().unwrap_or(0)));
        Ok(((!before && after).then_some(at), rest))
    }

    fn repeated(&mut self, at: usize, digit: u8) -> Result<Option<usize>> {
        match self.captures.get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(&Capture::Closed(start, end)) => {
                self.step((end - start) / 8)?;
                Ok(self.text[at..].starts_with(&self.text[start..end]).then_some(at + end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(Error::runtime("invalid capture index")),
        }
    }
}

/// The text, the pattern, where to begin, and "plain", or the caller's name where that changes what is special.
type Search = (mlua::String, mlua::String, Option<f64>, Option<mlua::String>);

/// As `string.find`: the first and last position of the match and its captures, or nil.
pub(super) fn search(lua: &Lua, meter: &Meter, (text, pattern, start, mode): Search) -> Result<MultiValue> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let start = start.unwrap_or(1.0) as i64;
    let start = (if start < 0 { start + text.len() as i64 } else { start - 1 }).clamp(0, text.len() as i64) as usize;
    let mut matcher = Matcher { meter, text: &text, captures: Vec::new(), unpaid_steps: 0 };
    let is = |name: &str| mode.as_ref().is_some_and(|mode| mode == name);
    matcher.step(pattern.len())?;
    let found = if is("plain") || (is("find") && !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte))) {
        let found = memchr::memmem::find(&text[start..], &pattern);
        matcher.step(found.unwrap_or(text.len() - start) / 8)?;
        found.map(|offset| (start + offset, start + offset + pattern.len()))
    } else {
        let (pattern, last) = match pattern.strip_prefix(b"^").filter(|_| !is("gmatch")) {
            Some(rest) => (rest, start),
            None => (&pattern[..], text.len()),
        };
        let mut attempt = |at| Ok::<_, Error>(matcher.run(at, pattern, 0)?.map(|end| (at, end)));
        (start..=last).find_map(|at| attempt(at).transpose()).transpose()?
    };
    matcher.pay()?;
    let Some((start, end)) = found else { return Ok(MultiValue::from_vec(vec![Value::Nil])) };
    let position = |position: usize| Ok(Value::Number(position as f64));
    let captures = matcher.captures.iter().map(|capture| match *capture {
        Capture::Open(_) => Err(Error::runtime("unfinished capture")),
        Capture::Position(at) => position(at + 1),
        Capture::Closed(start, end) => {
            meter.spend(10 + (end - start) / 16)?;
            lua.create_string(&text[start..end]).map(Value::String)
        }
    });
    [position(start + 1), position(end)].into_iter().chain(captures).collect()
}
