//! The long-running processes.

use crate::args::{Process, Role};
use anyhow::{Context, Result};
use gemel_binder::Binder;
use gemel_net::Tls;
use gemel_operator::local::{self, BINDER, Dir, Follower, LINK, NAMESPACE, NODE, PidFile};
use rustix::process::{Resource, Rlimit};
use std::{collections::BTreeMap, io::IsTerminal, path::PathBuf};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

/// A node may have hundreds of cores.
const MAX_THREADS: usize = 4;

pub fn play(role: Role, local: Option<PathBuf>) -> Result<()> {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    log.with_ansi(std::io::stderr().is_terminal()).log_internal_errors(false).init();

    // A group of 1,024 pairs needs more descriptors than the usual soft limit.
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });

    let copies = matches!(role, Role::Replicator(_) | Role::Binder);
    let runtime = if copies || matches!(role, Role::Facility(_) | Role::Connector(_)) {
        // Their tasks pass every request to one another, and a change of thread would cost more than the work.
        tokio::runtime::Builder::new_current_thread().enable_all().build()?
    } else {
        let threads = std::thread::available_parallelism().map_or(1, |count| count.get().min(MAX_THREADS));
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?
    };
    #[cfg(target_env = "gnu")]
    if copies {
        runtime.spawn(crate::heap::tend());
    }
    // As a task. To wake the future of `block_on` itself takes a change of thread, or on one thread a system call.
    let outcome = runtime.block_on(runtime.spawn(serve(role, local)));
    // A thread that waits for a dead disk must not keep the process alive.
    runtime.shutdown_background();
    outcome?
}

/// Completes on SIGTERM or SIGINT, which from now on no longer kill the process.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

async fn serve(role: Role, local: Option<PathBuf>) -> Result<()> {
    let stop = stop_signal()?;
    let path = || local.as_deref().context("this role needs --local DIR");
    match role {
        Role::Operator(config) => gemel_operator::kube::run(*config, stop).await?,
        Role::Node { node, kubelet_dir } => gemel_csi::serve(gemel_csi::Config { node, kubelet_dir }, stop).await?,
        Role::Keeper { kubelet_dir } => gemel_csi::keep(&kubelet_dir, stop).await?,
        Role::Facility(process) => {
            let config = begin(process, "facility")?;
            tokio::select! {
                failed = gemel_duplex::run_facility(config) => failed?,
                () = stop => {}
            }
        }
        Role::Connector(process) => gemel_connector::run(begin(process, "connector")?, stop).await?,
        Role::Replicator(process) => {
            let config = begin(process, "replicator")?;
            // The next pod may run as another user of the same group, when a site's runAsRoot changes.
            rustix::process::umask(rustix::fs::Mode::RWXO);
            gemel_mirror::serve(config, stop).await?;
        }
        Role::Intake(process) => {
            let job: gemel_intake::Job = begin(process, "intake")?;
            tokio::select! {
                done = tokio::task::spawn_blocking(move || job.run()) => done??,
                // An exit status of 0 would have half an image taken for whole.
                () = stop => anyhow::bail!("it was stopped before its end"),
            }
        }
        Role::Shadow(process) => gemel_shadow::serve(begin(process, "shadow")?, stop).await?,
        Role::Supervisor => {
            // Closing the terminal from which `up` ran must not end it. In the foreground this fails, as it should.
            let _ = rustix::process::setsid();
            local::supervise(Dir::create(path()?)?, stop).await?;
        }
        Role::Binder => bind(&Dir::open(path()?)?, stop).await?,
        Role::Relay => {
            let dir = Dir::open(path()?)?;
            PidFile::claim(&dir.pid_file(LINK))?.keep();
            tokio::select! {
                failed = local::relay(&dir) => failed?,
                () = stop => {}
            }
        }
    }
    Ok(())
}

/// Reads the configuration, and claims the pid file.
fn begin<C: serde::de::DeserializeOwned>(Process { config, pid_file }: Process, role: &str) -> Result<C> {
    let config = serde_json::from_str(&config).with_context(|| format!("--config is not a {role}'s configuration"))?;
    pid_file.as_deref().map(PidFile::claim).transpose()?.into_iter().for_each(PidFile::keep);
    Ok(config)
}

async fn bind(dir: &Dir, stop: impl Future<Output = ()>) -> Result<()> {
    PidFile::claim(&dir.pid_file(BINDER))?.keep();
    let (binders, current) = watch::channel(Vec::new());
    tokio::select! {
        failed = follow_groups(dir, binders) => failed,
        served = gemel_nbd::serve(Dir::listen(&dir.nbd_socket())?, current, stop) => Ok(served?),
    }
}

/// Keeps one binder for each group, and for each shadow.
async fn follow_groups(dir: &Dir, current: watch::Sender<Vec<Binder>>) -> Result<()> {
    let mut follower = Follower::new(dir, BINDER)?;
    let mut by_uid = BTreeMap::<String, Binder>::new();
    loop {
        let wiring = follower.next().await?;
        let groups = wiring
            .groups
            .into_iter()
            .map(|(name, group)| (group.uid, (name, group.sites.map(|site| site.address_for(BINDER)))));
        let shadows =
            wiring.shadows.into_iter().map(|(name, it)| (it.uid, (gemel_shadow::identity(&name), [it.address; 2])));
        let wanted: BTreeMap<_, _> = groups.chain(shadows).collect();
        by_uid.extract_if(.., |uid, _| !wanted.contains_key(uid)).for_each(|(_, binder)| binder.abort());
        for (uid, (name, addresses)) in wanted {
            if let std::collections::btree_map::Entry::Vacant(vacant) = by_uid.entry(uid) {
                vacant.insert(Binder::start(gemel_binder::Config {
                    namespace: NAMESPACE.into(),
                    tls: Tls::follow(dir.credentials(BINDER, &name))?,
                    group: name,
                    node: NODE.into(),
                    addresses: addresses.map(|address| address.to_string()),
                }));
            }
        }
        current.send_replace(by_uid.values().cloned().collect());
    }
}
