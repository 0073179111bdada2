//! A small application: it appends the next number to a file and syncs it, again and again, and ends at any error.

use crate::{Failure, Namespace, ensure, eventually, manifest};
use serde_json::{Value, json};

/// A running pod of [`Writer::pod`].
pub struct Writer<'a> {
    namespace: &'a Namespace<'a>,
    pod: String,
    claim: String,
    life: String,
}

impl<'a> Writer<'a> {
    /// The pod goes on from the numbers that it finds in `/CLAIM/numbers`, and logs each one once it is durable.
    pub fn pod(name: &str, claim: &str) -> Value {
        let script = format!(
            "cd /{claim}; touch numbers; sync .; n=$(wc -l <numbers); echo found $n
             while true; do n=$((n + 1)); echo $n >>numbers; sync numbers; echo $n; sleep 0.1; done"
        );
        manifest::pod(name, &[claim], &script)
    }

    /// Keeps the pod `NAME-0`, on one of `nodes` while it can.
    pub fn stateful_set(name: &str, claim: &str, nodes: &[String]) -> Value {
        let mut pod = Self::pod(name, claim)["spec"].take();
        pod["restartPolicy"] = json!("Always");
        manifest::prefer(&mut pod, "kubernetes.io/hostname", json!(nodes));
        json!({"apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": {"name": name}, "spec": {
            "selector": {"matchLabels": {"app": name}},
            "template": {"metadata": {"labels": {"app": name}}, "spec": pod},
        }})
    }

    #[track_caller]
    pub fn start(namespace: &'a Namespace<'a>, pod: &str, claim: &str) -> Self {
        namespace.apply(&[Self::pod(pod, claim)]);
        Self::running(namespace, pod, claim)
    }

    /// Waits until a pod that was made elsewhere writes.
    #[track_caller]
    pub fn running(namespace: &'a Namespace<'a>, pod: &str, claim: &str) -> Self {
        namespace.wait(&format!("pod/{pod}"), "Ready");
        let writer = Self { namespace, pod: pod.into(), claim: claim.into(), life: namespace.life(pod) };
        writer.goes_on();
        writer
    }

    /// How many numbers the file had when the pod started.
    #[track_caller]
    pub fn found(&self) -> u64 {
        let log = self.namespace.kubectl(&["logs", &self.pod]).run();
        let count = log.lines().next().and_then(|line| line.strip_prefix("found ")?.parse().ok());
        count.unwrap_or_else(|| panic!("the writer said: {log}"))
    }

    fn durable(&self) -> Result<u64, Failure> {
        let line = self.namespace.kubectl(&["logs", &self.pod, "--tail=1"]).attempt()?;
        line.parse().map_err(|_| format!("the writer said: {line}"))
    }

    /// Waits for more writes by the same container, checks that the file has no gap, and returns its durable count.
    #[track_caller]
    pub fn goes_on(&self) -> u64 {
        let before = eventually("a first write", || self.durable());
        let count = eventually("more writes", || {
            assert_eq!(self.namespace.life(&self.pod), self.life, "the writer ended: {:?}", self.durable());
            let count = self.durable()?;
            ensure(count >= before + 3, count).map(|()| count)
        });
        let compare = format!("cmp <(head -n {count} /{}/numbers) <(seq {count})", self.claim);
        self.namespace.shell(&self.pod, &compare).run();
        count
    }

    /// Deletes the pod, waits until its volume is detached, and returns a count that was durable.
    #[track_caller]
    pub fn stop(self) -> u64 {
        let count = self.goes_on();
        self.namespace.remove(&format!("pod/{}", self.pod));
        self.namespace.wait_until_detached(&self.claim);
        count
    }
}
