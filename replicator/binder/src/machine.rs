//! The binder's side of the session protocol.

use crate::queue::{Job, Queue, Work};
use crate::tail::{Kept, Tail};
use crate::{Claim, Error, Handle, Legacy, Reply, Request};
use gemel_control::Generation;
use gemel_wire::{
    Ballot, BinderId, Change, Denial, Extent, Grant, Limits, Order, Position, Progress, RequestId, TailState, Term,
    ToBinder, ToReplicator,
};
use std::collections::{BTreeMap, HashSet, VecDeque};
use std::{mem, time::Duration};

/// A legacy reserves this many request ids at a time, so that a read seldom changes it.
const RESERVED_IDS: u64 = 1 << 20;

/// What a [`Machine`] wants done. `C` is the caller's own name for a call.
#[derive(Debug)]
pub enum Output<C> {
    /// To the replicator at site 0 or 1.
    Send(usize, ToReplicator),
    Complete(C, Result<Reply, Error>),
    /// Every attachment below this handle has failed.
    Lost(Handle),
    Pairs(Vec<String>),
}

/// What the replicator has agreed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Session {
    Voting,
    /// It is of a release that takes no votes from binders.
    Plain,
}

struct Attachment {
    pair: String,
    grant: Grant,
    releasing: bool,
}

/// The replicator that the binder follows.
#[derive(Clone, Copy)]
struct Binding {
    site: usize,
    /// The last of this binder's writes that it had when it began to serve.
    last_write: RequestId,
    resumed: bool,
}

/// One group's binder on one node. Times are from any fixed moment on a monotonic clock.
pub struct Machine<C> {
    id: BinderId,
    node: String,
    limits: Limits,
    sessions: [Option<Session>; 2],
    /// The newest term heard of. A replicator with an older one is never followed.
    term: Term,
    binding: Option<Binding>,
    progress: Progress,
    attachments: BTreeMap<Handle, Attachment>,
    next_handle: Handle,
    lost_below: Handle,
    last_id: RequestId,
    /// Apart from the writes, so that holding those does not stop them.
    reads: Queue<C>,
    /// And the orders.
    writes: Queue<C>,
    tail: Tail,
    /// Every completed write is at or before this entry.
    written: u64,
    /// Each waits for an entry to be committed.
    flushes: VecDeque<(C, u64)>,
    held_since: Option<Duration>,
    /// The writes that an earlier binder completed are not yet known to be committed.
    inheriting: bool,
    /// The swap that it has voted for, until it hears the decision.
    prepared: Option<Ballot>,
    outputs: VecDeque<Output<C>>,
}

impl<C> Machine<C> {
    /// `id` must be random.
    pub fn new(id: BinderId, node: String, limits: Limits) -> Self {
        Self {
            id,
            node,
            limits,
            sessions: [None; 2],
            term: Term::default(),
            binding: None,
            progress: Progress::default(),
            attachments: BTreeMap::new(),
            next_handle: Handle(0),
            lost_below: Handle(0),
            last_id: RequestId(0),
            reads: Queue::new(),
            writes: Queue::new(),
            tail: Tail::default(),
            written: 0,
            flushes: VecDeque::new(),
            held_since: None,
            inheriting: false,
            prepared: None,
            outputs: VecDeque::new(),
        }
    }

    /// Takes the place of a binder that has ended. It releases the attachments that are not claimed.
    pub fn inherit(legacy: Legacy, claims: Vec<Claim>, node: String, limits: Limits) -> Self {
        let Legacy { id, term, milestone, completed, last_id, next_handle, lost_below, prepared } = legacy;
        let standing = claims.into_iter().filter(|claim| claim.handle >= lost_below);
        let attach = |Claim { handle, pair, grant }| (handle, Attachment { pair, grant, releasing: false });
        Self {
            term,
            progress: Progress { milestone, ..Progress::default() },
            attachments: standing.map(attach).collect(),
            prepared,
            next_handle,
            lost_below,
            last_id,
            tail: Tail::without(completed),
            written: u64::MAX,
            inheriting: true,
            ..Self::new(id, node, limits)
        }
    }

    pub fn legacy(&self) -> Legacy {
        Legacy {
            id: self.id,
            term: self.term,
            milestone: self.progress.milestone,
            completed: self.tail.last(),
            last_id: RequestId(self.last_id.0.next_multiple_of(RESERVED_IDS)),
            next_handle: self.next_handle,
            lost_below: self.lost_below,
            prepared: self.prepared,
        }
    }

