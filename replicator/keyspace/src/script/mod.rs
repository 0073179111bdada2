//! Lua scripts, in a sandbox in which both sites get the same result.
//!
//! Each run has an interpreter of its own, whose garbage collector is off. So nothing carries over from one script to
//! the next, and no script can watch the collector. `library.lua` builds what a script sees.

mod calls;
mod convert;
mod host;
mod json;
mod meter;
mod order;
mod pattern;

pub(crate) use meter::Stopwatch;

use crate::{
    data::script_sha,
    reply::{Error, Outcome},
    run::Run,
};
use bytes::Bytes;
use calls::Caller;
use meter::Meter;
use mlua::{ChunkMode, Function, Lua, LuaOptions, StdLib, Table, Value};
use std::{cell::RefCell, sync::LazyLock};

const MAX_TEXT_BYTES: usize = 256 << 10;
/// Making an interpreter and dropping it.
const START_UNITS: usize = 15_000;
const SOURCE: &str = "@user_script";

static LIBRARY: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let lua = Lua::new();
    let library = lua.load(include_str!("library.lua")).set_name("=library").into_function();
    library.expect("the library compiles").dump(false)
});

/// A script's text, without the line that declares its flags.
struct Source<'a> {
    body: &'a [u8],
    /// None without that line.
    read_only: Option<bool>,
}

impl<'a> Source<'a> {
    fn parse(text: &'a [u8]) -> Outcome<Self> {
        const FLAGS: [&[u8]; 6] =
            [b"", b"no-writes", b"allow-oom", b"allow-stale", b"no-cluster", b"allow-cross-slot-keys"];
        if text.len() > MAX_TEXT_BYTES {
            return Err("ERR a script has at most 256 KiB".into());
        }
        let Some(rest) = text.strip_prefix(b"#!") else { return Ok(Self { body: text, read_only: None }) };
        let (line, body) = rest.split_at(memchr::memchr(b'\n', rest).ok_or("ERR Invalid script shebang")?);
        let mut words = line.split(u8::is_ascii_whitespace);
        if let Some(engine) = words.next().filter(|engine| engine != b"lua") {
            return Err(Error::quoting("ERR Unexpected engine in script shebang: #!", engine, ""));
        }
        let mut read_only = false;
        for word in words.filter(|word| !word.is_empty()) {
            let flags = word.strip_prefix(b"flags=");
            let flags = flags.ok_or_else(|| Error::quoting("ERR Unknown lua shebang option: ", word, ""))?;
            for flag in flags.split(|&byte| byte == b',') {
                if !FLAGS.contains(&flag) {
                    return Err(Error::quoting("ERR Unexpected flag in script shebang: ", flag, ""));
                }
                read_only |= flag == b"no-writes";
            }
        }
        Ok(Self { body, read_only: Some(read_only) })
    }

    /// The compiler cannot be interrupted, and its time grows with the square of the number of jumps in one chain.
    fn compile_units(&self) -> usize {
        let words = self.body.split(|byte| !byte.is_ascii_alphabetic());
        let jumps = words.filter(|word| matches!(*word, b"and" | b"or" | b"elseif" | b"break")).count();
        4 * self.body.len() + jumps * jumps / 4
    }
}

/// A new interpreter, and the script as its function.
fn compile(run: &Run, source: &Source) -> Outcome<(Lua, Function)> {
    run.budget.spend(START_UNITS + source.compile_units())?;
    let libraries = StdLib::TABLE | StdLib::STRING | StdLib::MATH;
    let lua = Lua::new_with(libraries, LuaOptions::new()).map_err(failure)?;
    lua.gc_stop();
    let script = lua.load(source.body).set_name(SOURCE).set_mode(ChunkMode::Text).into_function();
    let script =
        script.map_err(|error| format!("ERR Error compiling script (new function): {}", host::cause(&error)))?;
    Ok((lua, script))
}

fn failure(error: mlua::Error) -> Error {
    format!("ERR {}", host::cause(&error)).into()
}

pub(crate) fn check(run: &Run, text: &[u8]) -> Outcome<()> {
    compile(run, &Source::parse(text)?).map(drop)
}

/// Runs a script. If it fails, that is its reply and its writes stay, as in Redis. If it hits a limit, none stay.
pub(crate) fn evaluate(run: &mut Run, text: &[u8], keys: &[Bytes], args: &[Bytes], read_only: bool) -> Outcome {
    let source = Source::parse(text)?;
    if read_only && source.read_only == Some(false) {
        return Err("ERR Can not execute a script with write flag using *_ro command.".into());
    }
    let (lua, script) = compile(run, &source)?;
    let meter = Meter::new(run.budget.clone(), *run.stopwatch.get_or_insert_with(Stopwatch::start));
    let (client_resp3, nested, seed) = (run.resp3, run.nested, run.now_ms);
    (run.resp3, run.nested) = (false, true);
    let caller = RefCell::new(Caller::new(run, keys, source.read_only.unwrap_or(read_only)));

    let result = lua.scope(|scope| {
        let host = host::functions(&lua, &meter, seed)?;
        host.set("call", scope.create_function(|lua, (args, count)| caller.borrow_mut().call(lua, &args, count))?)?;
        host.set("setresp", scope.create_function(|_, version| caller.borrow_mut().set_protocol(version))?)?;
        let strings = |items: &[Bytes]| -> mlua::Result<Table> {
            let table = lua.create_table_with_capacity(items.len(), 0)?;
            items.iter().try_for_each(|item| table.raw_push(lua.create_string(item)?))?;
            Ok(table)
        };
        let library = lua.load(&LIBRARY[..]).set_mode(ChunkMode::Binary).into_function()?;
        meter.watch(&lua)?;
        let inputs = (host, script, strings(keys)?, strings(args)?);
        let (succeeded, value, line): (bool, Value, usize) = library.call(inputs)?;
        if succeeded {
            let protocols = convert::Protocols { script_resp3: caller.borrow().resp3(), client_resp3 };
            return convert::to_reply(&meter, protocols, value, 0);
        }
        let place = format!(" script: {}, on {SOURCE}:{line}.", script_sha(text));
        Ok(crate::reply::Reply::Error(Error([convert::error_text(value)?, place.into()].concat().into())))
    });

    drop(caller);
    (run.resp3, run.nested) = (client_resp3, nested);
    let result = result.map_err(|error| {
        meter.notice(&host::cause(&error));
        failure(error)
    });
    if meter.timed_out() {
        run.halt = run.budget.check().err();
    }
    run.budget.check().and(result)
}
