//! The hidden commands.

use clap::{Args, Subcommand};
use std::path::PathBuf;

/// What the chart, the operator and the local supervisor start.
#[derive(Subcommand)]
pub enum Role {
    /// Run the operator in a cluster
    #[command(hide = true)]
    Operator(Box<gemel_operator::kube::Config>),
    /// Run the CSI node plugin
    #[command(hide = true)]
    Node {
        /// The name of the Node
        #[arg(long)]
        node: String,
        #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
        kubelet_dir: PathBuf,
    },
    /// Hold the node plugin's devices open while it is replaced
    #[command(hide = true)]
    Keeper {
        #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
        kubelet_dir: PathBuf,
    },
    /// Run one site's replicator of one group
    #[command(hide = true)]
    Replicator(Process),
    /// Inspect or import the source claim of one pair
    #[command(hide = true)]
    Intake(Process),
    /// Run one shadow of one pair
    #[command(hide = true)]
    Shadow(Process),
    /// Run one site's facility of one structure
    #[command(hide = true)]
    Facility(Process),
    /// Serve one structure to Redis clients
    #[command(hide = true)]
    Connector(Process),
    /// Run a local directory's supervisor in the foreground
    #[command(hide = true)]
    Supervisor,
    /// Serve a local directory's pairs over NBD
    #[command(hide = true)]
    Binder,
    /// Carry a local directory's traffic between the sites
    #[command(hide = true)]
    Relay,
}

#[derive(Args)]
pub struct Process {
    #[arg(long, value_name = "JSON")]
    pub config: String,
    #[arg(long, value_name = "FILE")]
    pub pid_file: Option<PathBuf>,
}
