//! The plugin's end: one thread that keeps the keeper up to date, and starts over with each new one.

use super::{
    Parcel,
    message::{self, Message},
};
use crate::Error;
use gemel_binder::Will;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SocketAddrUnix};
use rustix::process::{PidfdFlags, getpid, pidfd_open};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, ErrorKind},
    os::fd::{AsFd, OwnedFd},
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    time::Duration,
};
use tokio::{sync::oneshot, time::timeout};
use tracing::{info, warn};

/// How often it looks whether the keeper has gone or come.
const LOOK: Duration = Duration::from_millis(250);
/// How long an operation waits for a keeper that has stopped reading.
const PATIENCE: Duration = Duration::from_secs(5);

/// What the keeper is to hold for one device.
pub struct Deposit {
    pub note: serde_json::Value,
    pub fuse: Arc<File>,
    pub will: Arc<Will>,
    /// The loop devices, which would clear themselves with no one to hold them open.
    pub devices: Vec<PathBuf>,
}

enum Task {
    Put(String, Deposit),
    Remove(String),
    Leave,
    Settle(oneshot::Sender<BTreeSet<String>>),
    Seal(oneshot::Sender<()>),
}

/// Takes changes in order, whether or not a keeper runs. There are a few at most for each operation in progress.
#[derive(Clone)]
pub struct Keeper(mpsc::Sender<Task>);

impl Keeper {
    pub fn put(&self, key: &str, deposit: Deposit) {
        let _ = self.0.send(Task::Put(key.into(), deposit));
    }

    pub fn remove(&self, key: &str) {
        let _ = self.0.send(Task::Remove(key.into()));
    }

    pub fn announce_leave(&self) {
        let _ = self.0.send(Task::Leave);
    }

    /// Waits until the changes so far are sent, and returns the keys that a keeper holds.
    pub async fn settle(&self) -> BTreeSet<String> {
        self.ask(Task::Settle).await
    }

    /// Sends the changes so far, and no later one.
    pub async fn seal(&self) {
        self.ask(Task::Seal).await
    }

    async fn ask<T: Default>(&self, task: fn(oneshot::Sender<T>) -> Task) -> T {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.send(task(reply));
        timeout(PATIENCE, answer).await.ok().and_then(Result::ok).unwrap_or_default()
    }
}

/// It changes nothing at the keeper until it is started.
pub struct Link {
    keeper: Keeper,
    tasks: mpsc::Receiver<Task>,
    courier: Courier,
    /// What the keeper held at first.
    found: Vec<String>,
}

struct Courier {
    path: PathBuf,
    socket: Option<OwnedFd>,
    deposits: BTreeMap<String, Deposit>,
    leaving: bool,
    sealed: bool,
    last_trouble: String,
}

impl Link {
    /// Also returns what the keeper holds. It waits for one that runs and does not answer.
    pub async fn open(kubelet_dir: &Path) -> Result<(Self, Vec<Parcel>), Error> {
        let path = super::socket_path(kubelet_dir);
        let own_path = path.clone();
        let dialed = tokio::task::spawn_blocking(move || dial(&own_path)).await;
        let (socket, parcels) = dialed.map_err(Error::cannot("call the keeper"))??.unzip();
        let (parcels, (sender, tasks)) = (parcels.unwrap_or_default(), mpsc::channel());
        let courier = Courier {
            path,
            socket,
            deposits: BTreeMap::new(),
            leaving: false,
            sealed: false,
            last_trouble: String::new(),
        };
        let found = parcels.iter().map(|parcel| parcel.key.clone()).collect();
        Ok((Self { keeper: Keeper(sender), tasks, courier, found }, parcels))
    }

    pub fn keeper(&self) -> Keeper {
        self.keeper.clone()
    }

    /// From here on the keeper holds what has been put, and nothing else.
    pub fn start(self) -> Result<(), Error> {
        let Self { tasks, mut courier, found, .. } = self;
        let socket = courier.socket.take();
        // So far there are only puts and removals, which go out together.
        tasks.try_iter().for_each(|task| courier.carry_out(task));
        let run = move || {
            socket.into_iter().for_each(|socket| courier.begin(socket, found.iter()));
            loop {
                match tasks.recv_timeout(LOOK) {
                    Ok(task) => courier.carry_out(task),
                    Err(mpsc::RecvTimeoutError::Timeout) => courier.look(),
                    Err(mpsc::RecvTimeoutError::Disconnected) => return,
                }
            }
        };
        let thread = std::thread::Builder::new().name("gemel-keeper".into()).spawn(run);
        thread.map(drop).map_err(Error::cannot("start a thread"))
    }
}

