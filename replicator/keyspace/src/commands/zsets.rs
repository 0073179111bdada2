//! Sorted sets: single members, and pops.

use super::{
    Word,
    blocking::{End, End::*, MultiPop, last_timeout},
    keys::count_where,
};
use crate::{
    budget::Budget,
    data::{Blob, Score, SortedSet, Value},
    edit::Change,
    number::{self, double},
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;
use std::{ops::Range, sync::Arc};

const ENDS: [&str; 2] = ["min", "max"];

pub(super) const SPECS: &[Spec] = &[
    Spec::new("zcard", 2, Read, Leading(1), |run, args| Ok(run.sorted_set(&args[1])?.map_or(0, SortedSet::len).into())),
    Spec::new("zscore", 3, Read, Leading(1), |run, args| Ok(score(run, &args[1], &args[2])?.into())),
    Spec::new("zmscore", -3, Read, Leading(1), zmscore),
    Spec::new("zrank", 3, Read, Leading(1), |run, args| rank(run, args, Front)),
    Spec::new("zrevrank", 3, Read, Leading(1), |run, args| rank(run, args, Back)),
    Spec::new("zadd", -4, Write, Leading(1), |run, args| add(run, args, false)),
    Spec::new("zincrby", 4, Write, Leading(1), |run, args| add(run, args, true)),
    Spec::new("zrem", -3, Write, Leading(1), zrem),
    Spec::new("zpopmin", -2, Write, Leading(1), |run, args| pop_counted(run, args, Front)),
    Spec::new("zpopmax", -2, Write, Leading(1), |run, args| pop_counted(run, args, Back)),
    Spec::new("zmpop", -4, Write, Counted(1), |run, args| Ok(pop_first(run, &args[1..])?.unwrap_or(Reply::NilArray))),
    Spec::new("bzpopmin", -3, Blocking(last_timeout), AllButLast, |run, args| blocking_pop(run, args, Front)),
    Spec::new("bzpopmax", -3, Blocking(last_timeout), AllButLast, |run, args| blocking_pop(run, args, Back)),
    Spec::new("bzmpop", -5, Blocking(|args| MultiPop::timeout(args, ENDS)), Counted(2), bzmpop),
];

/// Scores and members.
pub(super) type Members = Vec<(f64, Blob)>;

/// The members with these ranks, beginning at one end.
pub(super) fn members(run: &Run, set: &SortedSet, ranks: Range<usize>, from: End) -> Outcome<Members> {
    run.budget.elements(3 * ranks.len())?;
    run.budget.spend(set.seek_steps())?;
    let mut members: Members = set.range(ranks).cloned().collect();
    if from == Back {
        members.reverse();
    }
    Ok(members)
}

pub(super) fn with_scores(nested: bool, members: Members) -> Reply {
    Reply::pairs(nested, members.into_iter().map(|(score, member)| [member.into(), score.into()]))
}

pub(super) fn listing(run: &Run, members: Members, scores: bool) -> Reply {
    if scores { with_scores(run.resp3, members) } else { Reply::array(members.into_iter().map(|(_, member)| member)) }
}

/// Redis keeps a whole score as an integer, which loses the sign of zero.
fn stored(score: f64) -> Option<Score> {
    Some(Score(score + 0.0))
}

/// Replaces whatever the key holds, and replies with the number of members.
pub(super) fn replace(run: &mut Run, key: &Bytes, members: Members) -> Outcome {
    run.budget.spend(members.len() * Budget::EDIT)?;
    run.budget.bytes(members.iter().map(|(_, member)| member.len()).sum())?;
    let mut set = SortedSet::default();
    for (score, member) in &members {
        set.set(member, stored(*score));
    }
    if set.len() > 0 {
        run.put(key, Value::SortedSet(Arc::new(set)), None)?;
    } else if run.plain(key)?.is_some() {
        run.remove(key)?;
    }
    Ok(members.len().into())
}

fn write(run: &mut Run, key: &Bytes, member: Blob, score: Option<f64>) -> Outcome<()> {
    run.budget.spend(2 * Budget::EDIT)?;
    run.budget.bytes(member.len())?;
    run.edit_collection(key, Change::Score { member, score: score.and_then(stored) })
}

pub(super) fn remove_all(run: &mut Run, key: &Bytes, members: &Members) -> Outcome<()> {
    members.iter().try_for_each(|(_, member)| write(run, key, member.clone(), None))
}

fn score(run: &Run, key: &[u8], member: &[u8]) -> Outcome<Option<f64>> {
    Ok(run.sorted_set(key)?.and_then(|set| set.score(member)))
}

fn zmscore(run: &mut Run, args: &[Bytes]) -> Outcome {
    let set = run.sorted_set(&args[1])?;
    Ok(Reply::array(args[2..].iter().map(|member| set?.score(member))))
}

fn rank(run: &mut Run, args: &[Bytes], from: End) -> Outcome {
    let (Some(set), Some(own)) = (run.sorted_set(&args[1])?, score(run, &args[1], &args[2])?) else {
        return Ok(Reply::Nil);
    };
    run.budget.spend(set.seek_steps())?;
    let rank = set.count(|score, member| (score, member) < (own, &args[2][..]));
    Ok(if from == Front { rank } else { set.len() - 1 - rank }.into())
}

fn add(run: &mut Run, args: &[Bytes], increment: bool) -> Outcome {
    const FLAGS: [&str; 6] = ["nx", "xx", "gt", "lt", "ch", "incr"];
    let (key, rest) = (&args[1], &args[2..]);
    let (flags, rest) = rest.split_at(rest.iter().take_while(|arg| FLAGS.iter().any(|flag| arg.is(flag))).count());
    let [nx, xx, gt, lt, count_changed, incr] = FLAGS.map(|flag| flags.iter().any(|arg| arg.is(flag)));
    let increment = increment || incr;
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(Error::syntax()) };
    if nx && xx {
        return Err("ERR XX and NX options at the same time are not compatible".into());
    }
    if (nx && (gt || lt)) || (gt && lt) {
        return Err("ERR GT, LT, and/or NX options at the same time are not compatible".into());
    }
    if increment && pairs.len() > 1 {
        return Err("ERR INCR option supports a single increment-element pair".into());
    }
    let scores = pairs.iter().map(|[score, _]| double(score)).collect::<Outcome<Vec<_>>>()?;
    let (mut counted, mut last) = (0usize, None);
    for ([_, member], given) in pairs.iter().zip(scores) {
        let old = score(run, key, member)?;
        if if old.is_some() { nx } else { xx } {
            continue;
        }
        let new = old.filter(|_| increment).map_or(given, |old| old + given);
        if new.is_nan() {
            return Err("ERR resulting score is not a number (NaN)".into());
        }
        if old.is_some_and(|old| (gt && new <= old) || (lt && new >= old)) {
            continue;
        }
        last = Some(new);
        if old != last {
            counted += usize::from(old.is_none() || count_changed);
            write(run, key, Blob::new(member), last)?;
        }
    }
    Ok(if increment { last.into() } else { counted.into() })
}

