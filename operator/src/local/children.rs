//! Keeping the supervisor's processes running.

use super::{BINDER, Dir, Error, LINK, NAMESPACE, PidFile, Wiring, at, durable, process};
use crate::Obstacle;
use gemel_crds::ConsistencyGroup;
use gemel_mirror::{Config, Images};
use kube::ResourceExt;
use rustix::process::{Pid, Signal, kill_process};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use tracing::{info, warn};

/// How long to wait before starting again a process that gave up by itself. One that was killed waits for nothing.
const RETRY: Duration = Duration::from_secs(1);
/// A process that has run this long has got over its last failure.
const SETTLED: Duration = Duration::from_secs(3);
/// On loopback only a full backlog delays the answer to a connection.
const PROBE: Duration = Duration::from_millis(20);

pub fn replicator_name(group: &str, site: &str) -> String {
    format!("replicator-{group}-{site}")
}

/// How to start one process.
#[derive(PartialEq)]
pub struct Recipe {
    arguments: Vec<OsString>,
    folders: Vec<PathBuf>,
}

impl Recipe {
    /// For a role that takes its configuration as JSON, and needs `folders`.
    pub fn configured(
        dir: &Dir,
        role: &str,
        process: &str,
        config: &impl serde::Serialize,
        folders: Vec<PathBuf>,
    ) -> Result<Self, Error> {
        let (pid_file, json) = (dir.pid_file(process), serde_json::to_string(config).map_err(at(dir.path()))?);
        let arguments = vec![role.into(), "--pid-file".into(), pid_file.into(), "--config".into(), json.into()];
        Ok(Self { arguments, folders })
    }
}

/// The binder, the link and the replicators that should be running, by name.
pub fn recipes(dir: &Dir, wiring: &Wiring, groups: &[ConsistencyGroup]) -> Result<BTreeMap<String, Recipe>, Error> {
    let role =
        |name: &str| Recipe { arguments: vec!["--local".into(), dir.path().into(), name.into()], folders: vec![] };
    let mut recipes = BTreeMap::from([(BINDER.to_owned(), role("binder")), (LINK.to_owned(), role("relay"))]);
    for (group, wired) in groups.iter().filter_map(|group| Some((group, wiring.groups.get(&group.name_any())?))) {
        let [first, second] = &wired.sites;
        for (site, peer) in [(first, second), (second, first)] {
            if wiring.killed_sites.contains(&site.name) {
                continue;
            }
            let (name, volumes) = (replicator_name(&group.name_any(), &site.name), dir.volumes(&site.name));
            let config = Config {
                namespace: NAMESPACE.into(),
                group: group.name_any(),
                site: site.name.clone(),
                peer_site: peer.name.clone(),
                listen: site.address,
                peer_address: peer.address_for_peer().to_string(),
                credentials: dir.credentials("replicator", &group.name_any()),
                journal: dir.journal(&site.name, &group.name_any()),
                journal_bytes: group.spec.journal.size.bytes(),
                images: Images::Folder(volumes.clone()),
            };
            let recipe = Recipe::configured(dir, "replicator", &name, &config, vec![config.journal.clone(), volumes])?;
            recipes.insert(name, recipe);
        }
    }
    Ok(recipes)
}

struct Kept {
    recipe: Recipe,
    /// None if it is not running, or was started by an earlier supervisor.
    child: Option<Child>,
    started: Instant,
    /// Why it last gave up, and when.
    failure: Option<(String, Instant)>,
    /// Whether it has been seen to take connections since it started.
    listens: bool,
}

pub struct Children {
    dir: Dir,
    program: PathBuf,
    kept: BTreeMap<String, Kept>,
}

impl Children {
    pub fn new(dir: Dir) -> Result<Self, Error> {
        let program = std::env::current_exe().map_err(at("/proc/self/exe".as_ref()))?;
        Ok(Self { dir, program, kept: BTreeMap::new() })
    }

