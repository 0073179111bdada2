//! Stored objects and the replicators' reports, which a test edits between decisions.

use super::facilities::Structure;
use crate::Surroundings;
use crate::decide::{self, Now, Progress, Seen, loss, plan::Scope, roster::Roster};
use gemel_control::{Fitness, Idle, Link, LogName, Orders, Record, Report, Reports, Ticket, VolumeReport, Vote};
use gemel_crds::{
    API_VERSION, Condition, ConsistencyGroup, Kind, LastSwap, Loss, Outcome, PairStatus, SwapPlan, SwapRequest,
    VolumePair,
};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub const EAST: &str = "east";
pub const WEST: &str = "west";
const PAIR_BYTES: u64 = 1 << 20;

pub fn object<K: Kind>(name: &str, spec: Value) -> K {
    let metadata = json!({"name": name, "namespace": "shop", "uid": format!("{}-{name}", K::NAME), "generation": 1});
    serde_json::from_value(json!({"apiVersion": API_VERSION, "kind": K::NAME, "metadata": metadata, "spec": spec}))
        .unwrap()
}

pub struct Group {
    pub stored: ConsistencyGroup,
    pub pairs: Vec<VolumePair>,
    pub around: Surroundings,
    pub reports: Vec<Report>,
    pub fresh: bool,
    pub active_heard: Option<Instant>,
}

impl Group {
    fn new(name: &str, mode: &str) -> Self {
        let report = |site: &str| Report {
            site: site.into(),
            log: LogName(format!("log-{site}")),
            link: Link::Streaming,
            fitness: Fitness::Whole,
            ticket: Ticket { incarnation: 1, count: 1 },
            in_step: true,
            // A copy that holds nothing is never promoted.
            volumes: [("first".into(), VolumeReport::default())].into(),
            ..Report::default()
        };
        Self {
            stored: object(name, json!({"mode": mode, "sites": [{"name": EAST}, {"name": WEST}]})),
            pairs: Vec::new(),
            around: Surroundings {
                addresses: [EAST, WEST].map(|site| (site.into(), format!("{site}:1"))).into(),
                ..Surroundings::default()
            },
            reports: [EAST, WEST].map(report).into(),
            fresh: true,
            active_heard: None,
        }
    }

    pub fn seen(&self) -> Seen<'_> {
        static NONE: BTreeMap<String, String> = BTreeMap::new();
        let (group, reports) = (&self.stored, Reports(&self.reports));
        Seen {
            group,
            around: &self.around,
            reports,
            excuses: &NONE,
            fresh: self.fresh,
            active_heard: self.active_heard,
        }
    }

    pub fn record(&self) -> &Record {
        self.stored.record().unwrap()
    }

    pub fn site(&mut self, site: &str) -> &mut Report {
        self.reports.iter_mut().find(|report| report.site == site).unwrap()
    }

    /// Returns the site's last report, for its return.
    pub fn lose(&mut self, site: &str) -> Report {
        self.reports.extract_if(.., |report| report.site == site).next().unwrap()
    }

    /// The replicators take up the stored record, and cast `vote` if it is marked.
    pub fn obey(&mut self, vote: Vote) {
        let record = self.record().clone();
        for report in &mut self.reports {
            report.idle = (report.site != record.active).then_some(Idle::Standby);
            report.vote = record.swap.as_ref().map(|_| vote.clone());
            report.record = Some(record.clone());
        }
    }

    pub fn create_pair(&mut self, name: &str) {
        self.pairs.push(object(name, json!({"group": self.stored.name_any(), "size": PAIR_BYTES})));
    }

    /// Both sites hold the pair whole.
    pub fn hold(&mut self, pair: &str) {
        for report in &mut self.reports {
            report.volumes.insert(pair.into(), VolumeReport { size_bytes: PAIR_BYTES, ..VolumeReport::default() });
        }
    }

    pub fn pair(&self, name: &str) -> &PairStatus {
        self.pairs.iter().find(|pair| pair.name_any() == name).unwrap().status.as_ref().unwrap()
    }

    pub fn orders(&self) -> Orders {
        Roster::new(self.seen(), &self.pairs).orders(self.seen(), false).unwrap()
    }

    pub fn condition(&self, name: &str) -> &Condition {
        self.stored.condition(name).unwrap()
    }

    /// The group's status with its pairs', as they would be stored.
    pub fn decide(&mut self, plans: &[&SwapPlan], now: Now) {
        let roster = Roster::new(self.seen(), &self.pairs);
        self.stored.status = Some(decide::group::status(self.seen(), &roster, plans, now));
        let roster = Roster::new(self.seen(), &self.pairs);
        let status = |pair: &VolumePair| decide::pair::status(pair, &roster.0[&*pair.name_any()].1, self.seen(), now);
        let statuses: Vec<_> = self.pairs.iter().map(status).collect();
        self.pairs.iter_mut().zip(statuses).for_each(|(pair, status)| pair.status = Some(status));
    }
}

