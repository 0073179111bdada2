//! The command line.

mod local;
mod object;
mod role;

pub use local::{LinkCommand, LocalCommand, SiteCommand};
pub use object::{Drill, ObjectCommand, Restore, Way};
pub use role::{Process, Role};

use clap::{Parser, Subcommand, ValueEnum};
use std::path::PathBuf;

/// Replicated PersistentVolumes that swap between two sites under running applications.
#[derive(Parser)]
#[command(name = "gemel", version, after_help = "To see it work, with no cluster and no root: gemel demo")]
pub struct Arguments {
    /// Work on the processes in this directory, not on a cluster
    #[arg(long, global = true, value_name = "DIR", conflicts_with_all = ["context", "kubeconfig"])]
    #[arg(help_heading = "Where")]
    pub local: Option<PathBuf>,
    /// The namespace in the cluster
    #[arg(short, long, global = true, help_heading = "Where")]
    pub namespace: Option<String>,
    /// The kubeconfig's context
    #[arg(long, global = true, help_heading = "Where")]
    pub context: Option<String>,
    /// The kubeconfig, in place of $KUBECONFIG or ~/.kube/config
    #[arg(long, global = true, value_name = "FILE", help_heading = "Where")]
    pub kubeconfig: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Swap two volumes under load and survive the loss of a site, in a temporary directory
    Demo,
    /// Open a read-only page that shows sites, lag, swaps and what is wrong
    Dashboard(crate::dashboard::Dashboard),
    #[command(flatten)]
    Object(ObjectCommand),
    #[command(flatten)]
    Local(LocalCommand),
    #[command(flatten)]
    Role(Role),
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Json,
    Yaml,
}
