//! From what the cluster holds of one structure to the writes that it calls for.
//!
//! ```text
//!   Service gemel-NAME ──> connectors (a Deployment at each site) ──> a Service and a facility pod at each site
//! ```

mod connectors;
mod facilities;
mod logs;
mod objects;

use super::Scope;
use super::deletion::discard;
use crate::StructureSurroundings;
use crate::kube::builtin::{Budget, Deployment, Metadata};
use crate::kube::cache::Named;
use crate::kube::names::{self, role};
use crate::kube::step::{Step, Subject, Task, Work, Written};
use gemel_crds::{Auth, DuplexedStructure, ReclaimPolicy};
use gemel_structure::Reports;
use serde_json::Value;

/// One structure, and all that bears on it.
pub struct View<'a> {
    pub scope: Scope<'a>,
    pub structure: &'a DuplexedStructure,
    pub reports: Reports<'a>,
    pub deployments: &'a Named<Deployment>,
    pub budgets: &'a Named<Budget>,
}

/// The next writes for the structure, and what the engine should know of it.
pub fn provision(view: &View) -> (Vec<Task>, StructureSurroundings) {
    let (scope, structure, mut work) = (&view.scope, view.structure, Work::default());
    let mut around = StructureSurroundings::default();
    if scope.namespace_terminating || structure.is_terminating() {
        dismantle(view, &mut work);
    } else if !structure.has_finalizer() {
        work.run(&Subject::Owner, [Step::set_finalizer(structure, true)]);
    } else {
        facilities::run(view, &mut work);
        work.run(&Subject::Owner, logs::mark(view));
        around.room_bytes = facilities::room_bytes(view);
        around.connectors = connectors::run(view, &mut work);
        let service = names::endpoint(scope.name);
        around.endpoint = Some(format!("{service}.{}.svc:{}", scope.namespace, names::CLIENT_PORT));
        around.password_secret = (structure.spec.auth == Auth::Password).then(|| names::password(scope.name));
    }
    (around.addresses, around.sites) = (work.surroundings.addresses, work.surroundings.sites);
    (work.tasks, around)
}

/// Takes away all that runs. It waits for no lost node, and only `reclaimPolicy: Delete` ends the logs.
fn dismantle(view: &View, work: &mut Work) {
    let (scope, structure) = (&view.scope, view.structure);
    let mut steps = view.deletions(scope.services);
    steps.extend(view.deletions(view.deployments));
    steps.extend(view.deletions(view.budgets));
    let pods: Vec<_> = scope.pods.values().filter(|pod| view.owns(&***pod)).collect();
    let remains = !steps.is_empty() || !pods.is_empty();
    // A connector's pod is its Deployment's to delete.
    steps.extend(
        pods.iter().filter_map(|pod| if pod.has_role(role::FACILITY) { scope.end(pod) } else { scope.hurry(pod) }),
    );
    steps.into_iter().for_each(|step| _ = work.run(&Subject::Owner, [step]));
    if !remains && structure.is_terminating() && structure.has_finalizer() {
        let steps = match structure.spec.storage.as_ref().map(|storage| storage.reclaim_policy) {
            Some(ReclaimPolicy::Delete) => discard(scope, role::LOG, None),
            _ => logs::mark(view),
        };
        work.run(&Subject::Owner, steps.into_iter().chain([Step::set_finalizer(structure, false)]));
    }
}

impl View<'_> {
    fn owns(&self, object: &impl Metadata) -> bool {
        self.scope.is_ours(object, role::FACILITY) || self.scope.is_ours(object, role::CONNECTOR)
    }

    /// Whether the record counts on nothing that the site holds.
    fn is_spare(&self, site: &str) -> bool {
        self.structure.record().is_none_or(|record| record.can_spare(site))
    }

    fn deletions<K: Written>(&self, objects: &Named<K>) -> Vec<Step> {
        let objects = objects.values().map(|object| &**object);
        objects.filter(|object| self.owns(*object) && !object.is_terminating()).map(Step::delete).collect()
    }

    fn keep<K: Written>(&self, objects: &Named<K>, wanted: Value) -> Option<Step> {
        self.scope.keep(objects, wanted, |old| self.owns(old))
    }
}
