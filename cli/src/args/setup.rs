//! The commands that come before there is anything of Gemel's to work on.

use crate::nodes::ZONE;
use clap::Args;
use gemel_crds::Span;

#[derive(Args)]
pub struct Doctor {
    /// The node label that tells the sites apart
    #[arg(long, value_name = "LABEL", default_value = ZONE)]
    pub zone_label: String,
    /// Where Gemel is to be installed. An installation that exists is found anywhere
    #[arg(long, value_name = "NAMESPACE", default_value = crate::cluster::SYSTEM_NAMESPACE)]
    pub system_namespace: String,
    /// Check again for this long, until nothing fails
    #[arg(long, value_name = "TIME", default_value = "0s")]
    pub wait: Span,
}

#[derive(Args)]
pub struct Protect {
    /// statefulset/NAME, deployment/NAME, pod/NAME or pvc/NAME; with --local, a raw image file
    #[arg(required = true, value_name = "WORKLOAD")]
    pub targets: Vec<String>,
    /// The group to make, or to join if it exists; by default named after the first workload
    #[arg(long, value_name = "NAME")]
    pub group: Option<String>,
    /// The mode of a new group; by default Sync
    #[arg(long, value_parser = ["Sync", "Async"], ignore_case = true)]
    pub mode: Option<String>,
    /// The zone that the data is in, if its volumes do not say
    #[arg(long, value_name = "ZONE")]
    pub active: Option<String>,
    /// The zone for the second copy, if there are several to choose from
    #[arg(long, value_name = "ZONE")]
    pub standby: Option<String>,
    /// The StorageClass for the second copy; by default that of the claims
    #[arg(long, value_name = "CLASS")]
    pub standby_class: Option<String>,
    /// The node label that tells the sites apart
    #[arg(long, value_name = "LABEL", default_value = ZONE)]
    pub zone_label: String,
}
