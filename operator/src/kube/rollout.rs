//! Replacing outdated node plugins and keepers, so that on each node one of the two always holds the devices.
//!
//! Their DaemonSets leave that to the operator. Kubernetes would replace both at once, and would also replace the
//! plugins of a release that has no keeper, which restarts applications.

use super::builtin::{Metadata, Pod};
use super::cache::{CLUSTER, Cache, Cached};
use super::cluster::{CALL_TIMEOUT, Cluster};
use super::names;
use k8s_openapi::api::apps::v1::DaemonSet;
use kube::api::{DeleteParams, Preconditions};
use kube::{Api, runtime::watcher};
use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};
use tokio::time::{sleep, timeout};

pub const COMPONENT: &str = "app.kubernetes.io/component";
const PLUGINS: &str = "gemel-node";
const KEEPERS: &str = "gemel-keeper";
/// On a DaemonSet whose pods the operator is to replace.
const MANAGED: &str = "gemel.dev/managed-rollout";
/// On a plugin's pod, unless it is of a release that has no keeper.
const HANDS_OVER: &str = "gemel.dev/hands-over";

const LOOK: Duration = Duration::from_secs(1);
/// How long no replicator must have been restarting. Those go first, and follow one another sooner than this.
const QUIET: Duration = Duration::from_secs(5);
/// One in so many nodes may be without a plugin, or else one.
const SHARE: usize = 10;

impl Cached for DaemonSet {}

/// Never returns. It acts only on DaemonSets that have `image`, so the operator of the release before leaves them alone.
pub async fn run(cluster: &Cluster, namespace: &str, image: &str) {
    let sets = Cache::<DaemonSet>::new(|_| {});
    let replace = async {
        let mut busy_at = Instant::now();
        loop {
            sleep(LOOK).await;
            if is_restarting_replicators(cluster) {
                busy_at = Instant::now();
            }
            let (sets, pods, nodes) = (sets.at(namespace), cluster.pods.at(namespace), cluster.nodes.at(CLUSTER));
            let wanted = |name| sets.get(name).and_then(|set| Wanted::of(set, image));
            let (Some(plugins), Some(keepers), true) = (wanted(PLUGINS), wanted(KEEPERS), busy_at.elapsed() >= QUIET)
            else {
                continue;
            };
            let lives = |pod: &&Pod| pod.node().and_then(|node| nodes.get(node)).is_some_and(|node| node.is_ready());
            for pod in due(plugins, keepers, &Vec::from_iter(pods.values().map(|pod| &**pod).filter(lives))) {
                delete(cluster, namespace, pod).await;
            }
        }
    };
    let ours = watcher::Config::default().labels("app.kubernetes.io/name=gemel");
    tokio::join!(sets.follow(Api::namespaced(cluster.client.clone(), namespace), ours), replace);
}

fn is_restarting_replicators(cluster: &Cluster) -> bool {
    let restarts = |home: &String| cluster.groups.at(home).values().any(|it| it.annotation(names::RESTART).is_some());
    cluster.groups.homes().iter().any(restarts)
}

async fn delete(cluster: &Cluster, namespace: &str, pod: &Pod) {
    tracing::info!("replacing pod {} on node {}", pod.name(), pod.node().unwrap_or_default());
    let preconditions = Some(Preconditions { uid: Some(pod.uid().into()), resource_version: None });
    let (api, params) =
        (Api::namespaced(cluster.client.clone(), namespace), DeleteParams { preconditions, ..Default::default() });
    match timeout(CALL_TIMEOUT, api.delete(pod.name(), &params)).await.map(|answer| cluster.count(answer)) {
        Ok(Ok(answer)) => answer.left().into_iter().for_each(|pod| cluster.pods.learn(pod)),
        Ok(Err(error)) if !error.is_conflict() => tracing::warn!("cannot delete pod {}: {error}", pod.name()),
        _ => {}
    }
}

/// What a DaemonSet asks for.
#[derive(Clone, Copy)]
struct Wanted {
    /// Of its pod template. Kubernetes labels each pod with the one that it was made from.
    generation: u64,
    managed: bool,
}

impl Wanted {
    fn of(set: &DaemonSet, image: &str) -> Option<Self> {
        let containers = &set.spec.as_ref()?.template.spec.as_ref()?.containers;
        let generation = set.annotation("deprecated.daemonset.template.generation")?.parse().ok()?;
        let managed = set.annotation(MANAGED) == Some("true");
        containers.iter().any(|it| it.image.as_deref() == Some(image)).then_some(Self { generation, managed })
    }

    fn is_ahead_of(self, pod: &Pod) -> bool {
        let generation = pod.label("pod-template-generation").and_then(|text| text.parse::<u64>().ok());
        generation.is_some_and(|generation| generation < self.generation)
    }

    fn replaces(self, pod: &Pod) -> bool {
        self.managed && self.is_ahead_of(pod) && !pod.is_terminating()
    }
}

