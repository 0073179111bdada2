//! Asking `decide` about whatever an input touched, and starting the work that it calls for.

use super::caller::Heard;
use super::namespace::{Done, Namespace, groups_of};
use super::structures::structures_of;
use super::{jobs, pace};
use crate::decide::{self, Now, loss, member, plan::Scope, roster::Roster};
use crate::{Driver, Key};
use gemel_crds::{ConsistencyGroup, Kind, SwapPlan, VolumePair};
use gemel_net::Control;
use k8s_openapi::jiff::Timestamp;
use std::time::{Duration, Instant};
use tokio::sync::mpsc;

impl<D: Driver> Namespace<D> {
    pub(super) fn step(&mut self, callers: &mpsc::Sender<Heard>) {
        let now = Now { wall: Timestamp::now(), steady: Instant::now() };
        let mut touched = std::mem::take(&mut self.touched);
        for name in &touched {
            if let Some(group) = self.groups.get_mut(name)
                && let Some(record) = group.stored.object.record()
            {
                group.sites.give_up_on_active(record, now.steady);
            }
        }
        let mut structures = std::mem::take(&mut self.structures.touched);
        let concerned = |plan: &SwapPlan| {
            groups_of(plan).any(|group| touched.contains(group))
                || structures_of(plan).any(|it| structures.contains(it))
        };
        let plans = self.plans.iter().filter(|(_, plan)| concerned(&plan.stored.object));
        for name in plans.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            touched.extend(self.step_plan(&name, now));
            structures.extend(structures_of(&self.plans[&name].stored.object).cloned());
        }
        structures.iter().for_each(|name| self.step_structure(name, now));
        for name in touched {
            self.step_shadows(&name, now);
            if self.groups.contains_key(&name) {
                self.step_group(&name, callers, now);
            } else {
                self.backlog.review(&name, self.pairs.get(&name), |pair| decide::pair::orphaned(pair, now), now);
            }
        }
        self.write_pairs();
    }

    /// Returns the groups that are now to quiesce.
    fn step_plan(&mut self, name: &str, now: Now) -> Vec<String> {
        let known = &self.plans[name];
        let plan = &known.stored.object;
        let seen = |name: &String| {
            let (name, group) = self.groups.get_key_value(name)?;
            Some((name.as_str(), group.sites.seen(&group.stored.object, self.surroundings.get(name))))
        };
        let others = self.plans.iter().filter(|(other, _)| *other != name);
        let scope = Scope {
            plan,
            groups: groups_of(plan).filter_map(seen).collect(),
            structures: structures_of(plan).filter_map(|name| self.structures.seen(name)).collect(),
            rivals: others.map(|(_, rival)| &rival.stored.object).collect(),
            loss: known.loss.as_ref().and_then(Option::as_ref),
        };
        let mut progress = known.progress.clone();
        let status = decide::plan::status(&scope, &mut progress, now);
        let starts = |id: &str| progress.quiesces(id) && !known.progress.quiesces(id);
        let quiescing = plan.attempt().filter(|attempt| starts(&attempt.request.id));
        let quiescing =
            quiescing.iter().flat_map(|attempt| &attempt.members).map(|member| member.group.clone()).collect();

        // Whoever reads the outcome of a swap should find its groups' statuses in step with it.
        let ends = plan.attempt().is_some() && status.attempt.is_none();
        let early = ends && scope.groups.keys().any(|group| self.groups[*group].stored.busy);
        let writes = !known.stored.busy && !early && plan.status.as_ref() != Some(&status);
        if writes {
            let (driver, old) = (self.driver.clone(), plan.clone());
            self.jobs.spawn(async move {
                let written = jobs::write(&*driver, &SwapPlan { status: Some(status), ..old.clone() }).await;
                Done::Plan(Box::new((old, written)))
            });
        }

        let step = known.loss.as_ref().and_then(|_| loss::step(&scope));
        let reports = !known.loss_busy && (known.loss.is_none() || step.is_some());
        if reports {
            let (driver, plan) = (self.driver.clone(), Box::new(plan.clone()));
            let source = |index: usize, site: &String| {
                let (loss, group) = (scope.loss?, &scope.loss?.groups[index].group);
                let address = self.surroundings.get(group)?.addresses.get(site)?;
                Some((loss.clone(), (index, site.clone()), Control::new(self.tls.clone(), &self.name, group, address)))
            };
            let (outline, source) = match step {
                Some(loss::Step::Store(outline)) => (Some(outline), None),
                Some(loss::Step::Fetch { index, site }) => (None, source(index, &site)),
                None => (None, None),
            };
            self.jobs.spawn(async move {
                let stored = match (outline, source) {
                    (Some(outline), _) => jobs::store_loss(&*driver, &plan, outline).await,
                    (_, Some((loss, part, site))) => jobs::extend_loss(&*driver, &plan, loss, part, site).await,
                    (None, None) => jobs::read_loss(&*driver, &plan).await,
                };
                Done::Loss(plan, stored)
            });
        }

        let known = self.plans.get_mut(name).expect("it was just read");
        known.progress = progress;
        known.stored.busy |= writes;
        known.loss_busy |= reports;
        quiescing
    }

    fn step_group(&mut self, name: &String, callers: &mpsc::Sender<Heard>, now: Now) {
        let known = &self.groups[name];
        let (group, around) = (&known.stored.object, self.surroundings.get(name));
        let seen = known.sites.seen(group, around);
        let plans = self.plans.values().map(|plan| &plan.stored.object);
        let plans: Vec<_> = plans.filter(|plan| groups_of(plan).any(|group| group == name)).collect();
        let pairs = self.pairs.get(name).into_iter().flat_map(|pairs| pairs.values());
        let roster = Roster::new(seen, pairs.map(|pair| &pair.object));

        let mark = group.record().and_then(|record| record.swap.as_ref());
        let quiesce =
            mark.is_some_and(|mark| self.plans.get(&mark.plan).is_some_and(|plan| plan.progress.quiesces(&mark.id)));
        let orders = roster.orders(seen, quiesce || member::forcing(group).is_some_and(|force| force.commit));
        let swapping = member::in_swap(group, &plans);

        let mut status = decide::group::status(seen, &roster, &plans, now);
        decide::restore::step(seen, &self.shadows.of(name), &mut status);
        let wait = pace::group(group.status.as_ref(), &status, D::HEARTBEAT);
        // Pairs follow their group's stored status, and stand still in a swap so that its cost is not per pair.
        if seen.fresh && !swapping && wait != Some(Duration::ZERO) {
            let standing = |pair: &VolumePair| &roster.0[pair.metadata.name.as_deref().unwrap_or_default()].1;
            let status = |pair: &VolumePair| decide::pair::status(pair, standing(pair), seen, now);
            self.backlog.review(name, self.pairs.get(name), status, now);
        } else {
            self.backlog.doubt(name);
        }
        let stray = member::stray_mark(group, &plans).filter(|_| group.is_deleting()).cloned();
        let writes = known.stored.is_due(wait, now.steady) || (stray.is_some() && !known.stored.busy);
        if writes {
            let (driver, old) = (self.driver.clone(), group.clone());
            self.jobs.spawn(async move {
                let written = match stray {
                    Some(mark) => {
                        let status = Some(member::abandon(&old, &mark));
                        jobs::abandon(&*driver, ConsistencyGroup { status, ..old.clone() }, mark).await
                    }
                    None => jobs::write(&*driver, &ConsistencyGroup { status: Some(status), ..old.clone() }).await,
                };
                Done::Group(Box::new((old, written)))
            });
        }

        let known = self.groups.get_mut(name).expect("it was just read");
        known.stored.busy |= writes;
        known.sites.direct(orders, swapping);
        if let Some(around) = around {
            known.sites.connect(&Key::new(&self.name, name), around, &self.tls, callers);
        }
    }
}
