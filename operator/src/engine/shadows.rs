//! The shadows of one namespace: calling each, and writing its status.

use super::caller::CALL_TIMEOUT;
use super::namespace::{Done, Namespace, Tracked};
use super::polling::Polling;
use super::{jobs, pace};
use crate::decide::shadow::{Family, Watched};
use crate::decide::{self, Now};
use crate::{Driver, Key};
use gemel_control::shadow::{Orders, Report};
use gemel_crds::VolumePair;
use gemel_net::{Line, Purpose};
use kube::ResourceExt;
use std::{collections::BTreeMap, time::Duration};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

const POLLING: Polling = Polling { rest: Duration::from_millis(200), call_timeout: CALL_TIMEOUT };

/// How one call ended.
pub struct Answer {
    shadow: String,
    /// Tells the caller from an earlier one.
    serial: u64,
    report: Option<Report>,
}

/// Dropping it ends the calls.
struct Caller {
    address: String,
    serial: u64,
    orders: watch::Sender<Option<Orders>>,
    /// Whether a call has ended. Until then silence means nothing.
    called: bool,
    report: Option<Report>,
    _task: JoinSet<()>,
}

pub struct Known {
    pub stored: Tracked<VolumePair>,
    caller: Option<Caller>,
}

pub struct Shadows {
    pub known: BTreeMap<String, Known>,
    pub answers: mpsc::Receiver<Answer>,
    sender: mpsc::Sender<Answer>,
    callers: u64,
}

impl Shadows {
    pub fn new() -> Self {
        let (sender, answers) = mpsc::channel(64);
        Self { known: BTreeMap::new(), answers, sender, callers: 0 }
    }

    pub fn put(&mut self, pair: VolumePair) {
        match self.known.get_mut(&pair.name_any()).map(|known| &mut known.stored).filter(|stored| stored.is(&pair)) {
            Some(stored) if stored.is_newer_than(&pair) => {}
            Some(stored) => stored.object = pair,
            None => drop(self.known.insert(pair.name_any(), Known { stored: Tracked::new(pair), caller: None })),
        }
    }

    pub fn of<'a>(&'a self, group: &str) -> Family<'a> {
        let watched = |(name, known): (&'a String, &'a Known)| {
            let (pair, report) = (&known.stored.object, known.caller.as_ref().and_then(|it| it.report.as_ref()));
            let spec = pair.spec.shadow.as_ref().filter(|_| pair.spec.group == group)?;
            Some((name.as_str(), Watched { pair, spec, report }))
        };
        Family(self.known.iter().filter_map(watched).collect())
    }
}

impl<D: Driver> Namespace<D> {
    pub(super) fn forget_shadow(&mut self, name: &str) {
        if self.shadows.known.remove(name).is_some() {
            self.driver.observe_shadow(&Key::new(&self.name, name), None);
        }
    }

    pub(super) fn hear_shadow(&mut self, Answer { shadow, serial, mut report }: Answer) {
        let Some(Known { stored, caller: Some(caller) }) = self.shadows.known.get_mut(&shadow) else { return };
        if caller.serial != serial {
            return;
        }
        // The process of a deleted shadow of the same name may still be running.
        report.take_if(|it| {
            it.orders.as_ref().is_some_and(|orders| Some(&orders.uid) != stored.object.metadata.uid.as_ref())
        });
        self.driver.observe_shadow(&Key::new(&self.name, &shadow), report.as_ref().and_then(|it| it.site.as_ref()));
        report.iter_mut().flat_map(|report| &mut report.site).for_each(|site| *site = pace::gist(site, u64::MAX));
        if !std::mem::replace(&mut caller.called, true) || caller.report != report {
            self.touched.insert(stored.object.spec.group.clone());
        }
        caller.report = report;
    }

    pub(super) fn step_shadows(&mut self, group: &str, now: Now) {
        let (family, around) = (self.shadows.of(group), self.surroundings.get(group));
        let seen = self.groups.get(group).map(|known| known.sites.seen(&known.stored.object, around));
        let decided = family.0.iter().map(|(&name, &shadow)| {
            let source = self.pairs.get(group).and_then(|pairs| pairs.get(&shadow.spec.of)).map(|it| &it.object);
            let (orders, status) = match seen {
                Some(seen) => (family.orders(shadow, seen), family.status(shadow, source, seen, now)),
                None => (None, decide::pair::orphaned(shadow.pair, now)),
            };
            (name.to_owned(), orders, status)
        });
        for (name, orders, status) in decided.collect::<Vec<_>>() {
            let Shadows { known, sender, callers, .. } = &mut self.shadows;
            let known = known.get_mut(&name).expect("it was just read");
            let address = around.and_then(|around| around.shadows.get(&name));
            if known.caller.take_if(|caller| Some(&caller.address) != address).is_some() {
                self.driver.observe_shadow(&Key::new(&self.name, &name), None);
            }
            if let Some(address) = address {
                let caller = known.caller.get_or_insert_with(|| {
                    *callers += 1;
                    let (orders, serial, mut task) = (watch::Sender::new(None), *callers, JoinSet::new());
                    let control = Line::new(
                        self.tls.clone(),
                        &self.name,
                        &gemel_shadow::identity(&name),
                        address,
                        Purpose::Control,
                    );
                    let shadow = name.clone();
                    let answer =
                        move |outcome: Result<_, _>| Answer { shadow: shadow.clone(), serial, report: outcome.ok() };
                    task.spawn(POLLING.run(control, orders.subscribe(), |orders| orders, sender.clone(), answer));
                    Caller { address: address.clone(), serial, orders, called: false, report: None, _task: task }
                });
                caller.orders.send_if_modified(|sent| std::mem::replace(sent, orders.clone()) != orders);
            }
            let fresh = known.caller.as_ref().map_or(around.is_some() || seen.is_none(), |caller| caller.called);
            if fresh && known.stored.is_due(pace::pair(known.stored.object.status.as_ref(), &status), now.steady) {
                let (driver, old) = (self.driver.clone(), known.stored.object.clone());
                known.stored.busy = true;
                self.jobs.spawn(async move {
                    let written = jobs::write(&*driver, &VolumePair { status: Some(status), ..old.clone() }).await;
                    Done::Shadow(Box::new((old, written)))
                });
            }
        }
    }
}
