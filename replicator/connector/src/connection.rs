//! One client's task: it serves what has arrived, and then waits for the socket.

use crate::listen::Connector;
use crate::reply::error;
use crate::request::{Parser, weight};
use crate::roster::{ALLOWANCE_BYTES, Seat, Standing};
use crate::session::{Session, Work};
use crate::socket::Socket;
use gemel_duplex::{Client, Invalidation};
use gemel_keyspace::Command;
use std::task::{Context, Poll};
use std::{future::poll_fn, io, ops::ControlFlow, pin::pin, sync::Arc};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{mpsc, oneshot};

/// With this much unsent, no more requests are served. They are still read, because many clients send a whole pipeline
/// before they read any of it.
const BACKLOG_BYTES: usize = 256 << 10;
/// How many requests are served before other clients get their turn.
const TURN: usize = 512;

pub async fn serve<S: AsyncRead + AsyncWrite + Unpin>(stream: S, seat: Seat, connector: Arc<Connector>) {
    let (mut client, invalidations) = connector.structure.client();
    let session = Session::new(connector, seat.member.clone(), client.id());
    let (socket, parser, batch) = (Socket::new(stream), Parser::default(), Vec::new());
    let (has_spoken, seated_as_known) = (false, false);
    let mut connection = Connection {
        socket,
        parser,
        session,
        batch,
        working_bytes: 0,
        seat,
        invalidations,
        has_spoken,
        seated_as_known,
    };
    if connection.converse(&mut client).await.is_ok() {
        drop((client, connection.parser, connection.session));
        connection.seat.hold(0);
        connection.socket.close().await;
    }
}

struct Connection<S> {
    socket: Socket<S>,
    parser: Parser,
    session: Session,
    /// Commands that have been read and not yet answered.
    batch: Vec<Command>,
    /// The memory of those, or of the request that is being served.
    working_bytes: usize,
    seat: Seat,
    invalidations: mpsc::Receiver<Invalidation>,
    /// Where there is no password, only a first request tells a client from a stranger.
    has_spoken: bool,
    seated_as_known: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    /// Ends well if the client has been sent all its replies.
    async fn converse(&mut self, client: &mut Client) -> io::Result<()> {
        loop {
            for _ in 0..TURN {
                let work = match self.parser.next(&mut self.socket.input, self.session.authenticated) {
                    Ok(Some(words)) => {
                        self.has_spoken = true;
                        self.working_bytes += weight(&words);
                        if self.working_bytes > ALLOWANCE_BYTES {
                            self.account()?;
                        }
                        self.session.sort(words)
                    }
                    Ok(None) if self.socket.ended => Work::Close(None),
                    Ok(None) => {
                        // More may be read while the replies leave, so the input is looked at again before waiting.
                        let seen_bytes = self.socket.input.len();
                        self.run_batch(client).await?;
                        self.working_bytes = 0;
                        if self.socket.input.len() == seen_bytes && !self.socket.ended {
                            poll_fn(|context| self.poll_input(context)).await?;
                        }
                        continue;
                    }
                    Err(malformed) => Work::Close(Some(error(format_args!("Protocol error: {malformed}")))),
                };
                if self.work(work, client).await?.is_break() {
                    return self.send().await;
                } else if self.batch.is_empty() {
                    self.working_bytes = 0;
                }
            }
            self.run_batch(client).await?;
            self.working_bytes = 0;
            self.send().await?;
            tokio::task::yield_now().await;
        }
    }

    async fn work(&mut self, mut work: Work, client: &mut Client) -> io::Result<ControlFlow<()>> {
        loop {
            if !matches!(work, Work::Nothing | Work::Batch(_)) {
                self.run_batch(client).await?;
            }
            match work {
                Work::Nothing => {}
                Work::Batch(command) => self.batch.push(command),
                Work::Block(command) => return self.block(client, command).await,
                Work::Task(task) => {
                    work = self.session.perform(task, client, &mut self.socket.output).await;
                    continue;
                }
                Work::Close(reply) => {
                    reply.inspect(|reply| self.session.write(reply, &mut self.socket.output));
                    return Ok(ControlFlow::Break(()));
                }
            }
            return Ok(ControlFlow::Continue(()));
        }
    }

