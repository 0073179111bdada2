//! The example application: PostgreSQL with its data and its log on two pairs, and pgbench's bank in it.

use crate::{Failure, Namespace, Program, ensure, eventually, manifest, repository};
use serde_json::{Value, json};
use std::thread::JoinHandle;

const EXAMPLE: &str = "manifests/examples/bank.yaml";
const PAIRS: [&str; 2] = ["data", "wal"];

pub struct Bank<'a> {
    namespace: &'a Namespace<'a>,
    /// What the names of its StatefulSet and its claims end in.
    suffix: String,
}

impl<'a> Bank<'a> {
    /// Applies the two example manifests, and fills the database. Its pod runs in the east while it can.
    pub fn open(namespace: &'a Namespace<'a>) -> Self {
        Self::open_in(namespace, "east")
    }

    /// The same, with a pod that prefers another zone.
    pub fn open_in(namespace: &'a Namespace<'a>, zone: &str) -> Self {
        namespace.kubectl(&["apply", "-f", &repository(EXAMPLE)]).run();
        Self::start(namespace, zone)
    }

    /// The same, with `pair` in the place of the example's pair of that name.
    pub fn open_with(namespace: &'a Namespace<'a>, pair: Value) -> Self {
        let printed = namespace.kubectl(&["create", "--dry-run=client", "-o=json", "-f", &repository(EXAMPLE)]).run();
        let objects = serde_json::Deserializer::from_str(&printed).into_iter::<Value>();
        let objects = objects.map(|object| object.expect("kubectl prints JSON"));
        let others = objects.filter(|object| object["metadata"]["name"] != pair["metadata"]["name"]);
        namespace.apply(&Vec::from_iter(others.chain([pair.clone()])));
        Self::start(namespace, "east")
    }

    fn start(namespace: &'a Namespace<'a>, zone: &str) -> Self {
        let bank = Self::deploy(namespace, String::new(), zone);
        namespace.wait("consistencygroup/bank", "Protected");
        namespace.wait(&format!("pod/{}", bank.pod()), "Ready");
        bank.client(&["pgbench", "--initialize", "--quiet"]).run();
        bank
    }

    /// Starts another PostgreSQL on the claims of a drill.
    pub fn open_on_shadows(namespace: &'a Namespace<'a>, drill: &str, zone: &str) -> Self {
        let bank = Self::deploy(namespace, format!("-{drill}"), zone);
        bank.wait_in(zone);
        bank
    }

    fn deploy(namespace: &'a Namespace<'a>, suffix: String, zone: &str) -> Self {
        let (mut postgres, name) = (namespace.example("postgres.yaml"), json!(format!("postgres{suffix}")));
        for field in ["/metadata/name", "/spec/selector/matchLabels/app", "/spec/template/metadata/labels/app"] {
            *postgres.pointer_mut(field).expect("the example has it") = name.clone();
        }
        let pod = &mut postgres["spec"]["template"]["spec"];
        pod["containers"][0]["image"] = json!(manifest::IMAGE);
        for (index, pair) in PAIRS.into_iter().enumerate() {
            pod["volumes"][index]["persistentVolumeClaim"]["claimName"] = json!(format!("{pair}{suffix}"));
        }
        manifest::prefer(pod, "topology.kubernetes.io/zone", json!([zone]));
        namespace.apply(&[postgres]);
        Self { namespace, suffix }
    }

    fn pod(&self) -> String {
        format!("postgres{}-0", self.suffix)
    }

    pub(crate) fn client(&self, words: &[&str]) -> Program {
        self.namespace.kubectl(&["exec", &self.pod(), "--", "env", "PGHOST=/tmp", "PGUSER=postgres"]).args(words)
    }

    pub fn sql(&self, query: &str) -> Program {
        self.client(&["psql", "--no-align", "--tuples-only", "--command", query])
    }

    /// How many transactions the bank has committed.
    #[track_caller]
    pub fn transactions(&self) -> u64 {
        self.sql("select count(*) from pgbench_history").run().parse().expect("a count is a number")
    }

    pub fn node(&self) -> String {
        self.namespace.field(&format!("pod/{}", self.pod()), ".spec.nodeName")
    }

    /// Waits until PostgreSQL takes connections in `zone`.
    #[track_caller]
    pub fn wait_in(&self, zone: &str) {
        self.namespace.wait_for_pod_on(&self.pod(), &self.namespace.cluster.zone(zone));
        eventually("PostgreSQL to take connections", || self.sql("select 1").attempt());
    }

    /// Changes the group's mode, and waits until it is Protected in that one.
    #[track_caller]
    pub fn set_mode(&self, mode: &str) {
        self.namespace.patch("consistencygroup/bank", json!({"spec": {"mode": mode}}));
        self.namespace.wait_for_field("consistencygroup/bank", ".status.record.mode", mode);
        self.namespace.wait("consistencygroup/bank", "Protected");
    }

