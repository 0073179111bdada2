//! A benchmark of the operator's memory and API writes with many pairs. It judges nothing.
//!
//! ```sh
//! e2e/with cargo run --frozen --example scale [PAIRS]
//! ```
//!
//! The pairs are real, in four groups under one plan. Their backing volumes are folders that are made beforehand,
//! because the cluster's provisioner would start a pod for each.

use gemel_e2e::manifest::{group, pair};
use gemel_e2e::{Cluster, Failure, Namespace, Program, Undo, Writer, ensure, eventually};
use serde_json::{Value, json};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

const GROUPS: [&str; 4] = ["a", "b", "c", "d"];
const ZONES: [&str; 2] = ["east", "west"];
const SAMPLE: Duration = Duration::from_secs(5);
/// Holds one of each group's heartbeats.
const IDLE: Duration = Duration::from_secs(30);
const WRITING: Duration = Duration::from_secs(15);
/// Only ends a step that hangs.
const PATIENCE: Duration = Duration::from_secs(900);
const LABEL: &str = "gemel.dev/benchmark";

fn main() {
    let pairs = std::env::args().nth(1).map_or(1000, |count| count.parse::<usize>().expect("PAIRS is a number"));
    let each = pairs.div_ceil(GROUPS.len());
    let (began, cluster) = (Instant::now(), Cluster::exclusive());
    // On a busy machine a second replica might take over, and the counts would start again.
    let _replicas = cluster.scale_operator(1);
    let namespace = Namespace::new(&cluster, "scale");
    let storage = provide(&namespace, each + 1);
    restart_operator(&cluster);

    println!("{} pairs", each * GROUPS.len());
    println!(
        "{:<20}{:>9}{:>9}{:>10}{:>16}{:>14}{:>10}",
        "", "seconds", "writes", "a second", "most in 5 s", "resident MiB", "peak MiB"
    );
    measure(&cluster, "made", || make(&namespace, each));
    measure(&cluster, "idle", || sleep(IDLE));
    let writers = GROUPS.map(|group| (format!("writer-{group}"), format!("{group}-0")));
    namespace.apply(&writers.each_ref().map(|(pod, claim)| Writer::pod(pod, claim)));
    let writers = writers.map(|(pod, claim)| Writer::running(&namespace, &pod, &claim));
    measure(&cluster, "under writes", || sleep(WRITING));
    let mut pause_millis = 0;
    measure(&cluster, "a swap", || {
        namespace.gemel(&["swap", "all", "--to", "west"]).run();
        pause_millis = namespace.field("swapplan/all", ".status.lastSwap.pauseMillis").parse().unwrap();
        await_protected(&namespace, each);
    });
    writers.iter().for_each(|writer| _ = writer.goes_on());
    restart_operator(&cluster);
    measure(&cluster, "after a restart", || await_protected(&namespace, each));
    println!("the swap held I/O for {pause_millis} ms");

    measure(&cluster, "deleted", || clear(&namespace));
    drop((namespace, storage));
    println!("done in {} s", began.elapsed().as_secs());
}

/// The values of a metric's samples whose labels contain `part`.
fn samples<'a>(metrics: &'a str, name: &'a str, part: &'a str) -> impl Iterator<Item = f64> + 'a {
    let lines = metrics.lines().filter_map(move |line| line.strip_prefix("gemel_")?.strip_prefix(name));
    let lines = lines.filter(move |rest| rest.starts_with([' ', '{']) && rest.contains(part));
    lines.filter_map(|rest| rest.rsplit_once(' ')?.1.parse().ok())
}

fn value(metrics: &str, name: &str) -> f64 {
    samples(metrics, name, "").next().unwrap_or_else(|| panic!("the operator has no metric {name}"))
}

/// Prints a row on what the leading operator does while `work` runs.
fn measure(cluster: &Cluster, title: &str, work: impl FnOnce()) {
    let look = || {
        let metrics = eventually("the metrics", || cluster.try_metrics());
        (Instant::now(), value(&metrics, "api_writes_total"), metrics)
    };
    let ((start, before, _), (working, ended)) = (look(), mpsc::channel::<()>());
    let most = scope(|scope| {
        let sampler = scope.spawn(move || {
            let (mut last, mut most) = ((start, before), 0f64);
            while ended.recv_timeout(SAMPLE) == Err(RecvTimeoutError::Timeout) {
                let (time, writes, _) = look();
                most = most.max((writes - last.1) / (time - last.0).as_secs_f64());
                last = (time, writes);
            }
            most
        });
        work();
        drop(working);
        sampler.join().unwrap()
    });
    let (end, after, metrics) = look();
    let (seconds, writes) = ((end - start).as_secs_f64(), after - before);
    assert!(writes >= 0.0, "the operator has restarted");
    let [resident, peak] =
        ["resident_memory_bytes", "peak_resident_memory_bytes"].map(|name| value(&metrics, name) / f64::from(1 << 20));
    let (mean, most) = (writes / seconds, most.max(writes / seconds));
    println!("{title:<20}{seconds:>9.0}{writes:>9.0}{mean:>10.1}{most:>16.1}{resident:>14.1}{peak:>10.1}");
}

/// Says how things stand now and then, since these waits are long.
fn patiently(mut look: impl FnMut() -> Result<(), Failure>) {
    let (start, mut told) = (Instant::now(), Instant::now());
    while let Err(seen) = look() {
        assert!(start.elapsed() < PATIENCE, "gave up: {seen}");
        if told.elapsed() > IDLE {
            eprintln!("  after {} s: {seen}", start.elapsed().as_secs());
            told = Instant::now();
        }
        sleep(SAMPLE / 2);
    }
}

