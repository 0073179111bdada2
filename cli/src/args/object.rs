//! The commands that work both on a cluster and on a local directory.

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand, ValueEnum};
use gemel_crds::{KindName, Span};

#[derive(Subcommand)]
pub enum ObjectCommand {
    /// Show the sites, groups, pairs, structures and plans, what is in the way, and what to do about it
    Status {
        /// Go on showing it until interrupted
        #[arg(short, long)]
        watch: bool,
        /// Exit with 3 unless all is Protected and nothing is in the way
        #[arg(long, conflicts_with = "watch")]
        check: bool,
    },
    /// Print one object, or all of a kind
    Get {
        #[command(flatten)]
        object: Target,
    },
    /// Wait for a condition or a phase of an object
    Wait {
        #[command(flatten)]
        object: Target,
        /// Ready, Protected, Protected=False, a phase such as Duplex, or delete
        #[arg(long = "for", value_name = "CONDITION")]
        goal: String,
        #[arg(long, default_value = "30s")]
        timeout: Span,
    },
    /// Move a plan's members to a site, or fail over to it if the active site is gone
    Swap(Swap),
    /// Stop a group's copy once what is pending has been sent. The application runs on
    Suspend {
        group: String,
        /// Stop at once, and leave what is pending to the resync
        #[arg(long)]
        purge: bool,
        #[arg(long, default_value = "5m")]
        timeout: Span,
    },
    /// Start a suspended group's copy again, with the blocks that have changed
    Resume {
        group: String,
        #[arg(long, default_value = "1m")]
        timeout: Span,
    },
    /// Compare a group's two copies while they are in use, and fail unless they match
    Verify {
        group: String,
        /// Copy the extents that differ from the active site, then compare again
        #[arg(long)]
        repair: bool,
    },
    /// Split shadows of all of a group's pairs at one point, and hand them out as claims. Replication goes on
    Drill(Drill),
    /// Overwrite pairs with their shadows at the active site
    Restore(Restore),
    /// Settle a swap that a group or a structure is in doubt about, without its plan
    Force {
        name: String,
        way: Way,
        /// NAME is a structure, not a group
        #[arg(long)]
        structure: bool,
        #[arg(long, default_value = "2m")]
        timeout: Span,
    },
    /// Clear a plan's report of members that were forced against its decision
    Acknowledge { plan: String },
    /// Give up the data of a structure that is Lost, and go on empty
    AcknowledgeLoss {
        structure: String,
        /// Do so although a site that does not answer may still hold the data
        #[arg(long)]
        force: bool,
        #[arg(long, default_value = "1m")]
        timeout: Span,
    },
    /// Print the password that a structure's clients must give
    Password { structure: String },
    /// List a plan's recent swaps, with the time of each step
    History { plan: String },
    /// List the writes that a plan's last swap lost
    Lost { plan: String },
}

#[derive(Args)]
pub struct Swap {
    pub plan: String,
    /// The site that is to serve
    #[arg(long, value_name = "SITE")]
    pub to: String,
    /// If the active site is gone, promote even a standby that may lack flushed writes
    #[arg(long)]
    pub allow_data_loss: bool,
    /// Change nothing, and say what would block the swap
    #[arg(long)]
    pub dry_run: bool,
    /// How long to wait for the outcome. The swap goes on regardless
    #[arg(long, default_value = "5m")]
    pub timeout: Span,
}

#[derive(Args)]
pub struct Drill {
    pub group: String,
    /// Where the shadows are made; by default at the standby site
    #[arg(long, conflicts_with_all = ["resync", "delete"])]
    pub site: Option<String>,
    /// The drill's name. Its shadows and their claims are called PAIR-NAME
    #[arg(long, default_value = Drill::NAME)]
    pub name: String,
    /// Drop what was written to the shadows, and have them follow their sources until the next drill
    #[arg(long, conflicts_with = "delete")]
    pub resync: bool,
    /// Delete the shadows with their volumes
    #[arg(long)]
    pub delete: bool,
    /// How long to wait. The copy goes on regardless
    #[arg(long, default_value = "1h")]
    pub timeout: Span,
}

impl Drill {
    pub const NAME: &str = "drill";
}

#[derive(Args)]
pub struct Restore {
    pub group: String,
    /// The drill whose shadows are restored
    #[arg(long, default_value = Drill::NAME, conflicts_with = "from")]
    pub name: String,
    /// Restore these shadows instead
    #[arg(long, value_name = "SHADOW", value_delimiter = ',')]
    pub from: Vec<String>,
    /// How long to wait. The restore goes on regardless
    #[arg(long, default_value = "1h")]
    pub timeout: Span,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Way {
    Commit,
    BackOut,
}

/// `KIND`, `KIND NAME` or `KIND/NAME`.
#[derive(Args)]
pub struct Target {
    /// consistencygroup (cg), volumepair (vp), duplexedstructure (dxs) or swapplan (sp); or KIND/NAME
    kind: String,
    name: Option<String>,
}

impl Target {
    pub fn split(self) -> Result<(KindName, Option<String>)> {
        match (self.kind.split_once('/'), self.name) {
            (None, name) => Ok((self.kind.parse()?, name)),
            (Some((kind, name)), None) => Ok((kind.parse()?, Some(name.into()))),
            (Some(_), Some(_)) => bail!("write either KIND NAME or KIND/NAME"),
        }
    }

    pub fn named(self) -> Result<(KindName, String)> {
        let (kind, name) = self.split()?;
        Ok((kind, name.with_context(|| format!("give the name of the {kind}"))?))
    }
}
