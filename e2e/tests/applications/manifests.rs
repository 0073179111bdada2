//! Local mode's reader and kubectl make the same of the same files.

use gemel_crds::{Manifest, Object};
use gemel_e2e::{Cluster, Namespace, repository};
use serde_json::{Value, json};
use std::fs;

/// What both sides store of an object, defaults included.
fn essence(object: &Object) -> Value {
    let whole = json!(object);
    json!([whole["kind"], object.name(), whole["metadata"]["annotations"]["owner"], whole["spec"]])
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn kubectl_and_local_mode_take_and_refuse_the_same_manifests() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "manifests");
    let apply = |file: &str| namespace.kubectl(&["apply", "--dry-run=server", "-o=json", "-f", file]);
    let samples = repository("crds/tests/samples");

    let same = fs::read_dir(format!("{samples}/same")).unwrap().map(|file| file.unwrap().path().display().to_string());
    for file in same.chain(["plain", "units"].map(|name| format!("{samples}/{name}.yaml"))) {
        let [theirs, ours] = [apply(&file).run().into_bytes(), fs::read(&file).unwrap()]
            .map(|bytes| Manifest::parse(&bytes).unwrap().objects.iter().map(essence).collect::<Vec<_>>());
        assert_eq!(theirs, ours, "{file}");
    }
    for sample in fs::read_to_string(format!("{samples}/refused.yaml")).unwrap().split("---\n") {
        let (theirs, ours) = (apply("-").input(sample).attempt(), Object::parse_all(sample));
        assert!(theirs.is_err() && ours.is_err(), "{sample}{theirs:?}\n{ours:?}");
    }
}
