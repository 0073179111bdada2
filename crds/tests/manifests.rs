//! Manifests as people write, save and paste them. A cluster test gives the same `samples` to kubectl.

use gemel_crds::{Manifest, Object};
use serde_json::json;
use std::{fs, path::Path};

const PLAIN: &str = include_str!("samples/plain.yaml");

fn refusal(text: &str) -> String {
    Object::parse_all(text).unwrap_err().to_string()
}

fn warnings(bytes: &[u8]) -> String {
    Manifest::parse(bytes).unwrap().warnings.join("\n")
}

#[test]
fn however_a_file_is_saved_it_gives_the_same_objects() {
    let objects = Object::parse_all(PLAIN).unwrap();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/same");
    let files: Vec<_> = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
    assert_eq!((objects.len(), files.len()), (2, 10));
    for file in files {
        let read = Manifest::parse(&fs::read(&file).unwrap()).map_err(|error| error.to_string());
        assert_eq!(read.map(|read| read.objects).as_ref(), Ok(&objects), "{}", file.display());
    }
    assert_eq!(Object::parse_all(include_str!("samples/units.yaml")).unwrap().len(), 13);
}

#[test]
fn each_refusal_says_what_its_first_line_expects() {
    for sample in include_str!("samples/refused.yaml").split("---\n") {
        let (message, expected) = (refusal(sample), sample.lines().next().unwrap().strip_prefix("# ").unwrap());
        assert!(message.contains(expected) && !message.contains('\n'), "{sample}{message}");
    }
}

#[test]
fn what_pasting_leaves_behind_is_named_with_its_line() {
    assert!(refusal(&format!("```yaml\n{PLAIN}```\n")).contains("line 1 is a Markdown fence"));
    assert!(refusal("kind: SwapPlan\nmetadata:\n\tname: bank\n").contains("line 3 is indented with a tab"));
    assert!(refusal("apiVersion:\u{a0}gemel.dev/v1alpha1\nkind: SwapPlan\n").contains("line 1 has a no-break space"));
    assert!(refusal(&PLAIN.replace("---", "\0---")).contains("line 13 has a control character"));
    assert!(refusal(&PLAIN.replace("---\n", "")).contains("line 14 gives \"kind\" again; put a line of ---"));
}

#[test]
fn what_kubectl_passes_over_in_silence_gets_a_warning() {
    assert_eq!(warnings(PLAIN.as_bytes()), "");
    assert!(warnings(include_bytes!("samples/same/latin1-comment.yaml")).starts_with("line 1 is not UTF-8"));
    let repeats = warnings(include_bytes!("samples/same/anchors.yaml"));
    let expected = ["6 gives \"highWaterPercent\"", "14 gives \"size\""];
    assert_eq!(repeats, expected.map(|what| format!("line {what} again, which replaces the earlier value")).join("\n"));
}

#[test]
fn other_kinds_are_left_out_unless_they_look_like_a_slip() {
    let with = |version, kind| format!("{PLAIN}---\n{{apiVersion: {version}, kind: {kind}, metadata: {{name: db}}}}");
    assert!(warnings(with("apps/v1", "StatefulSet").as_bytes()).starts_with("StatefulSet \"db\" is left out"));
    assert!(refusal(&with("v1", "volumepair")).contains("must be gemel.dev/v1alpha1"));
    assert!(refusal(&with("gemel.dev/v1alpha1", "Pod")).contains("kind is \"Pod\""));
    assert!(refusal(&format!("{PLAIN}items: []")).contains("items is not a known field"));
}

#[test]
fn every_invalid_object_and_field_is_named_and_names_stay_text() {
    let message = refusal(&PLAIN.replace("- name", "- \"name\\e\"").replace("  size: 1000000000\n", ""));
    let slip =
        |site| format!("spec.sites[{site}].name\\u{{1b}} is not a known field; did you mean spec.sites[{site}].name?");
    let group = format!("ConsistencyGroup \"bank\" is invalid: {}\n  {}", slip(0), slip(1));
    assert_eq!(message, format!("{group}\nVolumePair \"data\" is invalid: spec.size is required"));
}

#[test]
fn input_past_a_limit_is_refused() {
    assert!(refusal(&"#".repeat(Manifest::MAX_BYTES + 1)).contains("at most 16 MiB"));
    assert!(refusal(&("- ".repeat(101) + "x")).contains("nested more than 100 deep"));
    let chain = |first: &str, link: &dyn Fn(String) -> String| {
        let links = (1..200).map(|level| format!("- &a{level} {}\n", link(format!("*a{}", level - 1))));
        format!("- &a0 {first}\n{}", links.collect::<String>())
    };
    assert!(refusal(&chain("x", &|alias| format!("[{alias}]"))).contains("nested more than 100 deep"));
    assert!(refusal(&chain(&"x".repeat(9000), &|alias| format!("[{alias}, {alias}]"))).contains("too many values"));
}

#[test]
fn written_yaml_reads_back_as_the_same_text() {
    let texts = ["no", "Y", "off", "1_000", "0o7", "1e3", "~", "", ".inf", "<<", "#quote#", "plain"];
    let annotations: serde_json::Map<_, _> =
        texts.iter().zip(0..).map(|(text, n)| (format!("k{n}"), json!(text))).collect();
    let mut pair = json!(Object::parse_all(PLAIN).unwrap()[1]);
    pair["metadata"] = json!({"name": "on", "labels": {"yes": "n"}, "annotations": annotations});
    let written = gemel_crds::yaml::to_string(&pair).unwrap();
    assert_eq!(json!(Object::parse_all(&written).unwrap()), json!([pair]), "{written}");
    assert!(written.contains("name: 'on'") && written.contains(": plain"), "{written}");
}