    pub fn poll_output(&mut self) -> Option<Output<C>> {
        self.outputs.pop_front()
    }

    pub fn handle_connected(&mut self, site: usize, session: Session) {
        self.sessions[site] = Some(session);
        self.send(site, ToReplicator::Hello { binder: self.id, node: self.node.clone() });
        self.tell_vote(site);
    }

    pub fn handle_disconnected(&mut self, site: usize, now: Duration) {
        self.sessions[site] = None;
        if self.binding.take_if(|binding| binding.site == site).is_some() {
            self.held_since.get_or_insert(now);
            if self.attachments.is_empty() {
                // With nothing to protect, it may as well follow a group that has been made anew.
                self.term = Term::default();
            }
        }
    }

    pub fn handle_request(&mut self, call: C, request: Request) {
        match self.translate(request) {
            Ok(Some(work)) => self.enqueue(Some(call), work),
            Ok(None) => self.flushes.push_back((call, self.written)),
            Err(error) => self.outputs.push_back(Output::Complete(call, Err(error))),
        }
        self.advance();
    }

    pub fn handle_message(&mut self, site: usize, message: ToBinder, now: Duration) {
        let bound = self.binding.filter(|binding| binding.site == site);
        match (message, bound) {
            (ToBinder::Serving { binder, term, last_write, attachments }, _) => {
                if binder == self.id && term >= self.term {
                    self.held_since.get_or_insert(now);
                    self.bind(site, term, last_write, &attachments);
                }
            }
            (ToBinder::Probe { sent_micros }, _) => {
                let state = TailState { sent_micros, dropped: self.tail.dropped(), milestone: self.progress.milestone };
                self.send(site, ToReplicator::Tail { state });
            }
            (ToBinder::Prepare { ballot }, _) => {
                if ballot.epoch >= self.term.epoch && Some(ballot) > self.prepared {
                    self.set_prepared(Some(ballot));
                }
            }
            (ToBinder::BackOut { ballot }, _) => self.set_prepared(self.prepared.filter(|&own| own != ballot)),
            (_, None) => {}
            (ToBinder::Resumed { head }, Some(binding)) => self.resume(binding, head),
            (ToBinder::Lost, _) => self.lose(),
            (ToBinder::Pairs { names }, _) => self.outputs.push_back(Output::Pairs(names)),
            (_, Some(Binding { resumed: false, .. })) => {}
            (ToBinder::Written { id, number }, _) => self.written(id, Position { term: self.term, number }),
            (ToBinder::Data { id, data }, _) => {
                let call = self.reads.take(id).and_then(|job| job.call);
                self.complete(call, Ok(Reply::Data(data)));
            }
            (ToBinder::Done { id, grant }, _) => self.done(id, grant),
            (ToBinder::Denied { id, denial }, _) => self.denied(id, denial),
            (ToBinder::Progress { progress }, _) => self.progress(site, progress, now),
        }
        self.advance();
    }

    /// The work that `request` needs from the replicator. A flush needs none.
    fn translate(&self, request: Request) -> Result<Option<Work>, Error> {
        let attachment = |handle| match self.attachments.get(&handle) {
            Some(attachment) if !attachment.releasing => Ok(attachment),
            _ if handle < self.lost_below => Err(Error::Lost),
            _ => Err(Error::Detached),
        };
        let within = |extent: Extent, grant: Grant| match extent.bytes().end <= grant.size_bytes {
            true => Ok(extent),
            false => Err(Error::OutOfRange),
        };
        Ok(Some(match request {
            Request::Order { pair, order } => Work::Order(pair, order),
            Request::Own { handle, order } => Work::Order(attachment(handle)?.pair.clone(), order),
            Request::Read { handle, offset, length } => {
                let grant = attachment(handle)?.grant;
                Work::Read(within(Extent { volume: grant.volume, offset, length }, grant)?)
            }
            Request::Write { handle, offset, content } => {
                let grant = attachment(handle)?.grant;
                let change = Change { volume: grant.volume, offset, content };
                within(change.extent(), grant)?;
                Work::Write(change)
            }
            Request::Flush { handle } => return attachment(handle).map(|_| None),
        }))
    }

    fn enqueue(&mut self, call: Option<C>, work: Work) {
        if let Work::Order(pair, Order::Release) = &work {
            let released = self.attachments.values_mut().filter(|attachment| attachment.pair == *pair);
            released.for_each(|attachment| attachment.releasing = true);
        }
        let queue = if matches!(work, Work::Read(_)) { &mut self.reads } else { &mut self.writes };
        queue.waiting.push_back(Job { call, work });
    }