/// So that the peak is that of what follows.
fn restart_operator(cluster: &Cluster) {
    drop(cluster.stop_operator());
    eventually("a new leader", || ensure(value(&cluster.try_metrics()?, "leader") == 1.0, "it does not lead yet"));
}

/// Each of `lists` by a kubectl of its own.
fn create(namespace: &Namespace, lists: impl IntoIterator<Item = Vec<Value>>) {
    scope(|scope| {
        for items in lists {
            let list = json!({"apiVersion": "v1", "kind": "List", "items": items});
            let kubectl = namespace.kubectl(&["create", "--validate=false", "-f-"]);
            scope.spawn(|| kubectl.input(list).limit_seconds(PATIENCE.as_secs()).run());
        }
    });
}

fn class(namespace: &Namespace, group: &str, zone: &str) -> String {
    format!("{}-{group}-{zone}", namespace.name)
}

/// Gives each site of each group a class with `count` volumes on one node.
fn provide(namespace: &Namespace, count: usize) -> Undo {
    let (cluster, folder) = (namespace.cluster, format!("/var/{}", namespace.name));
    let (mut lists, mut undo) = (Vec::new(), Vec::new());
    for zone in ZONES {
        let nodes = cluster.zone(zone);
        for (group, node) in GROUPS.iter().zip(nodes.iter().cycle()) {
            let class = class(namespace, group, zone);
            let script = r#"mkdir -p "$1"; cd "$1"; mkdir -m 777 $(seq "$2")"#;
            cluster.on_node(node, script, &[&format!("{folder}/{group}"), &count.to_string()]).run();
            let metadata = |name: String| json!({"name": name, "labels": {LABEL: namespace.name}});
            let here = json!({"key": "kubernetes.io/hostname", "operator": "In", "values": [node]});
            let volume = |number| {
                json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": metadata(format!("{class}-{number}")),
                    "spec": {
                        "storageClassName": class,
                        "accessModes": ["ReadWriteOnce"],
                        "capacity": {"storage": "1Gi"},
                        "hostPath": {"path": format!("{folder}/{group}/{number}")},
                        "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [here]}]}},
                    }
                })
            };
            let class = json!({"apiVersion": "storage.k8s.io/v1", "kind": "StorageClass",
                "metadata": metadata(class.clone()), "provisioner": "kubernetes.io/no-provisioner"});
            lists.push([class].into_iter().chain((1..=count).map(volume)).collect());
        }
        undo.extend(nodes.iter().map(|node| cluster.on_node(node, r#"rm -rf "$1""#, &[&folder])));
    }
    undo.push(Program::new(&["kubectl", "delete", "storageclasses", "-l", &format!("{LABEL}={}", namespace.name)]));
    let undo = Undo::new(undo);
    create(namespace, lists);
    undo
}

fn make(namespace: &Namespace, each: usize) {
    create(namespace, GROUPS.map(|group| (0..each).map(|number| pair(&format!("{group}-{number}"), group)).collect()));
    let placed = GROUPS.map(|name| {
        let mut group = group(name);
        for (site, zone) in ZONES.into_iter().enumerate() {
            group["spec"]["sites"][site]["storageClassName"] = json!(class(namespace, name, zone));
        }
        group
    });
    let mut plan = gemel_e2e::manifest::plan("all");
    plan["spec"]["groups"] = json!(GROUPS);
    namespace.apply(&[&placed[..], &[plan]].concat());
    await_protected(namespace, each);
}

fn await_protected(namespace: &Namespace, each: usize) {
    let here = format!(r#"namespace="{}""#, namespace.name);
    patiently(|| {
        let metrics = namespace.cluster.try_metrics()?;
        let ours = metrics.lines().filter(|line| line.contains(&here)).collect::<Vec<_>>().join("\n");
        let count = |name, part| samples(&ours, name, part).sum::<f64>() as usize;
        let (up, duplex) = (count("replicator_up", ""), count("pair_phase", r#"phase="Duplex""#));
        let (ready, protected, plans) =
            (count("pair_ready", ""), count("group_protected", ""), count("plan_ready", ""));
        let all = GROUPS.len();
        ensure(
            [up, duplex, ready, protected, plans] == [2 * all, each * all, each * all, all, 1],
            format!("{up} replicators answer, {duplex} pairs are Duplex, {ready} Ready, {protected} groups Protected"),
        )
    });
}

/// By collections, since kubectl would delete the objects one by one.
fn clear(namespace: &Namespace) {
    namespace.kubectl(&["delete", "pods", "-l", "!gemel.dev/role"]).run();
    namespace.kubectl(&["delete", "consistencygroups", "--all"]).run();
    let name = &namespace.name;
    let collections = [
        format!("/apis/gemel.dev/v1alpha1/namespaces/{name}/volumepairs?"),
        format!("/api/v1/namespaces/{name}/persistentvolumeclaims?labelSelector=gemel.dev/role!%3Dapplication&"),
        format!("/api/v1/persistentvolumes?labelSelector={LABEL}%3D{name}&"),
    ];
    for collection in &collections {
        // The API server gives up on a request after a minute, and the next goes on from there.
        patiently(|| Program::new(&["kubectl", "delete", "--raw", collection]).attempt().map(drop));
    }
    for collection in &collections {
        patiently(|| {
            let list = Program::new(&["kubectl", "get", "--raw", &format!("{collection}limit=1")]).attempt()?;
            let list: Value = serde_json::from_str(&list).map_err(|error| error.to_string())?;
            ensure(list["items"] == json!([]), format!("there are still {collection}"))
        });
    }
}
