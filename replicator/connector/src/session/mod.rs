//! What a connection remembers between requests, and what each request means.

mod identity;
mod scripting;
mod server;
mod tracking;
mod transaction;
mod verb;

use crate::listen::Connector;
use crate::reply::{OK, Reply, bulk, error, not_an_integer, quoted, wrong_arity};
use crate::request::weight;
use crate::roster::{Member, lock};
use bytes::{Bytes, BytesMut};
use gemel_duplex::Client;
use gemel_keyspace::{ClientId, Command, Route, parse_integer};
use std::sync::Arc;
use tracking::Tracker;
use transaction::Transaction;
use verb::{Verb, is};

pub struct Session {
    connector: Arc<Connector>,
    member: Arc<Member>,
    id: ClientId,
    pub authenticated: bool,
    resp3: bool,
    subscribed: bool,
    tracker: Option<Tracker>,
    /// Whether CLIENT CACHING came just before this command, or before its MULTI.
    caching: bool,
    transaction: Transaction,
}

/// What a request calls for.
pub enum Work {
    Nothing,
    /// It can go to the facilities together with its neighbors.
    Batch(Command),
    // The rest wait until the requests before them have been answered.
    Block(Command),
    Task(Task),
    /// A last reply, if any, and the end of the connection.
    Close(Option<Reply>),
}

/// Work for [`Session::perform`].
pub enum Task {
    Answer(Reply),
    Relay(Bytes),
    Verb(Verb, Vec<Bytes>),
    /// The connector has yet to learn of the script.
    Script(Vec<Bytes>),
}

impl Session {
    pub fn new(connector: Arc<Connector>, member: Arc<Member>, id: ClientId) -> Self {
        let authenticated = lock(&connector.access).password.is_none();
        let transaction = Transaction::default();
        let (resp3, subscribed, caching) = Default::default();
        Self { connector, member, id, authenticated, resp3, subscribed, tracker: None, caching, transaction }
    }

    pub fn held_bytes(&self) -> usize {
        self.transaction.bytes
    }

    pub fn sort(&mut self, mut words: Vec<Bytes>) -> Work {
        let Some(name) = words.first() else { return Work::Nothing };
        // A web page can make a browser post to this port, with commands in the body.
        if is(name, "post") || is(name, "host:") {
            return Work::Close(None);
        }
        let verb = match Verb::of(&words).and_then(|verb| self.permit(verb, name)) {
            Ok(verb) => verb,
            Err(Reply::Error(cause)) if is(name, "exec") => return Work::Task(Task::Answer(self.abort(&cause))),
            Err(refusal) => {
                self.transaction.spoil();
                return Work::Task(Task::Answer(refusal));
            }
        };
        if self.transaction.is_open() {
            // What is queued must not keep the buffers that it came in.
            words.iter_mut().for_each(|word| *word = Bytes::copy_from_slice(word));
        }
        match verb {
            Some(Verb::Quit) => Work::Close(Some(OK)),
            Some(verb) => Work::Task(Task::Verb(verb, words)),
            None if self.knows_script(&mut words) => self.forward(words),
            None => Work::Task(Task::Script(words)),
        }
    }

    fn permit(&self, verb: Option<Verb>, name: &[u8]) -> Result<Option<Verb>, Reply> {
        if !self.authenticated && !verb.is_some_and(Verb::is_for_strangers) {
            Err(Reply::Error("NOAUTH Authentication required.".into()))
        } else if self.subscribed && !self.resp3 && !verb.is_some_and(Verb::is_for_subscribers) {
            Err(error(format_args!(
                "Can't execute {}: only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this \
                 context",
                quoted(name).to_lowercase()
            )))
        } else {
            Ok(verb)
        }
    }

    /// A request for the structure.
    fn forward(&mut self, words: Vec<Bytes>) -> Work {
        let (caching, bytes) = (self.take_caching(), weight(&words));
        let mut command = match Command::new(self.id, self.resp3, words) {
            Ok(command) => command,
            Err(refusal) => {
                self.transaction.spoil();
                return Work::Task(Task::Relay(refusal));
            }
        };
        let route = command.route();
        command.tracked = self.tracker.as_ref().is_some_and(|tracker| tracker.tracks(caching))
            && (route == Route::Read || command.is_slow());
        match route {
            _ if self.transaction.is_open() => Work::Task(Task::Answer(self.transaction.queue_command(command, bytes))),
            Route::Blocking { .. } => Work::Block(command),
            _ => Work::Batch(command),
        }
    }

