//! The installation's keyring, in the Secret `gemel-ca`.

use super::Error;
use super::cluster::CALL_TIMEOUT;
use super::secrets::{Certificates, store, text, tls_secret};
use crate::certificates::{Issuer, Keyring, Lifetimes};
use futures::future::OptionFuture;
use gemel_net::{Authority, Tls, unix_now};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};
use serde_json::json;
use std::{convert::Infallible, time::Duration};
use tokio::time::{sleep, timeout};

/// No release owns it, so the replicators that outlive an uninstall still know the next operator.
pub const SECRET: &str = "gemel-ca";
const KEYRING_KEY: &str = "keyring.json";
/// The kubelet may take two minutes to put a changed Secret into a pod.
pub const LEAST_LIFETIME: Duration = Duration::from_secs(600);

pub struct Authorities {
    pub client: Client,
    pub namespace: String,
    pub lifetimes: Lifetimes,
    /// The name of a Secret with the user's authority.
    pub provided: Option<String>,
}

impl Authorities {
    /// Loads the keyring, which the first operator makes. It waits for the API server, and for the user's Secret.
    pub async fn load(&self) -> Result<Issuer, Error> {
        loop {
            match self.advance(None).await {
                Err(error @ (Error::Api(_) | Error::Timeout)) => tracing::warn!("cannot load the authority: {error}"),
                outcome => return outcome,
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    /// Keeps the issuer and the operator's own credentials up to date.
    pub async fn keep(&self, mut issuer: Issuer, certificates: &Certificates, tls: &Tls) -> Infallible {
        loop {
            sleep(self.lifetimes.period()).await;
            match self.advance(Some(issuer.keyring.clone())).await {
                Ok(advanced) => issuer = advanced,
                Err(error) => tracing::warn!("cannot look after the authority: {error}"),
            }
            certificates.issue_from(issuer.clone());
            if let Err(error) = issuer.renew(tls, unix_now()) {
                tracing::error!("cannot renew the operator's certificate: {error}");
            }
        }
    }

    /// Stores what the keyring should be now. `known` takes the place of a Secret that has been deleted.
    async fn advance(&self, known: Option<Keyring>) -> Result<Issuer, Error> {
        let api = Api::<Secret>::namespaced(self.client.clone(), &self.namespace);
        let advance = async {
            let secret = api.get_opt(SECRET).await?;
            let stored = secret.as_ref().map(read).transpose();
            let stored = stored.map_err(|cause| Error::Authority { secret: self.name(SECRET), cause })?;
            let provided = OptionFuture::from(self.provided.as_ref().map(|name| self.read_provided(&api, name))).await;
            let issuer = Issuer::succeeding(stored.clone().or(known), provided, unix_now(), self.lifetimes)?;
            if stored.as_ref() != Some(&issuer.keyring) {
                write(&api, &issuer.keyring, secret).await?;
                tracing::info!("stored a new keyring in the Secret {}", self.name(SECRET));
            }
            Ok(issuer)
        };
        timeout(CALL_TIMEOUT, advance).await.unwrap_or(Err(Error::Timeout))
    }

    async fn read_provided(&self, api: &Api<Secret>, name: &str) -> Result<Authority, Error> {
        let secret = api.get(name).await?;
        let authority = Authority::provided(&text(&secret, "tls.crt"), &text(&secret, "tls.key"));
        authority.map_err(|cause| Error::ProvidedAuthority { secret: self.name(name), cause })
    }

    fn name(&self, secret: &str) -> String {
        format!("{}/{secret}", self.namespace)
    }
}

fn read(secret: &Secret) -> Result<Keyring, gemel_net::Error> {
    match text(secret, KEYRING_KEY) {
        json if json.is_empty() => {
            Authority::from_pem(text(secret, "tls.crt"), text(secret, "tls.key")).map(Keyring::new)
        }
        json => Keyring::parse(json.as_bytes()),
    }
}

async fn write(api: &Api<Secret>, keyring: &Keyring, old: Option<Secret>) -> Result<(), Error> {
    // The first release reads only tls.crt and tls.key. It would put the wrong issuer into what it signed with the
    // user's authority, so it gets no key then, and refuses the Secret.
    let signer = keyring.signer();
    let key = if signer.is_own() { signer.key_pem() } else { "" };
    let data = [("tls.crt", signer.cert_pem()), ("tls.key", key), (KEYRING_KEY, &serde_json::to_string(keyring)?)];
    let metadata = json!({ "name": SECRET, "labels": { "app.kubernetes.io/name": "gemel" } });
    store(api, tls_secret(metadata, data)?, old).await
}