    async fn run_batch(&mut self, client: &mut Client) -> io::Result<()> {
        loop {
            if self.socket.output.len() >= BACKLOG_BYTES {
                self.send().await?;
            }
            if self.batch.is_empty() {
                return Ok(());
            }
            let replies = client.run(&self.batch).await;
            self.batch.drain(..replies.len());
            replies.iter().for_each(|reply| self.socket.output.extend_from_slice(reply));
        }
    }

    /// Waits until the output has left.
    async fn send(&mut self) -> io::Result<()> {
        poll_fn(|context| {
            loop {
                self.tend(context)?;
                if self.socket.is_sent() {
                    return Poll::Ready(Ok(()));
                } else if self.socket.ended {
                    return Poll::Pending;
                }
                std::task::ready!(self.poll_receive(context))?;
            }
        })
        .await
    }

    /// The command runs to its end even if the client leaves, so that its place in the queue is given up.
    async fn block(&mut self, client: &mut Client, command: Command) -> io::Result<ControlFlow<()>> {
        let (present, gone) = oneshot::channel::<()>();
        let nothing = command.timeout_reply();
        let mut reply = pin!(client.block(command, async { drop(gone.await) }));
        let departure = async {
            while !self.socket.ended {
                poll_fn(|context| self.poll_input(context)).await?;
            }
            io::Result::Ok(())
        };
        let departure = tokio::select! {
            biased;
            reply = &mut reply => {
                self.socket.output.extend_from_slice(&reply);
                return Ok(ControlFlow::Continue(()));
            }
            departure = departure => departure,
        };
        drop(present);
        // A client that can still be reached gets an element that was taken for it, but no timeout that did not happen.
        let reply = reply.await;
        if reply != nothing {
            self.socket.output.extend_from_slice(&reply);
        }
        departure.map(ControlFlow::Break)
    }

    fn poll_input(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.tend(context)?;
        if self.socket.ended { Poll::Ready(Ok(())) } else { self.poll_receive(context) }
    }

    fn poll_receive(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        if self.seat.has_room() { self.socket.poll_receive(context) } else { Poll::Pending }
    }

    /// Does what needs no request: sends replies and invalidations, and keeps the client within its bounds.
    ///
    /// It never runs while a read is on its way, so an invalidation cannot pass the value that it is about.
    fn tend(&mut self, context: &mut Context) -> io::Result<()> {
        match self.seat.member.standing(context) {
            Standing::Welcome => {}
            Standing::Dismissed => self.socket.ended = true,
            Standing::Expelled => return Err(io::ErrorKind::OutOfMemory.into()),
        }
        while let Poll::Ready(Some(invalidation)) = self.invalidations.poll_recv(context) {
            self.session.route(invalidation, &mut self.socket.output);
        }
        if self.socket.poll_send(context)?.is_ready()
            && let Some(invalidation) = self.seat.member.collect()
        {
            self.session.push(invalidation, &mut self.socket.output);
            let _ = self.socket.poll_send(context)?;
        }
        self.account()
    }

    fn account(&mut self) -> io::Result<()> {
        let known = self.session.authenticated && self.has_spoken;
        if std::mem::replace(&mut self.seated_as_known, known) != known {
            self.seat.set_known(known);
        }
        let held_bytes = self.socket.trim() + self.parser.held_bytes() + self.session.held_bytes() + self.working_bytes;
        if self.session.authenticated {
            self.seat.hold(held_bytes);
        } else if held_bytes > ALLOWANCE_BYTES {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        Ok(())
    }
}
