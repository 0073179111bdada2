//! The certificates that the operator issues open their own group and no other.

use gemel_e2e::manifest::group;
use gemel_e2e::{Cluster, Forward, Namespace, Program};
use gemel_net::{Error, Pem, Purpose, Tls};

const PORT: u16 = 7400;

fn binder_credentials(namespace: &Namespace, group: &str) -> Pem {
    let selector = format!("gemel.dev/role=binder,gemel.dev/group={group}");
    let [ca, cert, key] = ["ca.crt", "tls.crt", "tls.key"].map(|key| {
        let template = format!(r#"-o=go-template={{{{index .items 0 "data" "{key}" | base64decode}}}}"#);
        namespace.kubectl(&["get", "secrets", "-l", &selector, &template]).run()
    });
    Pem { ca, cert, key }
}

#[test]
#[ignore = "SKIPPED: needs a cluster; run e2e/run"]
fn a_caller_with_no_certificate_or_another_groups_is_refused() {
    let cluster = Cluster::shared();
    let namespace = Namespace::new(&cluster, "certificates");
    namespace.apply(&[group("ours"), group("theirs")]);
    namespace.wait("consistencygroup/ours", "Ready");
    namespace.wait("consistencygroup/theirs", "Ready");
    let replicator = namespace.replicator("ours", "west");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let call = |holder: &str, purpose: Purpose| {
        let tls = Tls::new(&binder_credentials(&namespace, holder)).unwrap();
        let forward = Forward::new(&namespace, &replicator, PORT);
        runtime.block_on(gemel_net::connect(&tls, &namespace.name, "ours", &forward.address, purpose)).map(drop)
    };

    call("ours", Purpose::VotingSession).unwrap();
    for (holder, purpose) in [
        ("theirs", Purpose::VotingSession),
        ("theirs", Purpose::Peer { link: 1, lane: 0 }),
        ("ours", Purpose::Peer { link: 1, lane: 0 }),
        ("ours", Purpose::Control),
    ] {
        let outcome = call(holder, purpose.clone());
        assert!(matches!(outcome, Err(Error::Refused(_))), "{purpose:?} for a binder of {holder}: {outcome:?}");
    }

    let forward = Forward::new(&namespace, &replicator, PORT);
    let refusal = Program::new(&["openssl", "s_client", "-quiet", "-connect", &forward.address]).refusal();
    assert!(refusal.contains("certificate required"), "{refusal}");
}
