//! Pid files, and ending the processes that hold them.
//!
//! Each process locks its own pid file for as long as it lives. The kernel then says who holds the lock, so a stale
//! file never leads a signal to a stranger.

use super::{BINDER, Dir, Error, LINK, SUPERVISOR, at, durable, wiring::CONNECTOR};
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::process::{Flock, FlockType, Pid, Signal, fcntl_getlk, kill_process};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, Instant};

/// How long a process has to end in good order.
const STOP_GRACE: Duration = Duration::from_secs(40);
const KILL_GRACE: Duration = Duration::from_secs(10);

/// This process's claim to a name. The process must not open the file again: any close would end the lock.
pub struct PidFile(File);

impl PidFile {
    pub fn claim(path: &Path) -> Result<Self, Error> {
        let file = File::options().write(true).create(true).truncate(false).open(path).map_err(at(path))?;
        if fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive).is_err() {
            return Err(Error::Refused(format!("another process holds {}", path.display())));
        }
        let pid = format!("{}\n", std::process::id());
        file.write_all_at(pid.as_bytes(), 0).and_then(|()| file.set_len(pid.len() as u64)).map_err(at(path))?;
        Ok(Self(file))
    }

    /// Holds the claim until the process has ended, and so has closed its ports and files.
    pub fn keep(self) {
        std::mem::forget(self);
    }

    /// Whether the file has been deleted, as it is along with its directory.
    pub(super) fn is_deleted(&self) -> bool {
        self.0.metadata().is_ok_and(|file| file.nlink() == 0)
    }

    /// The living process that holds the file, if it is not the caller.
    pub fn holder(path: &Path) -> Option<Pid> {
        fcntl_getlk(File::open(path).ok()?, &Flock::from(FlockType::WriteLock)).ok()??.pid
    }
}

/// The names of the living processes, other than the supervisor.
pub(super) fn running(dir: &Dir) -> Vec<String> {
    let files = fs::read_dir(dir.run()).into_iter().flatten().flatten();
    let names = files.filter_map(|file| Some(file.file_name().to_str()?.strip_suffix(".pid")?.to_owned()));
    names.filter(|name| name != SUPERVISOR && PidFile::holder(&dir.pid_file(name)).is_some()).collect()
}

/// Sends `signal` to all of `names` at once, waits for them to end, and kills those that take too long.
pub(super) async fn end(dir: &Dir, names: &[String], signal: Signal) -> Result<(), Error> {
    let alive = || names.iter().filter_map(|name| Some((name, PidFile::holder(&dir.pid_file(name))?)));
    let mut unruly = None;
    for (signal, grace) in [(signal, STOP_GRACE), (Signal::KILL, KILL_GRACE)] {
        for (_, pid) in alive() {
            // It may have ended by itself meanwhile. One that was stopped must run to see the signal.
            let _ = kill_process(pid, signal).and_then(|()| kill_process(pid, Signal::CONT));
        }
        let deadline = Instant::now() + grace;
        while alive().next().is_some() && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        match alive().next() {
            Some((name, _)) => unruly = Some(name),
            None => break,
        }
    }
    if let Some((name, pid)) = alive().next() {
        return Err(Error::Refused(format!("{name} (pid {}) does not end, even when killed", pid.as_raw_nonzero())));
    }
    names.iter().try_for_each(|name| durable::remove(&dir.pid_file(name)))?;
    unruly.map_or(Ok(()), |name| {
        Err(Error::Refused(format!("{name} did not stop within {STOP_GRACE:?} and was killed; `up` will recover it")))
    })
}

/// Stops the data path from the application's end, so that each part can hand on what it holds.
pub(super) async fn stop_children(dir: &Dir, active: &[String]) -> Result<(), Error> {
    let stages: [&dyn Fn(&String) -> bool; 4] = [
        &|name| name == BINDER || name.starts_with(CONNECTOR),
        &|name| active.contains(name) || name.starts_with(super::shadows::SHADOW),
        &|name| name != LINK,
        &|_| true,
    ];
    let stages = {
        let mut left = running(dir);
        stages.map(|stage| left.extract_if(.., |name| stage(name)).collect::<Vec<_>>())
    };
    let mut outcome = Ok(());
    for names in stages {
        outcome = outcome.and(end(dir, &names, Signal::TERM).await);
    }
    outcome
}

/// Stops everything in `dir`, whether or not its supervisor lives.
pub async fn stop_all(dir: &Dir) -> Result<(), Error> {
    let mut outcome = Ok(());
    if PidFile::holder(&dir.pid_file(SUPERVISOR)).is_some() {
        // The supervisor stops its children itself, because they may need a decision on the way.
        outcome = match super::call(dir, &super::Request::Down).await {
            Err(Error::NotRunning(_)) | Ok(_) => Ok(()),
            Err(error) => Err(error),
        };
        outcome = outcome.and(end(dir, &[SUPERVISOR.into()], Signal::TERM).await);
    }
    // While this lasts, no new supervisor starts.
    durable::make_folder(&dir.run())?;
    let _claim = PidFile::claim(&dir.pid_file(SUPERVISOR))?;
    let active = super::store::Store::open(dir.clone()).map(|store| store.active_replicators()).unwrap_or_default();
    outcome = outcome.and(stop_children(dir, &active).await);
    if running(dir).is_empty() {
        durable::remove(&dir.nbd_socket())?;
        fs::remove_dir_all(dir.run()).map_err(at(&dir.run()))?;
    }
    outcome
}
