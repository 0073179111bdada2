//! What goes into a [`crate::Machine`], and what comes out.

use gemel_control::{Request, Response};
use gemel_store::{Cursor, Error, ImageDone, ImageJob, JournalDone, JournalJob, Policy, Survey};
use gemel_wire::{Answer, BinderId, Extent, PeerMessage, Question, RequestId, Term, ToBinder, ToReplicator};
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

/// Names one request from the operator, or one question from a shadow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallId(pub u64);

/// Something that has happened.
#[derive(Debug)]
pub enum Input {
    Call(CallId, Request),
    Feed(CallId, Question),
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
    Feed(CallId, Answer),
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
    MakeRoom,
    SaveLoss,
    SaveKept,
    LoadLoss(CallId),
    Feed(CallId),
    Sweep,
}

/// How long a thread may take over one job before its disk counts as failed. A job of the images may sync them all.
const JOURNAL_PATIENCE: Duration = Duration::from_secs(10);
const IMAGE_PATIENCE: Duration = Duration::from_secs(60);

/// One of the two threads that run jobs, in order.
#[derive(Default)]
pub(crate) struct Thread {
    jobs: usize,
    /// When the oldest had its turn.
    since: Duration,
}

impl Thread {
    fn start(&mut self, now: Duration) {
        if self.jobs == 0 {
            self.since = now;
        }
        self.jobs += 1;
    }

    pub fn end(&mut self, now: Duration) {
        (self.jobs, self.since) = (self.jobs - 1, now);
    }

    fn hangs(&self, now: Duration, patience: Duration) -> bool {
        self.jobs > 0 && now >= self.since + patience
    }
}

/// The outputs that have not been collected, and the jobs that have not ended.
#[derive(Default)]
pub(crate) struct Io {
    pub now: Now,
    pub outputs: VecDeque<Output>,
    pub purposes: VecDeque<Purpose>,
    pub fetches: VecDeque<Serial>,
    pub policy: Policy,
    pub journal_thread: Thread,
    pub image_thread: Thread,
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
        self.image_thread.start(self.now.uptime);
        self.purposes.push_back(purpose);
        self.outputs.push_back(Output::Image(job, self.policy.clone()));
    }

    pub fn journal(&mut self, job: JournalJob) {
        self.journal_thread.start(self.now.uptime);
        self.outputs.push_back(Output::Journal(job));
    }

    /// Says which disk neither finishes a job nor fails it.
    pub fn stall(&self) -> Option<String> {
        // This one reads as much of the journal as there is.
        let bounded = !matches!(self.purposes.front(), Some(Purpose::Changes(_)));
        if self.journal_thread.hangs(self.uptime(), JOURNAL_PATIENCE) {
            Some(format!("the journal's disk has not answered for {JOURNAL_PATIENCE:?}"))
        } else if bounded && self.image_thread.hangs(self.uptime(), IMAGE_PATIENCE) {
            Some(format!("the disk of an image has not answered for {IMAGE_PATIENCE:?}"))
        } else {
            None
        }
    }

    pub fn peer(&mut self, message: PeerMessage) {
        self.outputs.push_back(Output::Peer(0, message));
    }

    pub fn binder(&mut self, session: SessionId, message: ToBinder) {
        self.outputs.push_back(Output::Binder(session, message));
    }
}
