//! Sorted sets: ranges by rank, by score and by name.

use super::{
    Word,
    blocking::{End, End::*},
    zsets::{Members, listing, members, remove_all, replace},
};
use crate::{
    data::SortedSet,
    number::{self, integer, parse_any_double},
    reply::{Error, Outcome},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use By::*;
use bytes::Bytes;
use std::ops::Range;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("zrange", -4, Read, Leading(1), |run, args| range(run, args, None)),
    Spec::new("zrevrange", -4, Read, Leading(1), |run, args| range(run, args, Some((Rank, Back)))),
    Spec::new("zrangebyscore", -4, Read, Leading(1), |run, args| range(run, args, Some((Score, Front)))),
    Spec::new("zrevrangebyscore", -4, Read, Leading(1), |run, args| range(run, args, Some((Score, Back)))),
    Spec::new("zrangebylex", -4, Read, Leading(1), |run, args| range(run, args, Some((Name, Front)))),
    Spec::new("zrevrangebylex", -4, Read, Leading(1), |run, args| range(run, args, Some((Name, Back)))),
    Spec::new("zcount", 4, Read, Leading(1), |run, args| count(run, args, Score)),
    Spec::new("zlexcount", 4, Read, Leading(1), |run, args| count(run, args, Name)),
    Spec::new("zrangestore", -5, Write, Leading(2), zrangestore),
    Spec::new("zremrangebyrank", 4, Write, Leading(1), |run, args| remove(run, args, Rank)),
    Spec::new("zremrangebyscore", 4, Write, Leading(1), |run, args| remove(run, args, Score)),
    Spec::new("zremrangebylex", 4, Write, Leading(1), |run, args| remove(run, args, Name)),
];

#[derive(Clone, Copy, PartialEq)]
enum By {
    Rank,
    Score,
    Name,
}

/// A place between two members. `after` puts it after those that equal the value, instead of before them.
enum Cut<'a> {
    Score { score: f64, after: bool },
    Name { name: &'a [u8], after: bool },
    Start,
    Finish,
}

impl<'a> Cut<'a> {
    fn parse(text: &'a [u8], by: By, upper: bool) -> Outcome<Self> {
        let (open, rest) = text.strip_prefix(b"(").map_or((false, text), |rest| (true, rest));
        let after = open != upper;
        if by == Score {
            let score = if rest.is_empty() { Some(0.0) } else { parse_any_double(rest.trim_ascii_start()) };
            return Ok(Self::Score { score: score.ok_or("ERR min or max is not a float")?, after });
        }
        match text {
            b"-" => Ok(Self::Start),
            b"+" => Ok(Self::Finish),
            [b'(' | b'[', name @ ..] => Ok(Self::Name { name, after }),
            _ => Err("ERR min or max not valid string range item".into()),
        }
    }

    fn rank(&self, set: &SortedSet) -> usize {
        match *self {
            Self::Score { score, after } => set.count(|other, _| other < score || (after && other == score)),
            Self::Name { name, after } => set.count(|_, other| other < name || (after && other == name)),
            Self::Start => 0,
            Self::Finish => set.len(),
        }
    }
}

enum Bounds<'a> {
    Ranks(i64, i64),
    Cuts(Cut<'a>, Cut<'a>),
}

impl<'a> Bounds<'a> {
    /// `first` is the bound at the end that the command counts from.
    fn parse(first: &'a [u8], last: &'a [u8], by: By, from: End) -> Outcome<Self> {
        if by == Rank {
            return Ok(Self::Ranks(integer(first)?, integer(last)?));
        }
        let (lower, upper) = if from == Front { (first, last) } else { (last, first) };
        Ok(Self::Cuts(Cut::parse(lower, by, false)?, Cut::parse(upper, by, true)?))
    }

    /// Ranks from the front.
    fn ranks(&self, run: &Run, set: &SortedSet, from: End) -> Outcome<Range<usize>> {
        run.budget.spend(2 * set.seek_steps())?;
        Ok(match self {
            Self::Ranks(start, stop) => within(0..set.len(), number::span(*start, *stop, set.len()), from),
            Self::Cuts(lower, upper) => {
                let start = lower.rank(set);
                start..upper.rank(set).max(start)
            }
        })
    }
}

/// The part of `outer` that `inner` names, when counted from one of its ends.
fn within(outer: Range<usize>, inner: Range<usize>, from: End) -> Range<usize> {
    let (near, far) = (inner.start.min(outer.len()), inner.end.min(outer.len()));
    if from == Front { outer.start + near..outer.start + far } else { outer.end - far..outer.end - near }
}

/// Runs a query whose `args` begin with the key. Also returns whether it asks for scores.
fn select(run: &Run, args: &[Bytes], fixed: Option<(By, End)>, storing: bool) -> Outcome<(Members, bool)> {
    let (mut by, mut from) = fixed.unzip();
    let (mut scores, mut offset, mut limit, mut options) = (false, 0, -1, &args[3..]);
    while let [word, rest @ ..] = options {
        options = rest;
        match rest {
            _ if word.is("withscores") && !storing => scores = true,
            [first, second, rest @ ..] if word.is("limit") => {
                (offset, limit, options) = (integer(first)?, integer(second)?, rest);
            }
            _ if word.is("rev") && from.is_none() => from = Some(Back),
            _ if word.is("bylex") && by.is_none() => by = Some(Name),
            _ if word.is("byscore") && by.is_none() => by = Some(Score),
            _ => return Err(Error::syntax()),
        }
    }
    let (by, from) = (by.unwrap_or(Rank), from.unwrap_or(Front));
    if limit != -1 && by == Rank {
        return Err("ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX".into());
    }
    if scores && by == Name {
        return Err("ERR syntax error, WITHSCORES not supported in combination with BYLEX".into());
    }
    let bounds = Bounds::parse(&args[1], &args[2], by, from)?;
    let Some(set) = run.sorted_set(&args[0])? else { return Ok((Vec::new(), scores)) };
    let mut ranks = bounds.ranks(run, set, from)?;
    if by != Rank {
        // A negative offset passes every member, and a negative limit is none.
        let [offset, limit] = [offset, limit].map(|number| usize::try_from(number).unwrap_or(usize::MAX));
        ranks = within(ranks, offset..offset.saturating_add(limit), from);
    }
    Ok((members(run, set, ranks, from)?, scores))
}

fn range(run: &mut Run, args: &[Bytes], fixed: Option<(By, End)>) -> Outcome {
    let (members, scores) = select(run, &args[1..], fixed, false)?;
    Ok(listing(run, members, scores))
}

fn zrangestore(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (members, _) = select(run, &args[2..], None, true)?;
    replace(run, &args[1], members)
}

fn covered(run: &Run, args: &[Bytes], by: By) -> Outcome<Range<usize>> {
    let bounds = Bounds::parse(&args[2], &args[3], by, Front)?;
    run.sorted_set(&args[1])?.map_or(Ok(0..0), |set| bounds.ranks(run, set, Front))
}

fn count(run: &mut Run, args: &[Bytes], by: By) -> Outcome {
    Ok(covered(run, args, by)?.len().into())
}

fn remove(run: &mut Run, args: &[Bytes], by: By) -> Outcome {
    let (key, ranks) = (&args[1], covered(run, args, by)?);
    match run.sorted_set(key)? {
        Some(set) if ranks.len() < set.len() => remove_all(run, key, &members(run, set, ranks.clone(), Front)?)?,
        _ => drop(run.remove(key)?),
    }
    Ok(ranks.len().into())
}