    fn take_caching(&mut self) -> bool {
        let caching = self.caching;
        self.caching &= self.transaction.is_open();
        caching
    }

    /// Returns what is left to do.
    pub async fn perform(&mut self, task: Task, client: &mut Client, output: &mut BytesMut) -> Work {
        match task {
            Task::Answer(reply) => self.write(&reply, output),
            Task::Relay(reply) => output.extend_from_slice(&reply),
            Task::Script(mut words) => {
                self.learn_script(&mut words, client).await;
                return self.forward(words);
            }
            Task::Verb(verb, words) => {
                let about_client = is(&words[0], "client");
                match verb {
                    Verb::Exec => self.exec(client, output).await,
                    Verb::Watch => self.watch(words, client, output).await,
                    Verb::Multi | Verb::Discard | Verb::Reset => self.obey(verb, &words, client, output).await,
                    _ if self.transaction.is_open() => self.transaction.queue_verb(verb, words).write(false, output),
                    _ => self.obey(verb, &words, client, output).await,
                }
                if !about_client {
                    self.take_caching();
                }
            }
        }
        Work::Nothing
    }

    pub fn write(&self, reply: &Reply, output: &mut BytesMut) {
        reply.write(self.resp3, output);
    }

    /// Runs a command that needs no data. Its arity has been checked.
    async fn obey(&mut self, verb: Verb, words: &[Bytes], client: &mut Client, output: &mut BytesMut) {
        let reply = match verb {
            Verb::Auth => self.auth(&words[1..]),
            Verb::Caching => self.set_caching(&words[2]),
            Verb::ClientId => Ok(Reply::Integer(self.member.id as i64)),
            Verb::ClientInfo => Ok(Reply::Text(identity::describe(&self.member))),
            Verb::ClientList => {
                Ok(Reply::Text(self.connector.roster.members().iter().map(|it| identity::describe(it)).collect()))
            }
            Verb::Command | Verb::CommandCount | Verb::CommandInfo | Verb::CommandList => {
                Ok(server::command(verb, words.get(2..).unwrap_or_default()))
            }
            Verb::ConfigGet => Ok(server::config(&words[2..])),
            Verb::Discard => self.transaction.discard(),
            Verb::Echo => Ok(bulk(&words[1])),
            Verb::GetName => Ok(self.name()),
            Verb::GetRedirect => Ok(self.redirect()),
            Verb::Hello => self.hello(&words[1..]),
            Verb::Info => Ok(server::info(&self.connector, &words[1..])),
            Verb::Multi => self.transaction.open(),
            Verb::Ping => self.ping(&words[1..]),
            Verb::Reset => {
                self.stop_tracking(client).await;
                lock(&self.member.labels).name.clear();
                *self = Self::new(self.connector.clone(), self.member.clone(), self.id);
                Ok(Reply::Status("RESET"))
            }
            Verb::Select => match parse_integer(&words[1]) {
                Some(0) => Ok(OK),
                Some(_) => Err(error("DB index is out of range")),
                None => Err(not_an_integer()),
            },
            Verb::SetInfo => self.set_info(&words[2], &words[3]),
            Verb::SetName => self.set_name(&words[2]),
            Verb::Subscribe => self.subscribe(&words[1..]),
            Verb::Tracking => self.track(&words[2..], client).await,
            Verb::TrackingInfo => Ok(self.tracking_info()),
            Verb::Unsubscribe => Ok(self.unsubscribe(&words[1..])),
            Verb::Unwatch => {
                self.transaction = Transaction::default();
                Ok(OK)
            }
            Verb::Exec | Verb::Quit | Verb::Watch => unreachable!("{verb:?} is served at once, and never queued"),
        };
        self.write(&reply.unwrap_or_else(|refusal| refusal), output);
    }

    fn ping(&self, arguments: &[Bytes]) -> Result<Reply, Reply> {
        match arguments {
            [_, _, ..] => Err(wrong_arity("ping")),
            _ if self.subscribed && !self.resp3 => Ok(Reply::Array(vec![bulk("pong"), bulk(arguments.concat())])),
            [word] => Ok(bulk(word)),
            [] => Ok(Reply::Status("PONG")),
        }
    }
}

async fn run_one(client: &mut Client, command: &Command) -> Bytes {
    client.run(std::slice::from_ref(command)).await.pop().expect("the first command is always answered")
}
