//! Calling the two facilities of one structure, and what they have said.

use super::polling::{Polling, Reach};
use crate::decide::structure::Watched;
use crate::{Key, StructureSurroundings};
use gemel_crds::DuplexedStructure;
use gemel_net::{FacilityPurpose, Line, Tls};
use gemel_structure::{Orders, Record, Report, Reports, Request, State};
use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

/// Clients stall from a break until the operator has heard of it.
const POLL: Duration = Duration::from_millis(100);
/// Long enough that a slow answer alone changes no status.
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
const POLLING: Polling = Polling { rest: POLL, call_timeout: CALL_TIMEOUT };
/// How long after the end of its last call the active site is waited for, once the standby has broken duplexing.
const HANGING: Duration = Duration::from_millis(300);
/// How long a facility has for its first answer. Two that start together then keep their roles.
const STARTING: Duration = Duration::from_secs(1);

/// How one call ended.
pub struct Answer {
    pub structure: String,
    site: String,
    /// Tells the caller from an earlier one of the same site.
    started: Instant,
    report: Option<Report>,
}

struct Caller {
    address: String,
    started: Instant,
    /// When the last call ended, other than one that failed while the facility was starting.
    ended: Option<Instant>,
    _task: JoinSet<()>,
}

/// The callers of a structure's facilities. Dropping it ends them.
#[derive(Default)]
pub struct Facilities {
    orders: watch::Sender<Option<Orders>>,
    callers: BTreeMap<String, Caller>,
    reports: Vec<Report>,
}

impl Facilities {
    pub fn reports(&self) -> &[Report] {
        &self.reports
    }

    pub fn seen<'a>(
        &'a self,
        structure: &'a DuplexedStructure,
        around: Option<&'a StructureSurroundings>,
    ) -> Watched<'a> {
        static NOTHING: LazyLock<StructureSurroundings> = LazyLock::new(StructureSurroundings::default);
        let called = |site| self.callers.get(site).is_some_and(|caller| caller.ended.is_some());
        let fresh = around.map_or(structure.record().is_none(), |around| around.addresses.keys().all(called));
        Watched { structure, around: around.unwrap_or(&NOTHING), reports: Reports(&self.reports), fresh }
    }

    /// Forgets each site whose address has changed or gone.
    pub fn keep_only(&mut self, addresses: &BTreeMap<String, String>) {
        self.callers.retain(|site, caller| addresses.get(site) == Some(&caller.address));
        self.reports.retain(|report| self.callers.contains_key(&report.site));
    }

    /// Has `orders` sent at once, and from now on.
    pub fn direct(&mut self, orders: Option<Orders>) {
        if *self.orders.borrow() != orders {
            self.orders.send_replace(orders);
        }
    }

    /// Starts the callers that are missing.
    pub fn connect(&mut self, key: &Key, around: &StructureSurroundings, tls: &Tls, answers: &mpsc::Sender<Answer>) {
        for (site, address) in &around.addresses {
            self.callers.entry(site.clone()).or_insert_with(|| {
                let control = Line::new(tls.clone(), &key.namespace, &key.name, address, FacilityPurpose::Control);
                let (mut task, started) = (JoinSet::new(), Instant::now());
                let mut reach = Reach::new(format!("structure {key}: site {site}"));
                let (structure, site) = (key.name.clone(), site.clone());
                let answer = move |outcome| {
                    reach.note(&outcome);
                    Answer { structure: structure.clone(), site: site.clone(), started, report: outcome.ok() }
                };
                let (orders, request) = (self.orders.subscribe(), |orders| Request { orders });
                task.spawn(POLLING.run(control, orders, request, answers.clone(), answer));
                Caller { address: address.clone(), started, ended: None, _task: task }
            });
        }
    }

    /// Returns whether the answer may call for a decision. Most only bring new counters.
    pub fn hear(&mut self, Answer { site, started, report, .. }: Answer, now: Instant) -> bool {
        fn standing(report: &Report) -> impl PartialEq {
            (&report.run, &report.instance, report.revision, &report.state, &report.fault, report.connectors > 0)
        }
        let Some(caller) = self.callers.get_mut(&site).filter(|caller| caller.started == started) else { return false };
        if report.is_none() && caller.ended.is_none() && now < started + STARTING {
            return false;
        }
        let first = caller.ended.replace(now).is_none();
        let old = self.reports.extract_if(.., |old| old.site == site).next();
        let new = report.filter(|report| report.site == site);
        let changed = old.as_ref().map(standing) != new.as_ref().map(standing);
        self.reports.extend(new);
        first || changed || self.reports.iter().any(is_broken)
    }

    /// Stops waiting for an active site whose call hangs while the standby waits to be named.
    pub fn give_up_on_active(&mut self, record: &Record, now: Instant) {
        if let Some(active) = self.callers.get_mut(&record.active)
            && Reports(&self.reports).of(&record.standby).is_some_and(is_broken)
            && now >= active.ended.map_or(active.started + STARTING, |ended| ended + HANGING)
        {
            active.ended.get_or_insert(now);
            self.reports.retain(|report| report.site != record.active);
        }
    }
}

fn is_broken(report: &Report) -> bool {
    matches!(report.state, State::Broken { .. })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SITES: [&str; 2] = ["east", "west"];

    fn called(started: Instant) -> Facilities {
        let caller = || Caller { address: String::new(), started, ended: None, _task: JoinSet::new() };
        Facilities { callers: SITES.map(|site| (site.into(), caller())).into(), ..Facilities::default() }
    }

    fn answer(site: &str, started: Instant, state: Option<State>) -> Answer {
        let report = state.map(|state| Report { site: site.into(), state, ..Report::default() });
        Answer { structure: "jobs".into(), site: site.into(), started, report }
    }

    #[test]
    fn an_active_site_that_hangs_is_given_up_only_for_a_standby_that_has_broken() {
        let start = Instant::now();
        let mut facilities = called(start);
        for site in SITES {
            assert!(facilities.hear(answer(site, start, Some(State::Idle)), start));
            assert!(!facilities.hear(answer(site, start, Some(State::Idle)), start));
        }
        let record = Record::found(SITES, Reports(facilities.reports())).unwrap();
        let keeps_active = |facilities: &mut Facilities, after| {
            facilities.give_up_on_active(&record, start + after);
            Reports(facilities.reports()).of("east").is_some()
        };
        assert!(keeps_active(&mut facilities, CALL_TIMEOUT));
        facilities.hear(answer("west", start, Some(State::Broken { cause: String::new() })), start);
        assert!(keeps_active(&mut facilities, POLL));
        assert!(!keeps_active(&mut facilities, HANGING));
    }

    #[test]
    fn a_facility_that_is_starting_is_not_yet_silent_and_an_earlier_callers_answer_is_dropped() {
        let start = Instant::now();
        let mut facilities = called(start);
        assert!(!facilities.hear(answer("east", start, None), start + POLL));
        assert!(!facilities.hear(answer("east", start - POLL, Some(State::Alone)), start + POLL));
        assert!(facilities.reports().is_empty());
        assert!(facilities.hear(answer("east", start, None), start + STARTING));
    }
}
