//! The installation's certificate authority, and each group's credentials.

use super::builtin::Metadata;
use super::names::{self, role};
use super::{Error, provision};
use gemel_net::{Authority, Identity, Role};
use k8s_openapi::api::core::v1::Secret;
use kube::api::PostParams;
use kube::{Api, Client};
use serde_json::{Value, json};

/// No release owns it, so the replicators that outlive an uninstall still know the next operator.
const AUTHORITY: &str = "gemel-ca";

fn text(secret: &Secret, key: &str) -> String {
    let bytes = secret.data.as_ref().and_then(|data| data.get(key));
    bytes.map_or_else(String::new, |bytes| String::from_utf8_lossy(&bytes.0).into())
}

fn tls_secret(metadata: Value, data: Value) -> Result<Secret, Error> {
    Ok(serde_json::from_value(json!({ "metadata": metadata, "type": "kubernetes.io/tls", "stringData": data }))?)
}

/// Loads the authority, which the first operator makes.
pub async fn authority(client: Client, namespace: &str) -> Result<Authority, Error> {
    let api = Api::<Secret>::namespaced(client, namespace);
    let secret = match api.get_opt(AUTHORITY).await? {
        Some(secret) => secret,
        None => {
            let new = Authority::generate()?;
            let metadata = json!({ "name": AUTHORITY, "labels": { "app.kubernetes.io/name": "gemel" } });
            let secret = tls_secret(metadata, json!({ "tls.crt": new.cert_pem(), "tls.key": new.key_pem() }))?;
            api.create(&PostParams::default(), &secret).await?
        }
    };
    Authority::from_pem(text(&secret, "tls.crt"), text(&secret, "tls.key"))
        .map_err(|cause| Error::Authority { secret: format!("{namespace}/{AUTHORITY}"), cause })
}

/// Issues what a group lacks. Good credentials are never changed, since running binders and replicators hold them.
pub async fn certify(
    client: Client,
    authority: &Authority,
    namespace: &str,
    group: &str,
    uid: &str,
) -> Result<(), Error> {
    let api = Api::<Secret>::namespaced(client, namespace);
    for (label, role) in [(role::REPLICATOR, Role::Replicator), (role::BINDER, Role::Binder)] {
        let name = names::secret(group, label);
        let old = api.get_opt(&name).await?;
        if let Some(old) = &old {
            if !old.has_role(label) {
                return Err(Error::NameTaken(format!("Secret {name}")));
            }
            let owned = old.metadata.owner_references.iter().flatten().any(|owner| owner.uid == uid);
            if owned && text(old, "ca.crt") == authority.cert_pem() {
                continue;
            }
        }
        let pem = authority.issue(&Identity::member(role, namespace, group))?;
        let metadata = json!({
            "name": name,
            "resourceVersion": old.as_ref().map(|old| &old.metadata.resource_version),
            "labels": names::labels(label, group, None, None),
            "ownerReferences": [provision::owner("ConsistencyGroup", group, uid)],
        });
        let secret = tls_secret(metadata, json!({ "ca.crt": pem.ca, "tls.crt": pem.cert, "tls.key": pem.key }))?;
        match old {
            Some(_) => api.replace(&name, &PostParams::default(), &secret).await?,
            None => api.create(&PostParams::default(), &secret).await?,
        };
    }
    Ok(())
}
