//! What the pops of lists and of sorted sets have in common.

use super::Word;
use crate::{
    number::{at_least, parse_double},
    reply::{Error, Outcome},
};
use bytes::Bytes;
use std::time::Duration;

/// A timeout in seconds, rounded up to a millisecond.
pub(super) fn timeout(text: &[u8]) -> Outcome<Duration> {
    let millis = (parse_double(text).ok_or("ERR timeout is not a float or out of range")? * 1000.0).ceil();
    // In Redis 7.0 a timeout that does not fit overflows.
    if millis < 0.0 || millis >= i64::MAX as f64 {
        return Err("ERR timeout is negative".into());
    }
    Ok(Duration::from_millis(millis as u64))
}

/// The timeout of a command that has it last.
pub(super) fn last_timeout(args: &[Bytes]) -> Outcome<Duration> {
    timeout(&args[args.len() - 1])
}

/// Which end of a list or a sorted set.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    Front,
    Back,
}

impl End {
    pub fn named(word: &Bytes, [front, back]: [&str; 2]) -> Outcome<Self> {
        match word {
            _ if word.is(front) => Ok(Self::Front),
            _ if word.is(back) => Ok(Self::Back),
            _ => Err(Error::syntax()),
        }
    }

    /// The indexes of up to `count` elements at this end.
    pub fn span(self, count: usize, length: usize) -> std::ops::Range<usize> {
        if self == Self::Front { 0..count.min(length) } else { length.saturating_sub(count)..length }
    }
}

/// The arguments of LMPOP and ZMPOP.
pub(super) struct MultiPop<'a> {
    pub keys: &'a [Bytes],
    pub end: End,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    /// `args` begins with the number of keys.
    pub fn parse(args: &'a [Bytes], ends: [&str; 2]) -> Outcome<Self> {
        let keys = at_least(&args[0], 1, "ERR numkeys should be greater than 0")?;
        let Some((keys, [end, options @ ..])) = args[1..].split_at_checked(keys) else { return Err(Error::syntax()) };
        let end = End::named(end, ends)?;
        let (count, rest) = match options {
            [word, count, rest @ ..] if word.is("count") => {
                (at_least(count, 1, "ERR count should be greater than 0")?, rest)
            }
            rest => (1, rest),
        };
        if rest.is_empty() { Ok(Self { keys, end, count }) } else { Err(Error::syntax()) }
    }

    /// The timeout of the blocking form, if all its arguments are good.
    pub fn timeout(args: &[Bytes], ends: [&str; 2]) -> Outcome<Duration> {
        MultiPop::parse(&args[2..], ends)?;
        timeout(&args[1])
    }
}
