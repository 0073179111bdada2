//! One Sync group: two real replicators on threads of this process, and the least that an operator must do for them.

use crate::until;
use gemel_binder::Binder;
use gemel_control::{
    ErrorLevel, Mark, Mode, Orders, Record, Report, Reports, Request, Response, Settings, Tally, VolumeOrder,
    VolumeReport, may_add, may_grow,
};
use gemel_mirror::{Config, Images};
use gemel_net::{Authority, Control, Identity, Pem, Role, Tls};
use std::{
    collections::BTreeMap,
    fs,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
    thread::{self, JoinHandle},
    time::Duration,
};
use tokio::{runtime::Runtime, sync::oneshot};

pub const NAMESPACE: &str = "shop";
pub const GROUP: &str = "orders";
/// It starts active.
pub const EAST: &str = "east";
pub const WEST: &str = "west";

pub struct Group {
    pub authority: Authority,
    /// The credentials of its binders.
    pub pem: Pem,
    pub addresses: [SocketAddr; 2],
    /// Runs the binders, and whatever else a test wants beside them.
    pub runtime: Runtime,
    dir: PathBuf,
    running: BTreeMap<String, (oneshot::Sender<()>, JoinHandle<()>)>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    volumes: BTreeMap<String, VolumeOrder>,
    record: Option<Record>,
    reports: Vec<Report>,
    quiesce: bool,
}

