//! `gemel status` and `gemel get`.

use crate::{args::Format, backend::Backend, table, wait};
use anyhow::{Result, bail};
use gemel_crds::{AUTOMATIC, KindName, PROTECTED, READY};
use serde_json::{Map, Value, json};

/// `status` names this many objects that have the same trouble, and counts the rest.
const NAMED: usize = 3;

pub fn print(value: &Value, format: Format) -> Result<()> {
    match format {
        Format::Json => say!("{value:#}"),
        Format::Yaml => say!("{}", gemel_crds::yaml::to_string(value)?.trim_end()),
    }
    Ok(())
}

pub async fn get(backend: &impl Backend, target: (KindName, Option<String>), format: Option<Format>) -> Result<()> {
    let (kind, name) = target;
    let objects = match &name {
        Some(name) => vec![backend.existing(kind, name).await?],
        None => backend.list(kind).await?,
    };
    match format {
        Some(format) if name.is_some() => print(&objects[0], format)?,
        Some(format) => {
            let list =
                json!({ "apiVersion": "v1", "kind": "List", "metadata": { "resourceVersion": "" }, "items": objects });
            print(&list, format)?;
        }
        None if objects.is_empty() => eprintln!("there is no {kind} in {}", backend.place()),
        None => tabulate(kind, "NAME", &objects),
    }
    Ok(())
}

