//! The connectors, and the Service through which clients reach them.

use super::{View, objects};
use crate::Obstacle;
use crate::kube::builtin::{Metadata, Pod};
use crate::kube::names::{self, role};
use crate::kube::step::{Step, Subject, Work};
use gemel_crds::Auth;

/// Returns why clients cannot connect, if they cannot.
pub fn run(view: &View, work: &mut Work) -> Option<Obstacle> {
    let (scope, spec, subject) = (&view.scope, &view.structure.spec, Subject::Connectors);
    if spec.auth == Auth::Password {
        work.run(&subject, [Step::make_password(view.structure)]);
    }
    for site in &spec.sites {
        work.run(&subject, view.keep(view.deployments, objects::connectors(view, site)));
    }
    let pods = scope.pods.values().map(|pod| &**pod);
    let pods: Vec<_> = pods.filter(|pod| scope.is_ours(*pod, role::CONNECTOR) && !pod.is_terminating()).collect();
    let ready: Vec<&Pod> = pods.iter().copied().filter(|pod| pod.is_ready() && !scope.is_stranded(pod)).collect();

    // Kubernetes would send clients to a dead site for most of a minute. The record knows within a second, and this
    // ends no connection if only the facility has died.
    let survivor = view.structure.record().filter(|record| record.standby_instance.is_none());
    let survivor = survivor.map(|record| record.active.as_str());
    let survivor = survivor.filter(|site| ready.iter().any(|pod| pod.label(names::SITE) == Some(site)));
    work.run(&subject, view.keep(scope.services, objects::endpoint(view, survivor)));

    let service = names::endpoint(scope.name);
    if !scope.services.get(&service).is_some_and(|service| view.owns(&**service)) {
        return Some(Obstacle::new("Provisioning", format!("waiting for the Service {service}")));
    }
    ready.is_empty().then(|| explain(view, &pods))
}

fn explain(view: &View, pods: &[&Pod]) -> Obstacle {
    let mut deployments = view.deployments.values().filter(|deployment| view.owns(&***deployment));
    let refusal = deployments.find_map(|deployment| deployment.refusal());
    let refusal = refusal.map(|why| Obstacle::new("ProvisioningFailed", format!("cannot create a connector: {why}")));
    pods.iter().find_map(|pod| view.scope.trouble(pod, "ConnectorFailing")).or(refusal).unwrap_or_else(|| {
        // The operator may not list Secrets, and a pod that lacks one only waits.
        let tls = view.structure.spec.tls.as_ref();
        let need = tls.map(|tls| format!("; they need the Secret {} with tls.crt and tls.key", tls.secret_name));
        Obstacle::new("Provisioning", format!("no connector is ready{}", need.unwrap_or_default()))
    })
}
