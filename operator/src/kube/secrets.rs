//! The installation's certificate authority, each group's and structure's credentials, and passwords.

use super::builtin::Metadata;
use super::names::{self, role};
use super::{Error, provision};
use gemel_crds::{KindName, PASSWORD_KEY};
use gemel_net::{Authority, Identity, Role};
use k8s_openapi::api::core::v1::Secret;
use kube::api::PostParams;
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};

/// No release owns it, so the replicators that outlive an uninstall still know the next operator.
const AUTHORITY: &str = "gemel-ca";
const SIDECAR_KEY: &str = "sidecar.json";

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

/// A Secret's owner, which is a group or a structure.
pub struct Holder<'a> {
    pub api: Api<Secret>,
    pub namespace: &'a str,
    pub name: &'a str,
    pub uid: &'a str,
}

impl Holder<'_> {
    /// Issues what a group lacks, or else a structure, whose connectors' Secret also holds `sidecar`. Good credentials
    /// are never changed, since running processes hold them.
    pub async fn certify(&self, authority: &Authority, sidecar: Option<&str>) -> Result<(), Error> {
        let (kind, key, roles) = match sidecar {
            None => (
                KindName::ConsistencyGroup,
                names::GROUP,
                [(role::REPLICATOR, Role::Replicator), (role::BINDER, Role::Binder)],
            ),
            Some(_) => (
                KindName::DuplexedStructure,
                names::STRUCTURE,
                [(role::FACILITY, Role::Facility), (role::CONNECTOR, Role::Connector)],
            ),
        };
        for (label, role) in roles {
            let name =
                if sidecar.is_some() { names::credentials(self.name, label) } else { names::secret(self.name, label) };
            let old = self.api.get_opt(&name).await?;
            if let Some(old) = &old {
                if !old.has_role(label) {
                    return Err(Error::NameTaken(format!("Secret {name}")));
                }
                if self.owns(old) && text(old, "ca.crt") == authority.cert_pem() {
                    continue;
                }
            }
            let pem = authority.issue(&Identity::member(role, self.namespace, self.name))?;
            let mut data = json!({ "ca.crt": pem.ca, "tls.crt": pem.cert, "tls.key": pem.key });
            if role == Role::Connector {
                data[SIDECAR_KEY] = json!(sidecar);
            }
            let secret = tls_secret(self.metadata((kind, key), &name, label), data)?;
            self.store(secret, old).await?;
        }
        Ok(())
    }

    /// Gives a structure a password, unless it has one. A Secret that the user made is left as it is.
    pub async fn make_password(&self) -> Result<(), Error> {
        let name = names::password(self.name);
        let old = self.api.get_opt(&name).await?;
        match &old {
            // The garbage collector is about to take that of an earlier structure of this name.
            Some(old) if old.has_role(role::PASSWORD) && !old.owner_references().is_empty() && !self.owns(old) => {}
            Some(old) if text(old, PASSWORD_KEY).is_empty() => return Err(Error::NoPassword(name)),
            Some(_) => return Ok(()),
            None => {}
        }
        let metadata = self.metadata((KindName::DuplexedStructure, names::STRUCTURE), &name, role::PASSWORD);
        let secret = json!({ "metadata": metadata, "stringData": { PASSWORD_KEY: crate::password::generate() } });
        self.store(serde_json::from_value(secret)?, old).await
    }

    fn owns(&self, secret: &Secret) -> bool {
        secret.owner_references().iter().any(|owner| owner.uid == self.uid)
    }

    fn metadata(&self, (kind, key): (KindName, &str), name: &str, role: &str) -> Value {
        json!({
            "name": name,
            "labels": names::labels_of((key, self.name), role, None, None),
            "ownerReferences": [provision::owner(&format!("{kind:?}"), self.name, self.uid)],
        })
    }

    async fn store(&self, mut secret: Secret, old: Option<Secret>) -> Result<(), Error> {
        match old {
            Some(old) => {
                secret.metadata.resource_version = old.resource_version();
                self.api.replace(&old.name_any(), &PostParams::default(), &secret).await?
            }
            None => self.api.create(&PostParams::default(), &secret).await?,
        };
        Ok(())
    }
}
