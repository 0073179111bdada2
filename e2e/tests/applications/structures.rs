//! Redis clients use a DuplexedStructure while its facilities come and go.

use gemel_e2e::manifest::{IMAGE, group, pair, plan, structure};
use gemel_e2e::{Client, Cluster, Namespace, Writer, ensure, eventually};
use serde_json::json;

/// Four threads add to a number by GET and SET, which only the lock keeps right.
const CONTEND: &str = r#"
import concurrent.futures, os, redis
def add(_):
    server = redis.Redis(os.environ["HOST"], password=os.environ["REDISCLI_AUTH"])
    for _ in range(5):
        with server.lock("guard", timeout=120, sleep=0.05) as lock:
            server.set("sum", int(server.get("sum") or 0) + 1)
            lock.extend(1)
list(concurrent.futures.ThreadPoolExecutor(4).map(add, range(4)))
"#;

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn redis_clients_work_through_a_killed_facility_and_a_swap_and_the_loss_of_both_is_never_silent() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "structure");
    let mut both = plan("shop");
    both["spec"]["structures"] = json!(["shop"]);
    namespace.apply(&[structure("shop", "Lock"), group("shop"), pair("data", "shop"), both]);
    let client = Client::start(&namespace, "shop", "east");
    let stranger = client.shell("env -u REDISCLI_AUTH redis-cli -h $HOST get sum").run();
    assert!(stranger.starts_with("NOAUTH"), "{stranger}");
    client.python(CONTEND).run();
    assert_eq!(client.cli("get sum").run(), "20");
    client.shell("redis-benchmark -h $HOST -a $REDISCLI_AUTH -c 10 -n 200 -t set,get,incr,lpush,lpop -q").run();
    assert_eq!(client.cli("get counter:__rand_int__").run(), "200");

    let counter = client.count();
    for site in ["east", "west"] {
        client.kill_facilities(site);
        counter.goes_on();
        client.wait_until_protected();
    }
    let writer = Writer::start(&namespace, "writer", "data");
    for site in ["west", "east"] {
        namespace.swap("shop", site);
        namespace.wait_for_field("duplexedstructure/shop", ".status.activeSite", site);
        counter.goes_on();
    }
    writer.goes_on();

    // A new size restarts both facilities, whose memory is the only place of the data.
    namespace.patch("duplexedstructure/shop", json!({"spec": {"size": "16Mi"}}));
    eventually("both facilities to be replaced", || {
        let memory = "-o=jsonpath={.items[*].spec.containers[0].resources.requests.memory}";
        let seen = namespace.kubectl(&["get", "pods", "-l", "gemel.dev/role=facility", memory]).run();
        ensure(seen == "80Mi 80Mi", seen)
    });
    client.wait_until_protected();
    let (count, wait) = counter.finish();
    println!("{count} counts on one connection, and the slowest took {wait:.2} s");

    client.kill_facilities("east,west");
    namespace.wait_for_field("duplexedstructure/shop", ".status.phase", "Lost");
    client.wait_for("get sum", "LOST");
    namespace.gemel(&["acknowledge-loss", "shop"]).run();
    client.wait_until_protected();
    client.wait_for("dbsize", "0");
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_structure_with_storage_outlives_both_pods_and_its_namespace() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "logged");
    let start = || {
        namespace.restrict();
        let mut jobs = namespace.example("jobs.yaml");
        jobs["spec"]["breakAfter"] = structure("jobs", "List")["spec"]["breakAfter"].take();
        let mut worker = namespace.example("sidecar.yaml");
        worker["spec"]["initContainers"][0]["image"] = json!("gemel:e2e");
        worker["spec"]["containers"][0]["image"] = json!(IMAGE);
        namespace.apply(&[jobs, worker]);
        namespace.wait("duplexedstructure/jobs", "Protected");
        namespace.wait("pod/worker", "Ready");
    };
    let by_sidecar =
        |words: &str| eventually("the sidecar", || namespace.shell("worker", &format!("redis-cli {words}")).attempt());
    start();
    assert_eq!(by_sidecar("rpush todo one two three"), "3");
    let client = Client::start(&namespace, "jobs", "west");
    assert_eq!(client.cli("lpop todo").run(), "one");

    client.kill_facilities("east,west");
    assert_eq!(by_sidecar("rpush todo four"), "3");
    client.wait_until_protected();

    namespace.patch("duplexedstructure/jobs", json!({"spec": {"tls": {"secretName": "clients"}}}));
    let make = "cd /tmp; openssl req -x509 -newkey ed25519 -noenc -subj /CN=jobs -keyout key -out crt; cat crt key";
    let pem = client.shell(make).run();
    let (crt, key) = pem.split_at(pem.find("-----BEGIN PRIVATE").unwrap());
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "clients"},
        "type": "kubernetes.io/tls", "stringData": {"tls.crt": crt, "tls.key": key}});
    namespace.apply(&[secret]);
    client.wait_for("--tls --cacert /tmp/crt lpop todo", "two");

    namespace.delete();
    namespace.create();
    start();
    assert_eq!(by_sidecar("lrange todo 0 -1"), "three\nfour");

    namespace.patch("duplexedstructure/jobs", json!({"spec": {"storage": {"reclaimPolicy": "Delete"}}}));
    namespace.remove("duplexedstructure/jobs");
    eventually("all that was the structure's to go", || {
        let kinds = "pods,services,deployments,pdb,secrets,pvc";
        let left = namespace.kubectl(&["get", kinds, "-l", "gemel.dev/structure", "-o=name"]).run();
        ensure(left.is_empty() && namespace.volumes().is_empty(), left)
    });
}
