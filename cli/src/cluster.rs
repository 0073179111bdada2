//! The objects of one namespace, reached through a kubeconfig as kubectl would.

use crate::object::{items, text};
use crate::{backend::Backend, exit::Exit, invocation::Invocation, live::Live};
use anyhow::{Context, Result, anyhow};
use gemel_crds::{API_VERSION, KindName, LOSS_KEY, Loss, loss_config_map};
use gemel_operator::kube::describe;
use k8s_openapi::{ByteString, jiff::Timestamp};
use kube::api::{DeleteParams, GetParams, ListParams, Patch, PatchParams, PostParams};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::core::{Request, request};
use kube::{Client, Config};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(30);
/// For the live figures, which every command can do without.
const GLANCE: Duration = Duration::from_secs(3);
/// Where the docs install Gemel.
pub const SYSTEM_NAMESPACE: &str = "gemel-system";
/// The name of the operator's Deployment, ServiceAccount and Lease.
pub const OPERATOR: &str = "gemel-operator";

pub struct Cluster {
    pub client: Client,
    server: String,
    pub namespace: String,
    invocation: Invocation,
}

/// The API server does not know a path.
#[derive(Debug)]
struct NoSuchKind;

impl std::fmt::Display for NoSuchKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the API server has no such kind")
    }
}

impl Cluster {
    /// Without a file or a context it also works inside a pod.
    pub async fn connect(
        kubeconfig: Option<PathBuf>,
        context: Option<String>,
        namespace: Option<String>,
    ) -> Result<Self> {
        const HINT: &str = "cannot find a cluster; set KUBECONFIG, or use --local DIR";
        let invocation = Invocation::default()
            .with("--kubeconfig", kubeconfig.as_deref().map(Path::to_string_lossy).as_deref())
            .with("--context", context.as_deref())
            .with("-n", namespace.as_deref());
        let options = KubeConfigOptions { context, ..KubeConfigOptions::default() };
        let config = match kubeconfig {
            Some(path) => {
                let unusable = || format!("cannot use the kubeconfig {}", path.display());
                let file = Kubeconfig::read_from(&path).with_context(unusable)?;
                Config::from_custom_kubeconfig(file, &options).await.with_context(unusable)?
            }
            None => match Config::from_kubeconfig(&options).await {
                Ok(config) => config,
                Err(error) if options.context.is_some() => return Err(error).context(HINT),
                Err(error) => Config::incluster().map_err(|_| error).context(HINT)?,
            },
        };
        let namespace = namespace.unwrap_or_else(|| config.default_namespace.clone());
        anyhow::ensure!(gemel_crds::is_label(&namespace), "{namespace:?} is not the name of a namespace");
        let server = config.cluster_url.to_string();
        Ok(Self { client: config.try_into().context("cannot use the kubeconfig")?, server, namespace, invocation })
    }

    fn path(&self, kind: KindName) -> Request {
        Request::new(format!("/apis/{API_VERSION}/namespaces/{}/{}", self.namespace, kind.plural()))
    }

    /// None if there is no such object. Objects stay JSON, so that one which this version cannot read still prints.
    async fn call(&self, request: Result<http::Request<Vec<u8>>, request::Error>) -> Result<Option<Value>> {
        let answer = tokio::time::timeout(TIMEOUT, self.client.request(request?)).await;
        let unreachable = |message| anyhow!(Exit::Unreachable.because(message));
        match answer.map_err(|_| unreachable(format!("the API server at {} does not answer", self.server)))? {
            Ok(object) => Ok(Some(object)),
            // A missing object is named in the details. A missing kind is not.
            Err(kube::Error::Api(status)) if status.code == 404 => match status.details {
                Some(details) if !details.name.is_empty() => Ok(None),
                _ => {
                    let cause = format!(
                        "Gemel is not installed in the cluster at {}, or is too old for this command",
                        self.server
                    );
                    Err(anyhow::Error::msg(NoSuchKind).context(Exit::Unreachable.because(cause)))
                }
            },
            Err(error @ kube::Error::Api(_)) => Err(anyhow!(describe(&error))),
            Err(error) => Err(unreachable(format!("{}: {}", self.server, describe(&error)))),
        }
    }

    /// Any object, by its path. None if the API server has no such thing.
    pub async fn fetch(&self, path: &str) -> Result<Option<Value>> {
        match self.call(Ok(http::Request::get(path).body(Vec::new())?)).await {
            Err(error) if error.is::<NoSuchKind>() => Ok(None),
            found => found,
        }
    }

    pub async fn fetch_all(&self, path: &str) -> Result<Vec<Value>> {
        Ok(items(&self.fetch(path).await?.unwrap_or_default()["items"]).into())
    }

    /// Sends an access review, which stores nothing, and returns its verdict.
    pub async fn review(&self, kind: &str, spec: Value) -> Result<bool> {
        let path = Request::new(format!("/apis/authorization.k8s.io/v1/{}s", kind.to_lowercase()));
        let review = json!({ "apiVersion": "authorization.k8s.io/v1", "kind": kind, "spec": spec });
        let answer = self.call(path.create(&PostParams::default(), review.to_string().into())).await?;
        Ok(answer.is_some_and(|answer| answer["status"]["allowed"] == true))
    }

