//! The cluster as a whole: Gemel's installation, and the nodes.

use crate::wait::timeout_flag;
use crate::{Failure, Program, ensure, eventually, repository};
use std::net::Ipv4Addr;
use std::sync::{Once, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub const SYSTEM_NAMESPACE: &str = "gemel-system";

static USERS: RwLock<()> = RwLock::new(());
static INSTALLED: Once = Once::new();

/// The right to use the cluster, on which Gemel is installed.
pub struct Cluster {
    _shared: Option<RwLockReadGuard<'static, ()>>,
    _exclusive: Option<RwLockWriteGuard<'static, ()>>,
}

impl Cluster {
    /// For a test that keeps to its own namespace.
    pub fn shared() -> Self {
        Self { _shared: Some(USERS.read().unwrap_or_else(PoisonError::into_inner)), _exclusive: None }.installed()
    }

    /// For a test that would disturb others.
    pub fn exclusive() -> Self {
        Self { _shared: None, _exclusive: Some(USERS.write().unwrap_or_else(PoisonError::into_inner)) }.installed()
    }

    fn installed(self) -> Self {
        INSTALLED.call_once(|| {
            install().run();
            eventually("the node plugins to register", || {
                let drivers = ["kubectl", "get", "csinodes", "-o=jsonpath={.items[*].spec.drivers[*].name}"];
                let registered = Program::new(&drivers).attempt()?.matches("csi.gemel.dev").count();
                ensure(registered >= self.nodes().len(), format!("{registered} have"))
            });
        });
        self
    }

    pub fn nodes(&self) -> Vec<String> {
        nodes("kubernetes.io/os=linux")
    }

    /// The names of a zone's nodes, which are also those of their containers.
    pub fn zone(&self, zone: &str) -> Vec<String> {
        nodes(&format!("topology.kubernetes.io/zone={zone}"))
    }

    /// A shell script on a node, with `arguments` from `$1` on.
    pub fn on_node(&self, node: &str, script: &str, arguments: &[&str]) -> Program {
        Program::new(&["docker", "exec", node, "sh", "-ec", script, "sh"]).args(arguments)
    }

    /// What the operator that leads shows at `/metrics`.
    pub fn metrics(&self) -> String {
        self.try_metrics().unwrap_or_else(|failure| panic!("{failure}"))
    }

    pub fn try_metrics(&self) -> Result<String, Failure> {
        let path = format!("/api/v1/namespaces/{SYSTEM_NAMESPACE}/pods/{}:8080/proxy/metrics", leader());
        Program::new(&["kubectl", "get", "--raw", &path]).attempt()
    }

    /// The IP address of that operator's pod.
    pub fn leader_address(&self) -> String {
        system(&["get", "pod", &leader(), "-o=jsonpath={.status.podIP}"]).run()
    }

    /// The zone in which the operator that leads runs, and the other one.
    pub fn zones_by_leader(&self) -> [&'static str; 2] {
        let node =
            eventually("a leader", || system(&["get", "pod", &leader(), "-o=jsonpath={.spec.nodeName}"]).attempt());
        if self.zone("east").contains(&node) { ["east", "west"] } else { ["west", "east"] }
    }

    /// Upgrades the release with one value changed, as in `logLevel=debug`.
    pub fn upgrade(&self, value: &str) -> Undo {
        let undo = self.restore_values();
        self.set(value);
        undo
    }

    /// The same, for a test that holds [`Self::restore_values`]. Values that were set before stay.
    pub fn set(&self, value: &str) {
        release(&["--reuse-values", "--set", value]).run();
    }

    /// Gives the release its first values again, when it is dropped.
    pub fn restore_values(&self) -> Undo {
        Undo::new([install()])
    }

    pub fn uninstall(&self) -> Undo {
        let undo = Undo::new([install()]);
        Program::new(&["helm", "uninstall", "gemel", "-n", SYSTEM_NAMESPACE, "--wait", &timeout_flag()]).run();
        await_no_pods("app.kubernetes.io/name=gemel");
        undo
    }

    pub fn scale_operator(&self, count: u32) -> Undo {
        let operator = |words: &[&str]| system(words).args(&["deployment/gemel-operator"]);
        let replicas = operator(&["get", "-o=jsonpath={.spec.replicas}"]).run();
        let undo = Undo::new([operator(&["scale", "--replicas", &replicas])]);
        operator(&["scale", "--replicas", &count.to_string()]).run();
        undo
    }

    pub fn stop_operator(&self) -> Undo {
        let undo = self.scale_operator(0);
        await_no_pods("app.kubernetes.io/component=operator");
        undo
    }

    /// Freezes the API server, and the cluster's DNS with it.
    pub fn pause_control_plane(&self) -> Undo {
        let node = &nodes("node-role.kubernetes.io/control-plane")[0];
        Program::new(&["docker", "pause", node]).run();
        Undo::new([Program::new(&["docker", "unpause", node])])
    }

    /// Drops, without a word to either end, all packets of the connections that the operators have to the API server.
    pub fn drop_watches(&self) -> Undo {
        let script = r#"ports=$(conntrack --dump --proto tcp --orig-src "$1" --dport 443 --state ESTABLISHED |
                awk '{ sub("sport=", "", $7); print $7 }')
            test -n "$ports"
            for port in $ports; do
                iptables --table mangle --insert FORWARD --protocol tcp --source "$1" --sport "$port" --jump DROP
                iptables --table mangle --insert FORWARD --protocol tcp --destination "$1" --dport "$port" --jump DROP
            done"#;
        let places = "-o=jsonpath={range .items[*]}{.spec.nodeName} {.status.podIP},{end}";
        let places = system(&["get", "pods", "-l", "app.kubernetes.io/component=operator", places]).run();
        let places: Vec<_> = places.split(',').filter_map(|place| place.split_once(' ')).collect();
        let undo = Undo::new(
            places.iter().map(|(node, _)| self.on_node(node, "iptables --table mangle --flush FORWARD", &[])),
        );
        for (node, address) in places {
            self.on_node(node, script, &[address]).run();
        }
        undo
    }

    /// Kills every process of a zone's nodes.
    pub fn kill_zone(&self, zone: &str) -> Undo {
        self.kill(self.zone(zone))
    }

    pub fn kill(&self, mut nodes: Vec<String>) -> Undo {
        // The engine hands out its lowest free address, so in this order each node gets its own again.
        nodes.sort_by_cached_key(|node| {
            let format = "--format={{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}";
            Program::new(&["docker", "inspect", format, node]).run().parse::<Ipv4Addr>().ok()
        });
        let nodes: Vec<_> = nodes.iter().map(String::as_str).collect();
        let starts = nodes.iter().map(|node| Program::new(&["docker", "start", node]));
        let wait = |what: &[&str]| Program::new(&["kubectl", "wait", &timeout_flag()]).args(what);
        // A node whose object was deleted makes a new one.
        let registered = nodes.iter().map(|node| wait(&["node", node, "--for=create"]));
        let undo = Undo::new(starts.chain(registered).chain([wait(&["nodes", "--all", "--for=condition=Ready"])]));
        Program::new(&["docker", "kill"]).args(&nodes).run();
        undo
    }
}

