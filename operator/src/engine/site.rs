//! What the engine has heard from the two sites of one group.

use super::caller::{Call, Heard, keep_calling};
use super::pace;
use crate::{Key, Surroundings, decide::Seen};
use gemel_control::{Orders, Record, Report, Reports, Request, Response};
use gemel_crds::ConsistencyGroup;
use gemel_net::{Control, Tls};
use std::{collections::BTreeMap, sync::Arc, time::Instant};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

/// The callers of a group's replicators. Dropping it ends them.
pub struct Sites {
    calls: watch::Sender<Call>,
    /// By site: the address, the task that calls it, and the first round of that task.
    callers: BTreeMap<String, (String, JoinSet<()>, u64)>,
    /// By site, the round of the last call that ended.
    rounds: BTreeMap<String, u64>,
    round: u64,
    /// By site, when it last gave a report, or else when it was first called.
    heard: BTreeMap<String, Instant>,
    reports: Vec<Report>,
    excuses: BTreeMap<String, String>,
}

impl Sites {
    /// `round` must be above every round of an earlier group of the same name.
    pub fn new(round: u64) -> Self {
        Self {
            calls: watch::Sender::new(Call { round: 0, request: Arc::new(Request::Report), eager: false }),
            callers: BTreeMap::new(),
            rounds: BTreeMap::new(),
            round,
            heard: BTreeMap::new(),
            reports: Vec::new(),
            excuses: BTreeMap::new(),
        }
    }

    /// Makes the group not fresh until both sites have been called again.
    pub fn start_round(&mut self, round: u64) {
        self.round = round;
    }

    pub fn reports(&self) -> &[Report] {
        &self.reports
    }

    pub fn seen<'a>(&'a self, group: &'a ConsistencyGroup, around: Option<&'a Surroundings>) -> Seen<'a> {
        static NOTHING: std::sync::LazyLock<Surroundings> = std::sync::LazyLock::new(Surroundings::default);
        // Before the driver has said where the replicators are, their silence is no reason to fail over.
        let fresh = around.map_or(group.record().is_none(), |around| {
            around.addresses.keys().all(|site| self.rounds.get(site) == Some(&self.round))
        });
        Seen {
            group,
            around: around.unwrap_or(&NOTHING),
            reports: Reports(&self.reports),
            excuses: &self.excuses,
            fresh,
            active_heard: group.record().and_then(|record| self.heard.get(&record.active)).copied(),
        }
    }

    /// Forgets each site whose address has changed or gone.
    pub fn keep_only(&mut self, addresses: &BTreeMap<String, String>) {
        self.callers.retain(|site, (address, ..)| addresses.get(site) == Some(address));
        self.rounds.retain(|site, _| self.callers.contains_key(site));
        self.excuses.retain(|site, _| self.callers.contains_key(site));
        self.reports.retain(|report| self.callers.contains_key(&report.site));
    }

    /// Has `orders` sent from now on, or only reports asked for.
    pub fn direct(&mut self, orders: Option<Orders>, eager: bool) {
        self.calls.send_if_modified(|call| {
            let sent = match &*call.request {
                Request::Direct(sent) => Some(&**sent),
                _ => None,
            };
            let other_orders = sent != orders.as_ref();
            if other_orders {
                call.request = Arc::new(orders.map_or(Request::Report, |orders| Request::Direct(Box::new(orders))));
            }
            let changed = other_orders || (call.round, call.eager) != (self.round, eager);
            (call.round, call.eager) = (self.round, eager);
            changed
        });
    }

    /// Starts the callers that are missing.
    pub fn connect(&mut self, group: &Key, around: &Surroundings, tls: &Tls, heard: &mpsc::Sender<Heard>) {
        for (site, address) in &around.addresses {
            self.callers.entry(site.clone()).or_insert_with(|| {
                self.heard.entry(site.clone()).or_insert_with(Instant::now);
                let control = Control::new(tls.clone(), &group.namespace, &group.name, address);
                let mut task = JoinSet::new();
                task.spawn(keep_calling(group.clone(), site.clone(), control, self.calls.subscribe(), heard.clone()));
                (address.clone(), task, self.round)
            });
        }
    }

    /// Returns whether a decision may turn on the answer. What only moves with time or I/O can wait for the next tick.
    pub fn hear(&mut self, Heard { site, round, answer, .. }: Heard, max_lag_millis: u64) -> bool {
        // An answer may outlive the caller that got it.
        if self.callers.get(&site).is_none_or(|(.., first)| round < *first) {
            return false;
        }
        let old = self.reports.extract_if(.., |report| report.site == site).next();
        let same = matches!((&old, &answer), (Some(old), Some(Response::Report(new)))
            if pace::gist(old, max_lag_millis) == pace::gist(new, max_lag_millis));
        self.excuses.remove(&site);
        match answer {
            Some(Response::Report(report)) if report.site == site => {
                self.heard.insert(site.clone(), Instant::now());
                self.reports.push(*report);
            }
            Some(Response::Unavailable(why)) => drop(self.excuses.insert(site.clone(), why)),
            _ => {}
        }
        self.rounds.insert(site, round) != Some(round) || !same
    }

    /// Stops waiting for an active site that the standby has not heard for a whole lease, nor the operator for most
    /// of one. A call's own timeout is longer than that, so that a slow answer alone changes no status.
    pub fn give_up_on_active(&mut self, record: &Record, now: Instant) {
        let Some(lease) = record.armed_lease() else { return };
        let standby = self.reports.iter().find(|report| report.site == record.standby);
        let hangs = self.heard.get(&record.active).is_none_or(|&heard| now >= heard + lease.length() * 3 / 4);
        if hangs && standby.is_some_and(|standby| record.has_lost_active(Reports(std::slice::from_ref(standby)))) {
            self.reports.retain(|report| report.site != record.active);
            self.rounds.insert(record.active.clone(), self.round);
        }
    }
}
