//! Lists.

use super::{
    Word,
    blocking::{End, End::*, MultiPop, last_timeout},
};
use crate::{
    data::{Blob, List, Value},
    edit::Change,
    number::{self, at_least, integer, signed_count},
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;
use std::{ops::Range, sync::Arc, time::Duration};

const ENDS: [&str; 2] = ["left", "right"];

pub(super) const SPECS: &[Spec] = &[
    Spec::new("llen", 2, Read, Leading(1), |run, args| Ok(length(run, &args[1])?.into())),
    Spec::new("lindex", 3, Read, Leading(1), lindex),
    Spec::new("lrange", 4, Read, Leading(1), lrange),
    Spec::new("lpos", -3, Read, Leading(1), lpos),
    Spec::new("lpush", -3, Write, Leading(1), |run, args| push_all(run, args, Front, true)),
    Spec::new("rpush", -3, Write, Leading(1), |run, args| push_all(run, args, Back, true)),
    Spec::new("lpushx", -3, Write, Leading(1), |run, args| push_all(run, args, Front, false)),
    Spec::new("rpushx", -3, Write, Leading(1), |run, args| push_all(run, args, Back, false)),
    Spec::new("lpop", -2, Write, Leading(1), |run, args| pop_counted(run, args, Front, "lpop")),
    Spec::new("rpop", -2, Write, Leading(1), |run, args| pop_counted(run, args, Back, "rpop")),
    Spec::new("lmpop", -4, Write, Counted(1), |run, args| Ok(pop_first(run, &args[1..])?.unwrap_or(Reply::NilArray))),
    Spec::new("lset", 4, Write, Leading(1), lset),
    Spec::new("linsert", 5, Write, Leading(1), linsert),
    Spec::new("lrem", 4, Write, Leading(1), lrem),
    Spec::new("ltrim", 4, Write, Leading(1), ltrim),
    Spec::new("lmove", 5, Write, Leading(2), |run, args| Ok(shift(run, args, ends(args)?)?.into())),
    Spec::new("rpoplpush", 3, Write, Leading(2), |run, args| Ok(shift(run, args, (Back, Front))?.into())),
    Spec::new("blpop", -3, Blocking(last_timeout), AllButLast, |run, args| blocking_pop(run, args, Front)),
    Spec::new("brpop", -3, Blocking(last_timeout), AllButLast, |run, args| blocking_pop(run, args, Back)),
    Spec::new("blmpop", -5, Blocking(|args| MultiPop::timeout(args, ENDS)), Counted(2), blmpop),
    Spec::new("blmove", 6, Blocking(move_timeout), Leading(2), |run, args| blocking_shift(run, args, ends(args)?)),
    Spec::new("brpoplpush", 4, Blocking(last_timeout), Leading(2), |run, args| {
        blocking_shift(run, args, (Back, Front))
    }),
];

fn length(run: &Run, key: &[u8]) -> Outcome<usize> {
    Ok(run.list(key)?.map_or(0, |list| list.len()))
}

fn index(text: &[u8], length: usize) -> Outcome<Option<usize>> {
    let index = integer(text)?;
    Ok(usize::try_from(if index < 0 { index + length as i64 } else { index }).ok().filter(|&index| index < length))
}

fn splice(run: &mut Run, key: &Bytes, span: Range<usize>, insert: Vec<Blob>) -> Outcome<()> {
    if let Some(list) = run.list(key)? {
        // The items on the shorter side have to move.
        run.budget.spend(span.start.min(list.len() - span.end))?;
        run.budget.elements(span.len())?;
        run.budget.bytes(list.range(span.clone()).chain(&insert).map(|item| item.len()).sum())?;
    }
    run.budget.elements(insert.len())?;
    if span.is_empty() && insert.is_empty() {
        return Ok(());
    }
    run.edit_collection(key, Change::Splice { at: span.start as u64, remove: span.len() as u64, insert })
}

/// Returns the new length.
fn push(run: &mut Run, key: &Bytes, end: End, mut items: Vec<Blob>) -> Outcome<usize> {
    let (length, count) = (length(run, key)?, items.len());
    if end == Front {
        items.reverse();
    }
    splice(run, key, end.span(0, length), items)?;
    Ok(length + count)
}

fn push_all(run: &mut Run, args: &[Bytes], end: End, create: bool) -> Outcome {
    if !create && run.list(&args[1])?.is_none() {
        return Ok(Reply::Integer(0));
    }
    push(run, &args[1], end, args[2..].iter().map(Blob::new).collect()).map(Reply::from)
}

/// None if there is no such list.
fn pop(run: &mut Run, key: &Bytes, end: End, count: usize) -> Outcome<Option<Vec<Blob>>> {
    let Some(list) = run.list(key)? else { return Ok(None) };
    let span = end.span(count, list.len());
    run.budget.spend(span.len())?;
    let mut items: Vec<_> = list.range(span.clone()).cloned().collect();
    if end == Back {
        items.reverse();
    }
    splice(run, key, span, Vec::new())?;
    Ok(Some(items))
}

fn pop_one(run: &mut Run, key: &Bytes, end: End) -> Outcome<Option<Blob>> {
    Ok(pop(run, key, end, 1)?.and_then(|mut items| items.pop()))
}

fn pop_counted(run: &mut Run, args: &[Bytes], end: End, command: &str) -> Outcome {
    match args {
        [_, key] => Ok(pop_one(run, key, end)?.into()),
        [_, key, count] => Ok(pop(run, key, end, number::count(count)?)?.map_or(Reply::NilArray, Reply::array)),
        _ => Err(Error::arity(command)),
    }
}

fn pop_first(run: &mut Run, args: &[Bytes]) -> Outcome<Option<Reply>> {
    let MultiPop { keys, end, count } = MultiPop::parse(args, ENDS)?;
    for key in keys {
        if let Some(items) = pop(run, key, end, count)? {
            return Ok(Some(Reply::array([Reply::bulk(key), Reply::array(items)])));
        }
    }
    Ok(None)
}

fn blmpop(run: &mut Run, args: &[Bytes]) -> Outcome {
    MultiPop::timeout(args, ENDS)?;
    Ok(pop_first(run, &args[2..])?.unwrap_or(run.wait_or(Reply::NilArray)))
}

fn blocking_pop(run: &mut Run, args: &[Bytes], end: End) -> Outcome {
    last_timeout(args)?;
    for key in &args[1..args.len() - 1] {
        if let Some(item) = pop_one(run, key, end)? {
            return Ok(Reply::array([Reply::bulk(key), item.into()]));
        }
    }
    Ok(run.wait_or(Reply::NilArray))
}

fn ends(args: &[Bytes]) -> Outcome<(End, End)> {
    Ok((End::named(&args[3], ENDS)?, End::named(&args[4], ENDS)?))
}

fn move_timeout(args: &[Bytes]) -> Outcome<Duration> {
    ends(args).and(last_timeout(args))
}

/// Pushes before it pops, so that a list which is rotated never ceases to exist, and keeps its expiry.
fn shift(run: &mut Run, args: &[Bytes], (from, to): (End, End)) -> Outcome<Option<Blob>> {
    let item = run.list(&args[1])?.and_then(|list| if from == Front { list.front() } else { list.back() }).cloned();
    if let Some(item) = &item {
        push(run, &args[2], to, vec![item.clone()])?;
        pop(run, &args[1], from, 1)?;
    }
    Ok(item)
}

fn blocking_shift(run: &mut Run, args: &[Bytes], ends: (End, End)) -> Outcome {
    last_timeout(args)?;
    Ok(shift(run, args, ends)?.map_or(run.wait_or(Reply::Nil), Reply::Bulk))
}

fn lindex(run: &mut Run, args: &[Bytes]) -> Outcome {
    let Some(list) = run.list(&args[1])? else { return Ok(Reply::Nil) };
    Ok(index(&args[2], list.len())?.map(|index| &list[index]).into())
}

fn lrange(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (start, stop) = (integer(&args[2])?, integer(&args[3])?);
    let Some(list) = run.list(&args[1])? else { return Ok(Reply::EMPTY) };
    let span = number::span(start, stop, list.len());
    run.budget.elements(span.len())?;
    Ok(Reply::array(list.range(span)))
}

/// The indexes of the first `wanted` items that equal `item`, among the `within` that are nearest to an end.
fn search(run: &Run, key: &[u8], item: &[u8], end: End, within: usize, wanted: usize) -> Outcome<Vec<usize>> {
    let (mut found, Some(list)) = (Vec::new(), run.list(key)?) else { return Ok(Vec::new()) };
    for step in 0..list.len().min(within) {
        let index = if end == Front { step } else { list.len() - 1 - step };
        run.budget.spend(1 + list[index].len().min(item.len()) / 64)?;
        if list[index][..] == *item {
            found.push(index);
            if found.len() == wanted {
                break;
            }
        }
    }
    Ok(found)
}

fn unless_zero(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

fn lpos(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (mut rank, mut count, mut within) = (1, None, 0);
    for option in args[3..].chunks(2) {
        match option {
            [word, value] if word.is("rank") => rank = signed_count(value)?,
            [word, value] if word.is("count") => count = Some(at_least(value, 0, "ERR COUNT can't be negative")?),
            [word, value] if word.is("maxlen") => within = at_least(value, 0, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::syntax()),
        }
        if rank == 0 {
            return Err(Error::fixed(
                "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                 or use negative to start from the end of the list",
            ));
        }
    }
    let (end, skipped) = (if rank > 0 { Front } else { Back }, rank.unsigned_abs() as usize - 1);
    let wanted = skipped.saturating_add(count.map_or(1, unless_zero));
    let mut found = search(run, &args[1], &args[2], end, unless_zero(within), wanted)?.into_iter().skip(skipped);
    run.budget.elements(found.len())?;
    Ok(if count.is_some() { Reply::array(found) } else { found.next().into() })
}

fn lset(run: &mut Run, args: &[Bytes]) -> Outcome {
    let length = run.list(&args[1])?.ok_or_else(Error::no_such_key)?.len();
    let index = index(&args[2], length)?.ok_or("ERR index out of range")?;
    splice(run, &args[1], index..index + 1, vec![Blob::new(&args[3])])?;
    Ok(Reply::OK)
}

fn linsert(run: &mut Run, args: &[Bytes]) -> Outcome {
    let after = End::named(&args[2], ["before", "after"])? == Back;
    let length @ 1.. = length(run, &args[1])? else { return Ok(Reply::Integer(0)) };
    let Some(pivot) = search(run, &args[1], &args[3], Front, length, 1)?.pop() else { return Ok(Reply::Integer(-1)) };
    let at = pivot + usize::from(after);
    splice(run, &args[1], at..at, vec![Blob::new(&args[4])])?;
    Ok((length + 1).into())
}

fn lrem(run: &mut Run, args: &[Bytes]) -> Outcome {
    /// Each splice may move half the list, so more matches than this go in one that spans them all.
    const SEPARATE: usize = 8;
    let (key, count) = (&args[1], integer(&args[2])?);
    let end = if count < 0 { Back } else { Front };
    let mut found = search(run, key, &args[3], end, usize::MAX, unless_zero(count.unsigned_abs() as usize))?;
    found.sort_unstable();
    if let (Some(list), true) = (run.list(key)?, found.len() > SEPARATE) {
        let span = found[0]..found[found.len() - 1] + 1;
        let kept = list.range(span.clone()).filter(|item| item[..] != args[3]).cloned().collect();
        splice(run, key, span, kept)?;
    } else {
        found.iter().rev().try_for_each(|&index| splice(run, key, index..index + 1, Vec::new()))?;
    }
    Ok(found.len().into())
}

fn ltrim(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (key, start, stop) = (&args[1], integer(&args[2])?, integer(&args[3])?);
    let length = length(run, key)?;
    let kept = number::span(start, stop, length);
    if kept.is_empty() {
        run.remove(key)?;
    } else if kept.len() == length {
        // Redis counts this as a write, which WATCH must see.
        run.edit(key, Change::Splice { at: 0, remove: 0, insert: Vec::new() })?;
    } else if let Some(old) = run.list(key)?.filter(|_| kept.len() < length / 4) {
        // Writing the little that stays is less work than removing the rest.
        run.budget.elements(2 * kept.len())?;
        let mut list = List::default();
        list.splice(0, 0, old.range(kept).cloned().collect());
        run.budget.bytes(list.bytes() as usize)?;
        run.put(key, Value::List(Arc::new(list)), run.entry(key).and_then(|entry| entry.expires_ms))?;
    } else {
        splice(run, key, kept.end..length, Vec::new())?;
        splice(run, key, 0..kept.start, Vec::new())?;
    }
    Ok(Reply::OK)
}
