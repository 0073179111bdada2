//! What is generated from the chart, and the examples beside it.

use std::path::{Path, PathBuf};
use std::process::Command;

/// What `manifests/generate` exits with if it finds no helm.
const NO_HELM: i32 = 69;

fn manifests() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../manifests")
}

#[test]
fn the_plain_manifests_are_what_the_chart_makes() {
    let output = Command::new(manifests().join("generate")).arg("--check").output().unwrap();
    if output.status.code() == Some(NO_HELM) && std::env::var("CI").as_deref() != Ok("true") {
        // Written past the test harness, which would hide it.
        let skipped = b"SKIPPED: manifests/install.yaml was not checked, because helm is missing\n";
        return std::io::Write::write_all(&mut std::io::stderr(), skipped).unwrap();
    }
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}

#[test]
fn the_examples_are_valid() {
    for (file, objects) in [("bank.yaml", 4), ("jobs.yaml", 1)] {
        let text = std::fs::read_to_string(manifests().join("examples").join(file)).unwrap();
        assert_eq!(gemel_crds::Object::parse_all(&text).unwrap().len(), objects);
    }
}
