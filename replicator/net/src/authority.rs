//! Issuing certificates.

use crate::{Error, Identity};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use std::{fmt, fs, io::Write, os::unix::fs::OpenOptionsExt, path::Path};
use time::{Duration, OffsetDateTime};

const LIFETIME: Duration = Duration::days(3650);
/// Lets a node whose clock is behind accept a new certificate.
const BACKDATING: Duration = Duration::days(1);
const FILES: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];

/// One identity's credentials, as a Kubernetes TLS Secret holds them.
#[derive(Clone, PartialEq, Eq)]
pub struct Pem {
    pub ca: String,
    pub cert: String,
    pub key: String,
}

impl fmt::Debug for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pem").finish_non_exhaustive()
    }
}

impl Pem {
    /// Reads `ca.crt`, `tls.crt` and `tls.key` from `dir`.
    pub fn read(dir: impl AsRef<Path>) -> Result<Self, Error> {
        let [ca, cert, key] = FILES.map(|name| {
            let path = dir.as_ref().join(name);
            fs::read_to_string(&path).map_err(|source| Error::File { path, source })
        });
        Ok(Self { ca: ca?, cert: cert?, key: key? })
    }

    /// Writes those files for the owner alone, and makes `dir` if need be.
    pub fn write(&self, dir: impl AsRef<Path>) -> Result<(), Error> {
        let dir = dir.as_ref();
        fs::create_dir_all(dir).map_err(|source| Error::File { path: dir.into(), source })?;
        for (name, text) in FILES.into_iter().zip([&self.ca, &self.cert, &self.key]) {
            let path = dir.join(name);
            let file = fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&path);
            file.and_then(|mut file| file.write_all(text.as_bytes())).map_err(|source| Error::File { path, source })?;
        }
        Ok(())
    }
}

/// The certificate authority of one installation.
pub struct Authority {
    cert: String,
    key: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    /// Makes a new authority.
    pub fn generate() -> Result<Self, Error> {
        let key = KeyPair::generate()?;
        Self::from_pem(authority_params().self_signed(&key)?.pem(), key.serialize_pem())
    }

    /// Loads one that [`Self::generate`] made.
    pub fn from_pem(cert: impl Into<String>, key: impl Into<String>) -> Result<Self, Error> {
        let (cert, key) = (cert.into(), key.into());
        let issuer = Issuer::new(authority_params(), KeyPair::from_pem(&key)?);
        Ok(Self { cert, key, issuer })
    }

    pub fn cert_pem(&self) -> &str {
        &self.cert
    }

    pub fn key_pem(&self) -> &str {
        &self.key
    }

    /// Makes a key and a certificate for `identity`.
    pub fn issue(&self, identity: &Identity) -> Result<Pem, Error> {
        let mut params = dated("Gemel member", CertificateParams::new([identity.name()?])?);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        let cert = params.signed_by(&key, &self.issuer)?;
        Ok(Pem { ca: self.cert.clone(), cert: cert.pem(), key: key.serialize_pem() })
    }
}

fn authority_params() -> CertificateParams {
    let mut params = dated("Gemel CA", CertificateParams::default());
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

fn dated(common_name: &str, mut params: CertificateParams) -> CertificateParams {
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    let now = OffsetDateTime::now_utc();
    params.not_before = now - BACKDATING;
    params.not_after = now + LIFETIME;
    params
}
