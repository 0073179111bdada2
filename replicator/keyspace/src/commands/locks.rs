//! Shared and exclusive locks, with leases, fencing tokens and records.

use super::Word;
use crate::{
    ClientId,
    data::{Blob, Holder, Lock, Request, Waiter},
    number::{integer, parse_integer},
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;
use std::time::Duration;

// Each change rewrites the whole lock, so a lock stays small.
const MAX_PARTIES: usize = 1024;
const MAX_OWNER_BYTES: usize = 256;
const MAX_RECORD_BYTES: usize = 4096;
const MAX_MILLISECONDS: i64 = 365 * 24 * 3600 * 1000;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("lock.acquire", -5, Blocking(wait), Leading(1), acquire),
    Spec::new("lock.renew", -4, Write, Leading(1), renew),
    Spec::new("lock.release", 3, Write, Leading(1), release),
    Spec::new("lock.forget", 3, Write, Leading(1), forget),
    Spec::new("lock.info", 2, Read, Leading(1), info),
    Spec::new("lock.records", 2, Read, Leading(1), |run, args| Ok(holders(run, &load(run, &args[1])?.retained))),
];

fn milliseconds(text: &[u8], least: i64, what: &str) -> Outcome<u64> {
    let number = parse_integer(text).filter(|number| (least..=MAX_MILLISECONDS).contains(number));
    let refusal = || format!("ERR {what} must be a number of milliseconds from {least} to {MAX_MILLISECONDS}").into();
    number.map(|number| number as u64).ok_or_else(refusal)
}

fn bounded(text: &[u8], most: usize, what: &str) -> Outcome<Blob> {
    if text.len() > most { Err(format!("ERR {what} has at most {most} bytes").into()) } else { Ok(Blob::new(text)) }
}

fn record(text: &[u8]) -> Outcome<Option<Blob>> {
    bounded(text, MAX_RECORD_BYTES, "a record").map(Some)
}

/// The arguments of LOCK.ACQUIRE.
struct Acquire {
    request: Request,
    lease_ms: u64,
    wait_ms: Option<u64>,
}

impl Acquire {
    fn parse(args: &[Bytes]) -> Outcome<Self> {
        let (owner, exclusive) = (bounded(&args[2], MAX_OWNER_BYTES, "an owner's name")?, args[3].is("exclusive"));
        if !exclusive && !args[3].is("shared") {
            return Err("ERR the mode must be SHARED or EXCLUSIVE".into());
        }
        let (mut request, mut wait_ms) = (Request { owner, exclusive, record: None }, None);
        for option in args[5..].chunks(2) {
            match option {
                [word, time] if word.is("wait") => wait_ms = Some(milliseconds(time, 0, "WAIT")?),
                [word, text] if word.is("record") => request.record = record(text)?,
                _ => return Err(Error::syntax()),
            }
        }
        Ok(Self { request, lease_ms: milliseconds(&args[4], 1, "the lease")?, wait_ms })
    }
}

/// Without WAIT it is a plain write, and so any error will do.
fn wait(args: &[Bytes]) -> Outcome<Duration> {
    Acquire::parse(args)?.wait_ms.map(Duration::from_millis).ok_or_else(Error::syntax)
}

/// Whether this LOCK.ACQUIRE has its place in the queue, and nothing to do but keep it.
pub(crate) fn is_queued(lock: &Lock, client: ClientId, args: &[Bytes]) -> bool {
    let Some(waiter) = lock.waiters.iter().find(|waiter| waiter.client == client) else { return false };
    waiter.turn_until_ms.is_none() && Acquire::parse(args).is_ok_and(|acquire| acquire.request == waiter.request)
}

fn load(run: &Run, key: &[u8]) -> Outcome<Lock> {
    let lock = run.lock(key)?.cloned().unwrap_or_default();
    run.budget.bytes(2 * lock.bytes() as usize)?;
    Ok(lock)
}

fn save(run: &mut Run, key: &Bytes, lock: Lock) -> Outcome<()> {
    run.edit(key, run.advanced(lock))
}

