//! One client's commands, run in order.

use super::batches::{BATCH_BYTES, BATCH_COMMANDS, Written};
use super::hub::{Answered, Notice, Refusal, Request};
use super::tally::Tally;
use crate::messages::{Answer, Cause, Question, Replies, Tracking};
use bytes::Bytes;
use gemel_keyspace::{ClientId, Command, OUT_OF_MEMORY, Route};
use gemel_structure::Traffic;
use std::pin::pin;
use std::time::{Duration, Instant};
use tokio::sync::{mpsc, oneshot};

/// Others may take the room that a write has made, so it tries this often before it calls the structure full.
const EVICTIONS: usize = 1024;

/// Dropping it gives up its castout locks and its place in every queue.
pub struct Client {
    id: ClientId,
    requests: mpsc::UnboundedSender<Request>,
    tally: Tally,
}

impl Client {
    pub(super) fn new(id: ClientId, requests: mpsc::UnboundedSender<Request>, tally: Tally) -> Self {
        Self { id, requests, tally }
    }

    pub fn id(&self) -> ClientId {
        self.id
    }

    /// Runs the first commands of a pipeline, at least one, and gives their replies. A blocking one does not wait.
    pub async fn run(&mut self, commands: &[Command]) -> Vec<Bytes> {
        let began = Instant::now();
        let replies: Vec<_> = match self.step(&commands[..stretch(commands)]).await {
            Ok(replies) => {
                replies.into_iter().zip(commands).map(|(it, of)| it.unwrap_or_else(|| of.timeout_reply())).collect()
            }
            Err(refusal) => commands.iter().map(|_| self.refuse(refusal)).collect(),
        };
        self.count(replies.len() as u64, began.elapsed());
        replies
    }

    /// Runs a blocking command. It stops waiting when the client is `gone`.
    pub async fn block(&mut self, command: Command, gone: impl Future<Output = ()>) -> Bytes {
        let mut timeout = pin!(async {
            match command.route() {
                Route::Blocking { timeout: Some(timeout) } => tokio::time::sleep(timeout).await,
                _ => std::future::pending().await,
            }
        });
        let (mut gone, (notices, mut heard)) = (pin!(gone), mpsc::channel(4));
        // Until the primary has had a look, the answer may be there for the taking.
        let (mut has_looked, mut is_late) = (false, false);
        let mut took = Duration::ZERO;
        self.send(Request::Wait { command: command.clone(), notices: notices.clone() });
        let reply = loop {
            if is_late && has_looked {
                break None;
            }
            if !is_late {
                tokio::select! {
                    biased;
                    () = &mut gone => break None,
                    () = &mut timeout => {
                        is_late = true;
                        continue;
                    }
                    notice = heard.recv() => match notice {
                        Some(Notice::Turn) => {}
                        Some(Notice::Queued) => {
                            has_looked = true;
                            continue;
                        }
                        Some(Notice::Lost) | None => break Some(self.refuse(Refusal::Lost)),
                    },
                }
            }
            let began = Instant::now();
            let written = self.write_one(&command).await;
            took += began.elapsed();
            match written {
                Ok(None) => self.send(Request::Wait { command: command.clone(), notices: notices.clone() }),
                Ok(reply) => break reply,
                Err(refusal) => break Some(self.refuse(refusal)),
            }
            has_looked = true;
        };
        self.send(Request::Leave { client: self.id.number });
        if let Some(withdrawal) = command.withdrawal().filter(|_| reply.is_none()) {
            let _ = self.write_one(&withdrawal).await;
        }
        self.count(1, took);
        reply.unwrap_or_else(|| command.timeout_reply())
    }

    /// Begins, changes or ends the client's invalidations.
    pub async fn track(&mut self, tracking: Option<Tracking>) {
        // If this fails, the next primary is told anyway.
        let _ = self.ask(Question::Track { client: self.id.number, tracking }).await;
    }