    /// Starts pgbench, and returns once it commits.
    pub fn load(&self) -> Load<'_> {
        let script = "echo $$ >/tmp/pgbench.pid; exec pgbench --no-vacuum --client 4 --rate 200 --time 900";
        let pgbench = self.client(&["sh", "-c", script]).limit_seconds(960);
        let (before, life) = (self.transactions(), self.namespace.life(&self.pod()));
        let load = Load { bank: self, before, life, pgbench: Some(std::thread::spawn(|| pgbench.attempt())) };
        load.goes_on();
        load
    }

    /// Stops PostgreSQL and starts it on newly staged volumes, so that it reads what the active site stores.
    pub fn restart(&self) {
        self.restart_after(|| {});
    }

    pub fn restart_after(&self, meanwhile: impl FnOnce()) {
        self.stop();
        meanwhile();
        self.scale(1);
        self.namespace.wait(&format!("pod/{}", self.pod()), "Ready");
    }

    /// Returns once its volumes are detached.
    pub fn stop(&self) {
        self.scale(0);
        PAIRS.iter().for_each(|pair| self.namespace.wait_until_detached(&format!("{pair}{}", self.suffix)));
    }

    fn scale(&self, replicas: u8) {
        let set = format!("statefulset/postgres{}", self.suffix);
        self.namespace.kubectl(&["scale", &set, &format!("--replicas={replicas}")]).run();
    }

    /// Compares the two copies, and audits the bank after a restart, which empties its cache.
    #[track_caller]
    pub fn assert_both_sites_keep(&self, transactions: u64) {
        self.namespace.verify("bank");
        self.restart();
        assert_eq!(self.audit(), transactions);
    }

    /// Checks every table and index, and that the balances add up. Returns the count of transactions.
    #[track_caller]
    pub fn audit(&self) -> u64 {
        self.client(&["pg_amcheck", "--install-missing", "--heapallindexed", "--parent-check", "postgres"]).run();
        let sums = self
            .sql(
                "select (select sum(abalance) from pgbench_accounts), (select sum(tbalance) from pgbench_tellers),
                        (select sum(bbalance) from pgbench_branches), (select sum(delta) from pgbench_history)",
            )
            .run();
        let sums: Vec<i64> = sums.split('|').map(|sum| sum.parse().expect("the bank has transactions")).collect();
        assert_eq!(sums, [sums[0]; 4], "the sums of accounts, tellers, branches and history differ");
        assert_eq!(self.sql("select count(*) from pgbench_accounts").run(), "100000");
        self.transactions()
    }
}

/// A running pgbench.
pub struct Load<'a> {
    bank: &'a Bank<'a>,
    before: u64,
    life: String,
    pgbench: Option<JoinHandle<Result<String, Failure>>>,
}

impl Load<'_> {
    /// Waits for more commits, and returns the count of all so far.
    #[track_caller]
    pub fn goes_on(&self) -> u64 {
        let before = self.bank.transactions();
        eventually("pgbench to commit", || {
            assert!(!self.pgbench.as_ref().is_some_and(JoinHandle::is_finished), "pgbench has ended");
            let count = self.bank.transactions();
            ensure(count >= before + 20, count).map(|()| count)
        })
    }

    /// Ends pgbench, which must have seen no failure and no restart. Returns the count that the bank must have.
    #[track_caller]
    pub fn finish(mut self) -> u64 {
        let report = self.stop().unwrap_or_else(|failure| panic!("{failure}"));
        let figure = |label: &str| -> u64 {
            let figure = report.lines().find_map(|line| line.strip_prefix(label)?.split(' ').next()?.parse().ok());
            figure.unwrap_or_else(|| panic!("no {label:?} in {report}"))
        };
        assert_eq!(figure("number of failed transactions: "), 0, "{report}");
        assert_eq!(self.bank.namespace.life(&self.bank.pod()), self.life, "PostgreSQL was restarted");
        self.before + figure("number of transactions actually processed: ")
    }

    fn stop(&mut self) -> Result<String, Failure> {
        let pgbench = self.pgbench.take().ok_or("pgbench was stopped before")?;
        if !pgbench.is_finished() {
            // pgbench takes this signal for the end of its time, and prints its report.
            self.bank
                .namespace
                .shell(&self.bank.pod(), "kill -ALRM $(</tmp/pgbench.pid)")
                .limit_seconds(20)
                .attempt()?;
            let deadline = std::time::Instant::now() + crate::wait::PATIENCE;
            while !pgbench.is_finished() {
                ensure(std::time::Instant::now() < deadline, "pgbench hangs")?;
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
        }
        pgbench.join().map_err(|_| "pgbench's thread panicked")?
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() && self.pgbench.is_some() {
            eprintln!("pgbench: {}", self.stop().unwrap_or_else(|failure| failure));
        }
    }
}