/// Commands that put the cluster back as it was. They run when this is dropped, so also when a test fails.
#[must_use]
pub struct Undo(Vec<Program>);

impl Undo {
    pub fn new(programs: impl IntoIterator<Item = Program>) -> Self {
        Self(programs.into_iter().collect())
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        let failures: Vec<_> = self.0.drain(..).filter_map(|program| program.attempt().err()).collect();
        if std::thread::panicking() {
            failures.iter().for_each(|failure| eprintln!("while cleaning up: {failure}"));
        } else {
            assert!(failures.is_empty(), "{}", failures.join("\n"));
        }
    }
}

fn install() -> Program {
    release(&["--create-namespace", "--values", &repository("e2e/values.yaml")])
}

fn release(words: &[&str]) -> Program {
    Program::new(&["helm", "upgrade", "--install", "gemel", &repository("charts/gemel"), "-n", SYSTEM_NAMESPACE])
        .args(&["--wait", &timeout_flag()])
        .args(words)
}

/// kubectl in Gemel's own namespace.
pub fn system(words: &[&str]) -> Program {
    Program::new(&["kubectl", "-n", SYSTEM_NAMESPACE]).args(words)
}

fn leader() -> String {
    system(&["get", "lease/gemel-operator", "-o=jsonpath={.spec.holderIdentity}"]).run()
}

fn await_no_pods(selector: &str) {
    eventually("Gemel's pods to end", || {
        let pods = system(&["get", "pods", "-l", selector, "-o=name"]).attempt()?;
        ensure(pods.is_empty(), pods)
    });
}

fn nodes(selector: &str) -> Vec<String> {
    let names = Program::new(&["kubectl", "get", "nodes", "-l", selector, "-o=jsonpath={.items[*].metadata.name}"]);
    names.run().split_whitespace().map(str::to_owned).collect()
}
