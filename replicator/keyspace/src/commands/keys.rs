//! Commands for keys of any type, and the few that need no key.

use super::Word;
use crate::{
    SHARDS,
    data::Mark,
    edit::{Change, Edit},
    number::integer,
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("del", -2, Write, All, del),
    Spec::new("unlink", -2, Write, All, del),
    Spec::new("exists", -2, Read, All, exists),
    Spec::new("touch", -2, Read, All, exists),
    Spec::new("type", 2, Read, Leading(1), type_of),
    Spec::new("rename", 3, Write, Leading(2), |run, args| rename(run, args, true).map(|_| Reply::OK)),
    Spec::new("renamenx", 3, Write, Leading(2), |run, args| rename(run, args, false).map(Reply::from)),
    Spec::new("copy", -3, Write, Leading(2), copy),
    Spec::new("dbsize", 1, Read, Everywhere, |run, _| Ok(run.store.totals.keys.into())),
    Spec::new("flushall", -1, Write, Everywhere, flush),
    Spec::new("flushdb", -1, Write, Everywhere, flush),
    Spec::new("watch", -2, Read, All, watch),
    Spec::new("unwatch", 1, Read, Nowhere, |_, _| Ok(Reply::OK)),
    Spec::new("select", 2, Read, Nowhere, |_, args| database(&args[1]).map(|()| Reply::OK)),
    Spec::new("ping", -1, Read, Nowhere, ping),
    Spec::new("echo", 2, Read, Nowhere, |_, args| Ok(Reply::bulk(&args[1]))),
    Spec::new("time", 1, Read, Nowhere, time),
    Spec::new("chore.evict", -2, Chore, All, evict),
];

/// How many of the items `action` is true for.
pub(super) fn count_where(items: &[Bytes], mut action: impl FnMut(&Bytes) -> Outcome<bool>) -> Outcome {
    items.iter().map(|item| action(item).map(usize::from)).sum::<Outcome<usize>>().map(Reply::from)
}

fn del(run: &mut Run, args: &[Bytes]) -> Outcome {
    count_where(&args[1..], |key| run.remove(key))
}

fn evict(run: &mut Run, args: &[Bytes]) -> Outcome {
    count_where(&args[1..], |key| Ok(run.entry(key).is_some_and(|entry| entry.is_evictable()) && run.remove(key)?))
}

fn exists(run: &mut Run, args: &[Bytes]) -> Outcome {
    count_where(&args[1..], |key| Ok(run.entry(key).is_some()))
}

fn type_of(run: &mut Run, args: &[Bytes]) -> Outcome {
    Ok(Reply::status(run.entry(&args[1]).map_or("none", |entry| entry.value.type_name())))
}

/// Gives `to` the value and the expiry of `from`, and returns whether it did.
fn duplicate(run: &mut Run, from: &Bytes, to: &Bytes, replace: bool) -> Outcome<bool> {
    let Some(source) = run.plain(from)?.cloned() else { return Ok(false) };
    if !replace && run.entry(to).is_some() {
        return Ok(false);
    }
    // The value is shared here, but a log must write all of it.
    run.budget.bytes(source.value.bytes() as usize)?;
    run.put(to, source.value, source.expires_ms)?;
    Ok(true)
}

fn rename(run: &mut Run, args: &[Bytes], replace: bool) -> Outcome<bool> {
    let (from, to) = (&args[1], &args[2]);
    let changed = run.plain(from)?.ok_or_else(Error::no_such_key)?.mark != Mark::Unchanged;
    let moved = from != to && duplicate(run, from, to, replace)?;
    if moved {
        run.edit(from, Change::Remove)?;
        if changed {
            super::castout::mark_changed(run, to)?;
        }
    }
    Ok(moved)
}

/// There is only database 0.
fn database(index: &[u8]) -> Outcome<()> {
    if integer(index)? == 0 { Ok(()) } else { Err("ERR DB index is out of range".into()) }
}

fn copy(run: &mut Run, args: &[Bytes]) -> Outcome {
    let (mut replace, mut options) = (false, args[3..].iter());
    while let Some(option) = options.next() {
        if option.is("replace") {
            replace = true;
        } else {
            database(options.next().filter(|_| option.is("db")).ok_or_else(Error::syntax)?)?;
        }
    }
    if args[1] == args[2] {
        return Err("ERR source and destination objects are the same".into());
    }
    duplicate(run, &args[1], &args[2], replace).map(Reply::from)
}

fn flush(run: &mut Run, args: &[Bytes]) -> Outcome {
    if args.len() > 2 || args.get(1).is_some_and(|mode| !mode.is("sync") && !mode.is("async")) {
        return Err(Error::syntax());
    }
    run.budget.elements(SHARDS as usize)?;
    run.record(Edit::Flush);
    Ok(Reply::OK)
}

/// The connector keeps the clocks, and tells its client OK.
fn watch(run: &mut Run, args: &[Bytes]) -> Outcome {
    if run.nested {
        return Err("ERR WATCH inside MULTI is not allowed".into());
    }
    Ok(Reply::array(args[1..].iter().map(|key| run.store.home(key).history.clock)))
}

fn ping(_: &mut Run, args: &[Bytes]) -> Outcome {
    match args.get(1) {
        None => Ok(Reply::status("PONG")),
        Some(message) if args.len() == 2 => Ok(Reply::bulk(message)),
        Some(_) => Err(Error::arity("ping")),
    }
}

fn time(run: &mut Run, _: &[Bytes]) -> Outcome {
    Ok(Reply::array([run.now_ms / 1000, run.now_ms % 1000 * 1000].map(|part| Reply::bulk(part.to_string()))))
}
