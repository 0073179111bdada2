//! Setting and reading the time at which a key ends.

use super::Word;
use crate::{
    edit::Change,
    number::integer,
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use Unit::*;
use bytes::Bytes;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("expire", -3, Write, Leading(1), |run, args| expire(run, args, Seconds, "expire")),
    Spec::new("pexpire", -3, Write, Leading(1), |run, args| expire(run, args, Milliseconds, "pexpire")),
    Spec::new("expireat", -3, Write, Leading(1), |run, args| expire(run, args, UnixSeconds, "expireat")),
    Spec::new("pexpireat", -3, Write, Leading(1), |run, args| expire(run, args, UnixMilliseconds, "pexpireat")),
    Spec::new("persist", 2, Write, Leading(1), |run, args| Ok(persist(run, &args[1])?.into())),
    Spec::new("ttl", 2, Read, Leading(1), |run, args| Ok(remaining(run, &args[1], Seconds))),
    Spec::new("pttl", 2, Read, Leading(1), |run, args| Ok(remaining(run, &args[1], Milliseconds))),
    Spec::new("expiretime", 2, Read, Leading(1), |run, args| Ok(remaining(run, &args[1], UnixSeconds))),
    Spec::new("pexpiretime", 2, Read, Leading(1), |run, args| Ok(remaining(run, &args[1], UnixMilliseconds))),
    // Naming a key that is due is all it takes.
    Spec::new("chore.expire", -2, Chore, All, |_, _| Ok(Reply::OK)),
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unit {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

fn invalid(command: &str) -> Error {
    format!("ERR invalid expire time in '{command}' command").into()
}

impl Unit {
    pub fn named(word: &Bytes) -> Option<Self> {
        let names = [("ex", Seconds), ("px", Milliseconds), ("exat", UnixSeconds), ("pxat", UnixMilliseconds)];
        names.into_iter().find(|(name, _)| word.is(name)).map(|(_, unit)| unit)
    }

    /// Its length, and the time from which it counts.
    fn scale_and_origin(self, now_ms: u64) -> (u64, u64) {
        match self {
            Seconds => (1000, now_ms),
            Milliseconds => (1, now_ms),
            UnixSeconds => (1000, 0),
            UnixMilliseconds => (1, 0),
        }
    }

    fn deadline(self, time: i64, now_ms: u64) -> Option<i64> {
        let (scale, origin) = self.scale_and_origin(now_ms);
        time.checked_mul(scale as i64)?.checked_add(origin as i64)
    }

    pub fn positive_deadline(self, time: &[u8], now_ms: u64, command: &str) -> Outcome<u64> {
        let time = integer(time)?;
        self.deadline(time, now_ms).filter(|_| time > 0).map(|at_ms| at_ms as u64).ok_or_else(|| invalid(command))
    }
}

pub(super) fn expire_at(run: &mut Run, key: &Bytes, at_ms: i64) -> Outcome<()> {
    run.edit(key, if at_ms <= run.now_ms as i64 { Change::Remove } else { Change::Expire(Some(at_ms as u64)) })
}

pub(super) fn persist(run: &mut Run, key: &Bytes) -> Outcome<bool> {
    let expires = run.entry(key).is_some_and(|entry| entry.expires_ms.is_some());
    if expires {
        run.edit(key, Change::Expire(None))?;
    }
    Ok(expires)
}

fn expire(run: &mut Run, args: &[Bytes], unit: Unit, command: &str) -> Outcome {
    const CONDITIONS: [&str; 4] = ["nx", "xx", "gt", "lt"];
    if let Some(other) = args[3..].iter().find(|arg| !CONDITIONS.iter().any(|word| arg.is(word))) {
        return Err(Error::quoting("ERR Unsupported option ", other, ""));
    }
    let [nx, xx, gt, lt] = CONDITIONS.map(|word| args[3..].iter().any(|arg| arg.is(word)));
    if nx && (xx || gt || lt) {
        return Err("ERR NX and XX, GT or LT options at the same time are not compatible".into());
    }
    if gt && lt {
        return Err("ERR GT and LT options at the same time are not compatible".into());
    }
    let at_ms = unit.deadline(integer(&args[2])?, run.now_ms).ok_or_else(|| invalid(command))?;
    let allowed = run.plain(&args[1])?.is_some_and(|entry| match entry.expires_ms {
        Some(old_ms) => !(nx || (gt && at_ms <= old_ms as i64) || (lt && at_ms >= old_ms as i64)),
        None => !(xx || gt),
    });
    if allowed {
        expire_at(run, &args[1], at_ms)?;
    }
    Ok(allowed.into())
}

fn remaining(run: &Run, key: &[u8], unit: Unit) -> Reply {
    let (scale, origin) = unit.scale_and_origin(run.now_ms);
    match run.entry(key).map(|entry| entry.expires_ms) {
        None => Reply::Integer(-2),
        Some(None) => Reply::Integer(-1),
        Some(Some(at_ms)) => ((at_ms.saturating_sub(origin) + scale / 2) / scale).into(),
    }
}