    /// Keeps exactly these running from now on, and ends the others with `signal`. So it ends one whose recipe has
    /// changed, and starts it again.
    pub async fn keep(&mut self, recipes: BTreeMap<String, Recipe>, signal: Signal) -> Result<(), Error> {
        let unwanted: Vec<_> = self.kept.extract_if(.., |name, kept| recipes.get(name) != Some(&kept.recipe)).collect();
        let mut names = process::running(&self.dir);
        names.retain(|name| !recipes.contains_key(name) || unwanted.iter().any(|(old, _)| old == name));
        let ended = process::end(&self.dir, &names, signal).await;
        for (name, kept) in unwanted {
            // This also catches one that has not claimed its pid file yet.
            kept.child.into_iter().for_each(bury);
            durable::remove(&self.dir.pid_file(&name))?;
        }
        for (name, recipe) in recipes {
            let new = Kept { recipe, child: None, started: Instant::now(), failure: None, listens: false };
            self.kept.entry(name).or_insert(new);
        }
        self.tend();
        ended
    }

    /// Starts whatever is not running.
    pub fn tend(&mut self) {
        for (name, kept) in &mut self.kept {
            match kept.child.as_mut().map(Child::try_wait) {
                Some(Ok(None)) if kept.started.elapsed() > SETTLED => kept.failure = None,
                Some(Ok(None)) => {}
                Some(ended) => {
                    kept.child = None;
                    let status = ended.ok().flatten().unwrap_or_default();
                    warn!("{name} ended ({status})");
                    if !status.success() && status.signal() != Some(Signal::KILL.as_raw()) {
                        kept.failure = Some((self.dir.last_words(name), Instant::now()));
                    }
                }
                None => {}
            }
            let resting = kept.failure.as_ref().is_some_and(|(_, when)| when.elapsed() < RETRY);
            if kept.child.is_none() && !resting && PidFile::holder(&self.dir.pid_file(name)).is_none() {
                match spawn(&self.dir, &self.program, name, &kept.recipe) {
                    Ok(child) => {
                        info!("started {name}, pid {}", child.id());
                        (kept.child, kept.started, kept.listens) = (Some(child), Instant::now(), false);
                    }
                    Err(error) => kept.failure = Some((error.to_string(), Instant::now())),
                }
            }
        }
    }

    /// Why the process does not stay up, if it does not.
    pub fn obstacle(&self, name: &str) -> Option<Obstacle> {
        let (why, _) = self.kept.get(name)?.failure.as_ref()?;
        Some(Obstacle::new("ProcessFailed", format!("{name} failed: {why}")))
    }

    /// Whether the process has begun to listen on its loopback port.
    pub fn listens(&mut self, name: &str, address: SocketAddr) -> bool {
        self.kept.get_mut(name).is_some_and(|kept| {
            kept.listens = kept.listens || TcpStream::connect_timeout(&address, PROBE).is_ok();
            kept.listens
        })
    }

    /// Kills whatever an orderly stop has left.
    pub fn bury_all(&mut self) {
        std::mem::take(&mut self.kept).into_values().filter_map(|kept| kept.child).for_each(bury);
    }
}

fn bury(mut child: Child) {
    if let Ok(None) = child.try_wait() {
        let _ = kill_process(Pid::from_child(&child), Signal::KILL);
        let _ = child.wait();
    }
}

fn spawn(dir: &Dir, program: &PathBuf, name: &str, recipe: &Recipe) -> Result<Child, Error> {
    let log = dir.open_log(name)?;
    recipe.folders.iter().try_for_each(|folder| durable::make_folder(folder))?;
    let mut command = Command::new(program);
    // In a group of its own, it is stopped in its turn and not by a Ctrl-C that was meant for the supervisor.
    command.args(&recipe.arguments).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).process_group(0);
    command.spawn().map_err(at(program))
}
