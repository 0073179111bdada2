//! The TLS settings for one identity, which change when its credentials are renewed.

use crate::{Error, Identity, Pem, Validity};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier, danger::ClientCertVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig, client::verify_server_name, version::TLS13};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// Dials and accepts with one certificate, and trusts only the authorities that came with it.
///
/// Clones share their credentials. New ones count from the next handshake, and end no connection.
#[derive(Clone)]
pub struct Tls {
    current: Arc<Mutex<Arc<Settings>>>,
    folder: Option<Arc<Path>>,
}

pub(crate) struct Settings {
    pub connector: TlsConnector,
    pub acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
    chain: Vec<CertificateDer<'static>>,
    pem: Pem,
    validity: Validity,
}

impl Tls {
    pub fn new(pem: &Pem) -> Result<Self, Error> {
        Ok(Self { current: Arc::new(Mutex::new(Settings::new(pem)?)), folder: None })
    }

    /// Reads the credentials in `folder`, now and before each handshake.
    pub fn follow(folder: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(Self { folder: Some(folder.as_ref().into()), ..Self::new(&Pem::read(&folder)?)? })
    }

    /// The credentials in use.
    pub fn pem(&self) -> Pem {
        self.current().pem.clone()
    }

    pub fn validity(&self) -> Validity {
        self.current().validity
    }

    /// Whether `other` would be let in here as `identity`. It has the key of its certificate, or it could not exist.
    pub fn admits(&self, other: &Self, identity: &Identity) -> bool {
        let (Ok(name), theirs) = (identity.server_name(), other.current().clone()) else { return false };
        let ours = self.current().clone();
        ours.verify(&theirs).and_then(|leaf| verify_server_name(&ParsedCertificate::try_from(leaf)?, &name)).is_ok()
    }

    /// Goes on with `pem`, unless its own authorities would refuse it at present.
    pub fn replace(&self, pem: &Pem) -> Result<(), Error> {
        let next = Self::new(pem)?;
        next.check().map_err(|cause| Error::Credentials(cause.to_string()))?;
        *self.current() = next.current().clone();
        Ok(())
    }

    /// Goes on with `pem` if that is good for `identity` and was issued later, and says whether it was. For
    /// credentials that arrive by several ways, some of which lag.
    pub fn renew(&self, pem: &Pem, identity: &Identity) -> bool {
        if !Validity::of(&pem.cert).is_ok_and(|offered| offered.issued > self.validity().issued) {
            return false;
        }
        let Some(next) = Self::new(pem).ok().filter(|next| next.admits(next, identity)) else { return false };
        let (next, mut current) = (next.current().clone(), self.current());
        let later = next.validity.issued > current.validity.issued;
        if later {
            *current = next;
        }
        later
    }

    /// Whether its certificate passes its own authorities at present.
    pub(crate) fn check(&self) -> Result<(), rustls::Error> {
        let settings = self.current().clone();
        settings.verify(&settings).map(drop)
    }

    /// The settings for one handshake.
    pub(crate) async fn settings(&self) -> Arc<Settings> {
        // Files that are missing, or half replaced, leave the last good ones in use.
        if let Some(pem) = self.read(Pem::OWN).await.filter(|pem| *pem != self.current().pem) {
            let _ = self.replace(&pem);
        }
        self.current().clone()
    }

    pub(crate) async fn read(&self, files: [&'static str; 3]) -> Option<Pem> {
        let folder = self.folder.clone()?;
        tokio::task::spawn_blocking(move || Pem::read_as(files, &folder)).await.ok()?.ok()
    }

    fn current(&self) -> MutexGuard<'_, Arc<Settings>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[expect(deprecated, reason = "kube and rcgen use ring too, and one provider is enough for the binary")]
pub(crate) fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

impl Settings {
    fn new(pem: &Pem) -> Result<Arc<Self>, Error> {
        let validity = Validity::of(&pem.cert)?;
        Self::build(pem, validity).map(Arc::new).map_err(|error| Error::Credentials(error.to_string()))
    }

    /// Returns the other's certificate, if an authority that is trusted here vouches for it.
    fn verify<'a>(&self, other: &'a Self) -> Result<&'a CertificateDer<'static>, rustls::Error> {
        let (leaf, rest) = other.chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        self.verifier.verify_client_cert(leaf, rest, UnixTime::now()).map(|_| leaf)
    }

    fn build(pem: &Pem, validity: Validity) -> Result<Self, Box<dyn std::error::Error>> {
        let provider = Arc::new(provider());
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
        let (connector, acceptor) = (Arc::new(client).into(), Arc::new(server).into());
        Ok(Self { connector, acceptor, verifier, chain, pem: pem.clone(), validity })
    }
}
