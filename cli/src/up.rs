//! Starting a local directory.

use crate::{backend::Backend, local::Local, output};
use anyhow::{Context, Result, bail};
use gemel_crds::{
    Auth, ConsistencyGroup, DuplexedStructure, Kind, Object, PROTECTED, READY, Span, SwapPlan, VolumePair,
};
use gemel_operator::local::{BINDER, Dir, PidFile, Request, SUPERVISOR};
use kube::ResourceExt;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::process::{Command, Stdio};
use std::{path::Path, time::Duration, time::Instant};
use tokio::time::sleep;

/// Reasons that only a person can remove, so that waiting is of no use.
const LASTING: [&str; 14] = [
    "GroupMissing",
    "GroupTaken",
    "InDoubt",
    "Lost",
    "NoGoodCopy",
    "ProcessFailed",
    "SiteDown",
    "SitesDiffer",
    "SizeMismatch",
    "StructureMissing",
    "StructureTaken",
    "VolumeOutdated",
    "VolumeUnusable",
    "WouldOverwrite",
];
/// How long such a reason must stand before it is believed.
const PROOF: Duration = Duration::from_secs(3);
/// How long a group or structure that serves is given to become Protected too.
const COURTESY: Duration = Duration::from_secs(5);

pub async fn run(path: &Path, objects: Vec<Object>, timeout: &Span) -> Result<()> {
    let local = start(path, timeout).await?;
    if !objects.is_empty() {
        local.apply(&objects).await?.iter().for_each(|line| say!("{line}"));
    }
    let pairs = until_ready(&local, timeout).await?;
    let structures = local.all::<DuplexedStructure>().await?;
    match pairs.first() {
        Some(pair) => say!("ready: nbd+unix:///{pair}?socket={}", uri_escaped(&local.dir.nbd_socket())),
        None if structures.is_empty() => say!("ready, with no pairs yet; add some with `apply -f FILE`"),
        None => {}
    }
    structures.iter().for_each(|structure| say!("ready: {}", directions(structure)));
    let endpoints = structures.iter().map(|it| (it.name_any(), it.status.as_ref().map(|status| &status.endpoints)));
    let (socket, endpoints) = (local.dir.nbd_socket(), BTreeMap::from_iter(endpoints));
    output::report(&json!({ "nbdSocket": socket.to_string_lossy(), "pairs": pairs, "structures": endpoints }))
}

/// How a client reaches a structure that is Ready.
fn directions(structure: &DuplexedStructure) -> String {
    let (name, spec) = (structure.name_any(), &structure.spec);
    let endpoint = structure.status.as_ref().and_then(|status| status.endpoint.as_deref()).unwrap_or_default();
    let scheme = if spec.tls.is_some() { "rediss" } else { "redis" };
    let hint = if spec.auth == Auth::Password { format!("; `password {name}` prints its password") } else { "".into() };
    format!("{scheme}://{endpoint} is structure {name}{hint}")
}

fn uri_escaped(path: &Path) -> String {
    let escape = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    path.as_os_str().as_encoded_bytes().iter().map(escape).collect()
}

/// Starts the supervisor unless one is running, and returns once it answers.
pub async fn start(path: &Path, timeout: &Span) -> Result<Local> {
    let local = Local { dir: Dir::create(path)? };
    let (dir, began) = (&local.dir, Instant::now());
    let mut child: Option<std::process::Child> = None;
    while local.call(Request::Inspect).await.is_err() {
        if PidFile::holder(&dir.pid_file(SUPERVISOR)).is_none() {
            match &mut child {
                None => {
                    let mut command = Command::new(std::env::current_exe()?);
                    command.arg("--local").arg(dir.path()).arg("supervisor").current_dir("/");
                    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(dir.open_log(SUPERVISOR)?);
                    child = Some(command.spawn().context("cannot start the supervisor")?);
                }
                Some(child) => {
                    if child.try_wait()?.is_some() {
                        let why = dir.last_words(SUPERVISOR);
                        bail!("the supervisor does not start: {}", why.trim_start_matches("error: "));
                    }
                }
            }
        }
        if began.elapsed() > timeout.duration().max(PROOF) {
            bail!("the supervisor does not answer; see {}", dir.log(SUPERVISOR).display());
        }
        sleep(Local::POLL).await;
    }
    Ok(local)
}

