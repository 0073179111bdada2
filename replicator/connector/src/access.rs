//! The password and the certificate that guard the clients' port.

use crate::Error;
use gemel_structure::ConnectorConfig;
use ring::hmac;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use std::{path::Path, sync::Arc};
use tokio_rustls::TlsAcceptor;

pub struct Access {
    pub password: Option<Password>,
    pub tls: Option<TlsAcceptor>,
}

impl Access {
    pub async fn read(config: &ConnectorConfig) -> Result<Self, Error> {
        let mut access = Self { password: None, tls: None };
        if let Some(path) = &config.password_file {
            let text = read(path).await?;
            let password = text.strip_suffix(b"\r\n").or(text.strip_suffix(b"\n")).unwrap_or(&text);
            if password.is_empty() {
                return Err(Error::EmptyPassword(path.clone()));
            }
            access.password = Some(Password(hmac::sign(&Password::key(), password)));
        }
        if let Some(folder) = &config.client_tls {
            let (chain, key) = (read(&folder.join("tls.crt")).await?, read(&folder.join("tls.key")).await?);
            let unusable = |source| Error::Certificate { folder: folder.clone(), source };
            access.tls = Some(acceptor(&chain, &key).map_err(unusable)?);
        }
        Ok(access)
    }
}

/// Kept as a hash, so that the time of a comparison tells neither its length nor its bytes.
pub struct Password(hmac::Tag);

impl Password {
    fn key() -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, b"password")
    }

    pub fn is(&self, given: &[u8]) -> bool {
        hmac::verify(&Self::key(), given, self.0.as_ref()).is_ok()
    }
}

async fn read(path: &Path) -> Result<Vec<u8>, Error> {
    tokio::fs::read(path).await.map_err(|source| Error::File { path: path.into(), source })
}

fn acceptor(chain: &[u8], key: &[u8]) -> Result<TlsAcceptor, Box<dyn std::error::Error + Send + Sync>> {
    #[expect(deprecated, reason = "the links use ring too, and one provider is enough for the binary")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>()?;
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, PrivateKeyDer::from_pem_slice(key)?)?;
    Ok(Arc::new(config).into())
}
