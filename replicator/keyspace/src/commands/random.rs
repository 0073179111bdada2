//! Picking keys, fields and members at random.

use super::Word;
use crate::{
    SHARDS,
    data::{Blob, mix},
    number::signed_count,
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;
use std::collections::BTreeMap;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("randomkey", 1, Read, Everywhere, randomkey),
    Spec::new("hrandfield", -2, Read, Leading(1), hrandfield),
    Spec::new("zrandmember", -2, Read, Leading(1), zrandmember),
];

/// Numbers below a bound that look random, and are the same at both sites.
fn dice(run: &Run) -> impl FnMut(usize) -> usize + use<> {
    let mut state = mix([run.now_ms, run.client.connector, run.client.number, run.budget.spent() as u64, run.seed]);
    move |bound| {
        state = mix([state]);
        state as usize % bound
    }
}

fn randomkey(run: &mut Run, _: &[Bytes]) -> Outcome {
    let mut roll = dice(run);
    for (_, shard) in run.store.round(roll(SHARDS as usize) as u32) {
        run.budget.spend(1 + 32 * shard.totals.keys as usize)?;
        let mut entries = shard.sorted();
        entries.retain(|(_, entry)| !entry.is_expired(run.now_ms));
        if !entries.is_empty() {
            return Ok(entries[roll(entries.len())].0.into());
        }
    }
    Ok(Reply::Nil)
}

struct Draw {
    /// A negative one allows repeats.
    count: Option<i64>,
    with_values: bool,
}

impl Draw {
    fn parse(args: &[Bytes], with_values: &str) -> Outcome<Self> {
        let count = args.get(2).map(|count| signed_count(count)).transpose()?;
        if args.len() > 4 || args.get(3).is_some_and(|word| !word.is(with_values)) {
            return Err(Error::syntax());
        }
        if args.len() == 4 && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
            return Err("ERR value is out of range".into());
        }
        Ok(Self { count, with_values: args.len() == 4 })
    }

    fn indexes(&self, run: &Run, length: usize) -> Outcome<Vec<usize>> {
        let (count, mut roll) = (self.count.unwrap_or(1), dice(run));
        let wanted = count.unsigned_abs() as usize;
        if length == 0 || count >= length as i64 {
            return run.budget.elements(length).map(|()| (0..length).collect());
        }
        run.budget.elements(wanted.saturating_mul(4))?;
        if count < 0 {
            return Ok((0..wanted).map(|_| roll(length)).collect());
        }
        // The first steps of a shuffle, which remembers only the places that it has swapped.
        let mut swapped = BTreeMap::new();
        let step = |place: usize| {
            let (other, displaced) = (place + roll(length - place), *swapped.get(&place).unwrap_or(&place));
            swapped.insert(other, displaced).unwrap_or(other)
        };
        Ok((0..wanted).map(step).collect())
    }

    fn reply<'a>(&self, run: &Run, mut drawn: impl Iterator<Item = (&'a Blob, Reply)>) -> Reply {
        match self.count {
            None => drawn.next().map(|(name, _)| name).into(),
            Some(_) if self.with_values => Reply::pairs(run.resp3, drawn.map(|(name, value)| [name.into(), value])),
            Some(_) => Reply::array(drawn.map(|(name, _)| name)),
        }
    }
}

fn hrandfield(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (draw, hash) = (Draw::parse(args, "withvalues")?, run.hash(&args[1])?);
    let indexes = draw.indexes(run, hash.map_or(0, |hash| hash.len()))?;
    let reach = indexes.iter().max().map_or(0, |last| last + 1);
    run.budget.spend(reach)?;
    let fields: Vec<_> = hash.into_iter().flat_map(|hash| hash.starting_at(0)).take(reach).collect();
    Ok(draw.reply(run, indexes.into_iter().map(|index| (fields[index].1, fields[index].2.into()))))
}

fn zrandmember(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (draw, set) = (Draw::parse(args, "withscores")?, run.sorted_set(&args[1])?);
    let ranks = draw.indexes(run, set.map_or(0, |set| set.len()))?;
    run.budget.spend(ranks.len() * set.map_or(0, |set| set.seek_steps()))?;
    let members = ranks.into_iter().filter_map(|rank| set?.range(rank..rank + 1).next());
    Ok(draw.reply(run, members.map(|(score, member)| (member, (*score).into()))))
}