    /// Follows a replicator that has begun to serve, and offers it the completed writes that it lacks.
    fn bind(&mut self, site: usize, term: Term, last_write: RequestId, recorded: &BTreeMap<String, Generation>) {
        self.term = term;
        // A later epoch is the commit. A log in which it holds nothing needs no vote, and may be another group's.
        self.set_prepared(self.prepared.filter(|ballot| ballot.epoch >= term.epoch && !recorded.is_empty()));
        self.binding = Some(Binding { site, last_write, resumed: false });
        // A log in which the binder holds nothing needs none of its writes. They are kept all the same: a failover
        // may bring an attachment back, and no other binder's writes may then be replayed without them.
        let has_left = recorded.is_empty() && self.attachments.values().all(|own| own.releasing);
        let needless = if has_left { self.tail.last() } else { last_write };
        let stands = |own: &Attachment| own.releasing || recorded.get(&own.pair) == Some(&own.grant.generation);
        let missing = self.tail.after(needless).filter(|_| self.attachments.values().all(stands));
        let intact = missing.is_some();
        for Kept { id, first, change, .. } in missing.into_iter().flatten() {
            let replay = ToReplicator::Replay { term, first: *first, id: *id, change: change.clone() };
            self.outputs.push_back(Output::Send(site, replay));
        }
        self.send(site, ToReplicator::Resume { term, intact, milestone: self.progress.milestone });
        // What the old log called committed says nothing of this one.
        self.progress = Progress { milestone: self.progress.milestone, ..Progress::default() };
        self.written = u64::MAX;
        self.flushes.iter_mut().for_each(|(_, number)| *number = u64::MAX);
        let attached = self.attachments.values().map(|own| own.pair.as_str());
        let known: HashSet<_> = attached.chain(self.writes.ordered(Order::Attach)).collect();
        for pair in recorded.keys().filter(|pair| !known.contains(pair.as_str())).collect::<Vec<_>>() {
            self.enqueue(None, Work::Order(pair.clone(), Order::Release));
        }
    }

    fn resume(&mut self, binding: Binding, head: Position) {
        self.binding = Some(Binding { resumed: true, ..binding });
        self.tail.renumber(head.number);
        self.written = head.number;
        self.flushes.iter_mut().for_each(|(_, number)| *number = head.number);
        // These reached the log, and only their answers were lost.
        let arrived = self.writes.sent.range(..=binding.last_write);
        let arrived: Vec<_> =
            arrived.filter(|(_, job)| matches!(job.work, Work::Write(_))).map(|(&id, _)| id).collect();
        arrived.into_iter().for_each(|id| self.written(id, head));
        for (&id, job) in self.writes.sent.iter().chain(&self.reads.sent) {
            self.outputs.push_back(Output::Send(binding.site, job.work.message(id)));
        }
    }

    /// Fails every device, and starts afresh under another name so that nothing old can be mistaken for new.
    fn lose(&mut self) {
        self.lost_below = self.next_handle;
        self.outputs.push_back(Output::Lost(self.lost_below));
        for Attachment { pair, releasing, .. } in mem::take(&mut self.attachments).into_values() {
            if !releasing {
                // Last among what was sent, so before any later order to attach.
                self.last_id.0 += 1;
                self.writes.sent.insert(self.last_id, Job { call: None, work: Work::Order(pair, Order::Break) });
            }
        }
        for queue in [mem::replace(&mut self.writes, Queue::new()), mem::replace(&mut self.reads, Queue::new())] {
            for job in queue.sent.into_values().chain(queue.waiting) {
                match job.work {
                    Work::Order(_, Order::Attach | Order::Release | Order::Break) => self.writes.waiting.push_back(job),
                    _ => self.complete(job.call, Err(Error::Lost)),
                }
            }
        }
        for (call, _) in mem::take(&mut self.flushes) {
            self.complete(Some(call), Err(Error::Lost));
        }
        (self.id, self.inheriting, self.prepared) = (BinderId(self.id.0.wrapping_add(1)), false, None);
        (self.binding, self.tail, self.progress) = (None, Tail::default(), Progress::default());
        for site in 0..2 {
            if let Some(session) = self.sessions[site] {
                self.handle_connected(site, session);
            }
        }
    }

