//! The handles that devices use.

use crate::task::{self, Call, Signals};
use crate::{Claim, Error, Handle, Legacy, Machine, Reply, Request, Will};
use bytes::Bytes;
use futures::future::try_join_all;
use gemel_wire::{BinderId, Content, Grant, Limits, MAX_WRITE_BYTES, Order};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError};
use tokio::sync::{mpsc, oneshot};

/// The most zeros in one entry, so that reads get their turn on a disk that has to write them.
const MAX_ZEROS_BYTES: u64 = 64 << 20;

/// How to reach one group.
#[derive(Clone)]
pub struct Config {
    pub namespace: String,
    pub group: String,
    /// Where this binder runs. It takes over the attachments of an earlier one on the same node.
    pub node: String,
    /// With the group's certificate for binders.
    pub tls: gemel_net::Tls,
    /// The two replicators, as `host:port`.
    pub addresses: [String; 2],
}

/// One group's binder. Calls wait for as long as no site serves, so callers must bound how many they make.
#[derive(Clone)]
pub struct Binder {
    calls: mpsc::Sender<(Call, Request)>,
    signals: Arc<Signals>,
}

impl Binder {
    /// Starts it on the current runtime. It ends with its last handle.
    pub fn start(config: Config) -> Self {
        Self::spawn(fresh(&config), config, None)
    }

    /// Starts one whose devices another process can [inherit](Self::inherit).
    pub fn start_with_will(config: Config, will: Arc<Will>) -> Self {
        Self::spawn(fresh(&config), config, Some(will))
    }

    /// Takes the place of the binder that left `legacy` in `will`, which must have ended. Returns a volume for each
    /// claim. Their I/O waits until all that it completed is committed, and fails if any of that is gone.
    pub fn inherit(config: Config, will: Arc<Will>, legacy: Legacy, claims: Vec<Claim>) -> (Self, Vec<Volume>) {
        let machine = Machine::inherit(legacy, claims.clone(), config.node.clone(), Limits::default());
        let binder = Self::spawn(machine, config, Some(will));
        binder.signals.lost_below.fetch_max(legacy.lost_below.0, Relaxed);
        let volumes = claims.into_iter().map(|claim| binder.volume(claim)).collect();
        (binder, volumes)
    }

    fn spawn(machine: Machine<Call>, config: Config, will: Option<Arc<Will>>) -> Self {
        let (calls, receiver) = mpsc::channel(256);
        let signals = Arc::<Signals>::default();
        let shared = signals.clone();
        tokio::spawn(async move { task::run(config, machine, will, receiver, &shared).await });
        Self { calls, signals }
    }

    /// Attaches `pair`, or finds it attached already. After a cancelled call, [`Self::release`] frees the pair.
    pub async fn attach(&self, pair: &str) -> Result<Volume, Error> {
        let Reply::Attached(handle, grant) = self.order(pair, Order::Attach).await? else { return Err(Error::Io) };
        Ok(self.volume(Claim { handle, pair: pair.into(), grant }))
    }

    fn volume(&self, Claim { handle, pair, grant }: Claim) -> Volume {
        let known = Known { pair, grant, size: grant.size_bytes.into(), used: grant.used.into() };
        Volume { binder: self.clone(), handle, known: Arc::new(known) }
    }

    /// Frees `pair` if this node holds it, even through an earlier process.
    pub async fn release(&self, pair: &str) -> Result<(), Error> {
        self.order(pair, Order::Release).await.map(drop)
    }

    /// Records that a device of `pair` has failed on this node, so that its pod is restarted.
    pub async fn declare_broken(&self, pair: &str) -> Result<(), Error> {
        self.order(pair, Order::Break).await.map(drop)
    }

    /// The group's pairs, as last heard.
    pub fn pairs(&self) -> Vec<String> {
        self.signals.pairs.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Whether either replicator answers.
    pub fn connected(&self) -> bool {
        self.signals.connected.load(Relaxed)
    }

    /// Fails every call, now and later.
    pub fn abort(&self) {
        self.signals.lost_below.store(u64::MAX, Relaxed);
        self.signals.abort.notify_one();
    }

    /// Aborts it, and returns once it has written its will for the last time.
    pub async fn stop(&self) {
        self.abort();
        self.calls.closed().await;
    }

    async fn order(&self, pair: &str, order: Order) -> Result<Reply, Error> {
        self.call(Request::Order { pair: pair.into(), order }).await
    }

    async fn call(&self, request: Request) -> Result<Reply, Error> {
        let (call, reply) = oneshot::channel();
        self.calls.send((call, request)).await.map_err(|_| Error::Lost)?;
        reply.await.map_err(|_| Error::Lost)?
    }
}

fn fresh(config: &Config) -> Machine<Call> {
    Machine::new(BinderId(fastrand::u64(..)), config.node.clone(), Limits::default())
}

/// An attached pair: a disk with a write cache. Offsets and lengths are in bytes, and need no alignment.
#[derive(Clone)]
pub struct Volume {
    binder: Binder,
    handle: Handle,
    known: Arc<Known>,
}

/// What a volume's clones know of it.
struct Known {
    pair: String,
    /// As it was given. The next two fields have what changes.
    grant: Grant,
    size: AtomicU64,
    used: AtomicBool,
}

impl Volume {
    /// As of the attachment, or of the last [`Self::refresh_size`].
    pub fn size(&self) -> u64 {
        self.known.size.load(Relaxed)
    }

