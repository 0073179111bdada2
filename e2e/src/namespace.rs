//! One test's namespace, and what a user does in it.

use crate::cluster::SYSTEM_NAMESPACE;
use crate::wait::timeout_flag;
use crate::{Cluster, Program, ensure, eventually, repository};
use serde_json::{Value, json};
use std::path::Path;

/// Removed, with its retained volumes, when the test passes. When it fails, it stays and its logs are saved.
pub struct Namespace<'a> {
    pub cluster: &'a Cluster,
    pub name: String,
}

impl<'a> Namespace<'a> {
    pub fn new(cluster: &'a Cluster, topic: &str) -> Self {
        // A name that an earlier run used could take up that run's data.
        let namespace = Self { cluster, name: format!("{topic}-{}", std::process::id()) };
        namespace.create();
        namespace
    }

    pub fn create(&self) {
        Program::new(&["kubectl", "create", "namespace", &self.name]).run();
        self.kubectl(&["wait", "serviceaccount/default", "--for=create", &timeout_flag()]).run();
    }

    /// Enforces the restricted Pod Security level.
    pub fn restrict(&self) {
        self.kubectl(&["label", "namespace", &self.name, "pod-security.kubernetes.io/enforce=restricted"]).run();
    }

    /// The one object in a file of `manifests/examples`.
    pub fn example(&self, file: &str) -> Value {
        self.kubectl(&["create", "--dry-run=client", "-f", &repository(&format!("manifests/examples/{file}"))]).json()
    }

    /// Returns when it is gone.
    pub fn delete(&self) {
        Program::new(&["kubectl", "delete", "namespace", &self.name, &timeout_flag()]).run();
    }

    pub fn kubectl(&self, words: &[&str]) -> Program {
        Program::new(&["kubectl", "-n", &self.name]).args(words)
    }

    pub fn gemel(&self, words: &[&str]) -> Program {
        Program::new(&["gemel", "-n", &self.name]).args(words)
    }

    #[track_caller]
    pub fn apply(&self, objects: &[Value]) {
        self.kubectl(&["apply", "-f-"]).input(json!({"apiVersion": "v1", "kind": "List", "items": objects})).run();
    }

    /// Here and below, `object` is `KIND/NAME`.
    #[track_caller]
    pub fn get(&self, object: &str) -> Value {
        self.kubectl(&["get", object]).json()
    }

    /// The text at a JSONPath such as `.status.phase`, which is empty if there is none.
    #[track_caller]
    pub fn field(&self, object: &str, path: &str) -> String {
        self.kubectl(&["get", object, &format!("-o=jsonpath={{{path}}}")]).run()
    }

    #[track_caller]
    pub fn patch(&self, object: &str, patch: Value) {
        self.kubectl(&["patch", object, "--type=merge", "--patch", &patch.to_string()]).run();
    }

    /// Returns when it is gone.
    #[track_caller]
    pub fn remove(&self, object: &str) {
        self.kubectl(&["delete", object, &timeout_flag()]).run();
    }

    /// Waits until the object exists and the condition is True.
    #[track_caller]
    pub fn wait(&self, object: &str, condition: &str) {
        self.kubectl(&["wait", object, "--for=create", &timeout_flag()]).run();
        self.kubectl(&["wait", object, &format!("--for=condition={condition}"), &timeout_flag()]).run();
    }

    #[track_caller]
    pub fn wait_for_field(&self, object: &str, path: &str, value: &str) {
        eventually(&format!("{path} of {object} to be {value:?}"), || {
            let seen = self.kubectl(&["get", object, &format!("-o=jsonpath={{{path}}}")]).attempt()?;
            ensure(seen == value, seen)
        });
    }

    /// Waits until the object's Ready condition is False with a message that has all these words.
    #[track_caller]
    pub fn wait_for_complaint(&self, object: &str, words: &[&str]) {
        eventually(&format!("{object} to be not Ready because of {words:?}"), || {
            let seen = self.field(object, ".status.conditions[?(@.type=='Ready')]['status','message']");
            ensure(seen.starts_with("False") && words.iter().all(|word| seen.contains(word)), seen)
        });
    }

    /// Waits until no node holds the pair. What is read after that comes from a replicator, not from a node's cache.
    #[track_caller]
    pub fn wait_until_detached(&self, pair: &str) {
        self.wait_for_field(&format!("volumepair/{pair}"), ".status.attachment", "");
    }

