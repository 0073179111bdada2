//! The end of every run: all heals, and the group must serve and converge with no help but a failover.

use crate::disk::image;
use crate::world::{SITES, World};
use crate::{Promise, Verdict};
use gemel_control::{Idle, Report, Reports, Verify, VolumeReport, WhenFull};
use gemel_mirror::Input;
use std::time::Duration;

/// For each step. The longest waits are a failed volume's rest and a gather, which take a minute and half of one.
const PATIENCE: Duration = Duration::from_secs(200);

impl World {
    pub fn end(&mut self) -> Verdict {
        self.heal()?;
        self.wait("the group is Protected and every device is open", |world| world.is_protected() && world.is_open())?;
        self.wait("every pair has its size at both sites", |world| {
            let sized = |(pair, volume): (&String, &VolumeReport)| world.operator.sizes[&**pair] == volume.size_bytes;
            world.is_protected() && world.reports().iter().all(|report| report.volumes.iter().all(sized))
        })?;
        self.run_until(self.now + Duration::from_secs(2), |_| false)?;
        self.nodes.iter_mut().for_each(|node| node.writes_stopped = true);
        self.wait("every call has ended", World::is_quiet)?;
        (0..2).try_for_each(|node| self.read_back(node))?;
        self.operator.verify = Some(Verify { id: "last".into(), repair: false });
        let verified = |world: &World| {
            world.reports().into_iter().find_map(|report| report.verify.filter(|last| last.id == "last" && last.done))
        };
        self.wait("the copies have been compared", |world| world.is_quiet() && verified(world).is_some())?;
        let differences = verified(self).map(|report| report.differences).unwrap_or_default();
        Promise::Converges.requires(differences.is_empty(), || format!("the copies differ: {differences:?}"))?;
        self.audit()?;
        self.shut_down()
    }

    fn heal(&mut self) -> Verdict {
        tracing::info!("healing");
        self.faults.healed = true;
        self.network.cuts.clear();
        for site in &mut self.sites {
            let mut disk = site.disk.state();
            (disk.trouble, disk.fuse, site.slowness) = (None, None, 3);
        }
        let operator = &mut self.operator;
        (operator.settings.suspend, operator.settings.when_full) = (None, WhenFull::Proceed);
        operator.fence.clear();
        self.keep_rescuing()
    }

    /// Fails over when the status says that the active site cannot serve.
    fn keep_rescuing(&mut self) -> Verdict {
        let broken = self
            .active()
            .is_some_and(|active| matches!(active.idle, Some(Idle::WrongLog | Idle::Incomplete | Idle::Behind)));
        if broken && self.faults.harmed.is_some() {
            self.request_swap(true);
        }
        self.accept_loss();
        self.after(500..1000, World::keep_rescuing);
        Ok(())
    }

    fn active(&self) -> Option<Report> {
        let record = self.operator.record.as_ref()?;
        self.reports().into_iter().find(|report| report.site == record.active && report.record.as_ref() == Some(record))
    }

    /// Whether each pair of the group is open where it is wanted, and nowhere else.
    fn is_open(&self) -> bool {
        let Some(active) = self.active().filter(|active| active.record.iter().all(|record| record.swap.is_none()))
        else {
            return false;
        };
        let is_open = |node: usize, pair: &str| matches!(self.nodes[node].devices.get(pair), Some(Some(device)) if device.content.is_some());
        let in_place = |pair: &str| {
            (0..2).all(|node| {
                is_open(node, pair) == (self.homes.get(pair) == Some(&node) && active.volumes.contains_key(pair))
            })
        };
        !active.volumes.is_empty() && crate::world::PAIRS.into_iter().all(in_place)
    }

    fn is_quiet(&self) -> bool {
        let mut devices = self.nodes.iter().flat_map(|node| node.devices.values().flatten());
        devices.all(|device| device.busy.is_empty() && device.content.is_some()) && self.is_protected()
    }

    fn wait(&mut self, what: &str, done: impl FnMut(&World) -> bool) -> Verdict {
        let done = self.run_until(self.now + PATIENCE, done)?;
        let why = self.operator.record.as_ref().map(|record| record.protection(u64::MAX, Reports(&self.reports())));
        tracing::info!(reports = ?self.reports(), "waited until {what}");
        Promise::Converges.requires(done, || format!("gave up waiting until {what}; {why:?}"))
    }

    /// After a clean stop, the raw images at both sites are what the applications wrote.
    fn shut_down(&mut self) -> Verdict {
        let first = usize::from(self.active().is_some_and(|active| active.site != SITES[0]));
        for site in [first, 1 - first] {
            self.sites[site].stays_down = true;
            self.input(site, Input::Stop);
            self.wait("the replicator has stopped", |world| world.sites[site].process.is_none())?;
            let disk = self.sites[site].disk.after_power_loss(self.rng.fork());
            for (pair, device) in self.nodes.iter().flat_map(|node| &node.devices) {
                let content = device.as_ref().and_then(|device| device.content.as_ref());
                let same =
                    content.is_none_or(|content| *content == disk.state().read(&image(pair), content.len() as u64));
                Promise::Converges
                    .requires(same, || format!("{}'s image of {pair} is not what was written", SITES[site]))?;
            }
        }
        Ok(())
    }
}