    fn set_prepared(&mut self, prepared: Option<Ballot>) {
        if mem::replace(&mut self.prepared, prepared) != prepared {
            (0..2).for_each(|site| self.tell_vote(site));
        }
    }

    fn tell_vote(&mut self, site: usize) {
        if self.sessions[site] == Some(Session::Voting) {
            self.send(site, ToReplicator::Vote { prepared: self.prepared });
        }
    }

    fn written(&mut self, id: RequestId, position: Position) {
        let Some(Job { call, work: Work::Write(change) }) = self.writes.take(id) else { return };
        self.written = position.number;
        self.tail.push(Kept { id, first: position, number: position.number, change });
        self.complete(call, Ok(Reply::Done));
    }

    fn done(&mut self, id: RequestId, grant: Option<Grant>) {
        let Some(Job { call, work: Work::Order(pair, order) }) = self.writes.take(id) else { return };
        let reply = match (order, grant) {
            (Order::Attach, Some(grant)) => {
                let same = |own: &Attachment| own.grant.generation == grant.generation && own.pair == pair;
                let handle = self.attachments.iter().find(|(_, own)| same(own)).map(|(&handle, _)| handle);
                let handle = handle.unwrap_or(self.next_handle);
                self.next_handle = self.next_handle.max(Handle(handle.0 + 1));
                let releasing = self.writes.ordered(Order::Release).any(|name| name == pair);
                self.attachments.insert(handle, Attachment { pair, grant, releasing });
                Reply::Attached(handle, grant)
            }
            (Order::Release, _) => {
                self.attachments.retain(|_, own| own.pair != pair);
                Reply::Done
            }
            _ => Reply::Done,
        };
        self.complete(call, Ok(reply));
    }

    fn denied(&mut self, id: RequestId, denial: Denial) {
        let Some(Job { call, work }) = self.writes.take(id).or_else(|| self.reads.take(id)) else { return };
        let error = match (denial, work) {
            (Denial::NoSuchPair, Work::Order(pair, _)) => Error::NoSuchPair(pair),
            (Denial::Held { node }, Work::Order(pair, _)) => Error::Held { pair, node },
            _ => Error::Io,
        };
        self.complete(call, Err(error));
    }

    fn progress(&mut self, site: usize, progress: Progress, now: Duration) {
        self.progress = Progress { milestone: progress.milestone.max(self.progress.milestone), ..progress };
        while self.tail.drop_oldest(progress.safe) {}
        if progress.holding {
            self.held_since.get_or_insert(now);
        } else if let Some(since) = self.held_since.take() {
            self.send(site, ToReplicator::Paused { micros: now.saturating_sub(since).as_micros() as u64 });
        }
    }

    /// Completes the flushes that are covered, and sends what the budgets allow.
    fn advance(&mut self) {
        let committed = self.progress.committed;
        while let Some((call, _)) = self.flushes.pop_front_if(|(_, number)| *number <= committed) {
            self.complete(Some(call), Ok(Reply::Done));
        }
        let Some(Binding { site, resumed: true, .. }) = self.binding else { return };
        self.inheriting &= self.written > committed;
        // A site that takes no votes could never say that the swap was backed out. It holds the writes itself.
        let in_doubt = self.prepared.is_some() && self.sessions[site] == Some(Session::Voting);
        if self.inheriting || in_doubt {
            return;
        }
        while self.reads.next_cost(self.limits.session_bytes).is_some() {
            self.outputs.extend(self.reads.send(&mut self.last_id).map(|message| Output::Send(site, message)));
        }
        while let Some(cost) = self.writes.next_cost(self.limits.session_bytes) {
            // A committed write is given up before a new one is held back: it would be needed only in a failover.
            while self.tail.bytes() > 0 && self.tail.bytes() + self.writes.sent_bytes + cost > self.limits.tail_bytes {
                // While writes are held nothing is gained by that, and a failover may be counting on the tail.
                if self.progress.holding || !self.tail.drop_oldest(committed) {
                    return;
                }
            }
            self.outputs.extend(self.writes.send(&mut self.last_id).map(|message| Output::Send(site, message)));
        }
    }

    fn send(&mut self, site: usize, message: ToReplicator) {
        self.outputs.push_back(Output::Send(site, message));
    }

    fn complete(&mut self, call: Option<C>, result: Result<Reply, Error>) {
        self.outputs.extend(call.map(|call| Output::Complete(call, result)));
    }
}
