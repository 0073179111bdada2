//! Whether a retained log may be used. The record goes with its structure, so the volumes must remember what it knew.

use super::View;
use crate::Obstacle;
use crate::kube::builtin::{Metadata, Volume};
use crate::kube::names::{self, role};
use crate::kube::step::Step;
use gemel_crds::Quantity;

fn logs<'a>(view: &View<'a>) -> impl Iterator<Item = (&'a Volume, &'a str)> {
    view.scope.volumes_of(role::LOG).filter_map(|volume| Some((volume, volume.label(names::SITE)?)))
}

/// Marks the logs that the record does not count on, and no others.
pub fn mark(view: &View) -> Vec<Step> {
    let spec = &view.structure.spec;
    // One without storage knows nothing of the logs that an earlier structure of its name has left.
    let logs = logs(view).filter(|_| view.structure.record().is_some() && spec.storage.is_some());
    let is_behind = |site| view.is_spare(site) || !spec.site_names().contains(&site);
    let wrong = logs.filter(|(volume, site)| is_behind(*site) != volume.annotation(names::BEHIND).is_some());
    wrong.map(|(volume, site)| Step::annotate(volume, names::BEHIND, is_behind(site).then_some("true"))).collect()
}

/// Why the site's facility must not be called.
pub fn objection(view: &View, site: &str) -> Option<Obstacle> {
    let (volume, _) = logs(view).find(|(_, at)| *at == site)?;
    let (name, wanted) = (volume.name(), &view.structure.spec.storage.as_ref()?.size);
    let capacity = volume.spec.capacity.get("storage").and_then(|text| text.parse::<Quantity>().ok());
    if let Some(capacity) = capacity.filter(|capacity| capacity.bytes() < wanted.bytes()) {
        let message =
            format!("the retained volume {name} has {capacity}, and spec.storage.size is {wanted}; expand it");
        return Some(Obstacle::new("ClaimTooSmall", message));
    }
    // The first record goes to the log that served last.
    let outranked = view.reports.0.iter().any(|report| report.site != site && report.served_in.is_some());
    (view.structure.record().is_none() && volume.annotation(names::BEHIND).is_some() && !outranked).then(|| {
        let message = format!(
            "the log in volume {name} lacks acknowledged commands, and the other site shows no newer one; take the \
             annotation {} off to go on without them",
            names::BEHIND
        );
        Obstacle::new("LogBehind", message)
    })
}