fn acquire(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (key, Acquire { mut request, lease_ms, wait_ms }) = (&args[1], Acquire::parse(args)?);
    let before = load(run, key)?;
    let mut lock = before.clone();
    // A client waits with one command at a time, so any other place of its own is left from an earlier one.
    lock.waiters.retain(|waiter| waiter.client != run.client || waiter.request == request);
    let place = lock.waiters.iter().position(|waiter| waiter.client == run.client);
    let own = lock.holders.iter().position(|holder| holder.request.owner == request.owner);
    // The shard remembers the last token, also of locks that no longer exist.
    let fresh = (run.store.home(key).history.token + 1).max(run.now_ms * 1000);

    let token = match own.map(|own| &lock.holders[own]) {
        Some(holder) if holder.request.exclusive == request.exclusive => Some(holder.token),
        // A change of mode never waits: two holders that waited for each other would both time out.
        Some(_) => (lock.holders.len() == 1).then_some(fresh),
        None => lock.admits(request.exclusive, place.unwrap_or(lock.waiters.len())).then_some(fresh),
    };
    let waits = token.is_none() && own.is_none() && wait_ms.is_some() && !run.nested;
    if let Some(place) = place.filter(|_| !waits) {
        lock.waiters.remove(place);
    }
    if let Some(token) = token {
        let earlier = own.and_then(|own| lock.holders.remove(own).request.record);
        request.record = request.record.or(earlier);
        lock.holders.push(Holder { request, token, until_ms: run.now_ms + lease_ms });
    } else if waits && place.is_none() {
        lock.waiters.push(Waiter { request, client: run.client, turn_until_ms: None });
    }
    if lock.parties() > MAX_PARTIES {
        return Err(format!("ERR a lock has at most {MAX_PARTIES} holders, waiters and retained records").into());
    }
    if lock != before {
        save(run, key, lock)?;
    }
    Ok(if waits { Reply::Wait } else { token.into() })
}

fn renew(run: &mut Run, args: &[Bytes]) -> Outcome {
    let until_ms = run.now_ms + milliseconds(&args[3], 1, "the lease")?;
    let record = match &args[4..] {
        [] => None,
        [word, text] if word.is("record") => record(text)?,
        _ => return Err(Error::syntax()),
    };
    let mut lock = load(run, &args[1])?;
    let Some(holder) = lock.holders.iter_mut().find(|holder| holder.request.owner[..] == args[2]) else {
        return Ok(Reply::Nil);
    };
    (holder.until_ms, holder.request.record) = (until_ms, record.or(holder.request.record.take()));
    let token = holder.token;
    save(run, &args[1], lock)?;
    Ok(token.into())
}

/// Replies whether `remove` took anyone out.
fn without(run: &mut Run, key: &Bytes, remove: impl FnOnce(&mut Lock)) -> Outcome {
    let mut lock = load(run, key)?;
    let parties = lock.parties();
    remove(&mut lock);
    let removed = lock.parties() < parties;
    if removed {
        save(run, key, lock)?;
    }
    Ok(removed.into())
}

fn release(run: &mut Run, args: &[Bytes]) -> Outcome {
    without(run, &args[1], |lock| lock.holders.retain(|holder| holder.request.owner[..] != args[2]))
}

fn forget(run: &mut Run, args: &[Bytes]) -> Outcome {
    let token = integer(&args[2])? as u64;
    without(run, &args[1], |lock| lock.retained.retain(|holder| holder.token != token))
}

fn mode(request: &Request) -> Reply {
    Reply::bulk(if request.exclusive { "exclusive" } else { "shared" })
}

fn holders(run: &Run, holders: &[Holder]) -> Reply {
    Reply::array(holders.iter().map(|Holder { request, token, until_ms }| {
        Reply::fields([
            ("owner", (&request.owner).into()),
            ("mode", mode(request)),
            ("token", (*token).into()),
            ("lease", until_ms.saturating_sub(run.now_ms).into()),
            ("record", request.record.as_ref().into()),
        ])
    }))
}

fn info(run: &mut Run, args: &[Bytes]) -> Outcome {
    let lock = load(run, &args[1])?;
    let waiter =
        |Waiter { request, .. }: &Waiter| Reply::fields([("owner", (&request.owner).into()), ("mode", mode(request))]);
    Ok(Reply::fields([
        ("holders", holders(run, &lock.holders)),
        ("waiters", Reply::array(lock.waiters.iter().map(waiter))),
        ("retained", holders(run, &lock.retained)),
    ]))
}
