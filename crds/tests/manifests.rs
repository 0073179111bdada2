//! Manifests as people write and paste them.

use gemel_crds::Object;
use serde_json::json;

const BANK: &str = include_str!("../../manifests/examples/bank.yaml");

fn refusal(text: &str) -> String {
    Object::parse_all(text).unwrap_err().to_string()
}

#[test]
fn other_spellings_give_the_same_objects() {
    let objects = Object::parse_all(BANK).unwrap();
    assert_eq!(objects.len(), 4);
    for text in [
        BANK.replace('\n', "\r\n"),
        format!("---\n# nothing\n---\n{BANK}---\n"),
        BANK.replace("  mode: Sync\n", "  mode:\n"),
        BANK.replace("  group: bank\n", "  <<: {group: 'bank'}\n"),
        format!("{:#}", json!({"apiVersion": "v1", "kind": "List", "items": objects})),
    ] {
        assert_eq!(Object::parse_all(&text).unwrap(), objects, "{text}");
    }
}

#[test]
fn what_pasting_leaves_behind_is_named_with_its_line() {
    assert!(refusal(&format!("```yaml\n{BANK}```\n")).contains("line 1 is a Markdown fence"));
    assert!(refusal("kind: SwapPlan\nmetadata:\n\tname: bank\n").contains("line 3 is indented with a tab"));
    assert!(refusal("apiVersion:\u{a0}gemel.dev/v1alpha1\nkind: SwapPlan\n").contains("line 1 has a no-break space"));
}

#[test]
fn a_key_that_is_given_twice_or_is_not_known_is_refused() {
    assert!(refusal(&BANK.replace("---\n", "")).contains("duplicate entry with key \"apiVersion\""));
    assert!(refusal(&BANK.replace("metadata:\n", "metadata:\n  lables: {}\n")).contains("metadata.lables"));
}

#[test]
fn every_invalid_object_is_named() {
    let message = refusal(&BANK.replace("  size: 256Mi\n", ""));
    let expected = ["data", "wal"].map(|name| format!("VolumePair {name:?} is invalid: spec.size is required"));
    assert_eq!(message, expected.join("\n"));
}
