//! What the user does around applying the manifests, in an order that keeps the old data until the new is safe.

use super::design::{Design, Move};
use super::file_name;
use super::survey::{Kind, Survey, Use, uses};
use crate::invocation::quoted;
use crate::object::name;
use serde_json::{Value, json};

const RETAIN: &str = r#"'{"spec":{"persistentVolumeReclaimPolicy":"Retain"}}'"#;
/// A pair finds its name taken only once its import has ended.
const IMPORTED: &str = r#"'jsonpath={.status.conditions[?(@.type=="Ready")].reason}=ClaimExists'"#;

pub fn list(survey: &Survey, design: &Design) -> Vec<(String, Vec<String>)> {
    let (group, file) = (&design.group, file_name(&design.group));
    let kubectl = |words: String| survey.invocation.kubectl(&words);
    let (mut stops, mut starts, mut by_hand) = (Vec::new(), Vec::new(), String::new());
    for (kind, workload) in &survey.workloads {
        let renamed = uses(*kind, workload, &survey.claims).into_iter().filter_map(|(claim, how)| {
            Some((design.moves.iter().find(|it| it.is_renamed() && name(it.claim) == claim)?, how))
        });
        if let Kind::Pod | Kind::Claim = kind {
            by_hand
                .extend(renamed.map(|(it, _)| format!(" Use the claim {} in place of {}.", it.pair, name(it.claim))));
            continue;
        }
        let target = format!("{}/{}", format!("{kind:?}").to_lowercase(), name(workload));
        stops.push(kubectl(format!("scale {target} --replicas 0")));
        let volumes: Vec<_> = renamed.filter_map(repoint).collect();
        let mut patch = json!({ "spec": { "replicas": workload["spec"]["replicas"].as_u64().unwrap_or(1).max(1) } });
        if !volumes.is_empty() {
            patch["spec"]["template"] = json!({ "spec": { "volumes": volumes } });
        }
        starts.push(kubectl(format!("patch {target} -p {}", quoted(&patch.to_string()))));
    }
    let mut steps = vec![("Stop every pod that uses the claims.".into(), stops)];

    let those = |holds: fn(&Move) -> bool| Vec::from_iter(design.moves.iter().filter(|it| holds(it)));
    let claims = |moves: &[&Move]| moves.iter().map(|it| name(it.claim)).collect::<Vec<_>>().join(" ");
    let adopted = those(|it| it.is_adopted());
    let warning =
        format!(" Gemel takes over the devices of these claims, and deletes the claims: {}.", claims(&adopted));
    let sentence = format!("Apply these manifests, saved as {file}.{}", if adopted.is_empty() { "" } else { &warning });
    steps.push((sentence, vec![kubectl(format!("apply -f {file}"))]));

    let replaced = those(|it| !it.is_adopted() && !it.is_renamed());
    if !replaced.is_empty() {
        let volumes = replaced.iter().map(|it| name(it.volume)).collect::<Vec<_>>().join(" ");
        let commands = [
            format!("patch pv {volumes} -p {RETAIN}"),
            format!("wait volumepair {} --for {IMPORTED} --timeout 24h", claims(&replaced)),
            format!("delete pvc {}", claims(&replaced)),
        ];
        let sentence = "Once the files are imported, free the names that the StatefulSet needs. The old volumes stay.";
        // One line, so that nothing is deleted after a command that failed.
        steps.push((sentence.into(), vec![commands.map(kubectl).join(" && ")]));
    }

    let waits = design.moves.iter().map(|it| format!("wait volumepair {} --for Ready", it.pair));
    let waits = waits.chain([format!("wait consistencygroup {group} --for Protected")]);
    let waits = waits.map(|words| survey.invocation.gemel(&format!("{words} --timeout 24h")));
    steps.push(("Wait until both sites have the data.".into(), waits.collect()));
    steps.push((format!("Start the workload again, and keep its own manifest in step.{by_hand}"), starts));

    let (old, mut spare) = (those(|it| !it.is_adopted() && it.is_renamed()), Vec::new());
    spare.extend(old.iter().map(|it| format!("pvc/{}", name(it.claim))));
    spare.extend(replaced.iter().map(|it| format!("pv/{}", name(it.volume))));
    if !spare.is_empty() {
        steps.push((format!("When you have checked the data, delete the old copies: {}", spare.join(" ")), Vec::new()));
    }
    steps
}

fn repoint((it, how): (&Move, Use)) -> Option<Value> {
    let Use::Volume(volume) = how else { return None };
    Some(json!({ "name": volume, "persistentVolumeClaim": { "claimName": it.pair } }))
}
