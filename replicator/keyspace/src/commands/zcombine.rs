//! Sorted sets: unions, intersections and differences.

use super::{
    Word,
    zsets::{Members, listing, replace},
};
use crate::{
    budget::Budget,
    data::{Blob, SortedSet},
    number::{at_least, integer, parse_double},
    reply::{Error, Outcome},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use Operation::*;
use Output::*;
use bytes::Bytes;
use std::collections::BTreeMap;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("zunion", -3, Read, Counted(1), |run, args| combine(run, args, Union, List)),
    Spec::new("zinter", -3, Read, Counted(1), |run, args| combine(run, args, Intersection, List)),
    Spec::new("zdiff", -3, Read, Counted(1), |run, args| combine(run, args, Difference, List)),
    Spec::new("zintercard", -3, Read, Counted(1), |run, args| combine(run, args, Intersection, Count)),
    Spec::new("zunionstore", -4, Write, Stored, |run, args| combine(run, args, Union, Store)),
    Spec::new("zinterstore", -4, Write, Stored, |run, args| combine(run, args, Intersection, Store)),
    Spec::new("zdiffstore", -4, Write, Stored, |run, args| combine(run, args, Difference, Store)),
];

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq)]
enum Output {
    List,
    Count,
    Store,
}

type Aggregate = fn(f64, f64) -> f64;

/// A set and its weight.
type Source<'a> = (&'a SortedSet, f64);

/// Infinities that cancel, or are multiplied by zero, give zero.
fn defined(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

fn aggregate_named(word: &Bytes) -> Outcome<Aggregate> {
    match word {
        _ if word.is("sum") => Ok(|sum, score| defined(sum + score)),
        _ if word.is("min") => Ok(|least, score| if score < least { score } else { least }),
        _ if word.is("max") => Ok(|most, score| if score > most { score } else { most }),
        _ => Err(Error::syntax()),
    }
}

fn combine(run: &mut Run, args: &[Bytes], operation: Operation, output: Output) -> Outcome {
    let at = if output == Store { 2 } else { 1 };
    let count @ 1.. = integer(&args[at])? else {
        return Err(Error::quoting(
            "ERR at least 1 input key is needed for '",
            &args[0].to_ascii_lowercase(),
            "' command",
        ));
    };
    let (keys, mut options) = args[at + 1..].split_at_checked(count as usize).ok_or_else(Error::syntax)?;
    let empty = SortedSet::default();
    let sources = keys.iter().map(|key| Ok((run.sorted_set(key)?.unwrap_or(&empty), 1.0)));
    let mut sources = sources.collect::<Outcome<Vec<Source>>>()?;

    let weighs = operation != Difference && output != Count;
    let (mut aggregate, mut scores, mut limit) = (aggregate_named(&Bytes::from_static(b"sum"))?, false, 0);
    while let [word, rest @ ..] = options {
        options = match rest {
            _ if weighs && word.is("weights") && rest.len() >= keys.len() => {
                for ((_, weight), text) in sources.iter_mut().zip(rest) {
                    *weight = parse_double(text).ok_or("ERR weight value is not a float")?;
                }
                &rest[keys.len()..]
            }
            [name, rest @ ..] if weighs && word.is("aggregate") => {
                aggregate = aggregate_named(name)?;
                rest
            }
            _ if output == List && word.is("withscores") => {
                scores = true;
                rest
            }
            [text, rest @ ..] if output == Count && word.is("limit") => {
                limit = at_least(text, 0, "ERR LIMIT can't be negative")?;
                rest
            }
            _ => return Err(Error::syntax()),
        };
    }

    let members = evaluate(&run.budget, sources, operation, aggregate)?;
    match output {
        List => Ok(listing(run, members, scores)),
        Count => Ok(if limit == 0 { members.len() } else { members.len().min(limit) }.into()),
        Store => replace(run, &args[1], members),
    }
}

fn evaluate(budget: &Budget, mut sources: Vec<Source>, operation: Operation, aggregate: Aggregate) -> Outcome<Members> {
    // Smallest first, as in Redis: the order decides how a sum is rounded.
    if operation != Difference {
        sources.sort_by_key(|(set, _)| set.len());
    }
    let (walked, probed) = sources.split_at(if operation == Union { sources.len() } else { 1 });
    let members: usize = walked.iter().map(|(set, _)| set.len()).sum();
    budget.spend(members.saturating_mul(2 + probed.len()).saturating_mul(Budget::EDIT / 2))?;
    let mut result = BTreeMap::<&Blob, f64>::new();
    for (set, weight) in walked {
        for (score, member) in set.range(0..set.len()) {
            budget.bytes((1 + probed.len()) * member.len())?;
            let own = defined(score * weight);
            let mut others = probed.iter().map(|(set, weight)| Some(set.score(member)? * weight));
            let score = match operation {
                Union => Some(result.get(member).map_or(own, |earlier| aggregate(*earlier, own))),
                Intersection => others.try_fold(own, |all, other| Some(aggregate(all, other?))),
                Difference => others.all(|other| other.is_none()).then_some(own),
            };
            result.extend(score.map(|score| (member, score)));
        }
    }
    let mut members: Members = result.into_iter().map(|(member, score)| (score, member.clone())).collect();
    members.sort_by(|(left, _), (right, _)| (left + 0.0).total_cmp(&(right + 0.0)));
    Ok(members)
}
