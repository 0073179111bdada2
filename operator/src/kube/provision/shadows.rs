//! A shadow's claim, pod and Service, and how they end.

use super::claims::{self, State};
use super::{View, application, deletion, growth, is_released, owned_by, pods, scope};
use crate::kube::any_address;
use crate::kube::builtin::{Metadata, Pod};
use crate::kube::names::{self, role};
use crate::kube::step::{Kind, Step, Subject, Work};
use gemel_control::Report;
use gemel_crds::{ConsistencyGroup, PairPhase, ReclaimPolicy, Shadow, Site, VolumePair};
use gemel_shadow::{Config, Source, identity};
use serde_json::json;

const FOLDER: &str = "/shadow";

/// `running` is the group, unless that is over or gone.
pub fn tend(view: &View, running: Option<&ConsistencyGroup>, work: &mut Work) {
    for &(pair, _) in view.shadows.values() {
        let Some(shadow) = &pair.spec.shadow else { continue };
        let subject = Subject::Pair(pair.name().into());
        let site = running.and_then(|group| group.spec.sites.iter().find(|site| site.name == shadow.site));
        let in_use = pair.is_terminating() && deletion::end_claim(view, pair, work);
        if !pair.has_finalizer() {
            work.run(&subject, (!pair.is_terminating()).then(|| Step::set_finalizer(pair, true)));
        } else if let Some(site) = site.filter(|_| pair.shadow_status().is_some() && (in_use || !is_released(pair))) {
            keep(view, pair, shadow, site, work);
        } else if stop(view, pair, shadow, work) && pair.is_terminating() && !in_use {
            let volume = view.volumes.get(&names::application_volume(pair.uid())).filter(|it| !it.is_terminating());
            let mut steps: Vec<_> = volume.map(|volume| Step::delete(&**volume)).into_iter().collect();
            let claim = view.claims.get(&names::shadow(view.name, &shadow.site, pair.name()));
            // One that was never admitted has not taken up what an earlier shadow of its name left.
            if (pair.spec.reclaim_policy == ReclaimPolicy::Delete && pair.shadow_status().is_some())
                || claim.is_some_and(|it| it.spec.volume_name.is_none())
            {
                steps.extend(deletion::discard_at(view, Some(&shadow.site), role::SHADOW, Some(pair.name())));
            }
            work.run(&subject, steps.into_iter().chain([Step::set_finalizer(pair, false)]));
        }
    }
}

/// The active site's report, with the volumes of the shadows that serve among its own.
pub fn with_their_volumes(view: &View, active: &Report) -> Report {
    let mut all = active.clone();
    for report in view.shadows.values().filter_map(|(_, report)| *report).filter(|report| report.idle.is_none()) {
        all.volumes.extend(report.volumes.iter().map(|(name, volume)| (name.clone(), volume.clone())));
    }
    all
}

pub fn address(view: &View, site: &str, shadow: &str) -> String {
    names::service_address(&view.template.service_domain, view.namespace, &names::shadow(view.name, site, shadow))
}

fn own_pod<'a>(view: &View<'a>, name: &str) -> Option<&'a Pod> {
    view.pods.get(name).map(|pod| &**pod).filter(|pod| view.is_ours(*pod, role::SHADOW))
}

/// Returns whether nothing of the shadow runs any more.
fn stop(view: &View, pair: &VolumePair, shadow: &Shadow, work: &mut Work) -> bool {
    let (name, subject) = (names::shadow(view.name, &shadow.site, pair.name()), Subject::Pair(pair.name().into()));
    let service = view.services.get(&name).filter(|it| view.is_ours(&***it, role::SHADOW) && !it.is_terminating());
    work.run(&subject, service.map(|service| Step::delete(&**service)));
    work.run(&subject, own_pod(view, &name).and_then(|pod| view.end(pod)));
    if view.namespace_terminating {
        deletion::hurry_users(view, pair.name(), work);
    }
    own_pod(view, &name).is_none()
}

