//! What `protect` reads of a cluster.

use crate::object::{items, name, text};
use crate::{args::Protect, backend::Backend, cluster::Cluster, exit::Exit, invocation::Invocation};
use anyhow::{Context, Result, bail, ensure};
use gemel_crds::{API_VERSION, KindName};
use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    StatefulSet,
    Deployment,
    Pod,
    Claim,
}

#[derive(Default)]
pub struct Survey {
    pub invocation: Invocation,
    pub namespace: String,
    pub workloads: Vec<(Kind, Value)>,
    /// All of the namespace.
    pub claims: Vec<Value>,
    pub pods: Vec<Value>,
    /// Those of the workloads' claims.
    pub volumes: Vec<Value>,
    pub nodes: Vec<Value>,
    pub groups: Vec<Value>,
    pub pairs: Vec<Value>,
    pub plans: Vec<Value>,
}

/// How a workload comes by a claim.
#[derive(Clone, Debug, PartialEq)]
pub enum Use {
    /// Its pods have a volume of this name, which can be pointed at another claim.
    Volume(String),
    /// From a StatefulSet's template, which fixes the claim's name.
    Template,
    /// The claim itself was named.
    Unknown,
}

impl Survey {
    pub async fn take(cluster: &Cluster, protect: &Protect) -> Result<Self> {
        let namespace = cluster.namespace.clone();
        let mut survey = Self { invocation: cluster.invocation(), namespace: namespace.clone(), ..Self::default() };
        for target in &protect.targets {
            let (kind, name) = parse(target)?;
            let (api, plural) = match kind {
                Kind::StatefulSet => ("apis/apps/v1", "statefulsets"),
                Kind::Deployment => ("apis/apps/v1", "deployments"),
                Kind::Pod => ("api/v1", "pods"),
                Kind::Claim => ("api/v1", "persistentvolumeclaims"),
            };
            let found = cluster.fetch(&format!("/{api}/namespaces/{namespace}/{plural}/{name}")).await?;
            let missing = || Exit::Missing.because(format!("there is no {target} in {}", cluster.place()));
            survey.workloads.push((kind, found.with_context(missing)?));
        }
        survey.claims = cluster.fetch_all(&format!("/api/v1/namespaces/{namespace}/persistentvolumeclaims")).await?;
        survey.pods = cluster.fetch_all(&format!("/api/v1/namespaces/{namespace}/pods")).await?;
        survey.nodes = cluster.fetch_all("/api/v1/nodes").await.context("protect reads the zones from the nodes")?;
        let used: Vec<_> = survey.workloads.iter().flat_map(|(kind, it)| uses(*kind, it, &survey.claims)).collect();
        for claim in survey.claims.iter().filter(|claim| used.iter().any(|(used, _)| used == name(claim))) {
            if let Some(volume) = claim["spec"]["volumeName"].as_str().filter(|volume| is_name(volume)) {
                survey.volumes.extend(cluster.fetch(&format!("/api/v1/persistentvolumes/{volume}")).await?);
            }
        }
        // Before Gemel is installed there are none.
        let ours = async |kind: KindName| {
            cluster.fetch_all(&format!("/apis/{API_VERSION}/namespaces/{namespace}/{}", kind.plural())).await
        };
        survey.groups = ours(KindName::ConsistencyGroup).await?;
        survey.pairs = ours(KindName::VolumePair).await?;
        survey.plans = ours(KindName::SwapPlan).await?;
        Ok(survey)
    }
}

/// Nothing else may reach a URL.
fn is_name(text: &str) -> bool {
    let is_part =
        |part: &str| !part.is_empty() && part.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    text.split('.').all(is_part)
}

pub fn parse(target: &str) -> Result<(Kind, &str)> {
    let (kind, name) = target.split_once('/').unwrap_or_default();
    let kind = match kind.to_lowercase().trim_end_matches(".apps") {
        "statefulset" | "statefulsets" | "sts" => Kind::StatefulSet,
        "deployment" | "deployments" | "deploy" => Kind::Deployment,
        "pod" | "pods" | "po" => Kind::Pod,
        "persistentvolumeclaim" | "persistentvolumeclaims" | "pvc" => Kind::Claim,
        _ => bail!("{target:?} is none of statefulset/NAME, deployment/NAME, pod/NAME and pvc/NAME"),
    };
    ensure!(is_name(name), "{name:?} is not a name: use lowercase letters, digits, '-' and '.'");
    Ok((kind, name))
}

/// The names of a workload's claims. Of a StatefulSet's templates, those that have been made.
pub fn uses(kind: Kind, workload: &Value, claims: &[Value]) -> Vec<(String, Use)> {
    let pod = match kind {
        Kind::Claim => return vec![(name(workload).into(), Use::Unknown)],
        Kind::Pod => &workload["spec"],
        Kind::StatefulSet | Kind::Deployment => &workload["spec"]["template"]["spec"],
    };
    let templates: Vec<_> = items(&workload["spec"]["volumeClaimTemplates"]).iter().map(name).collect();
    // A template takes the place of a volume of its name.
    let volumes = items(&pod["volumes"]).iter().filter(|volume| !templates.contains(&text(&volume["name"])));
    let named = volumes.filter_map(|volume| {
        Some((volume["persistentVolumeClaim"]["claimName"].as_str()?.into(), Use::Volume(text(&volume["name"]).into())))
    });
    let is_made = |claim: &&str| {
        let stem = claim.rsplit_once('-').filter(|(_, ordinal)| ordinal.parse::<u32>().is_ok()).map(|(stem, _)| stem);
        templates.iter().any(|template| stem == Some(&format!("{template}-{}", name(workload))))
    };
    named.chain(claims.iter().map(name).filter(is_made).map(|claim| (claim.into(), Use::Template))).collect()
}
