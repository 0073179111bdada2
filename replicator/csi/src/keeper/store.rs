//! The keeper's own process.

use super::message::{self, Message};
use crate::{Error, sys};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::{SocketAddrUnix, SocketFlags};
use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, ErrorKind},
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::PermissionsExt,
    },
    path::Path,
    sync::mpsc,
    time::Duration,
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tracing::{error, info, warn};

/// How long a killed plugin may take to end. One that takes longer waits on a device, and has no successor meanwhile.
const DYING: Duration = Duration::from_secs(30);
/// How long a stopping keeper waits to hear that the plugin is stopping too.
const NOTICE: Duration = Duration::from_secs(2);
/// How long it then waits for the next plugin. It is less than the pod's grace period.
const LINGER: Duration = Duration::from_secs(30);

struct Held {
    note: serde_json::Value,
    descriptors: Vec<OwnedFd>,
    _devices: Vec<mpsc::Sender<()>>,
}

#[derive(Clone, Copy, Default)]
struct State {
    listens: bool,
    holds_any: bool,
    /// A plugin serves all that it holds, and is not stopping.
    attended: bool,
}

#[derive(Default)]
struct Store {
    held: BTreeMap<String, Held>,
    state: watch::Sender<State>,
}

/// Keeps the node plugin's devices until `stop`. The process must end after this, which lets go of them.
pub async fn keep(kubelet_dir: &Path, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let (path, mut store) = (super::socket_path(kubelet_dir), Store::default());
    let (mut state, own_path) = (store.state.subscribe(), path.clone());
    let (report, failed) = tokio::sync::oneshot::channel();
    let run = move || {
        let served = listen(&own_path).and_then(|(_lock, listener)| store.serve(&listener, DYING));
        let _ = report.send(served.map_err(Error::cannot(format!("listen on {}", own_path.display()))));
    };
    std::thread::Builder::new().spawn(run).map_err(Error::cannot("start a thread"))?;
    tokio::select! {
        failed = failed => return failed.map_err(io::Error::other).map_err(Error::cannot("keep the devices"))?,
        () = stop => {}
    }
    if state.borrow().holds_any {
        sleep(NOTICE).await;
        if timeout(LINGER, state.wait_for(|state| state.attended || !state.holds_any)).await.is_err() {
            warn!("stopping with no plugin to serve the devices; they fail");
        }
    }
    // The next keeper counts as ready once there is a socket.
    if state.borrow().listens {
        let _ = fs::remove_file(path);
    }
    Ok(())
}

/// Waits for an earlier keeper to end first.
fn listen(path: &Path) -> io::Result<(File, OwnedFd)> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let lock = File::create(path.with_file_name("lock"))?;
    lock.lock()?;
    let (listener, draft) = (message::socket()?, path.with_extension("new"));
    let _ = fs::remove_file(&draft);
    rustix::net::bind(&listener, &SocketAddrUnix::new(&draft)?)?;
    fs::set_permissions(&draft, fs::Permissions::from_mode(0o600))?;
    rustix::net::listen(&listener, 8)?;
    fs::rename(draft, path).map(|()| (lock, listener))
}

impl Store {
    /// Attends to one plugin after another.
    fn serve(&mut self, listener: &OwnedFd, dying: Duration) -> io::Result<()> {
        self.state.send_modify(|state| state.listens = true);
        loop {
            let socket = rustix::io::retry_on_intr(|| rustix::net::accept_with(listener, SocketFlags::CLOEXEC))?;
            let process = match message::greet(&socket, "the node plugin", &[]) {
                Ok(mut descriptors) => descriptors.pop(),
                Err(cause) => {
                    warn!("{cause}");
                    continue;
                }
            };
            let outcome = self.hand_out(&socket).and_then(|()| self.follow(&socket));
            self.state.send_modify(|state| state.attended = false);
            match outcome {
                Err(cause) if ![ErrorKind::UnexpectedEof, ErrorKind::BrokenPipe].contains(&cause.kind()) => {
                    // It may have missed a change, so it must not serve as a record.
                    error!("letting go of {} devices, after an error: {cause}", self.held.len());
                    self.clear();
                }
                _ => info!("the node plugin has gone; keeping {} devices for the next", self.held.len()),
            }
            drop(socket);
            if let Some(process) = process
                && !is_either_ready([listener, &process], dying)?
            {
                error!("letting go of {} devices, since the last plugin cannot end without that", self.held.len());
                self.clear();
            }
        }
    }