/// Prints what it could gather, then fails with what it could not.
pub async fn status(backend: &impl Backend, format: Option<Format>) -> Result<()> {
    let (mut lists, mut failures) = (Vec::new(), Vec::new());
    for (kind, noun) in KindName::ALL.into_iter().zip(["group", "pair", "structure", "plan"]) {
        match backend.list(kind).await {
            Ok(objects) => lists.push((kind, noun, objects)),
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    let extras = backend.extras().await.map_err(|error| failures.push(format!("{error:#}"))).unwrap_or_default();
    match format {
        _ if lists.is_empty() => {}
        Some(format) => {
            let lists = lists.into_iter().map(|(_, noun, objects)| (format!("{noun}s"), objects.into()));
            print(&Value::Object(lists.chain(extras).collect()), format)?;
        }
        None => {
            lists.retain(|(.., objects)| !objects.is_empty());
            if lists.is_empty() && failures.is_empty() {
                say!("there are no groups, pairs, structures or plans in {}", backend.place());
            }
            let mut notes = faults(extras);
            for (index, (kind, noun, objects)) in lists.iter().enumerate() {
                say_blank_unless(index == 0);
                tabulate(*kind, &noun.to_uppercase(), objects);
                notes.extend(troubles(noun, objects));
                notes.extend(objects.iter().filter_map(damage));
            }
            say_blank_unless(notes.is_empty());
            notes.iter().for_each(|note| say!("{note}"));
        }
    }
    failures.dedup();
    if !failures.is_empty() {
        bail!("{}", failures.join("\n"));
    }
    Ok(())
}

fn say_blank_unless(skip: bool) {
    if !skip {
        say!("");
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

fn tabulate(kind: KindName, title: &str, objects: &[Value]) {
    // A title, and a pointer into the object or the name of a condition.
    let columns: &[(&str, &str)] = match kind {
        KindName::ConsistencyGroup => &[
            ("MODE", "/spec/mode"),
            ("PHASE", "/status/phase"),
            ("ACTIVE", "/status/activeSite"),
            ("EPOCH", "/status/epoch"),
            ("READY", READY),
            ("PROTECTED", PROTECTED),
            ("CONSISTENT AT", "/status/consistencyTime"),
        ],
        KindName::VolumePair => &[
            ("GROUP", "/spec/group"),
            ("SIZE", "/spec/size"),
            ("PHASE", "/status/phase"),
            ("COPIED %", "/status/copiedPercent"),
            ("READY", READY),
            ("NODE", "/status/attachment/node"),
        ],
        KindName::DuplexedStructure => &[
            ("TYPE", "/spec/type"),
            ("SIZE", "/spec/size"),
            ("PHASE", "/status/phase"),
            ("ACTIVE", "/status/activeSite"),
            ("EPOCH", "/status/epoch"),
            ("READY", READY),
            ("PROTECTED", PROTECTED),
            ("KEYS", "/status/usage/keys"),
            ("ENDPOINT", "/status/endpoint"),
        ],
        KindName::SwapPlan => &[
            ("PHASE", "/status/phase"),
            ("ACTIVE", "/status/activeSite"),
            ("READY", READY),
            ("LAST SWAP", "/status/lastSwap/outcome"),
            ("PAUSE MS", "/status/lastSwap/pauseMillis"),
            ("LOST", "/status/lastSwap/lostWrites"),
        ],
    };
    let (titles, sources): (Vec<_>, Vec<_>) = [(title, "/metadata/name")].iter().chain(columns).copied().unzip();
    let row = |object: &Value| {
        let value = |source| object.pointer(source).unwrap_or(&wait::condition(object, source)["status"]);
        sources.iter().map(|source| cell(value(source))).collect()
    };
    table::print(&titles, objects.iter().map(row));
}

/// One line for each distinct thing that is wrong with some of `objects`.
fn troubles(noun: &str, objects: &[Value]) -> Vec<String> {
    let mut troubles: Vec<(String, Vec<String>)> = Vec::new();
    for object in objects {
        let fails = |name: &&str| wait::condition(object, name)["status"] == "False";
        let doubters: Vec<_> = object["status"]["inDoubt"].as_array().into_iter().flatten().map(cell).collect();
        let trouble = match [AUTOMATIC, READY, PROTECTED].into_iter().find(fails) {
            _ if !wait::is_current(object) => wait::state(object, READY),
            _ if !doubters.is_empty() => format!("{}; in doubt: {}", wait::state(object, READY), doubters.join(", ")),
            Some(AUTOMATIC) => format!("no automatic failover now: {}", wait::state(object, AUTOMATIC)),
            Some(name) => format!("not {name}: {}", wait::state(object, name)),
            None => continue,
        };
        let name = cell(&object["metadata"]["name"]);
        match troubles.iter_mut().find(|(known, _)| *known == trouble) {
            Some((_, names)) => names.push(name),
            None => troubles.push((trouble, vec![name])),
        }
    }
    let line = |(trouble, names): (String, Vec<String>)| match names.len() {
        1 => format!("{noun} {}: {trouble}", names[0]),
        ..=NAMED => format!("{noun}s {}: {trouble}", names.join(", ")),
        count => format!("{noun}s {} and {} more: {trouble}", names[..NAMED].join(", "), count - NAMED),
    };
    troubles.into_iter().map(line).collect()
}

fn damage(plan: &Value) -> Option<String> {
    let (name, message) = (cell(&plan["metadata"]["name"]), plan["status"]["damage"]["message"].as_str()?);
    Some(format!("plan {name}: {message}; `gemel acknowledge {name}` clears this"))
}

/// The faults that `site` and `link` have put in force.
fn faults(extras: Map<String, Value>) -> Vec<String> {
    let extras = Value::Object(extras);
    let killed = extras["killedSites"].as_array().into_iter().flatten();
    let mut faults: Vec<_> = killed.map(|site| format!("site {} is killed", cell(site))).collect();
    faults.extend((extras["link"]["cut"] == true).then(|| "the link is cut".into()));
    let severed = extras["link"]["severed"].as_array().into_iter().flatten();
    faults.extend(severed.map(|way| format!("the way from {} to {} is cut", cell(&way[0]), cell(&way[1]))));
    let delay = extras["link"]["roundTripMillis"].as_u64().filter(|&millis| millis > 0);
    faults.extend(delay.map(|millis| format!("the link has a round trip of {millis}ms")));
    let limit = extras["link"]["bytesPerSecond"].as_u64().filter(|&bytes| bytes > 0);
    faults.extend(limit.map(|bytes| format!("the link carries {} a second", table::size(bytes))));
    faults
}
