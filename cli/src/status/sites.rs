//! Each site, as its groups and structures see it.

use super::Snapshot;
use crate::object::{holds, items, name, text};
use crate::table;
use gemel_crds::{KindName, PROTECTED, READY};
use serde::Serialize;
use serde_json::Value;
use std::collections::BTreeMap;

#[derive(Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Site {
    name: String,
    /// Up, Down, Partial or Unknown: whether its replicators and facilities answer the operator.
    state: &'static str,
    active_for: Vec<String>,
    standby_for: Vec<String>,
}

pub fn find(snapshot: &Snapshot) -> Vec<Site> {
    let mut sites = BTreeMap::<&str, (Site, Vec<bool>)>::new();
    for (kind, member) in snapshot.members() {
        for site in items(&member["spec"]["sites"]).iter().map(|site| text(&site["name"])) {
            let (roles, answers) = sites.entry(site).or_default();
            answers.extend(answer(snapshot, kind, member, site));
            match member["status"]["activeSite"].as_str() {
                Some(active) if active == site => roles.active_for.push(name(member).into()),
                Some(_) => roles.standby_for.push(name(member).into()),
                None => {}
            }
        }
    }
    let judge = |(name, (site, answers)): (&str, (Site, Vec<bool>))| {
        let state = match (answers.contains(&true), answers.contains(&false)) {
            (true, false) => "Up",
            (false, true) => "Down",
            (true, true) => "Partial",
            (false, false) => "Unknown",
        };
        Site { name: name.into(), state, ..site }
    };
    sites.into_iter().map(judge).collect()
}

/// Without live figures, a condition that holds still shows who answers.
fn answer(snapshot: &Snapshot, kind: KindName, member: &Value, site: &str) -> Option<bool> {
    let live = if kind == KindName::ConsistencyGroup { &snapshot.live.groups } else { &snapshot.live.structures };
    let is_implied = holds(member, PROTECTED) || (holds(member, READY) && member["status"]["activeSite"] == site);
    let measured = live.get(name(member)).map(|sites| sites.contains_key(site));
    measured.or((is_implied && !snapshot.live.is_abandoned).then_some(true))
}

/// Empty if there is no site.
pub fn table(sites: &[Site]) -> String {
    let cell = |names: &[String]| if names.is_empty() { "-".into() } else { table::some_of(names) };
    let row = |site: &Site| vec![site.name.clone(), site.state.into(), cell(&site.active_for), cell(&site.standby_for)];
    match sites {
        [] => String::new(),
        sites => table::render(&["SITE", "STATE", "ACTIVE FOR", "STANDBY FOR"], sites.iter().map(row)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::live::Live;
    use crate::samples::{failing, group};

    #[test]
    fn a_site_is_called_down_only_on_the_operators_word() {
        let mut snapshot = Snapshot::default();
        snapshot.lists.insert(KindName::ConsistencyGroup, vec![failing(group("Sync"), PROTECTED, "LinkDown")]);
        let states = |snapshot: &Snapshot| Vec::from_iter(find(snapshot).iter().map(|site| site.state));
        assert_eq!(states(&snapshot), ["Up", "Unknown"]);
        snapshot.live = Live::from_metrics(r#"gemel_replicator_up{namespace="n",group="bank",site="east"} 1"#, "n");
        assert_eq!(states(&snapshot), ["Up", "Down"]);
        assert_eq!(find(&snapshot)[1].standby_for, ["bank"]);
    }
}