    fn hand_out(&self, socket: &OwnedFd) -> io::Result<()> {
        for (key, Held { note, descriptors, .. }) in &self.held {
            let put = Message::Put { key: key.clone(), note: note.clone(), devices: 0 };
            send_unless_gone(socket, &put, &Vec::from_iter(descriptors.iter().map(AsFd::as_fd)))?;
        }
        send_unless_gone(socket, &Message::Complete, &[])
    }

    fn follow(&mut self, socket: &OwnedFd) -> io::Result<()> {
        loop {
            match message::receive(socket)? {
                (Message::Put { key, note, devices }, mut descriptors) => {
                    let devices = descriptors.split_off(descriptors.len().saturating_sub(devices));
                    let _devices = devices.into_iter().map(sys::hold_apart).collect::<io::Result<_>>()?;
                    self.held.insert(key, Held { note, descriptors, _devices });
                }
                (Message::Remove { key }, _) => drop(self.held.remove(&key)),
                (Message::Complete, _) => self.state.send_modify(|state| state.attended = true),
                (Message::Leaving, _) => self.state.send_modify(|state| state.attended = false),
                (Message::Hello { .. }, _) => return Err(io::Error::other("the plugin has greeted twice")),
            }
            self.state.send_modify(|state| state.holds_any = !self.held.is_empty());
        }
    }

    fn clear(&mut self) {
        self.held.clear();
        self.state.send_modify(|state| state.holds_any = false);
    }
}

/// A plugin that is killed with messages unread resets the connection, and that is no error of the keeper's.
fn send_unless_gone(socket: &OwnedFd, message: &Message, descriptors: &[std::os::fd::BorrowedFd]) -> io::Result<()> {
    message::send(socket, message, descriptors).map_err(|cause| match cause.kind() {
        ErrorKind::ConnectionReset => ErrorKind::BrokenPipe.into(),
        _ => cause,
    })
}

fn is_either_ready(descriptors: [&OwnedFd; 2], limit: Duration) -> io::Result<bool> {
    let (mut polled, limit) = (descriptors.map(|fd| PollFd::new(fd, PollFlags::IN)), Timespec::try_from(limit).ok());
    Ok(rustix::io::retry_on_intr(|| rustix::event::poll(&mut polled, limit.as_ref()))? > 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use rustix::process::{PidfdFlags, getpid, pidfd_open};

    #[test]
    fn it_lets_go_if_a_plugin_has_closed_its_descriptors_and_cannot_end() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("socket");
        let (_lock, listener) = listen(&path).unwrap();
        std::thread::spawn(move || Store::default().serve(&listener, Duration::ZERO));

        let (socket, process) = (message::socket().unwrap(), pidfd_open(getpid(), PidfdFlags::empty()).unwrap());
        rustix::net::connect(&socket, &SocketAddrUnix::new(&path).unwrap()).unwrap();
        message::greet(&socket, "the keeper", &[process.as_fd()]).unwrap();
        assert!(matches!(message::receive(&socket).unwrap(), (Message::Complete, _)));
        let (reader, writer) = io::pipe().unwrap();
        let put = Message::Put { key: "key".into(), note: ().into(), devices: 1 };
        message::send(&socket, &put, &[writer.as_fd(), writer.as_fd()]).unwrap();
        drop((writer, socket));
        assert!(is_either_ready([&reader.into(); 2], Duration::from_secs(60)).unwrap(), "the pipe is still held open");
    }
}