fn zrem(run: &mut Run, args: &[Bytes]) -> Outcome {
    count_where(&args[2..], |member| match score(run, &args[1], member)? {
        Some(_) => write(run, &args[1], Blob::new(member), None).map(|()| true),
        None => Ok(false),
    })
}

/// None if there is no such set.
fn pop(run: &mut Run, key: &Bytes, end: End, count: usize) -> Outcome<Option<Members>> {
    let Some(set) = run.sorted_set(key)? else { return Ok(None) };
    let popped = members(run, set, end.span(count, set.len()), end)?;
    remove_all(run, key, &popped)?;
    Ok(Some(popped))
}

fn pop_counted(run: &mut Run, args: &[Bytes], end: End) -> Outcome {
    let (count, nested) = match &args[2..] {
        [] => (1, false),
        [count] => (number::count(count)?, run.resp3),
        _ => return Err(Error::syntax()),
    };
    Ok(with_scores(nested, pop(run, &args[1], end, count)?.unwrap_or_default()))
}

fn pop_first(run: &mut Run, args: &[Bytes]) -> Outcome<Option<Reply>> {
    let request = MultiPop::parse(args, ENDS)?;
    let popped = first_of(run, request.keys, request.end, request.count)?;
    Ok(popped.map(|(key, members)| Reply::array([key, with_scores(true, members)])))
}

/// Pops from the first of the keys that exists.
fn first_of(run: &mut Run, keys: &[Bytes], end: End, count: usize) -> Outcome<Option<(Reply, Members)>> {
    let Some(key) = keys.iter().find(|key| run.entry(key).is_some()) else { return Ok(None) };
    Ok(pop(run, key, end, count)?.map(|members| (Reply::bulk(key), members)))
}

fn bzmpop(run: &mut Run, args: &[Bytes]) -> Outcome {
    MultiPop::timeout(args, ENDS)?;
    Ok(pop_first(run, &args[2..])?.unwrap_or(run.wait_or(Reply::NilArray)))
}

fn blocking_pop(run: &mut Run, args: &[Bytes], end: End) -> Outcome {
    last_timeout(args)?;
    Ok(match first_of(run, &args[1..args.len() - 1], end, 1)? {
        Some((key, members)) => Reply::array([key, (&members[0].1).into(), members[0].0.into()]),
        None => run.wait_or(Reply::NilArray),
    })
}
