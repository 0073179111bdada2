//! What a replicator says of itself.

use crate::machine::{Machine, Pause, Role};
use gemel_control::{AttachmentReport, Idle, Link, Report, VolumeReport, Vote};
use gemel_wire::{Volume, VolumeId};

impl Machine {
    pub fn report(&self) -> Report {
        let (site, log) = (&self.site, &self.site.log);
        let record = self.orders.as_ref().map(|orders| &orders.record);
        let leading = record.is_some_and(|record| record.active == site.name);
        let members =
            log.ledger.volumes.iter().map(|(&id, volume)| (volume.name.clone(), self.volume(id, volume, leading)));
        let leaving = log.leaving.values().map(|volume| {
            (volume.name.clone(), VolumeReport { size_bytes: volume.size_bytes, ..VolumeReport::default() })
        });
        let names = site.volume_names();
        let candidates = site.candidates.found.iter().filter(|(name, _)| !names.contains(name.as_str()));
        let mut report = Report {
            site: site.name.clone(),
            log: site.log_name.clone(),
            lineage: log.ledger.lineage.clone(),
            record: record.cloned(),
            link: if site.linked { Link::Connecting } else { Link::Down },
            fitness: log.fitness(leading),
            fault: log.fault().or(self.saving.fault.as_ref()).cloned(),
            head: log.head(),
            journal_bytes: log.capacity,
            volumes: leaving.chain(members).collect(),
            candidates: candidates.map(|(name, found)| (name.clone(), found.image.clone())).collect(),
            loss: log.survey.loss.clone(),
            counters: site.counters,
            ..Report::default()
        };
        let marked = record.is_some_and(|record| record.swap.is_some());
        match (&self.role, &self.orders) {
            (Role::Active(active), Some(orders)) => {
                active.describe(site, orders, &mut report);
                report.pause_micros = if let Pause::Measured(micros) = self.pause { Some(micros) } else { None };
            }
            (Role::Standby(standby), Some(orders)) => standby.describe(site, orders, self.marked_at, &mut report),
            (Role::Idle(idle @ (Idle::Unconfirmed | Idle::Recovering | Idle::RollingBack)), _) => {
                report.idle = Some(*idle)
            }
            (Role::Idle(idle), _) => {
                (report.idle, report.vote) = (Some(*idle), marked.then(|| Vote::No(idle.to_string())))
            }
            (_, None) => report.idle = Some(Idle::NoOrders),
        }
        if let Some(fault) = report.fault.as_ref().filter(|_| marked) {
            report.vote = Some(Vote::No(format!("a disk fails: {fault}")));
        }
        report
    }

    fn volume(&self, id: VolumeId, volume: &Volume, leading: bool) -> VolumeReport {
        let log = &self.site.log;
        let gap = log.survey.gaps.get(&id);
        let absent = log.survey.absent.get(&id);
        let unseen = !leading && id.0 > log.applied();
        let attachment = volume.attachment.map(|attachment| AttachmentReport {
            node: log.ledger.holders.get(&attachment.binder).map(|holder| holder.node.clone()).unwrap_or_default(),
            generation: attachment.generation,
            connected: self.site.sessions.of(attachment.binder).is_some(),
        });
        VolumeReport {
            size_bytes: volume.size_bytes,
            missing_bytes: if unseen || absent.is_some() {
                volume.size_bytes
            } else {
                gap.map_or(0, |gap| gap.missing_bytes)
            },
            first_copy: unseen || gap.is_some_and(|gap| gap.first_copy),
            fault: absent.or(gap.and_then(|gap| gap.aside.as_ref())).cloned(),
            attachment,
            breaks: volume.breaks,
            broken_on: volume.broken_on.clone(),
        }
    }
}