    /// Waits until a pod of this name has been put on one of `nodes`.
    #[track_caller]
    pub fn wait_for_pod_on(&self, pod: &str, nodes: &[String]) {
        eventually(&format!("{pod} to be on one of {nodes:?}"), || {
            let node = self.kubectl(&["get", "pod", pod, "-o=jsonpath={.spec.nodeName}"]).attempt()?;
            ensure(nodes.contains(&node), node)
        });
    }

    pub fn shell(&self, pod: &str, script: &str) -> Program {
        self.kubectl(&["exec", pod, "--", "bash", "-euo", "pipefail", "-c", script])
    }

    /// Changes when the pod is replaced or one of its containers restarts.
    #[track_caller]
    pub fn life(&self, pod: &str) -> String {
        let path = "-o=jsonpath={.metadata.uid} {.status.phase} {.status.containerStatuses[*].restartCount}";
        self.kubectl(&["get", "pod", pod, path]).run()
    }

    /// `pod/NAME` of a site's replicator.
    #[track_caller]
    pub fn replicator(&self, group: &str, site: &str) -> String {
        let selector = format!("gemel.dev/role=replicator,gemel.dev/group={group},gemel.dev/site={site}");
        eventually("one replicator pod", || {
            let pods = self.kubectl(&["get", "pods", "-l", &selector, "-o=name"]).attempt()?;
            ensure(pods.lines().count() == 1, &pods).map(|()| pods)
        })
    }

    /// Waits until the group is Protected, and compares its copies.
    #[track_caller]
    pub fn verify(&self, group: &str) {
        self.wait(&format!("consistencygroup/{group}"), "Protected");
        self.gemel(&["verify", group]).run();
    }

    /// The PersistentVolumes that are or were bound to a claim in this namespace.
    pub fn volumes(&self) -> Vec<Value> {
        let volumes = self.get("persistentvolumes");
        let volumes = volumes["items"].as_array().into_iter().flatten();
        volumes.filter(|volume| volume["spec"]["claimRef"]["namespace"] == *self.name).cloned().collect()
    }

    /// In this order no I/O has to time out, as it does when the namespace is deleted under an application.
    fn stop(&self) {
        self.kubectl(&["delete", "statefulsets,deployments", "-l", "!gemel.dev/role"]).run();
        self.kubectl(&["delete", "pods", "-l", "!gemel.dev/role", &timeout_flag()]).run();
        self.kubectl(&["delete", "consistencygroups", "--all", &timeout_flag()]).run();
    }

    fn remove_retained_volumes(&self) {
        for volume in self.volumes() {
            let object = format!("persistentvolume/{}", volume["metadata"]["name"].as_str().unwrap_or_default());
            assert!(volume["spec"]["csi"]["driver"] != "csi.gemel.dev", "{object} of a pair outlived its namespace");
            if volume["metadata"]["annotations"]["pv.kubernetes.io/provisioned-by"].is_null() {
                self.remove(&object);
            } else if volume["spec"]["persistentVolumeReclaimPolicy"] == "Retain" {
                self.patch(&object, json!({"spec": {"persistentVolumeReclaimPolicy": "Delete"}}));
            }
        }
    }

    fn save_logs(&self) -> std::io::Result<()> {
        let folder = Path::new(&repository("e2e/logs")).join(&self.name);
        std::fs::create_dir_all(&folder)?;
        let text = |namespace: &str, words: &[&str]| {
            let program = Program::new(&["kubectl", "-n", namespace]).args(words).limit_seconds(15);
            program.attempt().unwrap_or_else(|failure| failure)
        };
        std::fs::write(folder.join("objects.yaml"), text(&self.name, &["get", "gemel,pods,pvc,pv", "-o=yaml"]))?;
        std::fs::write(folder.join("events.txt"), text(&self.name, &["events"]))?;
        for namespace in [&self.name, SYSTEM_NAMESPACE] {
            for pod in text(namespace, &["get", "pods", "-o=name"]).lines().filter_map(|line| line.strip_prefix("pod/"))
            {
                std::fs::write(folder.join(format!("{pod}.log")), text(namespace, &["logs", "--timestamps", pod]))?;
            }
        }
        eprintln!(
            "{}\nthe logs are in e2e/logs/{}",
            text(&self.name, &["get", "gemel,pods,pvc", "-o=wide"]),
            self.name
        );
        Ok(())
    }
}

impl Drop for Namespace<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let removed = std::panic::catch_unwind(|| {
                self.stop();
                self.delete();
                self.remove_retained_volumes();
            });
            let Err(panic) = removed else { return };
            let _ = self.save_logs();
            std::panic::resume_unwind(panic);
        }
        if let Err(error) = self.save_logs() {
            eprintln!("cannot save the logs of namespace {}: {error}", self.name);
        }
    }
}
