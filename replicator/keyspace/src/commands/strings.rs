//! Strings and counters.

use super::{Word, expiry::Unit};
use crate::{
    data::{Blob, Value},
    edit::Change,
    number::{self, Extended, integer},
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;

/// As much as one request can carry.
const MAX_STRING_BYTES: usize = 16 << 20;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("get", 2, Read, Leading(1), |run, args| Ok(run.text(&args[1])?.into())),
    Spec::new("mget", -2, Read, All, mget),
    Spec::new("strlen", 2, Read, Leading(1), |run, args| Ok(length(run, &args[1])?.into())),
    Spec::new("getrange", 4, Read, Leading(1), getrange),
    Spec::new("substr", 4, Read, Leading(1), getrange),
    Spec::new("set", -3, Write, Leading(1), set),
    Spec::new("setnx", 3, Write, Leading(1), msetnx),
    Spec::new("setex", 4, Write, Leading(1), |run, args| setex(run, args, Unit::Seconds, "setex")),
    Spec::new("psetex", 4, Write, Leading(1), |run, args| setex(run, args, Unit::Milliseconds, "psetex")),
    Spec::new("getset", 3, Write, Leading(1), getset),
    Spec::new("getdel", 2, Write, Leading(1), getdel),
    Spec::new("getex", -2, Write, Leading(1), getex),
    Spec::new("mset", -3, Write, Alternate, mset),
    Spec::new("msetnx", -3, Write, Alternate, msetnx),
    Spec::new("append", 3, Write, Leading(1), append),
    Spec::new("setrange", 4, Write, Leading(1), setrange),
    Spec::new("incr", 2, Write, Leading(1), |run, args| increment(run, &args[1], 1)),
    Spec::new("decr", 2, Write, Leading(1), |run, args| increment(run, &args[1], -1)),
    Spec::new("incrby", 3, Write, Leading(1), |run, args| increment(run, &args[1], integer(&args[2])?)),
    Spec::new("decrby", 3, Write, Leading(1), decrby),
    Spec::new("incrbyfloat", 3, Write, Leading(1), incrbyfloat),
];

fn store(run: &mut Run, key: &Bytes, text: &[u8], expires_ms: Option<u64>) -> Outcome<()> {
    run.put(key, Value::text(Blob::new(text)), expires_ms)
}

fn length(run: &Run, key: &[u8]) -> Outcome<usize> {
    Ok(run.text(key)?.map_or(0, |text| text.len()))
}

fn mget(run: &mut Run, args: &[Bytes]) -> Outcome {
    Ok(Reply::array(args[1..].iter().map(|key| run.text(key).unwrap_or_default())))
}

fn getrange(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (start, stop) = (integer(&args[2])?, integer(&args[3])?);
    let text = run.text(&args[1])?.map_or(&[][..], |text| text);
    if start < 0 && stop < 0 && start > stop {
        return Ok(Reply::bulk(""));
    }
    // Unlike in a list, an end before the first byte means the first byte.
    let stop = if stop < 0 { (stop + text.len() as i64).max(0) } else { stop };
    Ok(Reply::bulk(&text[number::span(start, stop, text.len())]))
}

/// The options of SET and GETEX.
#[derive(Default)]
struct Options<'a> {
    /// NX or XX: whether the key must exist.
    exists: Option<bool>,
    get: bool,
    /// KEEPTTL for SET, and PERSIST for GETEX.
    bare: bool,
    time: Option<(Unit, &'a Bytes)>,
}

impl<'a> Options<'a> {
    fn parse(args: &'a [Bytes], is_set: bool) -> Outcome<Self> {
        let (mut options, mut args) = (Self::default(), args.iter());
        while let Some(arg) = args.next() {
            if is_set && (arg.is("nx") || arg.is("xx")) && options.exists != Some(arg.is("nx")) {
                options.exists = Some(arg.is("xx"));
            } else if is_set && arg.is("get") {
                options.get = true;
            } else if arg.is(if is_set { "keepttl" } else { "persist" }) && options.time.is_none() {
                options.bare = true;
            } else if let Some(unit) = Unit::named(arg)
                && !options.bare
                && options.time.is_none_or(|(earlier, _)| earlier == unit)
                && let Some(time) = args.next()
            {
                options.time = Some((unit, time));
            } else {
                return Err(Error::syntax());
            }
        }
        Ok(options)
    }

    fn expires_ms(&self, run: &Run, command: &str) -> Outcome<Option<u64>> {
        self.time.map(|(unit, time)| unit.positive_deadline(time, run.now_ms, command)).transpose()
    }
}

