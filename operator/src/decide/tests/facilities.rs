//! A stored structure and its facilities' reports, which a test edits between decisions.

use super::scene::{EAST, Scene, WEST, object};
use crate::StructureSurroundings;
use crate::decide::structure::{self, Watched, member};
use gemel_crds::{DuplexedStructure, StructureStatus};
use gemel_structure::{Id, Record, Report, Reports, State};
use kube::ResourceExt;
use serde_json::json;

pub struct Structure {
    pub stored: DuplexedStructure,
    pub around: StructureSurroundings,
    pub reports: Vec<Report>,
    pub fresh: bool,
    /// Whether a copy, once begun, ends.
    pub copies: bool,
    starts: u32,
}

impl Structure {
    fn new(name: &str) -> Self {
        let spec = json!({"type": "List", "size": "1Mi", "sites": [{"name": EAST}, {"name": WEST}]});
        let (stored, around) = (object(name, spec), StructureSurroundings::default());
        let mut structure = Self { stored, around, reports: Vec::new(), fresh: true, copies: true, starts: 0 };
        [EAST, WEST].into_iter().for_each(|site| structure.start(site));
        structure
    }

    pub fn entry(&self) -> (&str, Watched<'_>) {
        let (structure, reports) = (&self.stored, Reports(&self.reports));
        let name = structure.metadata.name.as_deref().unwrap();
        (name, Watched { structure, around: &self.around, reports, fresh: self.fresh })
    }

    pub fn status(&self) -> &StructureStatus {
        self.stored.status.as_ref().unwrap()
    }

    pub fn record(&self) -> &Record {
        self.stored.record().unwrap()
    }

    /// The site's facility starts, blank.
    pub fn start(&mut self, site: &str) {
        self.starts += 1;
        let [run, instance] = ["run", "instance"].map(|what| Id(format!("{what}-{}", self.starts)));
        self.reports.push(Report { site: site.into(), run, instance, connectors: 1, ..Report::default() });
    }

    /// The site's facility stops answering, and its peer breaks duplexing. Returns its last report, for its return.
    pub fn lose(&mut self, site: &str) -> Report {
        let last = self.reports.extract_if(.., |report| report.site == site).next().unwrap();
        for report in self.reports.iter_mut().filter(|report| matches!(report.state, State::Duplexed { .. })) {
            report.state = State::Broken { cause: "silence".into() };
        }
        last
    }

    /// The facilities take up the stored record, and a survivor copies its instance to its peer.
    pub fn obey(&mut self) {
        let Some(record) = self.stored.record() else { return };
        for report in &mut self.reports {
            let survives = record.run == report.run && report.served_in != Some(record.epoch);
            if survives {
                (report.instance, report.state) = (record.active_instance.clone(), State::Alone);
            }
            report.served_in = if survives { Some(record.epoch) } else { report.served_in };
            report.revision = record.revision;
        }
        self.reports.sort_by_key(|report| report.site != record.active);
        if let [active, standby] = &mut self.reports[..]
            && matches!(active.state, State::Alone | State::Copying { .. })
        {
            (active.state, standby.state) = match self.copies {
                true => [&*standby, &*active].map(|peer| State::Duplexed { partner: peer.instance.clone() }).into(),
                false => (State::Copying { percent: 50 }, State::Receiving),
            };
            standby.served_in = active.served_in;
        }
    }
}

impl Scene {
    /// Adds a structure to the plan. It has no status yet.
    pub fn add_structure(&mut self) {
        let name = format!("s{}", self.structures.len());
        self.structures.push(Structure::new(&name));
        self.plan.spec.structures.push(name);
    }

    pub fn decide_structures(&mut self) {
        let plans: Vec<_> = self.rivals.iter().chain([&self.plan]).collect();
        let group = |name: &String| self.groups.iter().map(|it| &it.stored).find(|it| it.name_any() == *name);
        for it in &mut self.structures {
            let home = member::home(&it.stored.name_any(), &plans, group);
            it.stored.status = Some(structure::status(it.entry().1, &plans, home, self.now));
        }
    }
}
