//! What `-f` can name.

use gemel_harness::local::Local;
use gemel_harness::steps::{pair, with};
use serde_json::json;
use std::fs;

#[test]
fn a_folder_standard_input_and_a_list_of_files_are_read_as_kubectl_reads_them() {
    let (local, folder) = (Local::new(), tempfile::tempdir().unwrap());
    local.run(&["up"]);
    let path = |name: &str| folder.path().join(name).display().to_string();
    assert!(local.fail(&["apply", "-f", &path("")]).contains("no file that ends in .yaml"));

    let sized = |name, size| with(pair(name, "none"), "size", json!(size)).to_string();
    let service = json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "db"}}).to_string();
    fs::create_dir(path("older.yaml")).unwrap();
    for (name, text) in [
        ("a.json", sized("one", "1Mi")),
        ("b.yml", sized("one", "2Mi")),
        ("empty.yaml", String::new()),
        ("service.yaml", service),
        ("older.yaml/two.yaml", sized("two", "1Mi")),
        ("three.txt", sized("three", "1Mi")),
    ] {
        fs::write(path(name), text).unwrap();
    }
    let applied = local.output(&["apply", "-f", &path("")]);
    let [said, warned] = [applied.stdout, applied.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(said, "volumepair.gemel.dev/one created\n", "{warned}");
    assert!(warned.contains("b.yml: VolumePair \"one\" is given again") && warned.contains("\"db\" is left out"));
    assert_eq!(local.json(&["get", "vp", "one"])["spec"]["size"], "2Mi");
    assert!(local.fail(&["apply", "-f", &path("service.yaml")]).contains("holds no objects"));

    let mut both = local.command(&["apply", "-f", &format!("{},-", path("older.yaml")), "-f", &path("empty.yaml")]);
    let said = both.stdin(fs::File::open(path("three.txt")).unwrap()).output().unwrap().stdout;
    assert_eq!(said, b"volumepair.gemel.dev/two created\nvolumepair.gemel.dev/three created\n");
}
