//! Each group's and structure's credentials, and passwords.

use super::Error;
use super::builtin::Metadata;
use super::names::{self, role};
use super::step::Kind;
use crate::Key;
use crate::certificates::{self, Issuer};
use gemel_crds::PASSWORD_KEY;
use gemel_net::{Identity, Role, Validity, unix_now};
use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::api::PostParams;
use kube::{Api, ResourceExt};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const SIDECAR_KEY: &str = "sidecar.json";
/// A Secret that has not been looked after for this long has no holder any more.
const FORGET_AFTER: Duration = Duration::from_secs(120);

pub fn text(secret: &Secret, key: &str) -> String {
    let bytes = secret.data.as_ref().and_then(|data| data.get(key));
    bytes.map_or_else(String::new, |bytes| String::from_utf8_lossy(&bytes.0).into())
}

pub fn tls_secret<'a, T: Into<Vec<u8>>>(
    metadata: Value,
    data: impl IntoIterator<Item = (&'a str, T)>,
) -> Result<Secret, Error> {
    let data = Some(data.into_iter().map(|(key, text)| (key.into(), ByteString(text.into()))).collect());
    Ok(Secret { data, ..serde_json::from_value(json!({ "metadata": metadata, "type": "kubernetes.io/tls" }))? })
}

/// Creates it, or replaces `old` if that has not changed. Others' labels and annotations stay.
pub async fn store(api: &Api<Secret>, mut secret: Secret, old: Option<Secret>) -> Result<(), Error> {
    match old {
        Some(Secret { mut metadata, .. }) => {
            metadata.labels.get_or_insert_default().append(secret.labels_mut());
            metadata.owner_references = secret.metadata.owner_references;
            secret.metadata = metadata;
            api.replace(secret.name(), &PostParams::default(), &secret).await?
        }
        None => api.create(&PostParams::default(), &secret).await?,
    };
    Ok(())
}

/// What the leader issues from, and what it has seen in the Secrets.
#[derive(Default)]
pub struct Certificates(Mutex<Known>);

#[derive(Default)]
struct Known {
    issuer: Option<Issuer>,
    /// By Secret: when its certificate expires, and when the operator last tried to look at it.
    expiries: HashMap<Key, (u64, Instant)>,
}

impl Certificates {
    fn known(&self) -> MutexGuard<'_, Known> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn issue_from(&self, issuer: Issuer) {
        let mut known = self.known();
        known.issuer = Some(issuer);
        known.expiries.retain(|_, (_, tried)| tried.elapsed() < FORGET_AFTER);
    }

    pub fn authority_expiry(&self) -> Option<u64> {
        Some(self.known().issuer.as_ref()?.keyring.signer().expires())
    }

    pub fn expiries(&self) -> Vec<(Key, u64)> {
        self.known().expiries.iter().map(|(secret, (expires, _))| (secret.clone(), *expires)).collect()
    }

    /// A Secret that cannot be read stays in the metrics, where it will be seen to run out.
    fn note_attempt(&self, secret: Key) {
        self.known().expiries.entry(secret).and_modify(|(_, tried)| *tried = Instant::now());
    }

    fn note(&self, key: &Key, secret: &Secret) {
        let expires = Validity::of(&text(secret, "tls.crt")).map_or(0, |validity| validity.expires);
        self.known().expiries.insert(key.clone(), (expires, Instant::now()));
    }
}

/// The owner of some Secrets.
pub struct Holder<'a> {
    pub api: Api<Secret>,
    pub namespace: &'a str,
    pub kind: Kind,
    pub name: &'a str,
    pub uid: &'a str,
}

impl Holder<'_> {
    /// Issues what is missing or due for `group`. With `sidecar` that is a structure, whose connectors' Secret also
    /// holds the text.
    pub async fn certify(&self, certificates: &Certificates, group: &str, sidecar: Option<&str>) -> Result<(), Error> {
        let (roles, name): (_, fn(&str, &str) -> String) = match sidecar {
            None => ([(role::REPLICATOR, Role::Replicator), (role::BINDER, Role::Binder)], names::secret),
            Some(_) => ([(role::FACILITY, Role::Facility), (role::CONNECTOR, Role::Connector)], names::credentials),
        };
        let secrets = roles.map(|(label, role)| (Key::new(self.namespace, name(group, label)), label, role));
        secrets.iter().for_each(|(key, ..)| certificates.note_attempt(key.clone()));
        let issuer = certificates.known().issuer.clone().ok_or(Error::Stopped("the issuer"))?;
        for (key, label, role) in secrets {
            let (holder, now) = (Identity::member(role, self.namespace, group), unix_now());
            let old = self.api.get_opt(&key.name).await?;
            if let Some(old) = &old {
                if !old.has_role(label) {
                    return Err(Error::NameTaken(format!("Secret {}", key.name)));
                }
                certificates.note(&key, old);
                if self.owns(old) && !issuer.is_any_due(&holder, now, |file| text(old, file)) {
                    continue;
                }
            }
            let mut data = Vec::new();
            for (files, identity) in certificates::contents(&holder) {
                let pem = issuer.issue(&identity, now)?;
                data.extend(files.into_iter().zip([pem.ca, pem.cert, pem.key]));
            }
            data.extend(sidecar.filter(|_| role == Role::Connector).map(|sidecar| (SIDECAR_KEY, sidecar.into())));
            let secret = tls_secret(self.metadata(group, &key.name, label), data)?;
            store(&self.api, secret.clone(), old).await?;
            certificates.note(&key, &secret);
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
        let metadata = self.metadata(self.name, &name, role::PASSWORD);
        let secret = json!({ "metadata": metadata, "stringData": { PASSWORD_KEY: crate::password::generate() } });
        store(&self.api, serde_json::from_value(secret)?, old).await
    }

    fn owns(&self, secret: &Secret) -> bool {
        secret.owner_references().iter().any(|owner| owner.uid == self.uid)
    }

    fn metadata(&self, group: &str, name: &str, role: &str) -> Value {
        json!({
            "name": name,
            "labels": names::labels_of((self.kind.label(), group), role, None, None),
            "ownerReferences": [self.kind.owner(self.name, self.uid)],
        })
    }
}
