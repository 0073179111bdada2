//! The Kubernetes driver.
//!
//! ```text
//!                 watches            objects
//!   API server ────────────> cache ──────────> leader ──> engine ──> driver ──> status, Events
//!       ^                      │                            ^  │
//!       │ steps                v              Surroundings  │  │ reports
//!       └───────────────── reconciler ──────────────────────┘  │
//!                      (provision decides) <───────────────────┘
//! ```
//!
//! Every replica keeps its caches filled. The one that holds the Lease acts.

mod allowance;
mod authority;
mod builtin;
mod cache;
mod cluster;
mod definitions;
mod driver;
mod leader;
mod lease;
mod names;
mod policies;
mod provision;
mod reconciler;
mod rollout;
mod secrets;
mod source;
mod step;
mod stored;

pub use lease::leader;

use crate::certificates::{DEFAULT_AUTHORITY_LIFETIME, DEFAULT_LIFETIME, Lifetimes};
use crate::http;
use authority::Authorities;
use cluster::Cluster;
use gemel_crds::Span;
use lease::Election;
use provision::Template;
use serde_json::Value;
use source::Source;
use std::convert::Infallible;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How the operator is installed.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "operator-config")]
pub struct Config {
    /// The namespace of the Lease and of the certificate authority
    #[arg(long)]
    pub own_namespace: String,
    /// This replica's name in the Lease
    #[arg(long)]
    pub pod_name: String,
    /// The port of /healthz, /readyz and /metrics
    #[arg(long, default_value_t = 8080)]
    pub port: u16,
    /// The image of the replicators, facilities and connectors
    #[arg(long)]
    pub image: String,
    #[arg(long, default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    pub image_pull_policy: String,
    /// The replicators' tracing filter
    #[arg(long, value_name = "FILTER", default_value = "info")]
    pub replicator_log: String,
    /// The replicators' compute resources, where a site names none
    #[arg(long, value_name = "JSON", default_value = "{}", value_parser = json)]
    pub replicator_resources: Value,
    #[arg(long, value_name = "JSON", default_value = "[]", value_parser = json)]
    pub replicator_tolerations: Value,
    #[arg(long, value_name = "NAME")]
    pub replicator_priority_class: Option<String>,
    /// How long a certificate lasts. It is renewed after a third of that
    #[arg(long, value_name = "TIME", default_value = DEFAULT_LIFETIME)]
    pub certificate_lifetime: Span,
    /// How long each of Gemel's own authorities signs
    #[arg(long, value_name = "TIME", default_value = DEFAULT_AUTHORITY_LIFETIME)]
    pub authority_lifetime: Span,
    /// A Secret in the operator's namespace with an authority to sign with, in place of Gemel's own
    #[arg(long, value_name = "NAME")]
    pub authority_secret: Option<String>,
    /// Give each group and structure NetworkPolicies
    #[arg(long)]
    pub network_policies: bool,
}

