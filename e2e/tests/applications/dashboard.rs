//! Who can reach the operator's page.

use gemel_e2e::manifest::{idle_pod, plan};
use gemel_e2e::{Cluster, Forward, Namespace, ensure, eventually};
use std::io::{Read, Write};

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn the_page_is_reached_by_a_port_forward_and_not_at_the_pods_address() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "page");
    namespace.apply(&[plan("absent"), idle_pod("client", &[])]);

    let dashboard = Forward::dashboard(&namespace);
    let get = |path: &str| {
        let (mut stream, mut answer) = (std::net::TcpStream::connect(&dashboard.address).unwrap(), String::new());
        stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    };
    assert!(get("/").contains("<title>Gemel</title>"));
    eventually("the page to say what the plan lacks", || {
        let state = get("/state");
        ensure(state.contains(&namespace.name) && state.contains(r#"no ConsistencyGroup \"absent\""#), state)
    });
    let elsewhere = namespace.gemel(&["dashboard", "--system-namespace", &namespace.name]).refusal();
    assert!(elsewhere.contains("no operator leads"), "{elsewhere}");

    namespace.wait("pod/client", "Ready");
    let connect =
        |port: u16| namespace.shell("client", &format!("exec 3<>/dev/tcp/{}/{port}", cluster.leader_address()));
    connect(8080).run();
    let refusal = connect(8081).refusal();
    assert!(refusal.contains("Connection refused"), "{refusal}");
    assert!(cluster.metrics().contains("gemel_node_plugin_ready{"));
}
