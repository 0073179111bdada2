//! The TLS settings for one identity.

use crate::{Error, Identity, Pem};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier, danger::ClientCertVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig, client::verify_server_name, version::TLS13};
use std::sync::Arc;
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// Dials and accepts with one certificate, and trusts only the authority that issued it.
#[derive(Clone)]
pub struct Tls {
    pub(crate) connector: TlsConnector,
    pub(crate) acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
    chain: Arc<[CertificateDer<'static>]>,
}

impl Tls {
    pub fn new(pem: &Pem) -> Result<Self, Error> {
        Self::build(pem).map_err(|error| Error::Credentials(error.to_string()))
    }

    /// Whether `other` would be let in here as `identity`. It has the key of its certificate, or it could not exist.
    pub fn admits(&self, other: &Self, identity: &Identity) -> bool {
        let (Some((leaf, rest)), Ok(name)) = (other.chain.split_first(), identity.server_name()) else { return false };
        self.verifier.verify_client_cert(leaf, rest, UnixTime::now()).is_ok()
            && ParsedCertificate::try_from(leaf).and_then(|leaf| verify_server_name(&leaf, &name)).is_ok()
    }

    fn build(pem: &Pem) -> Result<Self, Box<dyn std::error::Error>> {
        #[expect(deprecated, reason = "kube and rcgen use ring too, and one provider is enough for the binary")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut roots = RootCertStore::empty();
        for cert in CertificateDer::pem_slice_iter(pem.ca.as_bytes()) {
            roots.add(cert?)?;
        }
        let roots = Arc::new(roots);
        let chain = CertificateDer::pem_slice_iter(pem.cert.as_bytes()).collect::<Result<Vec<_>, _>>()?;
        let key = PrivateKeyDer::from_pem_slice(pem.key.as_bytes())?;
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(chain.clone(), key.clone_key())?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone()).build()?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain.clone(), key)?;
        // A resumed session would skip the check of the certificate.
        server.send_tls13_tickets = 0;
        Ok(Self {
            connector: Arc::new(client).into(),
            acceptor: Arc::new(server).into(),
            verifier,
            chain: chain.into(),
        })
    }
}
