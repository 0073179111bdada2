//! MULTI, EXEC and WATCH. The facilities see a transaction as one command.

use super::{Session, run_one, verb::Verb};
use crate::reply::{OK, Reply, error, items, line};
use crate::request::{MAX_REQUEST_BYTES, weight};
use bytes::{Bytes, BytesMut};
use gemel_duplex::Client;
use gemel_keyspace::{Command, Watch};

/// About what a queued command or a watched key costs besides its bytes.
const OVERHEAD_BYTES: usize = 64;
/// The connector's own commands have bounds of their own, since a short one can have a long reply.
const MAX_VERBS: usize = 64;
const MAX_VERB_REPLY_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Transaction {
    state: State,
    watched: Vec<Watch>,
    /// A WATCH has failed. A client that sent its transaction without waiting must not have it run unguarded.
    unguarded: bool,
    commands: Vec<Command>,
    /// The connector's own commands, each with its place among all. They run once the others have.
    verbs: Vec<(usize, Verb, Vec<Bytes>)>,
    pub bytes: usize,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Closed,
    Open,
    /// A command was refused, so EXEC will be.
    Spoiled,
}

impl Transaction {
    pub fn is_open(&self) -> bool {
        self.state != State::Closed
    }

    pub fn open(&mut self) -> Result<Reply, Reply> {
        if self.is_open() {
            return Err(error("MULTI calls can not be nested"));
        }
        self.state = State::Open;
        Ok(OK)
    }

    pub fn discard(&mut self) -> Result<Reply, Reply> {
        if !self.is_open() {
            return Err(error("DISCARD without MULTI"));
        }
        *self = Self::default();
        Ok(OK)
    }

    pub fn spoil(&mut self) {
        if self.is_open() {
            *self = Self { state: State::Spoiled, ..Self::default() };
        }
    }

    pub fn queue_command(&mut self, command: Command, bytes: usize) -> Reply {
        self.queue(bytes, |it| it.commands.push(command))
    }

    pub fn queue_verb(&mut self, verb: Verb, words: Vec<Bytes>) -> Reply {
        if self.verbs.len() == MAX_VERBS {
            self.spoil();
            return error(format_args!("a transaction can have at most {MAX_VERBS} commands about the connection"));
        }
        self.queue(weight(&words), |it| it.verbs.push((it.commands.len() + it.verbs.len(), verb, words)))
    }

    fn queue(&mut self, bytes: usize, push: impl FnOnce(&mut Self)) -> Reply {
        if self.state == State::Open {
            if let Err(refusal) = self.charge(bytes + OVERHEAD_BYTES) {
                self.spoil();
                return refusal;
            }
            push(self);
        }
        Reply::Status("QUEUED")
    }

    fn charge(&mut self, bytes: usize) -> Result<(), Reply> {
        if self.bytes + bytes > MAX_REQUEST_BYTES {
            return Err(error(format_args!("a transaction can have at most {MAX_REQUEST_BYTES} bytes")));
        }
        self.bytes += bytes;
        Ok(())
    }
}

impl Session {
    pub(super) async fn watch(&mut self, words: Vec<Bytes>, client: &mut Client, output: &mut BytesMut) {
        if self.transaction.is_open() {
            return self.write(&error("WATCH inside MULTI is not allowed"), output);
        }
        if let Err(refusal) = self.transaction.charge(words[1..].iter().map(|key| key.len() + OVERHEAD_BYTES).sum()) {
            self.transaction.unguarded = true;
            return self.write(&refusal, output);
        }
        let watches = match Command::new(self.id, false, words) {
            Ok(command) => command.watches(&run_one(client, &command).await),
            Err(refusal) => Err(refusal),
        };
        match watches {
            Ok(watches) => {
                self.transaction.watched.extend(watches);
                self.write(&OK, output);
            }
            Err(refusal) => {
                self.transaction.unguarded = true;
                output.extend_from_slice(&refusal);
            }
        }
    }

    /// The reply to an EXEC that is itself refused.
    pub(super) fn abort(&mut self, cause: &str) -> Reply {
        self.transaction = Transaction::default();
        Reply::Error(format!("EXECABORT Transaction discarded because of: {}", cause.trim_start_matches("ERR ")))
    }

    pub(super) async fn exec(&mut self, client: &mut Client, output: &mut BytesMut) {
        if !self.transaction.is_open() {
            return self.write(&error("EXEC without MULTI"), output);
        }
        let Transaction { state, watched, unguarded, commands, verbs, .. } = std::mem::take(&mut self.transaction);
        if state == State::Spoiled || unguarded {
            let refusal = Reply::Error("EXECABORT Transaction discarded because of previous errors.".into());
            return self.write(&refusal, output);
        }
        let reply = run_one(client, &Command::transaction(self.id, self.resp3, watched, commands)).await;
        let Some(replies) = (!verbs.is_empty()).then(|| items(&reply)).flatten() else {
            return output.extend_from_slice(&reply);
        };
        line(output, '*', replies.len() + verbs.len());
        let (mut replies, mut written, mut own_bytes) = (replies.into_iter(), 0, 0);
        for (place, verb, words) in verbs {
            replies.by_ref().take(place - written).for_each(|reply| output.extend_from_slice(reply));
            let start = output.len();
            if own_bytes < MAX_VERB_REPLY_BYTES {
                self.obey(verb, &words, client, output).await;
            } else {
                self.write(&error("not run, because the replies before it in the transaction are too long"), output);
            }
            own_bytes += output.len() - start;
            written = place + 1;
        }
        replies.for_each(|reply| output.extend_from_slice(reply));
    }
}
