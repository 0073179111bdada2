//! The command line.

mod local;
mod object;
mod role;
mod setup;

pub use local::{LinkCommand, LocalCommand, SiteCommand};
pub use object::{Drill, ObjectCommand, Restore, Swap, Way};
pub use role::{Process, Role};
pub use setup::{Doctor, Protect};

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
    /// Print the result for a program. What is said to people then goes to standard error
    #[arg(short, long, global = true, value_name = "FORMAT", help_heading = "For scripts")]
    pub output: Option<Format>,
    /// Do not ask before a step that destroys something
    #[arg(short, long, global = true, help_heading = "For scripts")]
    pub yes: bool,
    /// In place of 1, exit with 4 if refused, 5 at a timeout, 6 for a missing object, 7 if unreachable, 8 if copies differ
    #[arg(long, global = true, help_heading = "For scripts")]
    pub detailed_exit_codes: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Swap two volumes under load and survive the loss of a site, in a temporary directory
    Demo,
    /// Open a read-only page that shows sites, lag, swaps and what is wrong
    Dashboard(crate::dashboard::Dashboard),
    /// Check a cluster before and after Gemel is installed, or a local directory
    Doctor(Doctor),
    /// Print the manifests that would protect a workload's claims, and the steps. It changes nothing
    Protect(Protect),
    #[command(flatten)]
    Object(ObjectCommand),
    #[command(flatten)]
    Local(LocalCommand),
    /// Print the script that makes a shell complete gemel's commands
    Completions { shell: clap_complete::Shell },
    #[command(flatten)]
    Role(Role),
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Json,
    Yaml,
}
