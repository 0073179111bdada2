//! Loading and running scripts.

use super::Word;
use crate::{
    data::{Blob, script_sha},
    edit::Edit,
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;

pub(super) const SPECS: &[Spec] = &[Spec::new("script", -2, Script, Nowhere, script)];

fn script(run: &mut Run, args: &[Bytes]) -> Outcome {
    const SUBCOMMANDS: [&str; 5] = ["load", "get", "exists", "flush", "kill"];
    let Some(subcommand) = SUBCOMMANDS.into_iter().find(|name| args[1].is(name)) else {
        return Err(Error::quoting(
            "ERR unknown subcommand '",
            &args[1][..args[1].len().min(128)],
            "'. Try SCRIPT HELP.",
        ));
    };
    // Finding a script compares its name with each of up to a thousand.
    run.budget.spend(500 * args.len())?;
    match (subcommand, &args[2..]) {
        ("load", [text]) => load(run, text),
        ("get", [sha]) => Ok(run.store.scripts.text(sha).into()),
        ("exists", names @ [_, ..]) => Ok(Reply::array(names.iter().map(|sha| run.store.scripts.text(sha).is_some()))),
        ("flush", mode) => flush(run, mode),
        ("kill", []) => Err("NOTBUSY No scripts in execution right now.".into()),
        _ => Err(Error::arity(&format!("script|{subcommand}"))),
    }
}

fn load(run: &mut Run, text: &[u8]) -> Outcome {
    let sha = script_sha(text);
    if run.store.scripts.text(sha.as_bytes()).is_none() {
        run.budget.spend(10_000 + text.len())?;
        run.record(Edit::Script(Blob::new(text)));
    }
    Ok(Reply::bulk(sha))
}

fn flush(run: &mut Run, mode: &[Bytes]) -> Outcome {
    if mode.len() > 1 || mode.iter().any(|mode| !mode.is("sync") && !mode.is("async")) {
        return Err("ERR SCRIPT FLUSH only support SYNC|ASYNC option".into());
    }
    run.record(Edit::ForgetScripts);
    Ok(Reply::OK)
}