fn keep(view: &View, pair: &VolumePair, shadow: &Shadow, site: &Site, work: &mut Work) {
    let (name, subject) = (names::shadow(view.name, &site.name, pair.name()), Subject::Pair(pair.name().into()));
    let labels = view.labels(role::SHADOW, Some(&site.name), Some(pair.name()));
    if !view.services.contains_key(&name) {
        work.run(&subject, [Step::create(Kind::Service, pods::service(pair, &name, labels))]);
    }
    let slot = claims::settle_shadow(view, site, pair, work);
    growth::expand(view, &slot, claims::shadow_bytes(pair), work);
    work.run(&Subject::Owner, growth::follow_claim(view, pair).into_iter().chain(growth::tell_kubelet(view, pair)));
    let (certify, wanted) = (Step::certify_group(pair, &identity(pair.name())), digest(view, pair, site));
    match view.pods.get(&name).map(|pod| &**pod) {
        Some(pod) if !view.is_ours(pod, role::SHADOW) => {
            work.obstruct(&subject, "NameTaken", format!("pod {name} is not Gemel's; delete it"));
        }
        Some(pod) => {
            let outdated =
                pod.annotation(names::TEMPLATE) != Some(&wanted) || pod.is_finished() || view.lacks_claim(pod);
            work.run(&subject, (outdated && !pod.is_terminating()).then(|| Step::delete(pod)));
            work.run(&subject, [certify]);
            work.obstruct_by(&subject, view.trouble(pod, "ShadowFailing"));
            work.surroundings.shadows.extend(scope::address(pod).map(|address| (pair.name().into(), address)));
        }
        // The pod is what binds a claim that waits for its first consumer.
        None if matches!(slot.state, State::Ready(_) | State::Unbound(_)) => {
            work.run(&subject, [certify, pod(view, pair, shadow, site, &name)]);
        }
        None => {}
    }
    let is_split = pair.status.as_ref().is_some_and(|status| status.phase == PairPhase::Split);
    if !pair.is_terminating() && (is_split || view.volumes.contains_key(&names::application_volume(pair.uid()))) {
        application::offer(view, pair, &[], work);
    }
}

fn digest(view: &View, pair: &VolumePair, site: &Site) -> String {
    names::digest(&json!([view.template, pair.uid(), site.node_selector, site.resources]).to_string())
}

fn pod(view: &View, pair: &VolumePair, shadow: &Shadow, site: &Site, name: &str) -> Step {
    let (own, of) = (identity(pair.name()), &shadow.of);
    let (group, address) = match view.shadows.contains_key(of.as_str()) {
        true => (identity(of), address(view, &site.name, of)),
        false => {
            (view.name.into(), names::address(&view.template.service_domain, view.namespace, view.name, &site.name))
        }
    };
    let secrets =
        [("server", &own, role::REPLICATOR), ("binder", &own, role::BINDER), ("source", &group, role::BINDER)];
    let folder = |volume: &str| format!("{}/{volume}", pods::CREDENTIALS);
    let mut volumes = vec![pods::claim_volume("shadow", name)];
    let mut mounts = vec![json!({ "name": "shadow", "mountPath": FOLDER })];
    for (volume, group, role) in secrets {
        volumes.push(
            json!({ "name": volume, "secret": { "secretName": names::secret(group, role), "defaultMode": 0o440 } }),
        );
        mounts.push(json!({ "name": volume, "mountPath": folder(volume), "readOnly": true }));
    }
    let config = Config {
        namespace: view.namespace.into(),
        name: pair.name().into(),
        uid: pair.uid().into(),
        site: site.name.clone(),
        listen: any_address(view.template.ipv6, names::PORT),
        credentials: folder("server").into(),
        binder_credentials: folder("binder").into(),
        folder: FOLDER.into(),
        source: Source { group, pair: of.clone(), address, credentials: folder("source").into() },
    };
    let container = json!({
        "name": "shadow",
        "args": ["shadow", "--config", json!(config).to_string()],
        "env": [{ "name": "RUST_LOG", "value": view.template.log }],
        "ports": [{ "name": "gemel", "containerPort": names::PORT }],
        "resources": pods::resources(view, site),
        "volumeMounts": mounts,
    });
    let mut spec = pods::pod_spec(view.template, &site.node_selector, false, container);
    spec["volumes"] = volumes.into();
    let mut metadata = owned_by(pair, name, view.labels(role::SHADOW, Some(&site.name), Some(pair.name())));
    metadata["annotations"] = pods::annotations(&digest(view, pair, site));
    Step::create(Kind::Pod, json!({ "metadata": metadata, "spec": spec }))
}
