//! What goes into a [`crate::Machine`], and what comes out.

use gemel_control::{Request, Response};
use gemel_store::{Cursor, Error, ImageDone, ImageJob, JournalDone, JournalJob, Policy, Survey};
use gemel_wire::{BinderId, Extent, PeerMessage, RequestId, Term, ToBinder, ToReplicator};
use std::{collections::VecDeque, time::Duration};

/// The time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Since the machine was made, on a monotonic clock.
    pub uptime: Duration,
    /// Since the Unix epoch. It may jump.
    pub wall_micros: u64,
}

/// Names one connection from a binder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SessionId(pub u64);

/// Names one request from the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallId(pub u64);

/// Something that has happened.
#[derive(Debug)]
pub enum Input {
    Call(CallId, Request),
    Binder(SessionId, ToReplicator),
    SessionClosed(SessionId),
    /// All lanes to the peer are open. Nothing from an earlier link arrives after this.
    LinkUp,
    LinkDown,
    Peer(PeerMessage),
    /// The result of the oldest journal job.
    Journal(JournalDone),
    /// The result of the oldest image job.
    Image(Result<ImageDone, Error>, Box<Survey>),
    /// The process is to end once [`crate::Machine::has_stopped`].
    Stop,
}

/// Something to do.
#[derive(Debug)]
pub enum Output {
    Reply(CallId, Response),
    Binder(SessionId, ToBinder),
    CloseSession(SessionId),
    /// On this lane. Lane 0 and each data lane keep their own order.
    Peer(u8, PeerMessage),
    Journal(JournalJob),
    Image(ImageJob, Policy),
}

/// Names one offer at one site, so that the results of jobs for an earlier one are dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Serial(pub u64);

/// What an image job was for.
pub(crate) enum Purpose {
    Apply(Cursor),
    Checkpoint,
    Move,
    Read { session: SessionId, binder: BinderId, term: Term, id: RequestId, extent: Extent },
    Copy(Serial),
    Changes(Serial),
    Wants(Serial),
    Probe,
    SaveLoss,
    SaveKept,
    LoadLoss(CallId),
}

/// The outputs that have not been collected, and the jobs that have not ended.
#[derive(Default)]
pub(crate) struct Io {
    pub now: Now,
    pub outputs: VecDeque<Output>,
    pub purposes: VecDeque<Purpose>,
    pub fetches: VecDeque<Serial>,
    pub policy: Policy,
    serial: Serial,
}

impl Io {
    pub fn uptime(&self) -> Duration {
        self.now.uptime
    }

    /// How long ago `then` was.
    pub fn since(&self, then: Duration) -> Duration {
        self.now.uptime.saturating_sub(then)
    }

    pub fn next_serial(&mut self) -> Serial {
        self.serial.0 += 1;
        self.serial
    }

    pub fn image(&mut self, purpose: Purpose, job: ImageJob) {
        self.purposes.push_back(purpose);
        self.outputs.push_back(Output::Image(job, self.policy.clone()));
    }

    pub fn journal(&mut self, job: JournalJob) {
        self.outputs.push_back(Output::Journal(job));
    }

    pub fn peer(&mut self, message: PeerMessage) {
        self.outputs.push_back(Output::Peer(0, message));
    }

    pub fn binder(&mut self, session: SessionId, message: ToBinder) {
        self.outputs.push_back(Output::Binder(session, message));
    }
}
