//! Destructive steps say what they cost. They ask a person at a terminal, and no script.

use gemel_harness::local::Local;
use gemel_harness::steps::{group, object, pair, plan, with};
use serde_json::json;

#[test]
fn a_failover_is_asked_about_and_a_planned_swap_is_not() {
    let local = Local::new();
    local.up_with(&[with(group("g"), "mode", json!("Async")), pair("a", "g"), plan("p", &["g"])]);
    let (code, shown) = local.at_terminal("swap p --to west").finish();
    assert!(code == 0 && !shown.contains("warning"), "{shown}");
    local.run(&["site", "kill", "west"]);
    local.wait("cg", "g", "Ready=False");

    let generation = || local.json(&["get", "sp", "p"])["metadata"]["generation"].take();
    let (before, fail_over) = (generation(), "swap p --to east --allow-data-loss");
    // No, nothing, the end of input, and something else.
    for keys in ["n\n", "\n", "\x04", "yes please\n"] {
        let (code, shown) = local.at_terminal(fail_over).answer(keys);
        assert!(
            code == 1 && shown.contains("may lose what was written after 2") && shown.contains("nothing was changed"),
            "{shown}"
        );
    }
    let (code, shown) = local.at_terminal(&format!("{fail_over} --detailed-exit-codes 2>/dev/null")).answer("n\n");
    assert!(code == 4 && shown.contains("may lose"), "{shown}");
    assert_eq!(generation(), before);
    let (code, shown) = local.at_terminal(fail_over).answer("y\n");
    assert!(code == 0 && shown.contains("Committed"), "{shown}");
    assert_eq!(local.status("cg", "g")["activeSite"], "east");
}

#[test]
fn each_step_that_destroys_data_asks_unless_yes_is_given_or_there_is_no_terminal() {
    let local = Local::new();
    let sites = json!([{"name": "east"}, {"name": "west"}]);
    let jobs = object("DuplexedStructure", "jobs", json!({"type": "List", "size": "1Mi", "sites": sites}));
    let doomed = |name| with(pair(name, "g"), "reclaimPolicy", json!("Delete"));
    local.up_with(&[group("g"), doomed("a"), doomed("b"), pair("kept", "g"), jobs]);
    local.run(&["drill", "g", "--site", "east"]);
    let specs = || {
        let status = local.json(&["status"]);
        let objects = ["groups", "pairs", "structures"].map(|kind| status[kind].as_array().unwrap().clone()).concat();
        Vec::from_iter(objects.iter().map(|it| (it["spec"].clone(), it["metadata"]["deletionTimestamp"].clone())))
    };
    let before = specs();
    for (line, cost) in [
        ("restore g", "a is to be overwritten at both sites"),
        ("verify g --repair", "at site west is overwritten from site east"),
        ("drill g --resync", "a-drill, b-drill, kept-drill will be overwritten"),
        ("drill g --delete", "will be deleted"),
        ("delete vp a", "its data is deleted at both sites"),
        ("delete dxs jobs", "structure jobs is deleted"),
        ("down", "will be Lost"),
    ] {
        let (code, shown) = local.at_terminal(line).answer("n\n");
        assert!(code == 1 && shown.contains(cost), "{line}: {shown}");
    }
    assert_eq!(specs(), before);

    for line in ["drill g --delete --yes", "delete vp a -y", "delete vp b </dev/null", "delete vp kept"] {
        let (code, shown) = local.at_terminal(line).finish();
        assert!(code == 0 && shown.contains("warning") != line.ends_with("kept") && !shown.contains('?'), "{shown}");
    }
    assert!(!local.image("east", "b").exists() && local.image("east", "kept").exists());

    for action in ["kill", "start"] {
        ["east", "west"].into_iter().for_each(|site| drop(local.run(&["site", action, site])));
    }
    local.wait("dxs", "jobs", "Lost");
    let (code, shown) = local.at_terminal("acknowledge-loss jobs").answer("Yes\n");
    assert!(code == 0 && shown.contains("are given up") && shown.contains("goes on empty at"), "{shown}");
}
