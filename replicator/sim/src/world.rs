//! Everything in one run, and its clock.

use crate::application::Node;
use crate::chronicle::Chronicle;
use crate::disk::{SimDisk, image};
use crate::faults::Faults;
use crate::network::Network;
use crate::operator::Operator;
use crate::site::Site;
use crate::{Options, Verdict};
use fastrand::Rng;
use gemel_store::Disk;
use gemel_wire::Limits;
use std::{collections::BTreeMap, ops::Range, time::Duration};

pub const SITES: [&str; 2] = ["east", "west"];
pub const NODES: [&str; 2] = ["node-0", "node-1"];
/// The first is adopted with data in it, and the last joins and leaves the group.
pub const PAIRS: [&str; 4] = ["a", "b", "c", "d"];
/// The size at which each pair begins.
pub const VOLUME_BYTES: u64 = 192 << 10;
/// How long the faults go on.
const STORM: Duration = Duration::from_secs(40);

type Event = Box<dyn FnOnce(&mut World) -> Verdict>;

pub struct World {
    pub now: Duration,
    pub rng: Rng,
    /// Small, so that every queue and the journal fill up.
    pub limits: Limits,
    pub journal_bytes: u64,
    pub sites: [Site; 2],
    pub nodes: [Node; 2],
    /// The node whose application wants each pair.
    pub homes: BTreeMap<&'static str, usize>,
    pub network: Network,
    pub operator: Operator,
    pub faults: Faults,
    pub chronicle: Chronicle,
    pub options: Options,
    pub seen: BTreeMap<String, u64>,
    events: BTreeMap<(Duration, u64), Event>,
    last_event: u64,
}

impl World {
    pub fn new(seed: u64, options: &Options) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut kib = |sizes: &[u64]| sizes[rng.usize(..sizes.len())] << 10;
        let limits = Limits {
            session_bytes: kib(&[32, 128]),
            tail_bytes: kib(&[48, 256, 8192]),
            log_bytes: kib(&[64, 256]),
            window_bytes: kib(&[64, 256]),
            copy_bytes: kib(&[16, 64]),
        };
        // With a power of two, one flipped bit can move an old batch to a later lap, where it looks like damage.
        let journal_bytes = kib(&[252, 508, 2044]);
        let mut chronicle = Chronicle::default();
        Self {
            now: Duration::ZERO,
            limits,
            journal_bytes,
            sites: SITES.map(|_| Site::new(SimDisk::new(rng.fork(), options.no_journal_sync))),
            nodes: NODES.map(|name| Node::new(name, &mut rng, limits, chronicle.new_life())),
            homes: PAIRS.into_iter().zip([0, 0, rng.usize(..2), 1]).collect(),
            network: Network::new(&mut rng),
            operator: Operator::new(&mut rng),
            faults: Faults::new(&mut rng, options),
            chronicle,
            options: options.clone(),
            seen: BTreeMap::new(),
            events: BTreeMap::new(),
            last_event: 0,
            rng,
        }
    }

    pub fn run(&mut self) -> Verdict {
        self.start()?;
        self.keep_auditing()?;
        self.keep_striking();
        self.run_until(STORM, |_| false)?;
        self.end()
    }

    pub fn start(&mut self) -> Verdict {
        self.adopt_data().expect("the disk has no trouble yet");
        for index in 0..2 {
            self.boot(index)?;
            self.run_application(index)?;
        }
        self.keep_dialing()?;
        self.operate()
    }

    fn adopt_data(&mut self) -> std::io::Result<()> {
        let (disk, mut data) = (&self.sites[0].disk, vec![0; VOLUME_BYTES as usize / 2]);
        self.rng.fill(&mut data);
        let file = disk.open(&image(PAIRS[0]), true)?;
        file.write(VOLUME_BYTES / 4, &data)?;
        file.sync()?;
        disk.sync_folder(crate::disk::IMAGES.as_ref())
    }

    /// Runs events until `done` or the deadline, and returns whether it was `done`.
    pub fn run_until(&mut self, deadline: Duration, mut done: impl FnMut(&World) -> bool) -> Verdict<bool> {
        let mut asked_at = Duration::ZERO;
        while self.events.first_key_value().is_some_and(|(&(at, _), _)| at <= deadline) {
            self.step()?;
            if self.now - asked_at >= Duration::from_millis(20) {
                asked_at = self.now;
                if done(self) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Runs the next event.
    pub fn step(&mut self) -> Verdict {
        let Some(((at, _), event)) = self.events.pop_first() else { return Ok(()) };
        self.now = at;
        tracing::info_span!("", at = ?at).in_scope(|| event(self))
    }

    /// Events for the same moment run in the order in which they were set.
    pub fn at(&mut self, moment: Duration, event: impl FnOnce(&mut World) -> Verdict + 'static) {
        self.last_event += 1;
        self.events.insert((moment, self.last_event), Box::new(event));
    }

    /// Runs `event` after a random number of milliseconds.
    pub fn after(&mut self, millis: Range<u64>, event: impl FnOnce(&mut World) -> Verdict + 'static) {
        let delay = self.delay(millis);
        self.at(self.now + delay, event);
    }

    /// Short delays are more likely than long ones.
    pub fn delay(&mut self, millis: Range<u64>) -> Duration {
        let most = self.rng.u64(millis.start * 1000..=millis.end * 1000);
        Duration::from_micros(self.rng.u64(millis.start * 1000..=most))
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }

    /// Counts something that the run went through.
    pub fn note(&mut self, what: &str) {
        match self.seen.get_mut(what) {
            Some(count) => *count += 1,
            None => drop(self.seen.insert(what.into(), 1)),
        }
    }
}
