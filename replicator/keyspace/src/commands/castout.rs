//! Changed entries, and casting them out to the application's own storage.

use super::{Word, keys::count_where};
use crate::{
    data::{Blob, Claim, Mark, Value},
    edit::Change,
    number::parse_integer,
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;
use std::sync::Arc;

const DEFAULT_CLAIM: usize = 10;
const MAX_CLAIM: i64 = 1000;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("changed.set", 3, Write, Leading(1), set),
    Spec::new("changed.mark", -2, Write, All, |run, args| count_where(&args[1..], |key| mark_changed(run, key))),
    Spec::new("changed.state", 2, Read, Leading(1), state),
    Spec::new("changed.count", 1, Read, Everywhere, |run, _| Ok(run.store.totals.changed.into())),
    Spec::new("castout.claim", -1, Scan, Nowhere, |_, _| Err("ERR CASTOUT.CLAIM inside MULTI is not allowed".into())),
    Spec::new("castout.done", -2, Write, All, |run, args| count_where(&args[1..], |key| unclaim(run, key, true))),
    Spec::new("castout.abort", -2, Write, All, |run, args| count_where(&args[1..], |key| unclaim(run, key, false))),
    Spec::new("chore.claim", -2, Chore, All, claim),
    Spec::new("chore.release", -2, Chore, All, release),
];

/// How many entries CASTOUT.CLAIM asks for.
pub(crate) fn claim_count(args: &[Bytes]) -> Outcome<usize> {
    match &args[1..] {
        [] => Ok(DEFAULT_CLAIM),
        [word, count] if word.is("count") => match parse_integer(count) {
            Some(count @ 1..=MAX_CLAIM) => Ok(count as usize),
            _ => Err(format!("ERR COUNT must be between 1 and {MAX_CLAIM}").into()),
        },
        _ => Err(Error::syntax()),
    }
}

/// Returns whether the key exists. An expiry from before would lose the change, so it is removed.
pub(super) fn mark_changed(run: &mut Run, key: &Bytes) -> Outcome<bool> {
    let mark = match run.plain(key)?.map(|entry| &entry.mark) {
        None => return Ok(false),
        // No entry has version 0, so the castout that is under way will leave it changed.
        Some(Mark::Claimed(claim)) => Mark::Claimed(Arc::new(Claim { version: 0, ..**claim })),
        Some(_) => Mark::Changed,
    };
    super::expiry::persist(run, key)?;
    run.edit(key, Change::Mark(mark))?;
    Ok(true)
}

fn set(run: &mut Run, args: &[Bytes]) -> Outcome {
    run.put(&args[1], Value::text(Blob::new(&args[2])), None)?;
    mark_changed(run, &args[1])?;
    Ok(Reply::OK)
}

fn state(run: &mut Run, args: &[Bytes]) -> Outcome {
    Ok(Reply::status(match run.entry(&args[1]).map(|entry| &entry.mark) {
        None => "none",
        Some(Mark::Unchanged) => "unchanged",
        Some(Mark::Changed) => "changed",
        Some(Mark::Claimed(_)) => "claimed",
    }))
}

fn claim(run: &mut Run, args: &[Bytes]) -> Outcome {
    let mut claimed = Vec::new();
    for key in &args[1..] {
        if let Some(entry) = run.entry(key).filter(|entry| entry.mark == Mark::Changed) {
            claimed.push([Reply::bulk(key), entry.value.as_text().into()]);
            let claim = Claim { client: run.client, version: entry.version };
            run.edit(key, Change::Mark(Mark::Claimed(Arc::new(claim))))?;
        }
    }
    Ok(Reply::pairs(true, claimed))
}

/// Ends this client's castout lock. Returns whether the entry became unchanged if `stored`, else whether it had one.
fn unclaim(run: &mut Run, key: &Bytes, stored: bool) -> Outcome<bool> {
    let clean = match run.entry(key).map(|entry| (&entry.mark, entry.version)) {
        Some((Mark::Claimed(claim), version)) if claim.client == run.client => stored && claim.version == version,
        _ => return Ok(false),
    };
    run.edit(key, Change::Mark(if clean { Mark::Unchanged } else { Mark::Changed }))?;
    Ok(clean || !stored)
}

/// Gives up what the client has in these keys: a castout lock, or a place in a lock's queue.
fn release(run: &mut Run, args: &[Bytes]) -> Outcome {
    count_where(&args[1..], |key| {
        let Ok(Some(lock)) = run.lock(key) else { return unclaim(run, key, false) };
        let Some(place) = lock.waiters.iter().position(|waiter| waiter.client == run.client) else { return Ok(false) };
        let mut lock = lock.clone();
        lock.waiters.remove(place);
        run.edit(key, run.advanced(lock)).map(|()| true)
    })
}
