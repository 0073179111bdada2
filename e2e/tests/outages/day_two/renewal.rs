//! A renewal of every certificate, under whatever is running.

use gemel_e2e::{Forward, Namespace, Program, SYSTEM_NAMESPACE, Undo, ensure, eventually, system};
use gemel_net::Validity;
use serde_json::Value;

const AUTHORITY: &str = "provided-ca";
const LIFETIME_SECONDS: u64 = 7200;

/// Shortens the certificates' lifetime, which makes all of them due, and provides an authority to follow Gemel's own.
/// Returns once both replicators of `group` present a new certificate, and its binders hold one.
pub fn renew(namespace: &Namespace, group: &str) {
    // The operator must also do without it, for whatever follows.
    let _removed = Undo::new([system(&["delete", "secret", AUTHORITY, "--ignore-not-found"])]);
    let provide = r#"cd "$(mktemp -d)"; trap 'rm -r "$PWD"' EXIT
        openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=Provided -keyout key -out cert
        kubectl -n "$0" create secret tls "$1" --cert cert --key key >&2
        cat cert"#;
    let provided = Program::new(&["sh", "-ec", provide, SYSTEM_NAMESPACE, AUTHORITY]).run();
    namespace
        .cluster
        .set(&format!("certificates.lifetime={LIFETIME_SECONDS}s,certificates.authoritySecret={AUTHORITY}"));

    let renewed = |pem: &str| {
        let validity = Validity::of(pem).map_err(|error| format!("{error} in {pem}"))?;
        ensure(validity.seconds() == LIFETIME_SECONDS, format!("{validity:?}")).map(|()| validity)
    };
    let secret = format!("gemel.dev/role=replicator,gemel.dev/group={group}");
    let issued = eventually("the replicators' Secret to be renewed", || {
        let template = r#"-o=go-template={{index .items 0 "data" "tls.crt" | base64decode}}"#;
        renewed(&namespace.kubectl(&["get", "secrets", "-l", &secret, template]).attempt()?)
    });
    // Any change to a pod has the kubelet look at its Secrets, which it would otherwise do within a minute or two.
    namespace.kubectl(&["annotate", "--overwrite", "pods", "-l", &secret, &format!("renewed={}", issued.issued)]).run();
    for site in ["east", "west"] {
        eventually("a replicator to present its new certificate", || {
            let forward = Forward::new(namespace, &namespace.replicator(group, site), 7400);
            // It is shown before the caller is refused for having none.
            renewed(
                &Program::new(&["openssl", "s_client", "-connect", &forward.address])
                    .attempt()
                    .unwrap_or_else(|said| said),
            )
        });
    }
    let (cluster, name) = (namespace.cluster, &namespace.name);
    eventually("the node plugins to hold new certificates", || {
        let script = r#"cat /var/lib/kubelet/plugins/csi.gemel.dev/volumes/"$1.$2".*.json 2>/dev/null || true"#;
        let nodes = ["east", "west"].into_iter().flat_map(|zone| cluster.zone(zone));
        let entries: String = nodes.map(|node| cluster.on_node(&node, script, &[name, group]).run()).collect();
        ensure(!entries.is_empty(), "no node has a volume of the group")?;
        serde_json::Deserializer::from_str(&entries).into_iter::<Value>().try_for_each(|entry| {
            let access = entry.unwrap()["access"].take();
            renewed(access["cert"].as_str().unwrap())?;
            ensure(access["ca"].as_str().unwrap().contains(&provided), "the provided authority is not trusted")
        })
    });
    let metrics = cluster.metrics();
    let sample = format!(r#"gemel_certificate_expiry_timestamp_seconds{{namespace="{name}","#);
    let expiry = format!(" {}.0", issued.expires);
    assert!(metrics.lines().any(|line| line.starts_with(&sample) && line.ends_with(&expiry)), "{metrics}");
}
