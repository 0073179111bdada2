//! A client's request, as it travels from a connector to both facilities.

use crate::{
    SHARDS,
    commands::{Word, find},
    data::SCRIPT_SHARD,
    number::parse_integer,
    reply::{Error, Reply, until_nul},
    shard_of,
    spec::{Access, Keys, Spec},
};
use bytes::{Bytes, BytesMut};
use gemel_wire::{Malformed, Wire, wire_struct};
use std::time::Duration;

/// One connection of one connector.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId {
    pub connector: u64,
    pub number: u64,
}

wire_struct!(ClientId { connector, number });

/// How a command is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// By the primary alone.
    Read,
    Write,
    /// The primary first turns it into a write that names its keys.
    Scan,
    /// A write that may have to wait and run again.
    Blocking {
        timeout: Option<Duration>,
    },
}

/// A key, and its shard's clock when WATCH named it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watch {
    pub key: Bytes,
    pub(crate) clock: u64,
}

wire_struct!(Watch { key, clock });

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Call { spec: &'static Spec, args: Vec<Bytes> },
    Literal(Bytes),
}

impl Step {
    fn call(&self) -> Option<(&'static Spec, &[Bytes])> {
        if let Self::Call { spec, args } = self { Some((spec, args)) } else { None }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Body {
    Single(Step),
    Transaction { watched: Vec<Watch>, steps: Vec<Step> },
}

/// A known command with a fitting number of arguments, or a transaction of them.
#[derive(Clone, Debug)]
pub struct Command {
    pub client: ClientId,
    pub resp3: bool,
    /// Whether the client caches what it reads.
    pub tracked: bool,
    pub(crate) body: Body,
}

impl Command {
    /// The error is the reply to an unknown command or a wrong number of arguments.
    pub fn new(client: ClientId, resp3: bool, args: Vec<Bytes>) -> Result<Self, Bytes> {
        match args.first().and_then(|name| find(name)).filter(|spec| !matches!(spec.access, Access::Chore)) {
            None => Err(unknown(&args).encode()),
            Some(spec) if !spec.accepts(args.len()) => Err(Error::arity(spec.name).encode()),
            Some(spec) => Ok(Self { client, resp3, tracked: false, body: Body::Single(Step::Call { spec, args }) }),
        }
    }

    /// Its reply is that of EXEC.
    pub fn transaction(client: ClientId, resp3: bool, watched: Vec<Watch>, commands: Vec<Self>) -> Self {
        let tracked = commands.iter().any(|command| command.tracked);
        let steps = commands.into_iter().map(|command| match command.body {
            Body::Single(step) => step,
            Body::Transaction { .. } => Step::Literal(Error::fixed("ERR MULTI calls can not be nested").encode()),
        });
        Self { client, resp3, tracked, body: Body::Transaction { watched, steps: steps.collect() } }
    }

    /// A command of the facility's own. None without arguments.
    pub(crate) fn chore(client: ClientId, name: &'static str, rest: impl IntoIterator<Item = Bytes>) -> Option<Self> {
        let args: Vec<_> = [Bytes::from_static(name.as_bytes())].into_iter().chain(rest).collect();
        let spec = find(name.as_bytes()).filter(|spec| spec.accepts(args.len()))?;
        Some(Self { client, resp3: false, tracked: false, body: Body::Single(Step::Call { spec, args }) })
    }

    /// Reads the reply to this WATCH command. The error is a reply to pass on.
    pub fn watches(&self, reply: &Bytes) -> Result<Vec<Watch>, Bytes> {
        let mut lines = reply.split(|&byte| byte == b'\n').skip(1);
        let watch = |key: &Bytes| {
            let clock = parse_integer(lines.next()?.strip_prefix(b":")?.strip_suffix(b"\r")?)?;
            Some(Watch { key: Bytes::copy_from_slice(key), clock: clock as u64 })
        };
        self.keys().map(watch).collect::<Option<_>>().ok_or_else(|| reply.clone())
    }

    pub(crate) fn single(&self) -> Option<(&'static Spec, &[Bytes])> {
        if let Body::Single(step) = &self.body { step.call() } else { None }
    }

    fn parts(&self) -> (&[Watch], &[Step]) {
        match &self.body {
            Body::Single(step) => (&[], std::slice::from_ref(step)),
            Body::Transaction { watched, steps } => (watched, steps),
        }
    }

    fn calls(&self) -> impl Iterator<Item = (&'static Spec, &[Bytes])> {
        self.parts().1.iter().filter_map(Step::call)
    }

    pub fn route(&self) -> Route {
        let Some((spec, args)) = self.single() else { return Route::Write };
        match spec.access {
            Access::Read => Route::Read,
            Access::Scan => Route::Scan,
            Access::Blocking(timeout) => timeout(args)
                .map_or(Route::Write, |timeout| Route::Blocking { timeout: (!timeout.is_zero()).then_some(timeout) }),
            Access::Script if spec.name == "script" && (args[1].is("get") || args[1].is("exists")) => Route::Read,
            Access::Write | Access::Script | Access::Chore => Route::Write,
        }
    }

    /// Every shard that the commands may read or write, in order.
    pub fn latches(commands: &[Self]) -> Vec<u32> {
        let mut shards = Vec::with_capacity(commands.len());
        for command in commands {
            if command.calls().any(|(spec, _)| matches!(spec.keys, Keys::Everywhere)) {
                return (0..SHARDS).collect();
            }
            command.keys().for_each(|key| shards.push(shard_of(key)));
            if command.calls().any(|(spec, _)| matches!(spec.name, "script" | "evalsha" | "evalsha_ro")) {
                shards.push(SCRIPT_SHARD);
            }
        }
        shards.sort_unstable();
        shards.dedup();
        shards
    }

    /// The keys that it names or watches.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        let watched = self.parts().0.iter().map(|watch| &watch.key);
        watched.chain(self.calls().flat_map(|(spec, args)| spec.keys_in(args)))
    }

    /// The keys that a blocking command waits on.
    pub fn awaited(&self) -> impl Iterator<Item = &Bytes> {
        let count = match self.single() {
            // A move does not wait on its destination.
            Some((Spec { access: Access::Blocking(_), keys: Keys::Leading(_), .. }, _)) => 1,
            Some((Spec { access: Access::Blocking(_), .. }, _)) => usize::MAX,
            _ => 0,
        };
        self.keys().take(count)
    }

    /// Whether it should have a batch to itself.
    pub fn is_slow(&self) -> bool {
        self.calls().any(|(spec, _)| matches!(spec.access, Access::Script) || matches!(spec.keys, Keys::Everywhere))
    }

    /// About the length of its encoding.
    pub fn bytes(&self) -> usize {
        let (watched, steps) = self.parts();
        let step_bytes = |step: &Step| match step {
            Step::Call { args, .. } => 5 + args.iter().map(|arg| 4 + arg.len()).sum::<usize>(),
            Step::Literal(reply) => 5 + reply.len(),
        };
        27 + watched.iter().map(|watch| 12 + watch.key.len()).chain(steps.iter().map(step_bytes)).sum::<usize>()
    }

    /// The reply of a blocking command whose time is up.
    pub fn timeout_reply(&self) -> Bytes {
        if self.awaited_lock().is_some() { Reply::Nil } else { Reply::NilArray }.encode(self.resp3)
    }

    /// The write that gives up this command's place in a lock's queue, once it has stopped waiting.
    pub fn withdrawal(&self) -> Option<Self> {
        Self::chore(self.client, "chore.release", [self.awaited_lock()?.clone()])
    }

    pub(crate) fn awaited_lock(&self) -> Option<&Bytes> {
        self.single().filter(|(spec, _)| spec.name == "lock.acquire").map(|(_, args)| &args[1])
    }
}

fn unknown(args: &[Bytes]) -> Error {
    const QUOTED_BYTES: usize = 128;
    fn clip(text: &[u8], room: usize) -> &[u8] {
        until_nul(&text[..text.len().min(room)])
    }
    let mut quoted = Vec::new();
    for arg in args.iter().skip(1) {
        let Some(room @ 1..) = QUOTED_BYTES.checked_sub(quoted.len()) else { break };
        quoted.extend([b"'", clip(arg, room), b"' "].concat());
    }
    let name = args.first().map_or(&b""[..], |name| clip(name, QUOTED_BYTES));
    Error([b"ERR unknown command '", name, b"', with args beginning with: ", &quoted].concat().into())
}

impl Wire for Step {
    fn put(&self, out: &mut BytesMut) {
        matches!(self, Self::Literal(_)).put(out);
        match self {
            Self::Call { args, .. } => args.put(out),
            Self::Literal(reply) => reply.put(out),
        }
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        if bool::get(input)? {
            return Bytes::get(input).map(Self::Literal);
        }
        let args = Vec::<Bytes>::get(input)?;
        let spec = args.first().and_then(|name| find(name)).filter(|spec| spec.accepts(args.len()));
        Ok(Self::Call { spec: spec.ok_or(Malformed("command"))?, args })
    }
}

gemel_wire::wire_enum!(Body { 0 => Single(step), 1 => Transaction { watched, steps } });
wire_struct!(Command { client, resp3, tracked, body });