fn json(text: &str) -> serde_json::Result<Value> {
    serde_json::from_str(text)
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot find a cluster: {0}")]
    NoCluster(#[from] kube::config::InferConfigError),
    #[error("{}", describe(.0))]
    Api(#[from] kube::Error),
    #[error("the API server did not answer in time")]
    Timeout,
    #[error("cannot serve HTTP on {address}: {cause}")]
    Listen { address: SocketAddr, cause: std::io::Error },
    #[error("the Secret {secret} holds no usable authority; restore it, or delete it to make a new one: {cause}")]
    Authority { secret: String, cause: gemel_net::Error },
    #[error("the Secret {secret} needs an authority's certificate in tls.crt and its key in tls.key: {cause}")]
    ProvidedAuthority { secret: String, cause: gemel_net::Error },
    #[error("{0}")]
    Setting(String),
    #[error(transparent)]
    Certificate(#[from] gemel_net::Error),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("{0} exists and is not Gemel's; delete it")]
    NameTaken(String),
    #[error("the Secret {0} has no key named password; add one, or delete the Secret to have one made")]
    NoPassword(String),
    #[error("{0} has stopped")]
    Stopped(&'static str),
}

/// The API server's own words, without the rest of its answer.
pub fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => {
            let causes = std::iter::successors(Some(other as &dyn std::error::Error), |error| error.source());
            causes.last().map_or_else(String::new, |cause| format!("the call to the API server failed: {cause}"))
        }
    }
}

impl Error {
    /// Whether a write was refused because the object is not as it was seen.
    fn is_conflict(&self) -> bool {
        matches!(self, Self::Api(kube::Error::Api(status)) if [404, 409].contains(&status.code))
    }
}

fn any_address(ipv6: bool, port: u16) -> SocketAddr {
    if ipv6 { (Ipv6Addr::UNSPECIFIED, port).into() } else { (Ipv4Addr::UNSPECIFIED, port).into() }
}

/// Runs one replica of the operator until `stop`.
pub async fn run(config: Config, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let lifetimes = Lifetimes::new(&config.certificate_lifetime, &config.authority_lifetime, authority::LEAST_LIFETIME);
    let lifetimes = lifetimes.map_err(Error::Setting)?;
    if config.authority_secret.as_deref() == Some(authority::SECRET) {
        return Err(Error::Setting(format!(
            "the Secret {} is Gemel's own; give yours another name",
            authority::SECRET
        )));
    }
    let mut access = kube::Config::infer().await?;
    access.connect_timeout = Some(Duration::from_secs(5));
    // A list has no time limit of its own, so one on a connection that died silently would freeze its cache for good.
    // The API server ends a slow request after a minute.
    (access.read_timeout, access.reset_reader_on_write) = (Some(Duration::from_secs(65)), true);
    let ipv6 = access.cluster_url.host().is_some_and(|host| host.contains(':'));
    let cluster = Arc::new(Cluster::new(access.try_into()?, config.pod_name.clone()));
    let address = any_address(ipv6, config.port);
    let listener = tokio::net::TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, cause })?;
    let source = Arc::new(Source {
        cluster: cluster.clone(),
        own_namespace: config.own_namespace.clone(),
        certificate_lifetime_seconds: config.certificate_lifetime.duration().as_secs(),
    });
    let template = Template {
        image: config.image,
        image_pull_policy: config.image_pull_policy,
        log: config.replicator_log,
        resources: config.replicator_resources,
        tolerations: config.replicator_tolerations,
        priority_class: config.replicator_priority_class,
        ipv6,
        service_domain: names::service_domain(&std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default()),
    };
    let (client, namespace) = (cluster.client.clone(), config.own_namespace.clone());
    let isolation = config.network_policies.then(|| namespace.clone());
    let authorities = Authorities { client, namespace, lifetimes, provided: config.authority_secret };
    let mut election = Election::new(cluster.client.clone(), &config.own_namespace, &config.pod_name);
    let compete = async {
        definitions::install(cluster.client.clone()).await;
        cluster.await_lists().await;
        loop {
            election.win().await;
            tracing::info!("leading");
            cluster.leading.store(true, Relaxed);
            tokio::select! {
                () = election.hold() => tracing::warn!("another replica leads now"),
                outcome = leader::lead(&cluster, &authorities, isolation.clone(), template.clone()) => return outcome,
                () = rollout::run(&cluster, &config.own_namespace, &template.image) => {}
            }
            cluster.leading.store(false, Relaxed);
            cluster.reports().clear();
            cluster.facilities().clear();
        }
    };
    // On a task of its own, so that a long list delays no swap.
    let mut watches = tokio::task::JoinSet::new();
    let follower = cluster.clone();
    watches.spawn(async move { follower.follow().await });
    let outcome = tokio::select! {
        outcome = compete => outcome,
        never = http::serve(listener, source.clone()) => match never {},
        never = serve_page(source) => match never {},
        _ = watches.join_next() => Err(Error::Stopped("a watch")),
        () = stop => Ok(()),
    };
    if cluster.leading.load(Relaxed) {
        election.resign().await;
    }
    outcome
}

/// The operator can do without its page, so a port that is taken does not stop it.
async fn serve_page(source: Arc<Source>) -> Infallible {
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, http::page::PORT));
    match tokio::net::TcpListener::bind(address).await {
        Ok(listener) => return http::page::serve(listener, source).await,
        Err(cause) => tracing::warn!("{}", Error::Listen { address, cause }),
    }
    std::future::pending().await
}
