//! What local mode needs of this machine and of its directory.

use super::{Findings, groups};
use crate::status::{Snapshot, problems};
use crate::{invocation::Invocation, local::Local, table::size};
use gemel_crds::KindName;
use gemel_operator::local::{BINDER, Dir, Error, PidFile, SUPERVISOR};
use rustix::fs::Access;
use std::path::Path;

/// The two journals of a group with the default size.
const JOURNALS_BYTES: u64 = 2 << 30;
/// What the address of a Unix socket holds.
const SOCKET_PATH_BYTES: usize = 107;

pub async fn examine(path: &Path) -> Findings {
    let mut findings = Findings::default();
    let (path, opened) = (std::path::absolute(path).unwrap_or_else(|_| path.into()), Dir::open(path));
    let nearest = path.ancestors().find(|folder| folder.exists()).unwrap_or(&path);
    findings.check("directory", |findings| {
        const REMEDY: &str = "choose another directory";
        if !nearest.is_dir() {
            findings.fail(format!("{} is not a directory", nearest.display()), REMEDY);
        } else if let Err(error) = rustix::fs::access(nearest, Access::WRITE_OK | Access::EXEC_OK) {
            findings.fail(format!("cannot write in {}: {error}", nearest.display()), REMEDY);
        } else if let Some(error) = opened.as_ref().err().filter(|error| !matches!(error, Error::NotRunning(_))) {
            findings.fail(error.to_string(), REMEDY);
        } else if path.join("nbd.sock").as_os_str().len() > SOCKET_PATH_BYTES {
            findings.warn("the path of nbd.sock is too long for other NBD clients", "give them a relative path");
        }
        Ok(format!("{} can be written", path.display()))
    });
    findings.check("space", |findings| {
        let disk = rustix::fs::statvfs(nearest).map_err(|error| format!("{}: {error}", nearest.display()))?;
        let free_bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
        if free_bytes < JOURNALS_BYTES {
            let cause = format!("{} is free, and a new group's journals take 2 GiB by default", size(free_bytes));
            findings.warn(cause, "make room, or lower spec.journal.size");
        }
        Ok(format!("{} is free", size(free_bytes)))
    });
    findings.check("loopback", |findings| {
        if let Err(error) = std::net::TcpListener::bind("127.0.0.1:0") {
            findings.fail(format!("cannot listen on 127.0.0.1: {error}"), "bring the loopback interface up");
        }
        Ok("the processes can listen on 127.0.0.1".into())
    });
    let up = format!("`{}`", Invocation::local(&path).gemel("up"));
    match opened {
        Ok(dir) => running(Local { dir }, &up, &mut findings).await,
        Err(Error::NotRunning(_)) => {
            findings.check("processes", |_| Ok(format!("nothing is here yet; {up} starts it")))
        }
        Err(_) => {}
    }
    findings
}

async fn running(local: Local, up: &str, findings: &mut Findings) {
    let runs = |process| PidFile::holder(&local.dir.pid_file(process)).is_some();
    let snapshot = Snapshot::take(&local).await;
    findings.check("processes", |findings| {
        if !runs(SUPERVISOR) && runs(BINDER) {
            findings.fail("the supervisor has died, so nothing is decided or restarted", format!("run {up}"));
        } else if !runs(SUPERVISOR) {
            findings.fail("they are stopped", format!("run {up}"));
        } else if !runs(BINDER) && !snapshot.of(KindName::VolumePair).is_empty() {
            let cause = format!("the binder does not run: {}", local.dir.last_words(BINDER));
            findings.fail(cause, format!("read {}", local.dir.log(BINDER).display()));
        }
        for fault in problems::faults(&snapshot.extras) {
            findings.warn(fault, "`site` and `link` set this, and can undo it");
        }
        Ok("the supervisor runs, and no fault is in force".into())
    });
    if runs(SUPERVISOR) {
        findings.check("groups", |findings| groups::health(&snapshot, findings));
    }
}
