//! A replicator's process: its machine, and the two threads that wait for its disk.

use crate::disk::{IMAGES, STORE, SimDisk};
use crate::network::Party;
use crate::world::{SITES, World};
use crate::{Promise, Verdict};
use gemel_control::{Epoch, Report, Response};
use gemel_mirror::{Input, Machine, Now, Output};
use gemel_store::{Error, ImageJob, Images, Journal, JournalJob, Policy, Replica, Setup};
use gemel_wire::ToBinder;
use std::{cmp::Ordering, sync::Arc, time::Duration};

/// The wall clock at the start of a run.
pub const WALL_MICROS: u64 = 1_700_000_000_000_000;

pub struct Site {
    pub disk: SimDisk,
    pub process: Option<Process>,
    /// Disk jobs take up to this many milliseconds.
    pub slowness: u64,
    /// Whether the disk's fuse ends in a power loss, and not in a kill.
    pub fuse_cuts_power: bool,
    pub stays_down: bool,
    /// The last in which it served.
    epoch: Epoch,
    /// Counts the processes, so that the events of a dead one are dropped.
    starts: u64,
}

pub struct Process {
    pub machine: Machine,
    journal: Journal,
    replica: Replica,
    started: Duration,
    /// When the journal's thread and the images' are done with the jobs that they have.
    busy_until: [Duration; 2],
    wake_at: Option<Duration>,
}

impl Site {
    pub fn new(disk: SimDisk) -> Self {
        Self { disk, process: None, slowness: 3, fuse_cuts_power: false, stays_down: false, epoch: Epoch(0), starts: 0 }
    }

    pub fn report(&self) -> Option<Report> {
        self.process.as_ref().map(|process| process.machine.report())
    }
}

pub fn setup(disk: &SimDisk, capacity_bytes: u64, entropy: [u64; 2]) -> Setup {
    Setup {
        disk: Arc::new(disk.clone()),
        folder: STORE.into(),
        images: Images::Folder(IMAGES.into()),
        capacity_bytes,
        entropy,
    }
}

impl World {
    pub fn boot(&mut self, index: usize) -> Verdict {
        let site = &mut self.sites[index];
        if site.process.is_some() || site.stays_down {
            return Ok(());
        }
        let _site = tracing::info_span!("", site = SITES[index]).entered();
        let opened = gemel_store::open(setup(&site.disk, self.journal_bytes, [self.rng.u64(..), self.rng.u64(..)]));
        let blown = site.disk.state().fuse == Some(0);
        match opened {
            _ if blown => self.blow_fuse(index),
            Ok((journal, replica, recovered)) => {
                tracing::info!(head = ?recovered.ledger.head(), entries = recovered.entries.len(), survey = ?recovered.survey, "starting");
                let machine = Machine::new(SITES[index].into(), self.limits, recovered);
                let (started, busy_until) = (self.now, [self.now; 2]);
                site.process = Some(Process { machine, journal, replica, started, busy_until, wake_at: None });
                site.starts += 1;
                self.wake(index, self.now);
            }
            Err(Error::Io { .. }) => self.after(100..500, move |world| world.boot(index)),
            Err(error) => return Err(Promise::Durable.broken(format!("{} does not open: {error}", SITES[index]))),
        }
        Ok(())
    }

    /// Ends the process, which starts again a while later.
    pub fn halt(&mut self, index: usize, cut_power: bool) {
        tracing::info!(site = SITES[index], cut_power, "halting");
        let site = &mut self.sites[index];
        site.process = None;
        site.disk.state().fuse = None;
        if cut_power {
            site.disk.state().lose_power();
        }
        self.unplug(Party::Site(index));
        self.after(0..8000, move |world| world.boot(index));
    }

    fn blow_fuse(&mut self, index: usize) {
        self.note("deaths within a disk job");
        self.halt(index, self.sites[index].fuse_cuts_power);
    }

    /// Gives the machine an input. It advances a moment later, so that others may come first.
    pub fn input(&mut self, index: usize, input: Input) {
        let _site = tracing::info_span!("", site = SITES[index]).entered();
        let Some(process) = &mut self.sites[index].process else { return };
        tracing::debug!("<- {:.400}", format!("{input:?}"));
        process.machine.handle(clock(self.now, process), input);
        let moment = self.now + Duration::from_micros(self.rng.u64(..100));
        self.wake(index, moment);
    }

