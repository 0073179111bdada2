//! A pod with Redis clients, and what they do to a structure through its Service.

use crate::{Namespace, Program, ensure, eventually, manifest};
use serde_json::json;

/// Counts up on one connection, which it never makes again, and ends at any error or any number out of turn.
const COUNTER: &str = r#"
import os, redis, time
server = redis.Redis(os.environ["HOST"], password=os.environ["REDISCLI_AUTH"], single_connection_client=True)
count = int(server.get("count") or 0)
while not os.path.exists("/tmp/stop"):
    count += 1
    start = time.monotonic()
    assert server.incr("count") == count
    print(count, time.monotonic() - start, flush=True)
    time.sleep(0.02)
"#;

/// A running pod, named as its structure.
pub struct Client<'a> {
    namespace: &'a Namespace<'a>,
    name: String,
}

impl<'a> Client<'a> {
    /// Waits until the structure is Ready and Protected, and starts the pod in `zone`.
    #[track_caller]
    pub fn start(namespace: &'a Namespace<'a>, name: &str, zone: &str) -> Self {
        let client = Self { namespace, name: name.into() };
        client.wait_until_protected();
        let endpoint = client.field(".status.endpoint");
        let host = endpoint.strip_suffix(":6379").unwrap_or_else(|| panic!("the endpoint is {endpoint:?}"));
        let password = json!({"secretKeyRef": {"name": client.field(".status.passwordSecret"), "key": "password"}});
        let mut pod = manifest::idle_pod(name, &[]);
        pod["spec"]["nodeSelector"] = json!({"topology.kubernetes.io/zone": zone});
        pod["spec"]["containers"][0]["env"] =
            json!([{"name": "HOST", "value": host}, {"name": "REDISCLI_AUTH", "valueFrom": password}]);
        // It may run under the restricted level.
        pod["spec"]["containers"][0]["securityContext"] = json!({
            "runAsNonRoot": true, "allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        });
        namespace.apply(&[pod]);
        namespace.wait(&format!("pod/{name}"), "Ready");
        client.wait_for("ping", "PONG");
        client
    }

    /// A field of the structure.
    #[track_caller]
    pub fn field(&self, path: &str) -> String {
        self.namespace.field(&format!("duplexedstructure/{}", self.name), path)
    }

    #[track_caller]
    pub fn wait_until_protected(&self) {
        for condition in ["Ready", "Protected"] {
            self.namespace.wait(&format!("duplexedstructure/{}", self.name), condition);
        }
    }

    /// A script, with the Service's name in `HOST` and the password in `REDISCLI_AUTH`.
    pub fn shell(&self, script: &str) -> Program {
        self.namespace.shell(&self.name, script)
    }

    /// redis-cli, which prints an error reply like any other.
    pub fn cli(&self, words: &str) -> Program {
        self.shell(&format!("timeout 10 redis-cli -h $HOST {words}"))
    }

    /// Repeats a command until its reply begins with `reply`.
    #[track_caller]
    pub fn wait_for(&self, words: &str, reply: &str) {
        eventually(&format!("`{words}` to give {reply}"), || {
            let seen = self.cli(words).attempt()?;
            ensure(seen.starts_with(reply), seen)
        });
    }

    /// Debian's Python, which has redis-py.
    pub fn python(&self, script: &str) -> Program {
        self.namespace.kubectl(&["exec", "--stdin", &self.name, "--", "python3"]).input(script)
    }

    /// Kills the facilities of these sites with one request, and waits until their successors run.
    #[track_caller]
    pub fn kill_facilities(&self, sites: &str) {
        let selector = format!("gemel.dev/role=facility,gemel.dev/structure={},gemel.dev/site in ({sites})", self.name);
        let pods = |words: &[&str]| self.namespace.kubectl(words).args(&["pods", "-l", &selector]).run();
        let old = pods(&["get", "-o=jsonpath={.items[*].metadata.uid}"]);
        pods(&["delete", "--grace-period=1", "--wait=false"]);
        eventually("new facilities", || {
            let seen = pods(&["get", "-o=jsonpath={range .items[*]}{.status.phase} {.metadata.uid},{end}"]);
            let new = seen.split(',').filter_map(|pod| pod.strip_prefix("Running ")).filter(|uid| !old.contains(uid));
            ensure(new.count() == sites.split(',').count(), seen)
        });
    }

    /// Starts to count in the key `count`.
    #[track_caller]
    pub fn count(&self) -> Counter<'_> {
        let start =
            r#"rm -f /tmp/stop /tmp/ended; (python3 -c "$1"; echo $? >/tmp/ended) >/tmp/counts 2>&1 </dev/null &"#;
        self.namespace.kubectl(&["exec", &self.name, "--", "bash", "-c", start, "bash", COUNTER]).run();
        let counter = Counter(self);
        counter.goes_on();
        counter
    }
}

/// A client that counts.
pub struct Counter<'a>(&'a Client<'a>);

impl Counter<'_> {
    fn acknowledged(&self) -> u64 {
        let script = "if [ -e /tmp/ended ]; then tail -n 20 /tmp/counts; exit 1; fi; wc -l </tmp/counts";
        self.0.shell(script).run().parse().expect("a count is a number")
    }

    #[track_caller]
    pub fn goes_on(&self) {
        let before = self.acknowledged();
        eventually("more counts", || ensure(self.acknowledged() >= before + 5, before));
    }

    /// Stops, checks that the structure has the last count, and returns that and the longest wait in seconds.
    #[track_caller]
    pub fn finish(self) -> (u64, f64) {
        self.goes_on();
        let log = self.0.shell("touch /tmp/stop; until [ -s /tmp/ended ]; do sleep 0.1; done; cat /tmp/counts").run();
        let parse =
            |line: &str| line.split_once(' ').and_then(|(count, wait)| count.parse().ok().zip(wait.parse().ok()));
        let lines = log.lines().map(|line| parse(line).unwrap_or_else(|| panic!("the counter said: {log}")));
        let (count, wait) = lines.fold((0, 0.0), |(_, longest), (count, wait): (u64, f64)| (count, wait.max(longest)));
        self.0.wait_for("ping", "PONG");
        assert_eq!(self.0.cli("get count").run(), count.to_string());
        (count, wait)
    }
}