fn set(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (key, options) = (&args[1], Options::parse(&args[3..], true)?);
    let mut expires_ms = options.expires_ms(run, "set")?;
    let old = if options.get { Some(Reply::from(run.text(key)?)) } else { None };
    if options.exists.is_some_and(|wanted| wanted != run.entry(key).is_some()) {
        return Ok(old.unwrap_or(Reply::Nil));
    }
    if options.bare {
        expires_ms = run.entry(key).and_then(|entry| entry.expires_ms);
    }
    store(run, key, &args[2], expires_ms)?;
    if expires_ms.is_some_and(|expires_ms| expires_ms < run.now_ms) {
        run.remove(key)?;
    }
    Ok(old.unwrap_or(Reply::OK))
}

fn setex(run: &mut Run, args: &[Bytes], unit: Unit, command: &str) -> Outcome {
    let expires_ms = unit.positive_deadline(&args[2], run.now_ms, command)?;
    store(run, &args[1], &args[3], Some(expires_ms))?;
    Ok(Reply::OK)
}

fn getset(run: &mut Run, args: &[Bytes]) -> Outcome {
    let old = run.text(&args[1])?.into();
    store(run, &args[1], &args[2], None)?;
    Ok(old)
}

fn getdel(run: &mut Run, args: &[Bytes]) -> Outcome {
    let old = run.text(&args[1])?.into();
    run.remove(&args[1])?;
    Ok(old)
}

fn getex(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (key, options) = (&args[1], Options::parse(&args[2..], false)?);
    let Some(text) = run.text(key)?.cloned() else { return Ok(Reply::Nil) };
    match options.expires_ms(run, "getex")? {
        Some(at_ms) => super::expiry::expire_at(run, key, at_ms as i64)?,
        None if options.bare => drop(super::expiry::persist(run, key)?),
        None => {}
    }
    Ok(text.into())
}

fn pairs<'a>(args: &'a [Bytes], command: &str) -> Outcome<&'a [[Bytes; 2]]> {
    if let (pairs, []) = args[1..].as_chunks() { Ok(pairs) } else { Err(Error::arity(command)) }
}

fn mset(run: &mut Run, args: &[Bytes]) -> Outcome {
    pairs(args, "mset")?.iter().try_for_each(|[key, text]| store(run, key, text, None))?;
    Ok(Reply::OK)
}

fn msetnx(run: &mut Run, args: &[Bytes]) -> Outcome {
    let absent = pairs(args, "msetnx")?.iter().all(|[key, _]| run.entry(key).is_none());
    if absent {
        mset(run, args)?;
    }
    Ok(absent.into())
}

fn patch(run: &mut Run, key: &Bytes, offset: usize, bytes: &[u8]) -> Outcome {
    let length = length(run, key)?.max(offset.saturating_add(bytes.len()));
    if length > MAX_STRING_BYTES {
        return Err("ERR string exceeds maximum allowed size (proto-max-bulk-len)".into());
    }
    run.budget.bytes(2 * length)?;
    if run.entry(key).is_none() {
        store(run, key, b"", None)?;
    }
    run.edit(key, Change::Patch { offset: offset as u32, bytes: Blob::new(bytes) })?;
    Ok(length.into())
}

fn append(run: &mut Run, args: &[Bytes]) -> Outcome {
    patch(run, &args[1], length(run, &args[1])?, &args[2])
}

fn setrange(run: &mut Run, args: &[Bytes]) -> Outcome {
    let offset = usize::try_from(integer(&args[2])?).map_err(|_| "ERR offset is out of range")?;
    if args[3].is_empty() { Ok(length(run, &args[1])?.into()) } else { patch(run, &args[1], offset, &args[3]) }
}

/// Replaces a string, and keeps its expiry.
fn update(run: &mut Run, key: &Bytes, text: &[u8]) -> Outcome<()> {
    store(run, key, text, run.entry(key).and_then(|entry| entry.expires_ms))
}

fn increment(run: &mut Run, key: &Bytes, step: i64) -> Outcome {
    let sum = number::add(run.text(key)?.map_or(Ok(0), |text| integer(text))?, step)?;
    update(run, key, itoa::Buffer::new().format(sum).as_bytes())?;
    Ok(sum.into())
}

fn decrby(run: &mut Run, args: &[Bytes]) -> Outcome {
    increment(run, &args[1], integer(&args[2])?.checked_neg().ok_or("ERR decrement would overflow")?)
}

fn incrbyfloat(run: &mut Run, args: &[Bytes]) -> Outcome {
    run.budget.spend(Extended::units(&args[2]) + run.text(&args[1])?.map_or(0, |text| Extended::units(text)))?;
    let old = run.text(&args[1])?.map_or(Ok(Extended::ZERO), |text| Extended::argument(text))?;
    let sum = old.plus(Extended::argument(&args[2])?)?;
    update(run, &args[1], sum.as_bytes())?;
    Ok(Reply::bulk(sum))
}