/// One plan over its groups.
pub struct Scene {
    pub plan: SwapPlan,
    pub rivals: Vec<SwapPlan>,
    pub groups: Vec<Group>,
    pub structures: Vec<Structure>,
    pub progress: Progress,
    pub loss: Option<Loss>,
    pub stores_reports: bool,
    pub now: Now,
}

impl Scene {
    /// One Protected group for each of `modes`, named `g0` and so on, and active at east.
    pub fn new(modes: &[&str]) -> Self {
        let mut scene = Self::unfounded(modes);
        scene.decide_groups();
        scene.settle(Vote::Yes);
        scene
    }

    pub fn unfounded(modes: &[&str]) -> Self {
        let names: Vec<_> = (0..modes.len()).map(|index| format!("g{index}")).collect();
        Self {
            plan: object("plan", json!({"groups": names})),
            rivals: Vec::new(),
            groups: names.iter().zip(modes).map(|(name, mode)| Group::new(name, mode)).collect(),
            structures: Vec::new(),
            progress: Progress::default(),
            loss: None,
            stores_reports: true,
            now: Now { wall: Timestamp::from_second(1_800_000_000).unwrap(), steady: Instant::now() },
        }
    }

    pub fn ask(&mut self, id: &str, site: &str, allow_data_loss: bool) {
        self.plan.spec.request = Some(SwapRequest { id: id.into(), site: site.into(), allow_data_loss });
    }

    pub fn pass(&mut self, seconds: u64) {
        let time = Duration::from_secs(seconds);
        self.now = Now { wall: self.now.wall + time, steady: self.now.steady + time };
    }

    pub fn scope(&self) -> Scope<'_> {
        let groups = self.groups.iter().map(|group| (group.stored.metadata.name.as_deref().unwrap(), group.seen()));
        Scope {
            plan: &self.plan,
            groups: groups.collect(),
            structures: self.structures.iter().map(Structure::entry).collect(),
            rivals: self.rivals.iter().collect(),
            loss: self.loss.as_ref(),
        }
    }

    pub fn decide_plan(&mut self) {
        if let Some(loss::Step::Store(outline)) = loss::step(&self.scope()).filter(|_| self.stores_reports) {
            self.loss = Some(outline);
        }
        let mut progress = self.progress.clone();
        self.plan.status = Some(decide::plan::status(&self.scope(), &mut progress, self.now));
        self.progress = progress;
    }

    pub fn decide_groups(&mut self) {
        self.groups.iter_mut().for_each(|group| group.decide(&[&self.plan], self.now));
    }

    /// One decision on each object, and the replicators' answer to it.
    pub fn step(&mut self, vote: Vote) {
        self.decide_plan();
        self.decide_groups();
        self.decide_structures();
        self.groups.iter_mut().for_each(|group| group.obey(vote.clone()));
        self.structures.iter_mut().for_each(Structure::obey);
    }

    /// Steps until nothing changes. No time passes.
    pub fn settle(&mut self, vote: Vote) {
        for _ in 0..20 {
            let before = self.snapshot();
            self.step(vote.clone());
            if self.snapshot() == before {
                return;
            }
        }
        panic!("the statuses do not come to rest: {:#}", self.snapshot());
    }

    /// Lets a request run, with enough time for the waits at its start and its end.
    pub fn finish(&mut self) -> LastSwap {
        for _ in 0..3 {
            self.settle(Vote::Yes);
            self.pass(6);
        }
        assert_eq!(self.plan.attempt(), None);
        self.plan.last_swap().unwrap().clone()
    }

    pub fn snapshot(&self) -> Value {
        let groups: Vec<_> = self.groups.iter().map(|group| (&group.stored, &group.pairs, &group.reports)).collect();
        let structures: Vec<_> = self.structures.iter().map(|it| (&it.stored, &it.reports)).collect();
        json!([self.plan, self.loss, groups, structures])
    }

    pub fn decision(&self) -> Option<Outcome> {
        Some(self.plan.attempt()?.decision.as_ref()?.outcome)
    }

    /// Each group's active site and epoch.
    pub fn places(&self) -> Vec<(&str, u64)> {
        self.groups.iter().map(|group| (&*group.record().active, group.record().epoch.0)).collect()
    }

    pub fn marks(&self) -> usize {
        self.groups.iter().filter(|group| group.record().swap.is_some()).count()
    }
}