    /// Asks whether the pair has grown, and returns its size.
    pub async fn refresh_size(&self) -> Result<u64, Error> {
        match self.binder.call(Request::Own { handle: self.handle, order: Order::Attach }).await? {
            Reply::Attached(handle, grant) if handle == self.handle => {
                self.known.size.fetch_max(grant.size_bytes, Relaxed);
                Ok(self.size())
            }
            _ => Err(Error::Lost),
        }
    }

    /// What an heir needs to go on with this attachment.
    pub fn claim(&self) -> Claim {
        let grant = Grant { size_bytes: self.size(), used: self.used(), ..self.known.grant };
        Claim { handle: self.handle, pair: self.known.pair.clone(), grant }
    }

    /// Whether it has ever held data, and so must never be formatted.
    pub fn used(&self) -> bool {
        self.known.used.load(Relaxed)
    }

    /// Whether every call fails from now on with [`Error::Lost`].
    pub fn failed(&self) -> bool {
        self.handle.0 < self.binder.signals.lost_below.load(Relaxed)
    }

    pub async fn read(&self, offset: u64, length: u32) -> Result<Bytes, Error> {
        let parts = self.parts(offset, length as usize)?.map(|part| async move {
            let (offset, length) = (offset + part.start as u64, part.len() as u64);
            match self.binder.call(Request::Read { handle: self.handle, offset, length }).await? {
                Reply::Data(data) if data.len() == part.len() => Ok(data),
                _ => Err(Error::Io),
            }
        });
        let mut parts = try_join_all(parts).await?;
        Ok(if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat().into() })
    }

    pub async fn write(&self, offset: u64, data: Bytes) -> Result<(), Error> {
        let parts = self.parts(offset, data.len())?;
        let parts = parts.map(|part| self.change(offset + part.start as u64, Content::Data(data.slice(part))));
        try_join_all(parts).await.map(drop)
    }

    /// Makes a range read as zeros, and frees its space where the backing volume can.
    pub async fn zero(&self, offset: u64, length: u64) -> Result<(), Error> {
        let end = offset.checked_add(length).filter(|&end| end <= self.size()).ok_or(Error::OutOfRange)?;
        for start in (offset..end).step_by(MAX_ZEROS_BYTES as usize) {
            self.change(start, Content::Zeros(MAX_ZEROS_BYTES.min(end - start))).await?;
        }
        Ok(())
    }

    /// Waits until every write that has completed is as durable as the group's mode promises.
    pub async fn flush(&self) -> Result<(), Error> {
        self.binder.call(Request::Flush { handle: self.handle }).await.map(drop)
    }

    /// Records durably that the volume holds data.
    pub async fn mark_used(&self) -> Result<(), Error> {
        self.binder.call(Request::Own { handle: self.handle, order: Order::Use }).await?;
        self.known.used.store(true, Relaxed);
        Ok(())
    }

    /// Ends the attachment. Like a flush, it covers every write that has completed.
    pub async fn detach(&self) -> Result<(), Error> {
        self.flush().await?;
        self.binder.call(Request::Own { handle: self.handle, order: Order::Release }).await.map(drop)
    }

    async fn change(&self, offset: u64, content: Content) -> Result<(), Error> {
        self.binder.call(Request::Write { handle: self.handle, offset, content }).await.map(drop)
    }

    /// Cuts a request into parts that each fit a message.
    fn parts(&self, offset: u64, length: usize) -> Result<impl Iterator<Item = std::ops::Range<usize>>, Error> {
        offset.checked_add(length as u64).filter(|&end| end <= self.size()).ok_or(Error::OutOfRange)?;
        Ok((0..length).step_by(MAX_WRITE_BYTES).map(move |start| start..length.min(start + MAX_WRITE_BYTES)))
    }
}
