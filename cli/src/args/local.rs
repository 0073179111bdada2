//! The commands that only a local directory has.

use super::object::Target;
use clap::Subcommand;
use gemel_crds::{Quantity, Span};
use std::path::PathBuf;

#[derive(Subcommand)]
pub enum LocalCommand {
    /// With --local: start the directory's processes, and wait until all is Ready
    Up {
        /// A manifest to apply, a folder of them, or - for standard input
        #[arg(short, long = "filename", value_name = "FILE")]
        files: Vec<PathBuf>,
        #[arg(long, default_value = "2m")]
        timeout: Span,
    },
    /// With --local: stop every process, leaving the images complete
    Down {
        /// How long to wait for standbys that are catching up
        #[arg(long, default_value = "30s")]
        timeout: Span,
    },
    /// With --local: create or change objects
    Apply {
        /// A manifest, a folder of them, or - for standard input
        #[arg(short, long = "filename", value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
    },
    /// With --local: delete an object, and wait until it is gone
    Delete {
        #[command(flatten)]
        object: Target,
        /// How long to wait. The deletion goes on regardless
        #[arg(long, default_value = "1m")]
        timeout: Span,
    },
    /// With --local: kill a site, or start it again
    #[command(subcommand)]
    Site(SiteCommand),
    /// With --local: cut, heal, delay or limit the links between the sites
    #[command(subcommand)]
    Link(LinkCommand),
}

#[derive(Subcommand)]
pub enum SiteCommand {
    /// Send SIGKILL to the site's processes, and keep them down
    Kill { site: String },
    /// Start a killed site again
    Start { site: String },
}

#[derive(Subcommand)]
pub enum LinkCommand {
    /// Drop everything between the sites, and tell neither
    Cut {
        /// Cut one direction only, from this site
        #[arg(long, requires = "to")]
        from: Option<String>,
        #[arg(long, requires = "from")]
        to: Option<String>,
    },
    /// End every cut. A delay stays
    Heal,
    /// Set the round trip, such as 40ms; 0 removes the delay
    Delay { round_trip: Span },
    /// Set the bytes a second in each direction, such as 10Mi; 0 removes the limit
    Limit { rate: Quantity },
}
