//! What programs get: documents, exit codes, completions, and the kubectl plugin.

use gemel_harness::local::{Local, program};
use gemel_harness::steps::{group, pair, plan};
use serde_json::json;
use std::os::unix::fs::FileExt;
use std::process::Command;

#[test]
fn each_command_prints_one_document_and_nothing_else() {
    let local = Local::new();
    let file = local.file_of(&[group("g"), pair("a", "g"), plan("p", &["g"])]);
    assert_eq!(local.json(&["up", "-f", &file])["pairs"], json!(["a"]));
    assert_eq!(local.json(&["apply", "-f", &file])["applied"].as_array().unwrap().len(), 3);
    for (line, pointer, value) in [
        ("wait cg g --for Protected", "/status/phase", json!("Protected")),
        ("wait sp p --for Ready", "/status/phase", json!("Ready")),
        ("swap p --to west --dry-run", "/blockers", json!([])),
        ("swap p --to west", "/outcome", json!("Committed")),
        ("history p", "/swaps/0/to", json!("west")),
        ("verify g", "/comparedBytes", json!(1 << 20)),
        ("drill g --site west", "/items/0/status/phase", json!("Split")),
        ("restore g --yes", "/pairs", json!(["a"])),
        ("drill g --delete", "/deleted", json!(["a-drill"])),
        ("suspend g", "/spec/suspend", json!("Drain")),
        ("resume g", "/metadata/name", json!("g")),
        ("link delay 1ms", "/link/roundTripMillis", json!(1)),
        ("site kill east", "/killedSites", json!(["east"])),
        ("delete sp p", "/deleted", json!(["p"])),
        ("down", "/warnings/1", json!(null)),
    ] {
        let document = local.json(&Vec::from_iter(line.split(' ')));
        assert_eq!(document.pointer(pointer).unwrap_or_default(), &value, "{line}: {document:#}");
    }
}

#[test]
fn every_failure_exits_with_1_unless_its_cause_is_asked_for() {
    let local = Local::new();
    let check = |line: &str, detailed: i32| {
        let code = |flags: &[&str]| local.command(flags).args(line.split(' ')).output().unwrap().status.code();
        assert_eq!([code(&[]), code(&["--detailed-exit-codes"])], [Some(1), Some(detailed)], "{line}");
    };
    check("status", 7);
    local.up_with(&[group("g"), pair("a", "g"), plan("p", &["g"])]);
    local.wait("cg", "g", "Protected");
    check("get pods", 1);
    check("swap p --to north", 4);
    check("wait cg g --for Suspended --timeout 10ms", 5);
    check("suspend nobody", 6);
    std::fs::File::options().write(true).open(local.image("west", "a")).unwrap().write_all_at(b"rot", 0).unwrap();
    check("verify g", 8);
    let refused = local.output(&["swap", "p", "--to", "north", "-o", "json"]);
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&refused.stdout).unwrap()["outcome"], "Refused");
    assert_eq!(local.output(&["swap", "p"]).status.code(), Some(2));
}

#[test]
fn bash_completes_commands_and_flags_but_no_hidden_role() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=(gemel "$@"); COMP_CWORD=$#
        _gemel gemel "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[@]}""#;
    let offered = |words: &[&str]| {
        String::from_utf8(Command::new("bash").args(["-c", script]).arg(program()).args(words).output().unwrap().stdout)
    };
    assert_eq!(offered(&["su"]).unwrap(), "suspend\n");
    assert_eq!(offered(&["swap", "--a"]).unwrap(), "--allow-data-loss\n");
    assert_eq!(offered(&["status", "--con"]).unwrap(), "--context\n");
}

#[test]
fn the_plugin_is_gemel_under_kubectls_name_and_is_small() {
    let gemel = std::path::Path::new(env!("CARGO_BIN_EXE_gemel"));
    let plugin = gemel.with_file_name("kubectl-gemel");
    let run = |arguments: &[&str]| Command::new(&plugin).env("PATH", "").args(arguments).output().unwrap();
    assert!(String::from_utf8(run(&["swap", "--help"]).stdout).unwrap().contains("Usage: kubectl gemel swap"));
    let output = run(&["status", "--detailed-exit-codes", "-n", "shop", "--kubeconfig", "/dev/null/none"]);
    assert!(output.status.code() == Some(7) && String::from_utf8_lossy(&output.stderr).contains("/dev/null/none"));
    let [small, large] = [&plugin, gemel].map(|path| std::fs::metadata(path).unwrap().len());
    assert!(small * 4 < large, "{small} bytes beside {large}");
}
