//! What is known of a command before it runs.

use crate::{
    number::parse_integer,
    reply::{Outcome, Reply},
    run::Run,
};
use bytes::Bytes;
use std::{fmt, time::Duration};

pub(crate) type Handler = fn(&mut Run, &[Bytes]) -> Outcome<Reply>;

/// Which arguments are keys.
#[derive(Clone, Copy)]
pub(crate) enum Keys {
    Nowhere,
    /// It names none, and may touch any.
    Everywhere,
    /// The first so many.
    Leading(usize),
    All,
    AllButLast,
    /// Keys and values in turn.
    Alternate,
    /// The argument at this index says how many follow it.
    Counted(usize),
    /// A destination, then a count and that many sources.
    Stored,
}

#[derive(Clone, Copy)]
pub(crate) enum Access {
    Read,
    Write,
    /// The primary picks its keys.
    Scan,
    /// With its timeout, where zero is none. That fails unless the arguments are good and ask to wait.
    Blocking(fn(&[Bytes]) -> Outcome<Duration>),
    /// It runs or manages scripts.
    Script,
    /// Only a facility issues it.
    Chore,
}

/// A command's description.
pub struct Spec {
    /// In lower case.
    pub name: &'static str,
    /// As in Redis, it counts the name, and a negative one is a minimum.
    pub arity: i32,
    pub(crate) access: Access,
    pub(crate) keys: Keys,
    pub(crate) run: Handler,
}

impl Spec {
    pub(crate) const fn new(name: &'static str, arity: i32, access: Access, keys: Keys, run: Handler) -> Self {
        Self { name, arity, access, keys, run }
    }

    pub fn writes(&self) -> bool {
        !matches!(self.access, Access::Read)
    }

    pub fn blocks(&self) -> bool {
        matches!(self.access, Access::Blocking(_))
    }

    /// The first key, the last and the step, as COMMAND gives them.
    pub fn key_positions(&self) -> (i32, i32, i32) {
        match self.keys {
            Keys::Nowhere | Keys::Everywhere | Keys::Counted(_) => (0, 0, 0),
            Keys::Leading(count) => (1, count as i32, 1),
            Keys::All => (1, -1, 1),
            Keys::AllButLast => (1, -2, 1),
            Keys::Alternate => (1, -1, 2),
            Keys::Stored => (1, 1, 1),
        }
    }

    pub(crate) fn accepts(&self, count: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        count == arity || (self.arity < 0 && count > arity)
    }

    /// The keys among arguments that fit the arity. A bad count gives none, and the handler then refuses it.
    pub(crate) fn keys_in<'a>(&self, args: &'a [Bytes]) -> impl Iterator<Item = &'a Bytes> + use<'a> {
        let counted = |at: usize| {
            let count = usize::try_from(parse_integer(&args[at])?).ok()?;
            args[at + 1..].get(..count)
        };
        let (keys, step) = match self.keys {
            Keys::Nowhere | Keys::Everywhere => (&args[..0], 1),
            Keys::Leading(count) => (&args[1..=count], 1),
            Keys::All => (&args[1..], 1),
            Keys::AllButLast => (&args[1..args.len() - 1], 1),
            Keys::Alternate => (&args[1..], 2),
            Keys::Counted(at) => (counted(at).unwrap_or_default(), 1),
            Keys::Stored => (counted(2).unwrap_or_default(), 1),
        };
        matches!(self.keys, Keys::Stored).then(|| &args[1]).into_iter().chain(keys.iter().step_by(step))
    }
}

impl fmt::Debug for Spec {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.name)
    }
}
