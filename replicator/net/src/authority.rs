//! Issuing certificates.

use crate::certificate::{BACKDATING_SECONDS, Certificate};
use crate::{Error, Identity, Pem, Tls, Validity, unix_now};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SignatureAlgorithm,
};
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
use rustls::{SignatureScheme, sign::Signer};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use time::OffsetDateTime;

/// Every authority that Gemel makes has this name, which the first release takes for granted when it signs.
const OWN_NAME: &str = "Gemel CA";
const DEFAULT_SECONDS: u64 = 3650 * 24 * 3600;

/// A certificate authority. It is stored as its certificate and its key.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "(String, String)", into = "(String, String)")]
pub struct Authority {
    cert: String,
    key: String,
    expires: u64,
    own: bool,
    issuer: Arc<Issuer<'static, Key>>,
}

impl Authority {
    /// Makes one that lasts ten years.
    pub fn generate() -> Result<Self, Error> {
        Self::generate_for(Validity { issued: unix_now(), expires: unix_now() + DEFAULT_SECONDS })
    }

    pub fn generate_for(validity: Validity) -> Result<Self, Error> {
        let mut params = dated(OWN_NAME, validity, CertificateParams::default())?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate()?;
        Self::from_pem(params.self_signed(&key)?.pem(), key.serialize_pem())
    }

    pub fn from_pem(cert: impl Into<String>, key: impl Into<String>) -> Result<Self, Error> {
        let (cert, key) = (cert.into(), key.into());
        let Certificate { validity, subject } = Certificate::parse(&cert)?;
        let own = subject == named(OWN_NAME);
        let mut params = CertificateParams::default();
        params.distinguished_name = subject;
        let issuer = Issuer::new(params, Key::parse(&key)?).into();
        Ok(Self { cert, key, expires: validity.expires, own, issuer })
    }

    /// Loads one that someone else made, and makes sure that what it signs is accepted.
    pub fn provided(chain: &str, key: &str) -> Result<Self, Error> {
        const END: &str = "-----END CERTIFICATE-----";
        // To trust those above it would let in whatever else they have signed.
        let authority = Self::from_pem(format!("{}\n", chain.split_inclusive(END).next().unwrap_or_default()), key)?;
        let trial = Tls::new(&authority.issue(&Identity::Operator)?)?;
        trial.check().map_err(|cause| {
            Error::Credentials(format!(
                "what it signs is not accepted ({cause}); the key must be the certificate's, the subject may repeat \
                 no attribute, and name constraints must allow the domain gemel"
            ))
        })?;
        Ok(authority)
    }

    pub fn cert_pem(&self) -> &str {
        &self.cert
    }

    pub fn key_pem(&self) -> &str {
        &self.key
    }

    pub fn expires(&self) -> u64 {
        self.expires
    }

    /// Whether it has the name that Gemel gives its own.
    pub fn is_own(&self) -> bool {
        self.own
    }

    /// Makes a key and a certificate for `identity` that last as long as the authority.
    pub fn issue(&self, identity: &Identity) -> Result<Pem, Error> {
        self.issue_for(identity, Validity { issued: unix_now(), expires: self.expires })
    }

    /// The same for a given time, which ends with the authority's at the latest.
    pub fn issue_for(&self, identity: &Identity, mut validity: Validity) -> Result<Pem, Error> {
        if self.expires <= validity.issued {
            return Err(Error::Credentials("the authority has expired".into()));
        }
        validity.expires = validity.expires.min(self.expires);
        let mut params = dated("Gemel member", validity, CertificateParams::new([identity.name()?])?)?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        let cert = params.signed_by(&key, &self.issuer)?;
        Ok(Pem { ca: self.cert.clone(), cert: cert.pem(), key: key.serialize_pem() })
    }
}

impl PartialEq for Authority {
    fn eq(&self, other: &Self) -> bool {
        self.cert == other.cert
    }
}

impl TryFrom<(String, String)> for Authority {
    type Error = Error;

    fn try_from((cert, key): (String, String)) -> Result<Self, Error> {
        Self::from_pem(cert, key)
    }
}

impl From<Authority> for (String, String) {
    fn from(authority: Authority) -> Self {
        (authority.cert, authority.key)
    }
}

fn named(common_name: &str) -> DistinguishedName {
    let mut name = DistinguishedName::new();
    name.push(DnType::CommonName, common_name);
    name
}

fn dated(common_name: &str, validity: Validity, mut params: CertificateParams) -> Result<CertificateParams, Error> {
    let date = |seconds: u64| {
        let date = seconds.try_into().ok().and_then(|seconds| OffsetDateTime::from_unix_timestamp(seconds).ok());
        date.ok_or(rcgen::Error::Time)
    };
    params.distinguished_name = named(common_name);
    params.not_before = date(validity.issued.saturating_sub(BACKDATING_SECONDS))?;
    params.not_after = date(validity.expires)?;
    Ok(params)
}

/// An authority's key. rcgen by itself reads only PKCS #8, and other tools write PKCS #1 and SEC 1 too.
struct Key {
    signer: Box<dyn Signer>,
    algorithm: &'static SignatureAlgorithm,
}

impl Key {
    fn parse(pem: &str) -> Result<Self, Error> {
        let algorithms = [
            (SignatureScheme::ECDSA_NISTP256_SHA256, &rcgen::PKCS_ECDSA_P256_SHA256),
            (SignatureScheme::ECDSA_NISTP384_SHA384, &rcgen::PKCS_ECDSA_P384_SHA384),
            (SignatureScheme::ED25519, &rcgen::PKCS_ED25519),
            (SignatureScheme::RSA_PKCS1_SHA256, &rcgen::PKCS_RSA_SHA256),
        ];
        let der = PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok();
        let key = der.and_then(|der| crate::tls::provider().key_provider.load_private_key(der).ok());
        let fit = |(scheme, algorithm)| Some(Self { signer: key.as_ref()?.choose_scheme(&[scheme])?, algorithm });
        let unusable = || Error::Credentials("the key is not an unencrypted RSA, P-256, P-384 or Ed25519 key".into());
        algorithms.into_iter().find_map(fit).ok_or_else(unusable)
    }
}

impl rcgen::SigningKey for Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        self.signer.sign(message).map_err(|_| rcgen::Error::RemoteKeyError)
    }
}

impl rcgen::PublicKeyData for Key {
    /// Only an authority key identifier would need it, and no certificate gets one.
    fn der_bytes(&self) -> &[u8] {
        &[]
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.algorithm
    }
}