impl Courier {
    fn carry_out(&mut self, task: Task) {
        match task {
            _ if self.sealed => {}
            Task::Put(key, deposit) => {
                self.send(|socket| put(socket, &key, &deposit));
                self.deposits.insert(key, deposit);
            }
            Task::Remove(key) => {
                self.deposits.remove(&key);
                self.say(&Message::Remove { key });
            }
            Task::Leave => {
                self.leaving = true;
                self.say(&Message::Leaving);
            }
            Task::Settle(reply) => {
                self.look();
                let _ = reply.send(self.deposits.keys().filter(|_| self.socket.is_some()).cloned().collect());
            }
            Task::Seal(reply) => {
                // The connection lasts as long as the process, which the next plugin's must wait for.
                self.sealed = true;
                let _ = reply.send(());
            }
        }
    }

    /// Notices that the keeper has gone, and fills the next.
    fn look(&mut self) {
        // It has nothing more to say, so anything but silence is its end.
        let silent = |socket: &OwnedFd| rustix::net::recv(socket, &mut [0], RecvFlags::DONTWAIT) == Err(Errno::AGAIN);
        if self.sealed || self.socket.as_ref().is_some_and(silent) {
            return;
        }
        self.socket = None;
        match dial(&self.path) {
            Ok(Some((socket, parcels))) => self.begin(socket, parcels.iter().map(|parcel| &parcel.key)),
            Ok(None) => self.complain("none runs".into()),
            Err(cause) => self.complain(cause.to_string()),
        }
    }

    fn begin<'a>(&mut self, socket: OwnedFd, found: impl Iterator<Item = &'a String>) {
        let mut stale = found.filter(|key| !self.deposits.contains_key(*key));
        let filled = stale
            .try_for_each(|key| message::send(&socket, &Message::Remove { key: key.clone() }, &[]))
            .and_then(|()| self.deposits.iter().try_for_each(|(key, deposit)| put(&socket, key, deposit)))
            .and_then(|()| {
                message::send(&socket, if self.leaving { &Message::Leaving } else { &Message::Complete }, &[])
            });
        match filled {
            Ok(()) => {
                info!("the keeper holds {} devices", self.deposits.len());
                (self.socket, self.last_trouble) = (Some(socket), String::new());
            }
            Err(cause) => self.complain(cause.to_string()),
        }
    }

    fn say(&mut self, message: &Message) {
        self.send(|socket| message::send(socket, message, &[]));
    }

    fn send(&mut self, send: impl FnOnce(&OwnedFd) -> io::Result<()>) {
        if let Some(Err(cause)) = self.socket.as_ref().map(send) {
            self.socket = None;
            self.complain(cause.to_string());
        }
    }

    fn complain(&mut self, trouble: String) {
        if trouble != self.last_trouble {
            warn!("this plugin has no keeper, so its devices would fail with it: {trouble}");
            self.last_trouble = trouble;
        }
    }
}

fn put(socket: &OwnedFd, key: &str, deposit: &Deposit) -> io::Result<()> {
    // Their own threads hold them too, so closing them here does not wait.
    let devices = deposit.devices.iter().map(File::open).collect::<io::Result<Vec<_>>>()?;
    let descriptors = [deposit.fuse.as_fd(), deposit.will.0.as_fd()].into_iter().chain(devices.iter().map(AsFd::as_fd));
    let message = Message::Put { key: key.into(), note: deposit.note.clone(), devices: devices.len() };
    message::send(socket, &message, &Vec::from_iter(descriptors))
}

/// Returns a connection and what the keeper holds, or nothing if none runs.
fn dial(path: &Path) -> Result<Option<(OwnedFd, Vec<Parcel>)>, Error> {
    let connect = || -> io::Result<_> {
        let socket = message::socket()?;
        rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
        Ok((socket, pidfd_open(getpid(), PidfdFlags::empty())?))
    };
    let call = || {
        let (socket, process) = connect().map_err(Error::cannot(format!("call the keeper at {}", path.display())))?;
        message::greet(&socket, "the keeper", &[process.as_fd()])?;
        let mut parcels = Vec::new();
        while let (Message::Put { key, note, .. }, descriptors) =
            message::receive(&socket).map_err(Error::cannot("hear what the keeper holds"))?
        {
            parcels.push(Parcel { key, note, descriptors });
        }
        Ok((socket, parcels))
    };
    use ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, NotFound, UnexpectedEof};
    match call() {
        Err(Error::System { cause, .. })
            if matches!(cause.kind(), NotFound | ConnectionRefused | ConnectionReset | BrokenPipe | UnexpectedEof) =>
        {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}