    fn wake(&mut self, index: usize, moment: Duration) {
        let Some(process) = &mut self.sites[index].process else { return };
        if process.wake_at.is_none_or(|earlier| moment < earlier) {
            process.wake_at = Some(moment);
            self.at(moment, move |world| world.advance(index));
        }
    }

    fn advance(&mut self, index: usize) -> Verdict {
        let _site = tracing::info_span!("", site = SITES[index]).entered();
        let Some(process) = self.sites[index].process.as_mut().filter(|process| process.wake_at == Some(self.now))
        else {
            return Ok(());
        };
        process.wake_at = None;
        let patience = process.machine.advance(clock(self.now, process));
        let stopped = process.machine.has_stopped();
        for output in std::iter::from_fn(|| process.machine.poll_output()).collect::<Vec<_>>() {
            tracing::debug!("-> {:.400}", format!("{output:?}"));
            self.carry_out(index, output)?;
        }
        if stopped {
            self.halt(index, false);
        }
        self.wake(index, self.now + patience);
        Ok(())
    }

    fn carry_out(&mut self, index: usize, output: Output) -> Verdict {
        if matches!(output, Output::Binder(_, ToBinder::Written { .. }) | Output::Image(ImageJob::Read(_), _)) {
            let epoch = self.sites[index].epoch;
            Promise::OneWriter.requires(!self.chronicle.fenced.contains(&epoch), || {
                format!("{} serves in epoch {epoch}, after its lease", SITES[index])
            })?;
        }
        match output {
            Output::Reply(_, Response::Report(report)) => self.answer_operator(index, *report),
            Output::Reply(..) | Output::Feed(..) => {}
            Output::Binder(session, message) => {
                if let ToBinder::Serving { term, .. } = message {
                    self.sites[index].epoch = term.epoch;
                }
                self.send_to_binder(session, message);
            }
            Output::CloseSession(session) => self.close_session(session),
            Output::Peer(lane, message) => return self.send_to_peer(index, lane, message),
            Output::Journal(job) => {
                if let JournalJob::Append { entries, .. } = &job {
                    self.witness(index, entries)?;
                }
                self.run_job(index, 0, |process| Input::Journal(process.journal.run(job)));
            }
            Output::Image(job, policy) => self.run_image_job(index, job, policy),
        }
        Ok(())
    }

    fn run_image_job(&mut self, index: usize, job: ImageJob, policy: Policy) {
        if let (ImageJob::Rebase(rebase), Some(own)) = (&job, self.sites[index].report()) {
            for volume in rebase.ledger.volumes.values() {
                match own.volumes.get(&volume.name).map(|own| own.size_bytes.cmp(&volume.size_bytes)) {
                    Some(Ordering::Less) => self.note("resyncs to a larger size"),
                    Some(Ordering::Greater) => self.note("resyncs to a smaller size"),
                    _ => {}
                }
            }
        }
        match &job {
            ImageJob::Rebase(rebase) if rebase.changed.is_some() => self.note("resyncs by bitmap"),
            ImageJob::Rebase(_) => self.note("resyncs by checksums"),
            ImageJob::RollBack { .. } => self.note("returns to the last consistent image"),
            _ => {}
        }
        self.run_job(index, 1, move |process| {
            let result = process.replica.run(job, &policy);
            Input::Image(result, process.replica.survey().into())
        });
    }

    /// The job changes the disk at one moment, and its result arrives at a later one.
    fn run_job(&mut self, index: usize, thread: usize, job: impl FnOnce(&mut Process) -> Input + 'static) {
        let (slowness, start) = (self.sites[index].slowness, self.sites[index].starts);
        let (before, after) = (self.delay(0..slowness), self.delay(0..slowness));
        let Some(process) = &mut self.sites[index].process else { return };
        let runs_at = process.busy_until[thread].max(self.now) + before;
        process.busy_until[thread] = runs_at + after + Duration::from_micros(1);
        self.at(runs_at, move |world| {
            let site = &mut world.sites[index];
            let Some(process) = site.process.as_mut().filter(|_| site.starts == start) else { return Ok(()) };
            let result = tracing::info_span!("", site = SITES[index]).in_scope(|| job(process));
            if site.disk.state().fuse == Some(0) {
                world.blow_fuse(index);
            }
            world.at(runs_at + after, move |world| {
                if world.sites[index].starts == start {
                    world.input(index, result);
                }
                Ok(())
            });
            Ok(())
        });
    }
}

fn clock(now: Duration, process: &Process) -> Now {
    Now { uptime: now - process.started, wall_micros: WALL_MICROS + now.as_micros() as u64 }
}
