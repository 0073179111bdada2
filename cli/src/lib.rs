//! The `gemel` binary: the commands that people type, and the roles that Gemel's own processes play.
//!
//! ```text
//!   args ─┬─ status, get, wait, swap, drill and others on objects ──── Backend ─┬─ cluster (kubeconfig)
//!         ├─ doctor, protect, dashboard ────────────────────────────────────────┤
//!         ├─ up, down, apply, delete, site, link, demo ─────────────────────────┴─ local (supervisor)
//!         └─ roles
//! ```

#[macro_use]
mod output;

mod args;
mod backend;
mod cluster;
mod columns;
mod completions;
mod consent;
mod cost;
mod dashboard;
mod demo;
mod doctor;
mod down;
mod drill;
mod exit;
mod force;
mod get;
#[cfg(target_env = "gnu")]
mod heap;
mod history;
mod invocation;
mod live;
mod local;
mod local_commands;
mod lost;
mod manifests;
mod nodes;
mod object;
mod progress;
mod protect;
pub mod resp;
mod restore;
mod roles;
#[cfg(test)]
mod samples;
mod status;
mod structure;
mod suspend;
mod swap;
mod table;
mod up;
mod verify;
mod wait;

use anyhow::{Result, bail};
use args::{Arguments, Command, ObjectCommand};
use backend::Backend;
use clap::Parser;
use consent::Consent;
use dashboard::Origin;
use gemel_crds::{ConsistencyGroup, DuplexedStructure};
use std::process::ExitCode;

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let detailed = arguments.detailed_exit_codes;
    match run(arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tell!("error: {error:#}");
            ExitCode::from(exit::Exit::of(&error, detailed) as u8)
        }
    }
}

fn run(Arguments { command, local, namespace, context, kubeconfig, output, yes, .. }: Arguments) -> Result<()> {
    output.into_iter().for_each(output::choose);
    let consent = Consent::new(yes);
    let cluster = async {
        let connected = cluster::Cluster::connect(kubeconfig, context, namespace.clone()).await;
        connected.map_err(|error| anyhow::anyhow!(exit::Exit::Unreachable.because(format!("{error:#}"))))
    };
    match (command, local) {
        (Command::Role(role), local) => roles::play(role, local),
        (Command::Demo | Command::Dashboard(_) | Command::Completions { .. }, _) if output.is_some() => {
            bail!("this command has no --output")
        }
        (Command::Completions { shell }, _) => completions::print(shell),
        (Command::Demo, None) => block_on(demo::run()),
        (Command::Demo, Some(_)) => bail!("the demo makes a directory of its own; leave out --local"),
        (Command::Dashboard(options), Some(path)) => {
            block_on(dashboard::run(Origin::Supervisor(local::Local::open(&path)?.dir), &options, None))
        }
        (Command::Dashboard(options), None) => block_on(async {
            let origin = Origin::Operator(cluster.await?.client, options.system_namespace.clone());
            dashboard::run(origin, &options, namespace.as_deref()).await
        }),
        (Command::Doctor(doctor), Some(path)) => block_on(doctor::in_directory(&path, &doctor)),
        (Command::Doctor(doctor), None) => block_on(async { doctor::in_cluster(cluster.await, &doctor).await }),
        (Command::Protect(protect), Some(path)) => block_on(protect::images(&path, &protect)),
        (Command::Protect(protect), None) => block_on(async { protect::claims(&cluster.await?, &protect).await }),
        (Command::Local(command), Some(path)) => block_on(local_commands::run(&path, command, consent)),
        (Command::Local(_), None) => bail!("this command needs --local DIR; in a cluster, use kubectl"),
        (Command::Object(command), Some(path)) => block_on(on(&local::Local::open(&path)?, command, consent)),
        (Command::Object(command), None) => block_on(async { on(&cluster.await?, command, consent).await }),
    }
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    // The local store, which `down` may open, blocks in place, and only this kind of runtime allows that.
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?.block_on(command)
}

async fn on(backend: &impl Backend, command: ObjectCommand, consent: Consent) -> Result<()> {
    match command {
        ObjectCommand::Status { watch: true, .. } => status::watch(backend).await,
        ObjectCommand::Status { check, .. } => status::run(backend, check).await,
        ObjectCommand::Get { object } => get::run(backend, object.split()?).await,
        ObjectCommand::Wait { object, goal, timeout } => wait::run(backend, object.named()?, &goal, &timeout).await,
        ObjectCommand::Force { name, way, structure: false, timeout } => {
            force::run::<ConsistencyGroup>(backend, &name, way, &timeout, consent).await
        }
        ObjectCommand::Force { name, way, structure: true, timeout } => {
            force::run::<DuplexedStructure>(backend, &name, way, &timeout, consent).await
        }
        ObjectCommand::Acknowledge { plan } => force::acknowledge(backend, &plan).await,
        ObjectCommand::AcknowledgeLoss { structure, force, timeout } => {
            structure::acknowledge_loss(backend, &structure, force, &timeout, consent).await
        }
        ObjectCommand::Password { structure } => structure::password(backend, &structure).await,
        ObjectCommand::History { plan } => history::run(backend, &plan).await,
        ObjectCommand::Swap(swap) => swap::run(backend, swap, consent).await,
        ObjectCommand::Suspend { group, purge, timeout } => suspend::suspend(backend, &group, purge, &timeout).await,
        ObjectCommand::Resume { group, timeout } => suspend::resume(backend, &group, &timeout).await,
        ObjectCommand::Verify { group, repair } => verify::run(backend, &group, repair, consent).await,
        ObjectCommand::Drill(drill) => drill::run(backend, drill, consent).await,
        ObjectCommand::Restore(restore) => restore::run(backend, restore, consent).await,
        ObjectCommand::Lost { plan } => lost::run(backend, &plan).await,
    }
}