    /// Runs at least the first of the commands.
    async fn step(&self, commands: &[Command]) -> Result<Replies, Refusal> {
        let question = match commands {
            [scan] if matches!(scan.route(), Route::Scan) => Some(Question::Resolve(scan.clone())),
            _ if commands.iter().all(|it| matches!(it.route(), Route::Read)) => Some(Question::Read(commands.to_vec())),
            _ => None,
        };
        if let Some(question) = question {
            match self.ask(question).await? {
                Answer::Run(resolved) => return Ok(vec![self.write_one(&resolved).await?]),
                Answer::Replies(replies) if replies.is_empty() => {}
                Answer::Replies(replies) => return Ok(replies.into_iter().map(Some).collect()),
            }
        }
        if commands.len() > 1
            && let Ok(replies) = self.write(commands.to_vec()).await?
        {
            return Ok(replies);
        }
        let (mut replies, mut bytes) = (Replies::new(), 0);
        while let Some(command) = commands.get(replies.len()).filter(|_| bytes < BATCH_BYTES) {
            match self.write_one(command).await {
                Ok(reply) => {
                    bytes += reply.as_ref().map_or(0, Bytes::len);
                    replies.push(reply);
                }
                Err(refusal) if replies.is_empty() => return Err(refusal),
                Err(refusal) => return Ok([replies, vec![Some(self.refuse(refusal))]].concat()),
            }
        }
        Ok(replies)
    }

    /// Runs one command on both sides, and evicts what it must to make room.
    async fn write_one(&self, command: &Command) -> Result<Option<Bytes>, Refusal> {
        for _ in 0..EVICTIONS {
            match self.write(vec![command.clone()]).await? {
                Ok(mut replies) => return Ok(replies.remove(0)),
                Err(Cause::Failed(reply)) => return Ok(Some(reply)),
                Err(Cause::Retry) => {}
                Err(Cause::Full { needed_bytes }) => match self.ask(Question::Evict(needed_bytes)).await? {
                    Answer::Run(eviction) => drop(self.write(vec![eviction]).await?),
                    Answer::Replies(_) => break,
                },
            }
        }
        Ok(Some(Bytes::from(OUT_OF_MEMORY)))
    }

    async fn write(&self, commands: Vec<Command>) -> Result<Result<Replies, Cause>, Refusal> {
        let (count, (done, written)) = (commands.len(), oneshot::channel());
        self.send(Request::Write { client: self.id.number, commands, done });
        match written.await {
            Ok(Written::Done(replies)) if replies.len() == count => Ok(Ok(replies)),
            Ok(Written::Halted(cause)) => Ok(Err(cause)),
            Ok(Written::Refused(refusal)) => Err(refusal),
            Ok(Written::Done(_)) | Err(_) => Err(Refusal::Unserved),
        }
    }

    async fn ask(&self, question: Question) -> Answered {
        let (done, answered) = oneshot::channel();
        self.send(Request::Query { client: self.id.number, question, done });
        answered.await.unwrap_or(Err(Refusal::Unserved))
    }

    fn count(&self, commands: u64, each_took: Duration) {
        let command_micros = commands * each_took.as_micros() as u64;
        self.tally.add(Traffic { commands, command_micros, ..Traffic::default() });
    }

    /// The reply to one refused command.
    fn refuse(&self, refusal: Refusal) -> Bytes {
        self.tally.add(Traffic { refused_commands: 1, ..Traffic::default() });
        Bytes::from_static(match refusal {
            Refusal::Lost => b"-LOST both instances of the structure are gone; the loss must be acknowledged\r\n",
            Refusal::Unserved => {
                b"-TRYAGAIN the structure has not served for 30 s; the command may or may not have run\r\n"
            }
        })
    }

    fn send(&self, request: Request) {
        let _ = self.requests.send(request);
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.send(Request::Close { client: self.id.number });
    }
}

/// How many of the commands can go together.
fn stretch(commands: &[Command]) -> usize {
    let mut bytes = 0;
    let fits = |command: &&Command| {
        bytes += command.bytes();
        bytes <= BATCH_BYTES && !command.is_slow() && !matches!(command.route(), Route::Scan)
    };
    commands.iter().take(BATCH_COMMANDS).take_while(fits).count().max(commands.len().min(1))
}
