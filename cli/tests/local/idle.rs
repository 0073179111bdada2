//! What the operator writes when nothing happens.

use gemel_harness::local::Local;
use gemel_harness::steps::{group, pair, plan, with};
use gemel_testbed::until;
use serde_json::json;

/// In local mode a group has one a second, so this spans the periodic review of pairs and several failed calls.
const HEARTBEATS: usize = 7;

#[test]
fn a_degraded_group_and_invalid_objects_are_not_written_while_a_healthy_one_has_only_its_heartbeat() {
    let local = Local::new();
    let healthy = with(group("healthy"), "sites", json!([{"name": "north"}, {"name": "south"}]));
    local.up_with(&[healthy, group("degraded"), pair("data", "degraded"), plan("degraded", &["degraded"])]);
    local.apply(&[pair("orphan", "absent"), plan("orphan", &["absent"])]);
    local.run(&["site", "kill", "west"]);
    let idle = [("cg", "degraded"), ("vp", "data"), ("sp", "degraded"), ("vp", "orphan"), ("sp", "orphan")];
    let get = |(kind, name)| local.json(&["get", kind, name]);
    until("every object says what is wrong", || {
        let statuses = idle.map(|object| get(object)["status"].to_string());
        local.status("cg", "degraded")["record"]["stale"].is_object()
            && statuses[..3].iter().all(|status| status.contains("site start"))
            && statuses[3..].iter().all(|status| status.contains("GroupMissing"))
    });

    let healthy = || {
        let mut status = local.status("cg", "healthy");
        (status["consistencyTime"].take(), status)
    };
    let (before, (mut time, rest)) = (idle.map(get), healthy());
    for _ in 0..HEARTBEATS {
        until("the next heartbeat", || {
            let (now, others) = healthy();
            assert_eq!(others, rest);
            std::mem::replace(&mut time, now) != time
        });
    }
    assert!(before.iter().all(|object| object["metadata"]["resourceVersion"].is_string()));
    assert_eq!(idle.map(get), before);
}
