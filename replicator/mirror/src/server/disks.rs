//! The two threads that wait for the disks.

use crate::server::{Error, Event};
use crate::{Config, Images, Input};
use gemel_store::{ImageJob, JournalJob, Policy, Posix, Recovered, Replica, Setup};
use std::hash::{BuildHasher, RandomState};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::{collections::VecDeque, fs, mem, sync::Arc, thread, time::Duration};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

const REOPEN: Duration = Duration::from_millis(500);
/// A thread that is stuck on its disk for longer than this is left behind.
const CLOSE_LIMIT: Duration = Duration::from_secs(2);
/// The most results that wait for one another.
const READS_TOGETHER: usize = 16;

/// The machine bounds the jobs that it has under way, so these queues need no bound of their own.
pub struct Disks {
    pub journal: Sender<JournalJob>,
    pub images: Sender<(ImageJob, Policy)>,
    /// Closed once both threads have let go of their files.
    running: mpsc::Receiver<()>,
}

impl Disks {
    /// Opens the store. For as long as that fails, `unavailable` says why.
    pub async fn open(
        config: &Config,
        events: mpsc::Sender<Event>,
        unavailable: &watch::Sender<Option<String>>,
    ) -> Result<(Self, Recovered), Error> {
        let (mut journal, mut replica, recovered) = loop {
            let (sender, opened) = oneshot::channel();
            let config = config.clone();
            spawn("opening", move || drop(sender.send(gemel_store::open(setup(config)))))?;
            match opened.await.map_err(|_| Error::Disks)? {
                Ok(store) => break store,
                Err(error) => {
                    if unavailable.send_replace(Some(error.to_string())) != Some(error.to_string()) {
                        tracing::error!("cannot open the journal: {error}");
                    }
                    sleep(REOPEN).await;
                }
            }
        };
        let ((journal_jobs, journal_queue), (image_jobs, image_queue)) = (channel(), channel());
        let (token, running) = mpsc::channel(1);
        let (journal_events, journal_token) = (events.clone(), token.clone());
        spawn("journal", move || {
            let report = |job| journal_events.blocking_send(Event::Input(Input::Journal(journal.run(job)))).ok();
            journal_queue.into_iter().try_for_each(report);
            drop((journal, journal_token));
        })?;
        spawn("images", move || {
            run_image_jobs(&mut replica, &image_queue, &events);
            drop((replica, token));
        })?;
        Ok((Self { journal: journal_jobs, images: image_jobs, running }, recovered))
    }

    pub async fn close(mut self) {
        drop((self.journal, self.images));
        let _ = timeout(CLOSE_LIMIT, self.running.recv()).await;
    }
}

/// Runs the jobs in order, until either channel closes.
fn run_image_jobs(
    replica: &mut Replica,
    queue: &Receiver<(ImageJob, Policy)>,
    events: &mpsc::Sender<Event>,
) -> Option<()> {
    let (mut waiting, mut results) = (VecDeque::new(), Vec::new());
    loop {
        let (job, policy) = waiting.pop_front().or_else(|| queue.recv().ok())?;
        for later in queue.try_iter() {
            if let (ImageJob::Read(extent), _) = later {
                replica.prefetch(extent);
            }
            waiting.push_back(later);
        }
        let among_reads = matches!((&job, waiting.front()), (ImageJob::Read(_), Some((ImageJob::Read(_), _))));
        let result = replica.run(job, &policy);
        results.push(Input::Image(result, replica.survey().into()));
        // To wake the machine costs more than a read from memory.
        if results.len() == READS_TOGETHER || !among_reads {
            events.blocking_send(Event::Inputs(mem::take(&mut results))).ok()?;
        }
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Error> {
    thread::Builder::new().name(name.into()).spawn(work).map(drop).map_err(|_| Error::Disks)
}

fn setup(config: Config) -> Setup {
    let images = if let Images::Folder(folder) = &config.images { Some(folder) } else { None };
    // If this fails, so does the first use of the folder, with a better message.
    images.into_iter().chain([&config.journal]).for_each(|folder| drop(fs::create_dir_all(folder)));
    Setup {
        disk: Arc::new(Posix),
        folder: config.journal,
        images: config.images,
        capacity_bytes: config.journal_bytes.max(gemel_control::MIN_JOURNAL_BYTES / 4),
        // Keyed from the system's source of randomness.
        entropy: [0, 1].map(|word| RandomState::new().hash_one(word)),
    }
}
