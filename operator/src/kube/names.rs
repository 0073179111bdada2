//! The names, labels and annotations of what the operator makes.
//!
//! Users keep volumes that carry these, so none may change.

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

pub const DRIVER: &str = "csi.gemel.dev";
pub const FINALIZER: &str = "gemel.dev/cleanup";
pub const PORT: u16 = 7400;
pub const CLIENT_PORT: u16 = 6379;

pub const ROLE: &str = "gemel.dev/role";
pub const GROUP: &str = "gemel.dev/group";
pub const STRUCTURE: &str = "gemel.dev/structure";
pub const SITE: &str = "gemel.dev/site";
pub const PAIR: &str = "gemel.dev/pair";
/// On a journal or backing claim and its volume: the site's storageGeneration, unless that is 0.
pub const GENERATION: &str = "gemel.dev/storage-generation";
/// On a PersistentVolume, which has none of its own.
pub const NAMESPACE: &str = "gemel.dev/namespace";

/// On a PersistentVolume: the policy that it had before it was set to Retain.
pub const FORMER_POLICY: &str = "gemel.dev/former-reclaim-policy";
/// On a backing volume: its pair has left the group, so the journals no longer need it.
pub const LEFT: &str = "gemel.dev/left-group";
/// On a log volume: it may lack commands that were acknowledged.
pub const BEHIND: &str = "gemel.dev/left-behind";
/// On a facility pod whose memory limit the operator chose: the size, in bytes, for which it did. On a backing
/// device: the size that its pair has had.
pub const SIZE: &str = "gemel.dev/size";
/// On a journal volume, followed by the name of a deleted pair that the journal may still hold.
pub const REMOVED_PREFIX: &str = "removed.gemel.dev/";
/// On an application's volume: the count of failed devices up to which pods have been restarted.
pub const BREAKS: &str = "gemel.dev/breaks-handled";
/// On a pair: the last request of its claim that became its size.
pub const REQUEST: &str = "gemel.dev/claim-request";
/// A digest of what an object was made from. A replicator pod's leaves out its volumes.
pub const TEMPLATE: &str = "gemel.dev/template";
/// On a group: `SITE until TIME`, while that site's replicator is restarted on purpose.
pub const RESTART: &str = "gemel.dev/restart";

/// The values of [`ROLE`].
pub mod role {
    pub const REPLICATOR: &str = "replicator";
    pub const BINDER: &str = "binder";
    pub const PLACER: &str = "placer";
    pub const INTAKE: &str = "intake";
    pub const BARRIER: &str = "barrier";
    pub const JOURNAL: &str = "journal";
    pub const BACKING: &str = "backing";
    pub const RETIRED: &str = "retired";
    pub const APPLICATION: &str = "application";
    pub const FACILITY: &str = "facility";
    pub const CONNECTOR: &str = "connector";
    pub const LOG: &str = "log";
    pub const PASSWORD: &str = "password";
    pub const SHADOW: &str = "shadow";
    pub const POLICY: &str = "policy";
}

pub fn digest(text: &str) -> String {
    format!("{:016x}", xxh3_64(text.as_bytes()))
}

/// A DNS label that shows as much of `parts` as fits. The digest tells `a-b, c` from `a, b-c`.
fn compose(parts: &[&str]) -> String {
    let readable: String = format!("gemel-{}", parts.join("-")).chars().take(52).collect();
    format!("{}-{}", readable.trim_end_matches('-'), &digest(&parts.join("/"))[..10])
}

/// The pod and the Service.
pub fn replicator(group: &str, site: &str) -> String {
    compose(&[group, site])
}

pub fn address(domain: &str, namespace: &str, group: &str, site: &str) -> String {
    service_address(domain, namespace, &replicator(group, site))
}

pub fn service_address(domain: &str, namespace: &str, service: &str) -> String {
    format!("{service}.{namespace}.{domain}:{PORT}")
}

/// The pod, the Service and the claim that holds the volume.
pub fn shadow(group: &str, site: &str, shadow: &str) -> String {
    compose(&[group, site, "shadow", shadow])
}

/// The domain of the cluster's Services, from a pod's resolv.conf.
///
/// A relative name that the cluster does not know is tried upstream too. If no server answers there, a binder never
/// learns that its group was deleted.
pub fn service_domain(resolv_conf: &str) -> String {
    let mut searched =
        resolv_conf.lines().filter_map(|line| line.strip_prefix("search")).flat_map(str::split_whitespace);
    // The one before it is NAMESPACE.svc.DOMAIN, which can look the same.
    match searched.nth(1).filter(|domain| domain.starts_with("svc.")) {
        Some(domain) => format!("{}.", domain.trim_end_matches('.')),
        None => "svc".into(),
    }
}

