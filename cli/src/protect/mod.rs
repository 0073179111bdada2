//! `gemel protect`: the manifests that bring existing data into a group, and the steps around them. It only reads.
//!
//! ```text
//!   API server ── survey ── design (sites, group, pairs) ── steps ─┬─> proposal
//!   image files ───────────────────────────────────────── images ──┘
//! ```

mod design;
mod images;
mod sites;
mod steps;
mod survey;
#[cfg(test)]
mod tests;

use crate::args::{Format, Protect};
use crate::{cluster::Cluster, get, output};
use anyhow::{Context, Result, ensure};
use gemel_crds::{API_VERSION, Object};
use serde_json::{Value, json};
use std::io::IsTerminal;
use std::path::Path;

struct Proposal {
    objects: Vec<Value>,
    /// Each is a sentence, and its commands.
    steps: Vec<(String, Vec<String>)>,
}

pub async fn claims(cluster: &Cluster, protect: &Protect) -> Result<()> {
    let survey = survey::Survey::take(cluster, protect).await?;
    print(&propose(&survey, protect)?)
}

fn propose(survey: &survey::Survey, protect: &Protect) -> Result<Proposal> {
    let design = design::make(survey, protect)?;
    Ok(Proposal { steps: steps::list(survey, &design), objects: design.objects })
}

pub async fn images(dir: &Path, protect: &Protect) -> Result<()> {
    print(&images::propose(dir, protect).await?)
}

fn object(kind: &str, name: &str, spec: Value) -> Value {
    json!({ "apiVersion": API_VERSION, "kind": kind, "metadata": { "name": name }, "spec": spec })
}

/// A new group and its plan.
fn group(name: &str, protect: &Protect, sites: [Value; 2]) -> [Value; 2] {
    let is_async = protect.mode.as_ref().is_some_and(|mode| mode.eq_ignore_ascii_case("async"));
    let spec = json!({ "mode": if is_async { "Async" } else { "Sync" }, "sites": sites });
    [object("ConsistencyGroup", name, spec), object("SwapPlan", name, json!({ "groups": [name] }))]
}

/// For a group that exists. Its manifest is not printed, so these flags would be dropped without a word.
fn check_unshaped(protect: &Protect, group: &str) -> Result<()> {
    let shapes = [&protect.mode, &protect.active, &protect.standby, &protect.standby_class];
    ensure!(shapes.iter().all(|it| it.is_none()), "group {group} exists, and keeps its mode and its sites");
    Ok(())
}

/// `--group`, or else the nearest label to `workload`.
fn group_name(protect: &Protect, workload: &str) -> Result<String> {
    let name = protect.group.clone().unwrap_or_else(|| label(workload, ""));
    ensure!(gemel_crds::is_label(&name), "--group must be 1 to 63 lowercase letters, digits and '-'");
    Ok(name)
}

/// The DNS label that is nearest to `text` and ends in `suffix`.
fn label(text: &str, suffix: &str) -> String {
    let letters = text.chars().map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '-' });
    format!("{}{suffix}", letters.take(63 - suffix.len()).collect::<String>().trim_matches('-'))
}

/// The name under which the steps expect the manifests.
fn file_name(group: &str) -> String {
    format!("{group}-gemel.yaml")
}

fn print(Proposal { objects, steps }: &Proposal) -> Result<()> {
    let mut documents = Vec::new();
    for object in objects {
        let yaml = output::document(object, Format::Yaml)?;
        Object::parse_all(&yaml).context("the manifests would be refused")?;
        documents.push(yaml);
    }
    let mut lines = Vec::new();
    for (number, (sentence, commands)) in (1..).zip(steps) {
        lines.push(output::plain(&format!("# {number}. {sentence}")));
        lines.extend(commands.iter().map(|command| output::plain(&format!("#      {command}"))));
    }
    let steps = lines.join("\n");
    match output::format() {
        Some(Format::Json) => output::report(&get::list(objects.clone()))?,
        _ => output::print(&format!("{steps}\n---\n{}", documents.join("\n---\n")))?,
    }
    if matches!(output::format(), Some(Format::Json)) || !std::io::stdout().is_terminal() {
        tell!("{steps}");
    }
    Ok(())
}
