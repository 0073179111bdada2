//! Hashes.

use super::keys::count_where;
use crate::{
    data::Blob,
    edit::Change,
    number::{self, Extended, integer, parse_integer},
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("hget", 3, Read, Leading(1), |run, args| Ok(field(run, &args[1], &args[2])?.into())),
    Spec::new("hmget", -3, Read, Leading(1), hmget),
    Spec::new("hexists", 3, Read, Leading(1), |run, args| Ok(field(run, &args[1], &args[2])?.is_some().into())),
    Spec::new("hstrlen", 3, Read, Leading(1), hstrlen),
    Spec::new("hlen", 2, Read, Leading(1), |run, args| Ok(run.hash(&args[1])?.map_or(0, |hash| hash.len()).into())),
    Spec::new("hkeys", 2, Read, Leading(1), |run, args| all(run, &args[1], |name, _| [name]).map(Reply::Array)),
    Spec::new("hvals", 2, Read, Leading(1), |run, args| all(run, &args[1], |_, value| [value]).map(Reply::Array)),
    Spec::new("hgetall", 2, Read, Leading(1), |run, args| {
        all(run, &args[1], |name, value| [name, value]).map(Reply::Map)
    }),
    Spec::new("hset", -4, Write, Leading(1), |run, args| set_all(run, args, "hset").map(Reply::from)),
    Spec::new("hmset", -4, Write, Leading(1), |run, args| set_all(run, args, "hmset").map(|_| Reply::OK)),
    Spec::new("hsetnx", 4, Write, Leading(1), hsetnx),
    Spec::new("hdel", -3, Write, Leading(1), hdel),
    Spec::new("hincrby", 4, Write, Leading(1), hincrby),
    Spec::new("hincrbyfloat", 4, Write, Leading(1), hincrbyfloat),
];

fn field<'a>(run: &'a Run, key: &[u8], name: &[u8]) -> Outcome<Option<&'a Blob>> {
    Ok(run.hash(key)?.and_then(|hash| hash.value(name)))
}

/// Sets or removes a field, and returns whether it existed.
fn write(run: &mut Run, key: &Bytes, name: &[u8], value: Option<&[u8]>) -> Outcome<bool> {
    let old = field(run, key, name)?;
    let (existed, place) = (old.is_some(), run.hash(key)?.map_or(1, |hash| hash.place(name)));
    run.budget.bytes(old.map_or(0, |old| old.len()))?;
    if existed || value.is_some() {
        run.edit_collection(key, Change::Field { name: Blob::new(name), place, value: value.map(Blob::new) })?;
    }
    Ok(existed)
}

fn all<'a, const N: usize>(
    run: &'a Run,
    key: &[u8],
    pick: impl Fn(&'a Blob, &'a Blob) -> [&'a Blob; N],
) -> Outcome<Vec<Reply>> {
    let Some(hash) = run.hash(key)? else { return Ok(Vec::new()) };
    run.budget.elements(N * hash.len())?;
    Ok(hash.starting_at(0).flat_map(|(_, name, value)| pick(name, value)).map(Reply::from).collect())
}

fn hmget(run: &mut Run, args: &[Bytes]) -> Outcome {
    let hash = run.hash(&args[1])?;
    Ok(Reply::array(args[2..].iter().map(|name| hash?.value(name))))
}

fn hstrlen(run: &mut Run, args: &[Bytes]) -> Outcome {
    Ok(field(run, &args[1], &args[2])?.map_or(0, |value| value.len()).into())
}

/// Returns how many fields are new.
fn set_all(run: &mut Run, args: &[Bytes], command: &str) -> Outcome<usize> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(command)) };
    pairs.iter().map(|[name, value]| Ok(usize::from(!write(run, &args[1], name, Some(value))?))).sum()
}

fn hsetnx(run: &mut Run, args: &[Bytes]) -> Outcome {
    Ok((field(run, &args[1], &args[2])?.is_none() && !write(run, &args[1], &args[2], Some(&args[3]))?).into())
}

fn hdel(run: &mut Run, args: &[Bytes]) -> Outcome {
    count_where(&args[2..], |name| write(run, &args[1], name, None))
}

fn hincrby(run: &mut Run, args: &[Bytes]) -> Outcome {
    let step = integer(&args[3])?;
    let old = field(run, &args[1], &args[2])?.map_or(Some(0), |value| parse_integer(value));
    let sum = number::add(old.ok_or("ERR hash value is not an integer")?, step)?;
    write(run, &args[1], &args[2], Some(sum.to_string().as_bytes()))?;
    Ok(sum.into())
}

fn hincrbyfloat(run: &mut Run, args: &[Bytes]) -> Outcome {
    run.budget.spend(Extended::units(&args[3]))?;
    let step = Extended::argument(&args[3])?;
    if !step.is_finite() {
        return Err("ERR value is NaN or Infinity".into());
    }
    let old = field(run, &args[1], &args[2])?;
    run.budget.spend(old.map_or(0, |value| Extended::units(value)))?;
    let old = old.map_or(Some(Extended::ZERO), |value| Extended::parse(value));
    let sum = old.ok_or("ERR hash value is not a float")?.plus(step)?;
    write(run, &args[1], &args[2], Some(sum.as_bytes()))?;
    Ok(Reply::bulk(sum))
}
