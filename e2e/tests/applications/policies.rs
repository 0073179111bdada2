//! Pod Security and NetworkPolicies, as the API server judges them. The private engine's network enforces no policy.

use gemel_e2e::manifest::{group, structure};
use gemel_e2e::{Cluster, Namespace, Program, SYSTEM_NAMESPACE, ensure, eventually, system};
use serde_json::{Value, json};
use std::collections::BTreeSet;

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// What the pods are that the API server selects with `selector`: `OWNER/ROLE`, or else their component.
fn selected(scope: &str, selector: &Value) -> BTreeSet<String> {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let labels = selector["matchLabels"].as_object().into_iter().flatten();
    let sets = list(&selector["matchExpressions"]).map(|set| {
        assert_eq!(set["operator"], "In");
        format!("{} in ({})", text(&set["key"]), Vec::from_iter(list(&set["values"]).map(text)).join(","))
    });
    let terms: Vec<_> = labels.map(|(key, value)| format!("{key}={}", text(value))).chain(sets).collect();
    let pods = Program::new(&["kubectl", "get", "pods", scope, "-l", &terms.join(",")]).json();
    let describe = |pod: &Value| {
        let label = |key: &str| text(&pod["metadata"]["labels"][key]);
        match label("gemel.dev/group") + &label("gemel.dev/structure") {
            owner if owner.is_empty() => label("app.kubernetes.io/component"),
            owner => format!("{owner}/{}", label("gemel.dev/role")),
        }
    };
    list(&pods["items"]).map(describe).collect()
}

/// The pods that the first rule of a policy in `home` lets it talk to on port 7400.
fn peers(home: &str, rules: &Value, way: &str) -> BTreeSet<String> {
    assert_eq!(rules[0]["ports"], json!([{"protocol": "TCP", "port": 7400}]));
    let of = |peer: &Value| {
        let scope = match peer["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"].as_str() {
            None if peer["namespaceSelector"] == json!({}) => "--all-namespaces".into(),
            named => format!("--namespace={}", named.unwrap_or(home)),
        };
        selected(&scope, &peer["podSelector"])
    };
    list(&rules[0][way]).flat_map(of).collect()
}

fn set<const N: usize>(names: [&str; N]) -> BTreeSet<String> {
    names.map(String::from).into()
}

/// The API server's warnings about the pods that would not pass `level`. It names one pod of each controller.
fn violations(namespace: &str, level: &str) -> Vec<String> {
    let script =
        r#"kubectl label --dry-run=server --overwrite namespace "$0" "pod-security.kubernetes.io/enforce=$1" 2>&1"#;
    let output = Program::new(&["sh", "-c", script, namespace, level]).run();
    let warnings = output.lines().filter_map(|line| line.strip_prefix("Warning: "));
    warnings.filter(|warning| !warning.starts_with("existing pods")).map(String::from).collect()
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn pods_pass_their_security_level_and_policies_select_those_that_must_talk() {
    let cluster = Cluster::shared();
    let privileged = violations(SYSTEM_NAMESPACE, "restricted");
    let excepted = |pod: &String| pod.starts_with("gemel-node-") || pod.starts_with("gemel-keeper-");
    assert!(!privileged.is_empty() && privileged.iter().all(excepted), "{privileged:?}");

    let namespace = Namespace::new(&cluster, "policies");
    namespace.restrict();
    namespace.apply(&[group("fenced"), structure("jobs", "List")]);
    namespace.wait("consistencygroup/fenced", "Protected");
    namespace.wait("duplexedstructure/jobs", "Ready");

    let (home, here) = (&namespace.name, format!("--namespace={}", namespace.name));
    let policies = namespace.get("networkpolicies");
    let policy = |pods: &str| {
        let found = list(&policies["items"]).find(|it| selected(&here, &it["spec"]["podSelector"]) == set([pods]));
        found.unwrap_or_else(|| panic!("no policy selects {pods} alone: {policies}"))["spec"].clone()
    };
    let [replicators, facilities, connectors] = ["fenced/replicator", "jobs/facility", "jobs/connector"].map(policy);
    assert_eq!(peers(home, &replicators["ingress"], "from"), set(["fenced/replicator", "node", "operator"]));
    assert_eq!(peers(home, &replicators["egress"], "to"), set(["fenced/replicator"]));
    assert!(peers(home, &facilities["ingress"], "from").is_superset(&set([
        "jobs/connector",
        "jobs/facility",
        "operator"
    ])));
    assert_eq!(
        [&facilities, &connectors].map(|it| peers(home, &it["egress"], "to")),
        [(); 2].map(|()| set(["jobs/facility"]))
    );
    assert_eq!(connectors["policyTypes"], json!(["Egress"]));
    for part in ["operator", "node"] {
        let policy = system(&["get", &format!("networkpolicy/gemel-{part}")]).json();
        assert_eq!(selected(&format!("--namespace={SYSTEM_NAMESPACE}"), &policy["spec"]["podSelector"]), set([part]));
        assert!(
            part == "operator"
                || peers(SYSTEM_NAMESPACE, &policy["spec"]["egress"], "to").contains("fenced/replicator")
        );
    }

    // Root is the one thing that takes a replicator down to the baseline level.
    let mut rooted = group("rooted");
    rooted["spec"]["sites"][0]["runAsRoot"] = true.into();
    rooted["spec"]["sites"][0]["backingVolumeMode"] = "Block".into();
    namespace.apply(&[rooted]);
    namespace.wait_for_complaint("consistencygroup/rooted", &["violates PodSecurity", "runAsNonRoot", "runAsUser=0"]);
    namespace
        .kubectl(&["label", "--overwrite", "namespace", home, "pod-security.kubernetes.io/enforce=baseline"])
        .run();
    namespace.wait("consistencygroup/rooted", "Ready");

    namespace.remove("duplexedstructure/jobs");
    eventually("the structure's policies to go with it", || {
        let left = namespace.kubectl(&["get", "networkpolicies", "-l", "gemel.dev/structure", "-o=name"]).attempt()?;
        ensure(left.is_empty(), left)
    });
}
