//! The `gemel` binary: the commands that people type, and the roles that Gemel's own processes play.
//!
//! ```text
//!   args ─┬─ status, get, wait, swap, suspend, resume, verify, lost ── Backend ─┬─ cluster (kubeconfig)
//!         ├─ up, down, apply, delete, site, link, demo ─────────────────────────┴─ local (supervisor)
//!         └─ roles
//! ```

/// Prints a line. A reader that has left, as `head` does, is no reason to stop halfway through a command.
macro_rules! say {
    ($($line:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($line)*);
    }};
}

mod args;
mod backend;
mod cluster;
mod dashboard;
mod demo;
mod down;
mod drill;
mod force;
mod history;
mod local;
mod lost;
mod manifests;
pub mod nbd;
pub mod resp;
mod restore;
mod roles;
mod show;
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
use dashboard::Origin;
use std::process::ExitCode;

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(Arguments { command, local, namespace, context, kubeconfig }: Arguments) -> Result<()> {
    match (command, local) {
        (Command::Role(role), local) => roles::play(role, local),
        (Command::Demo, None) => block_on(demo::run()),
        (Command::Demo, Some(_)) => bail!("the demo makes a directory of its own; leave out --local"),
        (Command::Dashboard(options), Some(path)) => {
            block_on(dashboard::run(Origin::Supervisor(local::Local::open(&path)?.dir), &options, None))
        }
        (Command::Dashboard(options), None) => block_on(async {
            let cluster = cluster::Cluster::connect(kubeconfig, context, namespace.clone()).await?;
            let origin = Origin::Operator(cluster.client, options.system_namespace.clone());
            dashboard::run(origin, &options, namespace.as_deref()).await
        }),
        (Command::Local(command), Some(path)) => block_on(local::run(&path, command)),
        (Command::Local(_), None) => bail!("this command needs --local DIR; in a cluster, use kubectl"),
        (Command::Object(command), Some(path)) => block_on(on(&local::Local::open(&path)?, command)),
        (Command::Object(command), None) => {
            block_on(async { on(&cluster::Cluster::connect(kubeconfig, context, namespace).await?, command).await })
        }
    }
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    // The local store, which `down` may open, blocks in place, and only this kind of runtime allows that.
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?.block_on(command)
}

async fn on(backend: &impl Backend, command: ObjectCommand) -> Result<()> {
    match command {
        ObjectCommand::Status { output } => show::status(backend, output).await,
        ObjectCommand::Get { object, output } => show::get(backend, object.split()?, output).await,
        ObjectCommand::Wait { object, goal, timeout } => wait::run(backend, object.named()?, &goal, &timeout).await,
        ObjectCommand::Swap { plan, to, allow_data_loss, dry_run: true, .. } => {
            swap::dry_run(backend, &plan, &to, allow_data_loss).await
        }
        ObjectCommand::Force { group, way, timeout } => force::run(backend, &group, way, &timeout).await,
        ObjectCommand::Acknowledge { plan } => force::acknowledge(backend, &plan).await,
        ObjectCommand::AcknowledgeLoss { structure, force, timeout } => {
            structure::acknowledge_loss(backend, &structure, force, &timeout).await
        }
        ObjectCommand::Password { structure } => structure::password(backend, &structure).await,
        ObjectCommand::History { plan } => history::run(backend, &plan).await,
        ObjectCommand::Swap { plan, to, allow_data_loss, timeout, .. } => {
            swap::run(backend, &plan, &to, allow_data_loss, &timeout).await
        }
        ObjectCommand::Suspend { group, purge, timeout } => suspend::suspend(backend, &group, purge, &timeout).await,
        ObjectCommand::Resume { group, timeout } => suspend::resume(backend, &group, &timeout).await,
        ObjectCommand::Verify { group, repair } => verify::run(backend, &group, repair).await,
        ObjectCommand::Drill(drill) => drill::run(backend, drill).await,
        ObjectCommand::Restore(restore) => restore::run(backend, restore).await,
        ObjectCommand::Lost { plan, output } => lost::run(backend, &plan, output).await,
    }
}
