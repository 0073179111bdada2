//! Running commands on the real data, in a way that can be taken back.

use crate::{
    ClientId, Command,
    budget::Budget,
    command::{Body, Step},
    data::{Blob, Entry, Hash, List, Lock, Mark, SortedSet, Store, Undo, Value},
    edit::{Change, Edit},
    reply::{Error, MAX_REPLY_BYTES, Outcome, Reply},
    script::Stopwatch,
    spec::Spec,
};
use bytes::Bytes;
use std::{rc::Rc, sync::Arc};

/// One batch in progress. Handlers see no key that is due, because those are dealt with first.
pub(crate) struct Run<'a> {
    pub store: &'a mut Store,
    pub now_ms: u64,
    pub client: ClientId,
    pub resp3: bool,
    /// Inside a transaction or a script, where nothing waits.
    pub nested: bool,
    pub budget: Rc<Budget>,
    /// Started by the command's first script.
    pub stopwatch: Option<Stopwatch>,
    /// Set when the outcome could differ at the other site.
    pub halt: Option<Error>,
    /// Makes the draws of plain reads differ within a millisecond. It is zero in a write.
    pub seed: u64,
    notes_use: bool,
    edits: Vec<Edit>,
    undo: Vec<Undo>,
}

macro_rules! typed_getters {
    ($($name:ident -> $type:ty: $pattern:pat => $value:ident;)*) => {$(
        pub fn $name(&self, key: &[u8]) -> Outcome<Option<&$type>> {
            match self.entry(key).map(|entry| &entry.value) {
                None => Ok(None),
                Some($pattern) => Ok(Some($value)),
                Some(_) => Err(Error::wrong_type()),
            }
        }
    )*};
}

impl<'a> Run<'a> {
    pub fn new(store: &'a mut Store, now_ms: u64, notes_use: bool) -> Self {
        Self {
            store,
            now_ms,
            client: ClientId::default(),
            resp3: false,
            nested: false,
            budget: Rc::default(),
            stopwatch: None,
            halt: None,
            seed: 0,
            notes_use,
            edits: Vec::new(),
            undo: Vec::new(),
        }
    }

    pub fn reserve(&mut self, edits: usize) {
        self.edits.reserve(edits);
        self.undo.reserve(edits);
    }

    /// The encoded reply, or None if the command must wait.
    pub fn command(&mut self, command: &Command) -> Option<Bytes> {
        (self.client, self.resp3, self.stopwatch) = (command.client, command.resp3, None);
        self.budget.renew();
        self.nested = matches!(command.body, Body::Transaction { .. });
        let reply = match self.attempt(command) {
            Ok(Reply::Wait) => return None,
            Ok(reply) => reply,
            Err(error) => Reply::Error(error),
        };
        Some(reply.encode(command.resp3))
    }

    fn attempt(&mut self, command: &Command) -> Outcome {
        for key in command.keys() {
            self.budget.elements(1)?;
            self.catch_up(key);
        }
        let start = self.edits.len();
        let reply = match &command.body {
            Body::Single(step) => self.step(step),
            Body::Transaction { watched, steps } => {
                if watched.iter().any(|watch| self.store.home(&watch.key).written_since(&watch.key, watch.clock)) {
                    return Ok(Reply::NilArray);
                }
                Reply::array(steps.iter().map(|step| self.step(step)))
            }
        };
        let refusal = if reply.bytes() > MAX_REPLY_BYTES {
            Error::fixed("ERR the reply would exceed 64 MiB: nothing was changed, ask for less")
        } else if let Err(refusal) = self.budget.check() {
            refusal
        } else {
            return Ok(reply);
        };
        self.roll_back(start);
        Err(refusal)
    }

    /// Removes the key if it has expired, and ends its lock's leases if they have.
    fn catch_up(&mut self, key: &Bytes) {
        if self.store.is_due(key, self.now_ms) {
            let change = match self.lock(key) {
                Ok(Some(lock)) => self.advanced(lock.clone()),
                _ => Change::Remove,
            };
            let _ = self.budget.spend(Budget::EDIT);
            self.record(Edit::Key { key: key.clone(), change });
        } else if self.notes_use {
            self.store.note_use(key);
        }
    }

    fn step(&mut self, step: &Step) -> Reply {
        match step {
            Step::Call { spec, args } => self.call(spec, args).unwrap_or_else(Reply::Error),
            Step::Literal(reply) => Reply::Raw(reply.clone()),
        }
    }