/// An object that is not Ready.
struct Laggard {
    text: String,
    lasting: bool,
}

fn laggard<K: Kind>(object: &K) -> Option<Laggard> {
    let ready = object.condition(READY);
    (!object.holds(READY) && !object.is_deleting()).then(|| Laggard {
        text: format!("{} {}: {}", K::NAME, object.name_any(), ready.map_or("no status yet", |ready| &ready.message)),
        lasting: ready.is_some_and(|ready| LASTING.contains(&ready.reason.as_str())),
    })
}

/// Waits until everything is Ready and the binder offers every pair, and returns the pairs' names.
pub async fn until_ready(local: &Local, timeout: &Span) -> Result<Vec<String>> {
    let began = Instant::now();
    let (mut stuck, mut ready, mut told) = (None, None, String::new());
    loop {
        let look = Instant::now();
        let groups = local.all::<ConsistencyGroup>().await?;
        let (pairs, mut plans) = (local.all::<VolumePair>().await?, local.all::<SwapPlan>().await?);
        // A plan cannot be Ready until a person has resumed or repaired its group, which needs the group to be up.
        let (held, copying): (Vec<_>, Vec<_>) = groups.iter().partition(|group| {
            group.spec.suspend.is_some() || group.status.as_ref().is_some_and(|status| status.unrepaired_bytes > 0)
        });
        plans.retain(|plan| !held.iter().any(|group| plan.spec.groups.contains(&group.name_any())));
        let laggards = groups.iter().map(laggard).chain(pairs.iter().map(laggard)).chain(plans.iter().map(laggard));
        let structures = local.all::<DuplexedStructure>().await?;
        let mut laggards: Vec<_> = structures.iter().map(laggard).chain(laggards).flatten().collect();

        let names: Vec<_> = pairs.iter().filter(|pair| !pair.is_deleting()).map(ResourceExt::name_any).collect();
        if laggards.is_empty() && !offers(&local.dir, &names).await {
            let text = format!("the binder does not serve every pair; see {}", local.dir.log(BINDER).display());
            laggards.push(Laggard { text, lasting: false });
        }
        if laggards.is_empty() {
            let since = *ready.get_or_insert_with(Instant::now);
            let duplexed = structures.iter().all(|structure| structure.holds(PROTECTED));
            if (duplexed && copying.iter().all(|group| group.holds(PROTECTED))) || since.elapsed() > COURTESY {
                return Ok(names);
            }
        } else {
            stuck = laggards.iter().any(|laggard| laggard.lasting).then(|| stuck.unwrap_or_else(Instant::now));
            if stuck.is_some_and(|since| since.elapsed() > PROOF) || began.elapsed() > timeout.duration() {
                laggards.sort_by_key(|laggard| !laggard.lasting);
                let lines: Vec<_> = laggards.iter().take(10).map(|laggard| laggard.text.as_str()).collect();
                bail!("the processes are running, but not all is Ready:\n  {}", lines.join("\n  "));
            } else if began.elapsed() > COURTESY && told != laggards[0].text {
                told = laggards.swap_remove(0).text;
                tell!("waiting for {told}");
            }
        }
        sleep(Local::rest_after(look)).await;
    }
}

async fn offers(dir: &Dir, pairs: &[String]) -> bool {
    let list = async { gemel_nbd::client::exports(Dir::connect(&dir.nbd_socket()).await?.into_std()?) };
    list.await.map(BTreeSet::from_iter).is_ok_and(|exports| pairs.iter().all(|pair| exports.contains(pair)))
}
