//! Loading and running scripts.

use super::Word;
use crate::{
    data::{Blob, script_sha},
    edit::Edit,
    number::integer,
    reply::{Error, Outcome, Reply},
    run::Run,
    script,
    spec::{Access::*, Keys::*, Spec},
};
use bytes::Bytes;

pub(super) const SPECS: &[Spec] = &[
    Spec::new("eval", -3, Script, Counted(2), |run, args| eval(run, args, false, false)),
    Spec::new("eval_ro", -3, Script, Counted(2), |run, args| eval(run, args, false, true)),
    Spec::new("evalsha", -3, Script, Counted(2), |run, args| eval(run, args, true, false)),
    Spec::new("evalsha_ro", -3, Script, Counted(2), |run, args| eval(run, args, true, true)),
    Spec::new("script", -2, Script, Nowhere, manage),
];

const NO_SCRIPT: &str = "NOSCRIPT No matching script. Please use EVAL.";

/// EVAL does not load its text, which would make every script wait for one latch. The connector does that, once.
fn eval(run: &mut Run, args: &[Bytes], by_name: bool, read_only: bool) -> Outcome {
    if by_name && args[1].len() != 40 {
        return Err(NO_SCRIPT.into());
    }
    let count = usize::try_from(integer(&args[2])?).map_err(|_| "ERR Number of keys can't be negative")?;
    let (keys, rest) =
        args[3..].split_at_checked(count).ok_or("ERR Number of keys can't be greater than number of args")?;
    let loaded = by_name.then(|| run.store.scripts.text(&args[1]).cloned().ok_or(NO_SCRIPT)).transpose()?;
    script::evaluate(run, loaded.as_deref().unwrap_or(&args[1]), keys, rest, read_only)
}

fn manage(run: &mut Run, args: &[Bytes]) -> Outcome {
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
    run.budget.spend(text.len() / 2)?;
    let sha = script_sha(text);
    if run.store.scripts.text(sha.as_bytes()).is_none() {
        script::check(run, text)?;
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