    /// The Lease of the operator that leads, wherever Gemel is installed.
    pub async fn lease(&self) -> Result<Option<Value>> {
        const LEASES: &str = "/apis/coordination.k8s.io/v1";
        if let Some(lease) = self.fetch(&format!("{LEASES}/namespaces/{SYSTEM_NAMESPACE}/leases/{OPERATOR}")).await?
            && is_renewed(&lease, Timestamp::now())
        {
            return Ok(Some(lease));
        }
        // An earlier installation may have left one behind.
        let all = self.fetch_all(&format!("{LEASES}/leases?fieldSelector=metadata.name%3D{OPERATOR}")).await?;
        Ok(all.into_iter().max_by_key(|lease| text(&lease["spec"]["renewTime"]).to_owned()))
    }

    async fn metrics(&self, lease: &Value) -> Result<String> {
        let (namespace, pod) = (text(&lease["metadata"]["namespace"]), text(&lease["spec"]["holderIdentity"]));
        anyhow::ensure!(gemel_crds::is_label(pod), "no operator leads");
        let path = format!("/api/v1/namespaces/{}/pods/{pod}:8080/proxy/metrics", checked(namespace)?);
        let answer = tokio::time::timeout(GLANCE, self.client.request_text(http::Request::get(path).body(Vec::new())?));
        answer.await.map_err(|_| anyhow!("pod {pod} does not answer"))?.map_err(|error| anyhow!(describe(&error)))
    }
}

/// A leader renews it every two seconds. The rest is for a change of leader, and for clocks that differ.
pub fn is_renewed(lease: &Value, now: Timestamp) -> bool {
    text(&lease["spec"]["renewTime"]).parse().is_ok_and(|renewed| now.duration_since(renewed).as_secs() < 60)
}

/// Only a label can be one of Gemel's names, and nothing else may reach a URL.
fn checked(name: &str) -> Result<&str> {
    anyhow::ensure!(gemel_crds::is_label(name), "{name:?} is not a name: use lowercase letters, digits and '-'");
    Ok(name)
}

/// kubectl hides the managed fields too.
fn tidy(mut object: Value) -> Value {
    object["metadata"].as_object_mut().map(|metadata| metadata.remove("managedFields"));
    object
}

impl Backend for Cluster {
    const POLL: Duration = Duration::from_millis(200);

    fn place(&self) -> String {
        format!("namespace {}", self.namespace)
    }

    fn invocation(&self) -> Invocation {
        self.invocation.clone()
    }

    async fn live(&self) -> Result<Live> {
        let lease = self.lease().await?.unwrap_or_default();
        match self.metrics(&lease).await {
            Ok(metrics) => Ok(Live::from_metrics(&metrics, &self.namespace)),
            Err(_) if !is_renewed(&lease, Timestamp::now()) => Ok(Live { is_abandoned: true, ..Live::default() }),
            Err(error) => Err(error),
        }
    }

    async fn list(&self, kind: KindName) -> Result<Vec<Value>> {
        let list = match self.call(self.path(kind).list(&ListParams::default())).await {
            // An installation from before structures has the other kinds, and no structure.
            Err(error) if kind == KindName::DuplexedStructure && error.is::<NoSuchKind>() => {
                self.call(self.path(KindName::SwapPlan).list(&ListParams::default().limit(1))).await.map(|_| None)?
            }
            list => list?,
        };
        let Some(Value::Array(items)) = list.map(|mut list| list["items"].take()) else { return Ok(Vec::new()) };
        Ok(items.into_iter().map(tidy).collect())
    }

    async fn get(&self, kind: KindName, name: &str) -> Result<Option<Value>> {
        Ok(self.call(self.path(kind).get(checked(name)?, &GetParams::default())).await?.map(tidy))
    }

    async fn patch_spec(&self, kind: KindName, name: &str, patch: Value) -> Result<Value> {
        let params = PatchParams { field_manager: Some("gemel".into()), ..PatchParams::default() };
        let patched =
            self.call(self.path(kind).patch(checked(name)?, &params, &Patch::Merge(json!({ "spec": patch }))));
        patched.await?.map(tidy).with_context(|| self.missing(kind, name))
    }

    async fn create(&self, kind: KindName, object: Value) -> Result<()> {
        let params = PostParams { field_manager: Some("gemel".into()), ..PostParams::default() };
        let created = self.call(self.path(kind).create(&params, object.to_string().into())).await?;
        created.map(drop).with_context(|| format!("there is no {}", self.place()))
    }

    async fn delete(&self, kind: KindName, name: &str) -> Result<()> {
        self.call(self.path(kind).delete(checked(name)?, &DeleteParams::default())).await.map(drop)
    }

    async fn secret(&self, name: &str, key: &str) -> Result<Vec<u8>> {
        anyhow::ensure!(name.split('.').all(gemel_crds::is_label), "{name:?} is not the name of a Secret");
        let secrets = Request::new(format!("/api/v1/namespaces/{}/secrets", self.namespace));
        let mut secret = self.call(secrets.get(name, &GetParams::default())).await?.unwrap_or_default();
        let value = serde_json::from_value::<ByteString>(secret["data"][key].take()).ok();
        Ok(value.with_context(|| format!("there is no Secret {name} with a {key} in {}", self.place()))?.0)
    }

    async fn loss(&self, plan: &str) -> Result<Option<Loss>> {
        let name = loss_config_map(checked(plan)?);
        let maps = Request::new(format!("/api/v1/namespaces/{}/configmaps", self.namespace));
        let Some(map) = self.call(maps.get(&name, &GetParams::default())).await? else { return Ok(None) };
        let report = map["data"][LOSS_KEY].as_str().unwrap_or_default();
        serde_json::from_str(report).with_context(|| format!("the ConfigMap {name} holds no readable loss report"))
    }
}
