//! Walking keys, fields and members.
//!
//! A cursor names a position that no write moves, and means the same on both instances. So a walk returns everything
//! that was there throughout, exactly once, even across a failover.

use super::Word;
use crate::{
    SHARDS,
    data::{Blob, Entry},
    glob,
    number::{format_double, integer},
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;

/// A collection of up to this many elements is returned in one go and in its own order, as in Redis.
const SMALL: usize = 128;
/// COUNT is a hint, and is not followed beyond this.
const MAX_COUNT: usize = 10_000;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("keys", 2, Read, Everywhere, keys),
    Spec::new("scan", -2, Read, Everywhere, scan),
    Spec::new("hscan", -3, Read, Leading(1), hscan),
    Spec::new("zscan", -3, Read, Leading(1), zscan),
];

fn cursor(text: &[u8]) -> Outcome<u64> {
    let text = str::from_utf8(text).unwrap_or("?");
    let parsed = match text.strip_prefix('-') {
        _ if text.is_empty() => Ok(0),
        Some(digits) => digits.parse().map(u64::wrapping_neg),
        None => text.parse(),
    };
    parsed.map_err(|_| "ERR invalid cursor".into())
}

struct Filter<'a> {
    pattern: &'a [u8],
    count: usize,
    type_name: Option<&'a Bytes>,
}

impl<'a> Filter<'a> {
    fn parse(options: &'a [Bytes], takes_type: bool) -> Outcome<Self> {
        let mut filter = Self { pattern: b"*", count: 10, type_name: None };
        for option in options.chunks(2) {
            match option {
                [word, count] if word.is("count") => {
                    let count @ 1.. = integer(count)? else { return Err(Error::syntax()) };
                    filter.count = MAX_COUNT.min(count as usize);
                }
                [word, pattern] if word.is("match") => filter.pattern = pattern,
                [word, name] if word.is("type") && takes_type => filter.type_name = Some(name),
                _ => return Err(Error::syntax()),
            }
        }
        Ok(filter)
    }

    /// Appends a shard's keys that pass, in order.
    fn collect(&self, run: &Run, shard: u32, found: &mut Vec<Blob>) -> Outcome<()> {
        let fits = |entry: &Entry| self.type_name.is_none_or(|name| name.is(entry.value.type_name()));
        let (shard, start) = (run.store.shard(shard), found.len());
        run.budget.elements(shard.totals.keys as usize)?;
        for (key, entry) in shard.unordered() {
            if !entry.is_expired(run.now_ms) && fits(entry) && glob::matches(self.pattern, key, &run.budget)? {
                found.push(key.clone());
            }
        }
        run.budget.elements(2 * (found.len() - start))?;
        found[start..].sort_unstable();
        Ok(())
    }

    /// One page of elements, which come as their cursor, their name and their value.
    fn page<'b>(&self, run: &Run, count: usize, elements: impl Iterator<Item = (u64, &'b Blob, Reply)>) -> Outcome {
        let (mut found, mut last) = (Vec::new(), 0);
        for (index, (cursor, name, value)) in elements.enumerate() {
            if index >= count && cursor != last {
                return Ok(page(cursor, Reply::Array(found)));
            }
            last = cursor;
            run.budget.elements(4)?;
            if glob::matches(self.pattern, name, &run.budget)? {
                found.extend([name.into(), value]);
            }
        }
        Ok(page(0, Reply::Array(found)))
    }
}

fn page(cursor: u64, found: Reply) -> Reply {
    Reply::array([Reply::bulk(cursor.to_string()), found])
}

fn keys(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (filter, mut found) = (Filter { pattern: &args[1], count: 0, type_name: None }, Vec::new());
    (0..SHARDS).try_for_each(|shard| filter.collect(run, shard, &mut found))?;
    run.budget.spend(SHARDS as usize)?;
    Ok(Reply::array(found))
}

/// The cursor is a shard, and a page has whole shards.
fn scan(run: &mut Run, args: &[Bytes]) -> Outcome {
    let first = cursor(&args[1])?.min(SHARDS.into()) as u32;
    let (filter, mut found, mut seen) = (Filter::parse(&args[2..], true)?, Vec::new(), 0);
    run.budget.spend(SHARDS as usize)?;
    for shard in first..SHARDS {
        if let keys @ 1.. = run.store.shard(shard).totals.keys as usize {
            if seen >= filter.count {
                return Ok(page(shard.into(), Reply::array(found)));
            }
            seen += keys;
            filter.collect(run, shard, &mut found)?;
        }
    }
    Ok(page(0, Reply::array(found)))
}

fn hscan(run: &mut Run, args: &[Bytes]) -> Outcome {
    let cursor = cursor(&args[2])?;
    let Some(hash) = run.hash(&args[1])? else { return Ok(page(0, Reply::EMPTY)) };
    let filter = Filter::parse(&args[3..], false)?;
    let count = if hash.len() <= SMALL { SMALL } else { filter.count };
    filter.page(run, count, hash.starting_at(cursor).map(|(place, name, value)| (place, name, value.into())))
}

fn zscan(run: &mut Run, args: &[Bytes]) -> Outcome {
    let cursor = cursor(&args[2])?;
    let Some(set) = run.sorted_set(&args[1])? else { return Ok(page(0, Reply::EMPTY)) };
    let filter = Filter::parse(&args[3..], false)?;
    // Only here does Redis write a large whole score without an exponent.
    let is_whole = |score: f64| score.fract() == 0.0 && score.abs() <= (1u64 << 62) as f64;
    let text = |score| Reply::bulk(if is_whole(score) { (score as i64).to_string() } else { format_double(score) });
    if cursor == 0 && set.len() <= SMALL {
        return filter.page(run, SMALL, set.range(0..set.len()).map(|(score, member)| (0, member, text(*score))));
    }
    filter.page(run, filter.count, set.by_hash(cursor).map(|(hash, member, score)| (hash, member, text(score))))
}
