//! A swap over three groups and two nodes, with each process killed at each step.

use gemel_harness::local::Local;
use gemel_harness::node::Node;
use gemel_harness::steps::{group, pair, plan, with};
use gemel_testbed::{PATIENCE, nbd::Client, until};
use rustix::process::Signal;
use serde_json::json;
use std::time::Instant;

const GROUPS: [&str; 3] = ["one", "two", "three"];

#[derive(Clone, Copy, Debug)]
enum Step {
    Begun,
    Marked,
    Decided,
    Moved,
}

/// Whether request `id` is at `step` or past it. The first group to get there counts, so the others may not have.
fn has_reached(local: &Local, step: Step, id: &str, site: &str) -> bool {
    let plan = local.stored_status("swapplans/all");
    let mut records =
        GROUPS.into_iter().map(|name| local.stored_status(&format!("consistencygroups/{name}"))["record"].take());
    plan["lastSwap"]["id"] == id
        || match step {
            Step::Begun => plan["attempt"].is_object(),
            Step::Marked => records.any(|record| record["swap"].is_object() || record["active"] == site),
            Step::Decided => plan["attempt"]["decision"].is_object(),
            Step::Moved => records.any(|record| record["active"] == site),
        }
}

#[test]
fn all_groups_end_at_one_site_whichever_process_dies_at_whichever_step() {
    let (local, all) = (Local::new(), plan("all", &GROUPS));
    let groups = [group("one"), with(group("two"), "mode", json!("Async")), group("three")];
    // Each group has a pair on each node. The first has the group's name.
    let seconds = GROUPS.map(|name| format!("{name}-second"));
    let pairs = GROUPS.iter().zip(&seconds).flat_map(|(name, second)| [pair(name, name), pair(second, name)]);
    local.up_with(&groups.into_iter().chain(pairs).chain([all.clone()]).collect::<Vec<_>>());
    local.run(&["link", "delay", "20ms"]);
    let connect = || GROUPS.map(|name| Client::open(&local.socket(), name));
    let attach = |node: &Node| [0, 1, 2].map(|index| node.attach(GROUPS[index], &seconds[index..=index]).remove(0));
    let mut node = Node::start(local.path());
    let mut volumes = attach(&node);
    let (mut clients, mut active, mut outcomes) = (connect(), "east", Vec::new());
    for step in [Step::Begun, Step::Marked, Step::Decided, Step::Moved] {
        for victim in ["supervisor", "binder", "second-binder", "active", "standby"] {
            let (id, target) = (format!("{step:?}-{victim}"), if active == "east" { "west" } else { "east" });
            for client in &mut clients {
                client.write(0, id.as_bytes());
                // Otherwise the binder alone answers for the write.
                if victim == "binder" {
                    client.flush();
                }
            }
            for volume in &volumes {
                node.call(volume.write(0, id.clone().into())).unwrap();
                if victim == "second-binder" {
                    node.call(volume.flush()).unwrap();
                }
            }
            let pid = match victim {
                "second-binder" => None,
                "active" => Some(local.pid(&format!("replicator-two-{active}"))),
                "standby" => Some(local.pid(&format!("replicator-three-{target}"))),
                other => Some(local.pid(other)),
            };
            let request = with(all.clone(), "request", json!({"id": id, "site": target}));
            let (apply, start) = (local.spawn(&["apply", "-f", &local.file_of(&[request])]), Instant::now());
            while !has_reached(&local, step, &id, target) {
                assert!(start.elapsed() < PATIENCE, "{id} does not begin");
            }
            if let Some(pid) = pid {
                local.signal(pid, Signal::KILL);
                until("it has died", || !gemel_harness::steps::is_alive(pid));
            } else {
                drop(node);
                node = Node::start(local.path());
            }
            apply.wait_with_output().unwrap();
            local.run(&["up"]);
            until("the request has ended", || local.status("sp", "all")["lastSwap"]["id"] == id);

            let outcome = local.status("sp", "all")["lastSwap"]["outcome"].take();
            active = if outcome == "Committed" { target } else { active };
            assert_eq!(GROUPS.map(|name| local.status("cg", name)["activeSite"].take()), [active; 3], "{id}");
            // The other node keeps its devices, and the writes that it never flushed.
            match victim {
                "binder" => clients = connect(),
                "second-binder" => volumes = attach(&node),
                _ => {}
            }
            volumes.iter().for_each(|volume| assert_eq!(node.call(volume.read(0, id.len() as u32)).unwrap(), id));
            clients.iter_mut().for_each(|client| assert_eq!(client.read(0, id.len()), id.as_bytes()));
            GROUPS.into_iter().for_each(|name| local.wait("cg", name, "Protected"));
            local.wait("sp", "all", "Ready");
            outcomes.push(outcome);
        }
    }
    println!("{}", json!(outcomes));
    assert!(outcomes.contains(&json!("Committed")) && outcomes.contains(&json!("BackedOut")));
    local.assert_identical_after_down(&[GROUPS, seconds.each_ref().map(String::as_str)].concat());
}
