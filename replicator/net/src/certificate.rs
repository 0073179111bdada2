//! The fields of a certificate that renewal needs. Nothing here verifies one.

use crate::Error;
use rcgen::{DistinguishedName, DnType, DnValue};
use rustls::pki_types::{CertificateDer, UnixTime, pem::PemObject};
use yasna::tags::{TAG_IA5STRING, TAG_PRINTABLESTRING, TAG_UTCTIME};
use yasna::{ASN1Error, ASN1ErrorKind, ASN1Result, BERReader, Tag};

/// Lets a node whose clock is behind accept a new certificate.
pub(crate) const BACKDATING_SECONDS: u64 = 24 * 3600;

/// The present, in seconds since 1970, which is how certificates are dated.
pub fn unix_now() -> u64 {
    UnixTime::now().as_secs()
}

/// The dates of a certificate that Gemel has issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub issued: u64,
    pub expires: u64,
}

impl Validity {
    /// That of the first certificate in `pem`.
    pub fn of(pem: &str) -> Result<Self, Error> {
        Ok(Certificate::parse(pem)?.validity)
    }

    pub fn seconds(self) -> u64 {
        self.expires.saturating_sub(self.issued)
    }

    pub fn covers(self, time: u64) -> bool {
        (self.issued.saturating_sub(BACKDATING_SECONDS)..=self.expires).contains(&time)
    }
}

pub(crate) struct Certificate {
    pub validity: Validity,
    pub subject: DistinguishedName,
}

impl Certificate {
    /// The first in `pem`.
    pub fn parse(pem: &str) -> Result<Self, Error> {
        let unusable = |cause: &dyn std::error::Error| Error::Credentials(format!("no certificate: {cause}"));
        let der = CertificateDer::from_pem_slice(pem.as_bytes()).map_err(|cause| unusable(&cause))?;
        let whole = |reader: BERReader| {
            reader.read_sequence(|fields| {
                let certificate = Self::signed_part(fields.next())?;
                let (_algorithm, _signature) = (fields.next().read_der()?, fields.next().read_der()?);
                Ok(certificate)
            })
        };
        yasna::parse_der(&der, whole).map_err(|cause| unusable(&cause))
    }

    /// The TBSCertificate of RFC 5280.
    fn signed_part(reader: BERReader) -> ASN1Result<Self> {
        reader.read_sequence(|fields| {
            fields.read_optional(|version| version.read_tagged(Tag::context(0), |version| version.read_der()))?;
            for _field in ["serial number", "algorithm", "issuer"] {
                fields.next().read_der()?;
            }
            let validity = fields.next().read_sequence(|dates| {
                Ok(Validity { issued: date(dates.next())? + BACKDATING_SECONDS, expires: date(dates.next())? })
            })?;
            let subject = name(fields.next())?;
            while fields.read_optional(|rest| rest.read_der())?.is_some() {}
            Ok(Self { validity, subject })
        })
    }
}

fn date(reader: BERReader) -> ASN1Result<u64> {
    let time = match reader.lookahead_tag()? {
        TAG_UTCTIME => *reader.read_utctime()?.datetime(),
        _ => *reader.read_generalized_time()?.datetime(),
    };
    Ok(time.unix_timestamp().try_into().unwrap_or(0))
}

fn name(reader: BERReader) -> ASN1Result<DistinguishedName> {
    let invalid = |_| ASN1Error::new(ASN1ErrorKind::Invalid);
    let mut name = DistinguishedName::new();
    reader.read_sequence_of(|part| {
        part.read_set_of(|attribute| {
            attribute.read_sequence(|attribute| {
                let kind = DnType::from_oid(attribute.next().read_oid()?.components());
                let value = attribute.next().read_tagged_der()?;
                let text = String::from_utf8_lossy(value.value()).into_owned();
                // An issuer's name must match its subject byte for byte, so the type of each string counts.
                let value = match value.tag() {
                    TAG_PRINTABLESTRING => DnValue::PrintableString(text.try_into().map_err(invalid)?),
                    TAG_IA5STRING => DnValue::Ia5String(text.try_into().map_err(invalid)?),
                    _ => DnValue::Utf8String(text),
                };
                name.push(kind, value);
                Ok(())
            })
        })
    })?;
    Ok(name)
}
