//! The commands that a script issues.

use super::convert;
use crate::{
    commands::find,
    number::format_double,
    reply::{Outcome, Reply},
    run::Run,
    spec::{Access, Keys},
};
use bytes::Bytes;
use mlua::{Lua, Table, Value};
use std::collections::BTreeSet;

/// Crossing from Lua and back.
const CALL_UNITS: usize = 100;
const REFUSED: [&str; 8] = ["watch", "unwatch", "blpop", "brpop", "blmove", "brpoplpush", "bzpopmin", "bzpopmax"];

pub(super) struct Caller<'a, 'b> {
    run: &'a mut Run<'b>,
    declared: BTreeSet<&'a Bytes>,
    read_only: bool,
}

impl<'a, 'b> Caller<'a, 'b> {
    pub fn new(run: &'a mut Run<'b>, keys: &'a [Bytes], read_only: bool) -> Self {
        Self { run, declared: keys.iter().collect(), read_only }
    }

    pub fn resp3(&self) -> bool {
        self.run.resp3
    }

    pub fn set_protocol(&mut self, version: f64) -> mlua::Result<bool> {
        let known = version == 2.0 || version == 3.0;
        if known {
            self.run.resp3 = version == 3.0;
        }
        Ok(known)
    }

    /// The reply as a Lua value, and whether it is an error.
    pub fn call(&mut self, lua: &Lua, args: &Table, count: usize) -> mlua::Result<(Value, bool)> {
        let reply = self.run(args, count).unwrap_or_else(Reply::Error);
        let reply = self.run.budget.spend(CALL_UNITS + reply.bytes() / 8).map_or_else(Reply::Error, |()| reply);
        Ok((convert::to_lua(lua, &reply, self.run.resp3)?, matches!(reply, Reply::Error(_))))
    }

    fn argument(&self, args: &Table, index: usize) -> Outcome<Bytes> {
        match args.raw_get(index) {
            Ok(Value::String(text)) => {
                let text = text.as_bytes();
                self.run.budget.bytes(128 + text.len()).map(|()| Bytes::copy_from_slice(&text))
            }
            Ok(Value::Integer(number)) => Ok(format_double(number as f64).into()),
            Ok(Value::Number(number)) => Ok(format_double(number).into()),
            _ => Err("ERR Lua redis lib command arguments must be strings or integers".into()),
        }
    }

    fn run(&mut self, args: &Table, count: usize) -> Outcome {
        let args = (1..=count).map(|index| self.argument(args, index)).collect::<Outcome<Vec<_>>>()?;
        let name = args.first().ok_or("ERR Please specify at least one argument for this redis lib call")?;
        let spec = find(name).filter(|spec| !matches!(spec.access, Access::Chore));
        let spec = spec.ok_or("ERR Unknown Redis command called from script")?;
        if !spec.accepts(args.len()) {
            return Err("ERR Wrong number of args calling Redis command from script".into());
        }
        if matches!(spec.access, Access::Script | Access::Scan) || REFUSED.contains(&spec.name) {
            return Err("ERR This Redis command is not allowed from script".into());
        }
        if self.read_only && spec.writes() {
            return Err("ERR Write commands are not allowed from read-only scripts.".into());
        }
        // Only the declared keys are latched.
        if matches!(spec.keys, Keys::Everywhere) {
            return Err(format!("ERR a script may use only the keys that it declares, so not '{}'", spec.name).into());
        }
        if let Some(key) = spec.keys_in(&args).find(|key| !self.declared.contains(key)) {
            let key = &key[..key.len().min(128)];
            return Err(crate::reply::Error::quoting("ERR the script uses the key '", key, "', which is not in KEYS"));
        }
        self.run.call(spec, &args)
    }
}