/// The claim for `pair`'s image, or else for the journal.
pub fn claim(group: &str, site: &str, pair: Option<&str>) -> String {
    match pair {
        Some(pair) => compose(&[group, site, "pair", pair]),
        None => compose(&[group, site, "journal"]),
    }
}

/// The same, in any storageGeneration.
pub fn claim_in(generation: u64, group: &str, site: &str, pair: Option<&str>) -> String {
    match generation {
        0 => claim(group, site, pair),
        _ => claim(group, &format!("{site}.{generation}"), pair).replace('.', "-"),
    }
}

pub fn budget(group: &str) -> String {
    compose(&[group, "replicators", "budget"])
}

pub fn placer(group: &str, site: &str, purpose: &str) -> String {
    compose(&[group, site, "placer", &digest(purpose)])
}

/// The pod that takes a pair's source in, or the claim that it fills.
pub fn intake(pair: &str, purpose: &str) -> String {
    compose(&[pair, "intake", &digest(purpose)])
}

pub fn barrier(group: &str, node: &str) -> String {
    compose(&[group, "barrier", &digest(node)])
}

pub fn secret(group: &str, role: &str) -> String {
    compose(&[group, role, "tls"])
}

/// The NetworkPolicy for the pods of a group or a structure that play `role`.
pub fn policy(owner: &str, role: &str) -> String {
    compose(&[owner, role, "policy"])
}

pub fn application_volume(pair_uid: &str) -> String {
    format!("gemel-{pair_uid}")
}

/// The pod and the Service. A group's have fewer parts, so a structure may share its name.
pub fn facility(structure: &str, site: &str) -> String {
    compose(&[structure, site, "facility"])
}

/// The Deployment.
pub fn connectors(structure: &str, site: &str) -> String {
    compose(&[structure, site, "connector"])
}

/// The claim.
pub fn log(structure: &str, site: &str) -> String {
    compose(&[structure, site, "log"])
}

/// The clients' Service. This and the next two are names that users write, so they have no digest if they fit.
pub fn endpoint(structure: &str) -> String {
    Some(format!("gemel-{structure}")).filter(|name| name.len() <= 63).unwrap_or_else(|| compose(&[structure]))
}

pub fn password(structure: &str) -> String {
    format!("gemel-{structure}-password")
}

pub fn credentials(structure: &str, role: &str) -> String {
    format!("gemel-{structure}-{role}")
}

pub fn labels(role: &str, group: &str, site: Option<&str>, pair: Option<&str>) -> Value {
    labels_of((GROUP, group), role, site, pair)
}

pub fn labels_of((key, owner): (&str, &str), role: &str, site: Option<&str>, pair: Option<&str>) -> Value {
    let mut labels = json!({ ROLE: role, key: owner });
    for (key, value) in [(SITE, site), (PAIR, pair)] {
        if let Some(value) = value {
            labels[key] = value.into();
        }
    }
    labels
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_labels_however_long_their_parts() {
        let long = ["a".repeat(63), format!("{}-b", "a".repeat(45))];
        for name in long.iter().flat_map(|long| [replicator(long, long), claim(long, long, Some(long)), endpoint(long)])
        {
            assert!(gemel_crds::is_label(&name), "{name}");
        }
    }

    #[test]
    fn parts_that_read_alike_get_different_names() {
        assert_ne!(replicator("a-b", "c"), replicator("a", "b-c"));
        assert_ne!(claim("a", "b", Some("journal")), claim("a", "b", None));
        let long = "a".repeat(63);
        assert_ne!(claim(&long, "east", Some("data")), claim(&long, "east", Some("wal")));
    }

    #[test]
    fn names_stay_as_they_were_released() {
        assert_eq!(address("svc", "shop", "bank", "east"), "gemel-bank-east-4d6e534849.shop.svc:7400");
    }

    #[test]
    fn services_are_named_in_full_where_the_clusters_domain_is_known() {
        assert_eq!(service_domain("search svc.svc.k8s.test svc.k8s.test k8s.test\noptions ndots:5"), "svc.k8s.test.");
        assert_eq!(service_domain("search example.com example.org"), "svc");
        assert_eq!(service_domain(""), "svc");
    }
}
