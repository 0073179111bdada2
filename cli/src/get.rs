//! `gemel get`.

use crate::{backend::Backend, columns, output};
use anyhow::Result;
use gemel_crds::KindName;
use serde_json::{Value, json};

pub async fn run(backend: &impl Backend, (kind, name): (KindName, Option<String>)) -> Result<()> {
    let objects = match &name {
        Some(name) => vec![backend.existing(kind, name).await?],
        None => backend.list(kind).await?,
    };
    match output::format() {
        Some(_) if name.is_some() => output::report(&objects[0])?,
        Some(_) => output::report(&list(objects))?,
        None if objects.is_empty() => tell!("there is no {kind} in {}", backend.place()),
        None => say!("{}", columns::of(kind, "NAME", &objects, None)),
    }
    Ok(())
}

pub fn list(objects: Vec<Value>) -> Value {
    json!({ "apiVersion": "v1", "kind": "List", "metadata": { "resourceVersion": "" }, "items": objects })
}