    /// Runs one handler. If it fails, it has changed nothing.
    pub fn call(&mut self, spec: &Spec, args: &[Bytes]) -> Outcome {
        self.budget.elements(args.len())?;
        self.budget.bytes(args.iter().map(Bytes::len).sum())?;
        let start = self.edits.len();
        let outcome = (spec.run)(self, args).and_then(|reply| self.budget.bytes(reply.bytes()).map(|()| reply));
        if outcome.is_err() {
            self.roll_back(start);
        }
        outcome
    }

    fn roll_back(&mut self, length: usize) {
        self.edits.truncate(length);
        self.undo.drain(length..).rev().for_each(|undo| self.store.undo(undo));
    }

    /// Takes everything back, and returns the edits that would do it again.
    pub fn finish(mut self) -> Vec<Edit> {
        let edits = std::mem::take(&mut self.edits);
        self.roll_back(0);
        edits
    }

    pub fn entry(&self, key: &[u8]) -> Option<&Entry> {
        self.store.entry(key)
    }

    typed_getters! {
        text -> Blob: Value::Text { bytes, .. } => bytes;
        list -> List: Value::List(list) => list;
        hash -> Hash: Value::Hash(hash) => hash;
        sorted_set -> SortedSet: Value::SortedSet(set) => set;
        lock -> Lock: Value::Lock(lock) => lock;
    }

    /// An entry for a command that takes any type but a lock, which must not be moved, overwritten or given an expiry.
    pub fn plain(&self, key: &[u8]) -> Outcome<Option<&Entry>> {
        match self.entry(key) {
            Some(Entry { value: Value::Lock(_), .. }) => Err(Error::wrong_type()),
            entry => Ok(entry),
        }
    }

    pub fn record(&mut self, edit: Edit) {
        self.undo.push(self.store.apply(edit.clone(), |_| true));
        self.edits.push(edit);
    }

    pub fn edit(&mut self, key: &Bytes, change: Change) -> Outcome<()> {
        self.budget.spend(Budget::EDIT)?;
        self.budget.bytes(key.len())?;
        self.record(Edit::Key { key: key.clone(), change });
        Ok(())
    }

    /// Replaces the value and the expiry. A changed entry stays changed.
    pub fn put(&mut self, key: &Bytes, value: Value, expires_ms: Option<u64>) -> Outcome<()> {
        let mark = self.plain(key)?.map(|entry| entry.mark.clone()).unwrap_or_default();
        self.edit(key, Change::Put { value, expires_ms, mark })
    }

    /// Returns whether the key existed.
    pub fn remove(&mut self, key: &Bytes) -> Outcome<bool> {
        let exists = self.entry(key).is_some();
        if exists {
            self.edit(key, Change::Remove)?;
        }
        Ok(exists)
    }

    /// Changes a collection, which exists only while it has elements. The caller has checked the key's type.
    pub fn edit_collection(&mut self, key: &Bytes, change: Change) -> Outcome<()> {
        let (empty, removes): (fn() -> Value, _) = match &change {
            Change::Splice { insert, .. } => (|| Value::List(Arc::default()), insert.is_empty()),
            Change::Field { value, .. } => (|| Value::Hash(Arc::default()), value.is_none()),
            Change::Score { score, .. } => (|| Value::SortedSet(Arc::default()), score.is_none()),
            _ => return self.edit(key, change),
        };
        if self.entry(key).is_none() {
            self.edit(key, Change::Put { value: empty(), expires_ms: None, mark: Mark::Unchanged })?;
        }
        self.edit(key, change)?;
        if removes && self.entry(key).is_some_and(|entry| entry.value.elements() == Some(0)) {
            self.edit(key, Change::Remove)?;
        }
        Ok(())
    }

    /// The change that stores a lock as it is at this time. One that nobody uses does not exist.
    pub fn advanced(&self, mut lock: Lock) -> Change {
        lock.advance(self.now_ms);
        if lock.parties() == 0 {
            return Change::Remove;
        }
        Change::Put { value: Value::Lock(Arc::new(lock)), expires_ms: None, mark: Mark::Unchanged }
    }

    /// What a blocking command says when it has nothing: `reply` where it may not wait.
    pub fn wait_or(&self, reply: Reply) -> Reply {
        if self.nested { reply } else { Reply::Wait }
    }
}