impl Group {
    /// Returns once `pairs`, each a name and a size, are Protected. Each site keeps its files in `dir/SITE`.
    pub fn start(dir: &Path, pairs: &[(&str, u64)]) -> Self {
        let authority = Authority::generate().unwrap();
        let issue = |role| authority.issue(&Identity::member(role, NAMESPACE, GROUP)).unwrap();
        issue(Role::Replicator).write(dir.join("credentials")).unwrap();
        // Loopback addresses of its own keep its port free while a site is stopped.
        let (second, third, fourth) = (fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..250));
        let addresses = [0, 1].map(|site| (Ipv4Addr::new(127, second, third, fourth + site), 7400).into());
        let order = |size_bytes| VolumeOrder { size_bytes, error_level: ErrorLevel::Group, add: false, grow: false };
        let volumes = pairs.iter().map(|&(name, size)| (name.into(), order(size))).collect();
        let mut group = Self {
            pem: issue(Role::Binder),
            authority,
            addresses,
            runtime: Runtime::new().unwrap(),
            dir: dir.into(),
            running: BTreeMap::new(),
            state: Arc::new(Mutex::new(State { volumes, ..State::default() })),
        };
        let tls = Tls::new(&group.authority.issue(&Identity::Operator).unwrap()).unwrap();
        let controls = addresses.map(|address| Control::new(tls.clone(), NAMESPACE, GROUP, &address.to_string()));
        group.runtime.spawn(direct(controls, group.state.clone()));
        group.start_site(EAST);
        group.start_site(WEST);
        group.await_protected();
        group
    }

    fn start_site(&mut self, site: &str) {
        let index = usize::from(site == WEST);
        let (journal, images) = (self.dir.join(site).join("journal"), self.dir.join(site).join("volumes"));
        [&journal, &images].into_iter().try_for_each(fs::create_dir_all).unwrap();
        let config = Config {
            namespace: NAMESPACE.into(),
            group: GROUP.into(),
            site: site.into(),
            peer_site: [WEST, EAST][index].into(),
            listen: self.addresses[index],
            peer_address: self.addresses[1 - index].to_string(),
            credentials: self.dir.join("credentials"),
            journal,
            journal_bytes: 32 << 20,
            images: Images::Folder(images),
        };
        let (stop, stopped) = oneshot::channel();
        let serve = || Runtime::new().unwrap().block_on(gemel_mirror::serve(config, async { drop(stopped.await) }));
        let thread = thread::spawn(|| serve().unwrap_or_else(|error| eprintln!("a replicator has failed: {error}")));
        assert!(self.running.insert(site.into(), (stop, thread)).is_none(), "site {site} runs already");
    }

    pub fn stop_site(&mut self, site: &str) {
        let (stop, thread) = self.running.remove(site).expect("the site runs");
        drop(stop);
        thread.join().expect("the replicator does not panic");
        until("the site is missed", || Reports(&self.state().reports).of(site).is_none());
    }

    /// Stops the active site first, so that the standby never counts as stale.
    pub fn stop(&mut self) {
        let record = self.record();
        self.stop_site(&record.active);
        self.stop_site(&record.standby);
    }

    pub fn restart(&mut self) {
        self.start_site(EAST);
        self.start_site(WEST);
    }

    pub fn binder(&self, node: &str) -> Binder {
        let _entered = self.runtime.enter();
        Binder::start(gemel_binder::Config {
            namespace: NAMESPACE.into(),
            group: GROUP.into(),
            node: node.into(),
            tls: Tls::new(&self.pem).unwrap(),
            addresses: self.addresses.map(|address| address.to_string()),
        })
    }

    pub fn image(&self, site: &str, pair: &str) -> PathBuf {
        self.dir.join(site).join(format!("volumes/{pair}.img"))
    }

    /// What the active site says of `pair`, from a report that was made after this call.
    pub fn volume(&self, pair: &str) -> VolumeReport {
        let mut found = None;
        for _ in 0..2 {
            let active = self.record().active;
            self.state().reports.clear();
            until("the active site reports", || {
                found = Reports(&self.state().reports).of(&active).and_then(|report| report.volumes.get(pair).cloned());
                found.is_some()
            });
        }
        found.unwrap()
    }

    /// The node that holds `pair`.
    pub fn holder(&self, pair: &str) -> Option<String> {
        self.volume(pair).attachment.map(|attachment| attachment.node)
    }

    /// Returns once the active site has grown `pair`.
    pub fn grow(&self, pair: &str, size_bytes: u64) {
        if let Some(order) = self.state().volumes.get_mut(pair) {
            (order.size_bytes, order.grow) = (size_bytes, false);
        }
        until("the pair has grown", || self.volume(pair).size_bytes == size_bytes);
    }

    pub fn await_protected(&self) {
        until("the group is Protected", || self.state().is_protected());
    }

    /// A planned swap to the other site.
    pub fn swap(&self) {
        let epoch = self.record().epoch;
        let (plan, plan_uid, id) = ("plan".into(), "uid".into(), epoch.0.to_string());
        let mark = Mark { plan, plan_uid, id, ..Mark::default() };
        until("the group can be marked", || {
            let mut state = self.state();
            let marked = state.record.as_ref().unwrap().mark(mark.clone(), u64::MAX, Reports(&state.reports));
            marked.map(|marked| state.record = Some(marked)).is_ok()
        });
        until("the swap has ended", || self.record().swap.is_none());
        assert_ne!(self.record().epoch, epoch, "the swap was backed out");
    }

    fn record(&self) -> Record {
        self.state().record.clone().expect("the group has been founded")
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        for (stop, thread) in std::mem::take(&mut self.running).into_values() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

async fn direct(mut controls: [Control; 2], state: Arc<Mutex<State>>) {
    loop {
        let request = state.lock().unwrap().request();
        let mut reports = Vec::new();
        for control in &mut controls {
            if let Ok(Response::Report(report)) = control.call(&request).await {
                reports.push(*report);
            }
        }
        state.lock().unwrap().observe(reports);
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

impl State {
    fn request(&self) -> Request {
        let Some(record) = self.record.clone() else { return Request::Report };
        Request::Direct(Box::new(Orders {
            reserved: Default::default(),
            record,
            quiesce: self.quiesce,
            settings: Settings::default(),
            volumes: self.volumes.clone().into_iter().collect(),
            remove: [].into(),
            fence: [].into(),
            verify: None,
        }))
    }

    fn observe(&mut self, reports: Vec<Report>) {
        self.reports = reports;
        let reports = Reports(&self.reports);
        let Some(record) = &self.record else {
            self.record = Record::found([EAST, WEST], Mode::Sync, reports).ok();
            return;
        };
        for (pair, order) in &mut self.volumes {
            order.add |= may_add(pair, record, reports).is_ok();
            order.grow = may_grow(pair, order.size_bytes, record, reports).is_ok();
        }
        let tally = record.swap.as_ref().map(|_| record.tally(reports));
        let next = match &tally {
            None => record.advance(Mode::Sync, None, reports),
            Some(Tally::Yes) => Some(record.commit()),
            Some(Tally::No(_)) => Some(record.back_out()),
            Some(Tally::Draining(_) | Tally::Drained(_)) => None,
        };
        self.quiesce = next.is_none() && (self.quiesce || matches!(tally, Some(Tally::Drained(_))));
        self.record = next.or(self.record.take());
    }

    fn is_protected(&self) -> bool {
        self.record.as_ref().is_some_and(|record| record.protection(u64::MAX, Reports(&self.reports)).is_ok())
            && self.reports.iter().all(|report| report.volumes.len() == self.volumes.len())
    }
}