/// Those of `pods` to delete now.
fn due<'a>(plugins: Wanted, keepers: Wanted, pods: &[&'a Pod]) -> Vec<&'a Pod> {
    let all = |component| pods.iter().copied().filter(move |pod| pod.label(COMPONENT) == Some(component));
    let is_up = |pod: &Pod| pod.is_ready() && !pod.is_terminating();
    let up =
        |component| HashMap::<_, _>::from_iter(all(component).filter(|pod| is_up(pod)).map(|pod| (pod.node(), pod)));
    let (serving, keeping) = (up("node"), up("keeper"));
    let nodes: HashSet<_> = all("node").chain(all("keeper")).map(Pod::node).collect();
    let spare = (nodes.len() / SHARE).max(1).saturating_sub(nodes.len() - serving.len());

    let outdated = || all("node").filter(|pod| plugins.replaces(pod) && pod.annotation(HANDS_OVER).is_some());
    // The keeper goes first, so that no I/O waits while the node pulls the image.
    let is_kept = |pod: &Pod| keeping.get(&pod.node()).is_some_and(|keeper| !keepers.is_ahead_of(keeper));
    let working = outdated().filter(|pod| is_up(pod) && is_kept(pod)).take(spare);
    // But not if someone else may replace the plugin meanwhile.
    let stays = |plugin: &&Pod| plugins.managed || !plugins.is_ahead_of(plugin);
    let relieved = |pod: &Pod| serving.get(&pod.node()).is_some_and(stays);
    let old_keepers = all("keeper").filter(|pod| keepers.replaces(pod) && (relieved(pod) || !pod.is_running()));
    // One that runs may be serving, whatever Kubernetes says of it just after its node was not Ready.
    let is_idle = |pod: &&Pod| !is_up(pod) && (!pod.is_running() || keeping.contains_key(&pod.node()));
    outdated().filter(is_idle).chain(working).chain(old_keepers).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    const WANTED: Wanted = Wanted { generation: 2, managed: true };

    /// A pod is `COMPONENT-NODE`, and then any of `old`, `down`, `unready`, `ending` and `keeperless`.
    fn pod(text: &str) -> Pod {
        let name = text.split(' ').next().unwrap();
        let ((component, node), is) = (name.split_once('-').unwrap(), |word| text.contains(word));
        let metadata = json!({
            "name": name,
            "labels": { COMPONENT: component, "pod-template-generation": if is("old") { "1" } else { "2" } },
            "annotations": if is("keeperless") { json!({}) } else { json!({ HANDS_OVER: "true" }) },
            "deletionTimestamp": is("ending").then_some("2026-01-01T00:00:00Z"),
        });
        let up = json!({
            "conditions": [{ "type": "Ready", "status": if is("unready") { "False" } else { "True" } }],
            "containerStatuses": [{ "state": { "running": {} } }],
        });
        let status = if is("down") { json!({}) } else { up };
        serde_json::from_value(json!({ "metadata": metadata, "spec": { "nodeName": node }, "status": status })).unwrap()
    }

    fn deleted(plugins: Wanted, pods: &str) -> String {
        let pods: Vec<_> = pods.split(", ").map(pod).collect();
        Vec::from_iter(due(plugins, WANTED, &Vec::from_iter(&pods)).iter().map(|pod| pod.name())).join(", ")
    }

    #[test]
    fn keepers_go_first_and_then_plugins_one_at_a_time() {
        for (pods, expected) in [
            ("node-a old, keeper-a old, node-b old, keeper-b old", "keeper-a, keeper-b"),
            ("node-a old, keeper-a old ending, node-b old, keeper-b down", ""),
            ("node-a old, keeper-a, node-b old, keeper-b", "node-a"),
            ("node-a old ending, keeper-a, node-b old, keeper-b", ""),
            ("keeper-a, node-b old, keeper-b", ""),
            ("node-a down, keeper-a, node-b old, keeper-b", ""),
            ("node-a, keeper-a, node-b old, keeper-b", "node-b"),
            ("node-a, keeper-a, node-b, keeper-b", ""),
        ] {
            assert_eq!(deleted(WANTED, pods), expected, "{pods}");
        }
    }

    #[test]
    fn a_keeper_stays_while_its_plugin_is_away_or_may_go() {
        for plugin in ["node-b", "node-a down", "node-a ending"] {
            assert_eq!(deleted(WANTED, &format!("keeper-a old, {plugin}")), "", "{plugin}");
        }
        let by_hand = Wanted { managed: false, ..WANTED };
        assert_eq!(deleted(by_hand, "node-a old, keeper-a old, node-b, keeper-b old"), "keeper-b");
    }

    #[test]
    fn a_plugin_stays_while_its_devices_would_fail_without_it() {
        for keeper in ["keeper-b", "keeper-a down", "keeper-a ending"] {
            for plugin in ["node-a old", "node-a old unready"] {
                assert_eq!(deleted(WANTED, &format!("{plugin}, node-b, {keeper}")), "", "{plugin}, {keeper}");
            }
        }
        assert_eq!(deleted(WANTED, "node-a old keeperless, keeper-a, node-b old, keeper-b"), "node-b");
        assert_eq!(deleted(Wanted { managed: false, ..WANTED }, "node-a old, keeper-a"), "");
    }

    #[test]
    fn the_pods_of_a_release_that_could_not_start_are_replaced_at_once() {
        let pods = "node-a old down, keeper-a old, node-b old, keeper-b old down";
        assert_eq!(deleted(WANTED, pods), "node-a, keeper-b");
        assert_eq!(deleted(WANTED, "node-a old unready, keeper-a old"), "node-a");
    }

    #[test]
    fn a_tenth_of_a_large_cluster_goes_together() {
        let pods = Vec::from_iter((0..35).map(|node| format!("node-{node} old, keeper-{node}"))).join(", ");
        assert_eq!(deleted(WANTED, &pods), "node-0, node-1, node-2");
    }
}
