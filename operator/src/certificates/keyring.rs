//! The succession of an installation's authorities.
//!
//! ```text
//!   A   signs ──────────────┤ trusted ─┤ expired
//!   B   trusted ────────────┤ signs ──────────────┤ trusted ─┤
//!   C                       │ trusted ────────────┤ signs ── …
//! ```
//!
//! A successor is made when its predecessor begins to sign. So all credentials that A signs trust B, and nobody needs
//! to know who has taken up what, or how long the operator was away. Credentials that are older than a successor, such
//! as one that the user provides, are given a certificate's lifetime to be replaced, or half of what
//! either authority has left if that is less.

use super::Lifetimes;
use gemel_net::{Authority, Error, Validity};
use serde::{Deserialize, Serialize};

const VERSION: u64 = 1;

/// Where authorities come from.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Own,
    Provided(&'a Authority),
    /// The user's Secret is not usable at present, which changes no plan.
    Unknown,
}

/// It must be stored before anything is issued from it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Keyring {
    version: u64,
    signer: Authority,
    next: Option<Next>,
    former: Option<Former>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Next {
    authority: Authority,
    trusted_since: u64,
    provided: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Former {
    cert: String,
    trusted_until: u64,
}

impl Keyring {
    /// That of a new installation, or of one from the first release, which kept only `signer`.
    pub fn new(signer: Authority) -> Self {
        Self { version: VERSION, signer, next: None, former: None }
    }

    pub fn generate(now: u64, lifetimes: Lifetimes) -> Result<Self, Error> {
        Authority::generate_for(Validity { issued: now, expires: now + lifetimes.authority }).map(Self::new)
    }

    pub fn parse(json: &[u8]) -> Result<Self, Error> {
        // The parser's own message could quote a key.
        let damaged = |_| Error::Credentials("the keyring is damaged".into());
        let stored: serde_json::Value = serde_json::from_slice(json).map_err(damaged)?;
        match stored["version"].as_u64() {
            Some(version) if version != VERSION => Err(Error::Credentials(format!(
                "the keyring has version {version}, and this release reads only version {VERSION}"
            ))),
            _ => serde_json::from_value(stored).map_err(damaged),
        }
    }

    pub fn signer(&self) -> &Authority {
        &self.signer
    }

    /// The certificates to trust. The signer's is first, so the text changes whenever the signer does.
    pub fn bundle(&self) -> String {
        let next = self.next.as_ref().map_or("", |next| next.authority.cert_pem());
        [self.signer.cert_pem(), next, self.former.as_ref().map_or("", |former| &former.cert)].concat()
    }

    /// What it should be at `now`.
    pub fn advanced(&self, now: u64, lifetimes: Lifetimes, source: Source) -> Result<Self, Error> {
        let mut ring = self.clone();
        ring.former.take_if(|former| former.trusted_until < now);
        ring.plan(now, lifetimes, source)?;
        // Those who trust only as far as the signer may be about until the former's time is over.
        let free = ring.former.is_none() || ring.signer.expires() <= now;
        if let Some(next) = ring.next.take_if(|next| free && next.start(&ring.signer, lifetimes) <= now) {
            let old = std::mem::replace(&mut ring.signer, next.authority);
            // A short-lived signer needs the second half of its time for its own succession.
            let grace = lifetimes.certificate.min((ring.signer.expires() - now) / 2);
            let trusted_until = old.expires().min(now + grace);
            ring.former = (trusted_until >= now).then(|| Former { cert: old.cert_pem().into(), trusted_until });
            ring.plan(now, lifetimes, source)?;
        }
        Ok(ring)
    }

    /// Chooses the successor.
    fn plan(&mut self, now: u64, lifetimes: Lifetimes, source: Source) -> Result<(), Error> {
        self.next.take_if(|next| match source {
            _ if next.authority.expires() <= now => true,
            Source::Own => next.provided,
            Source::Provided(wanted) => next.authority != *wanted,
            Source::Unknown => false,
        });
        let (authority, provided) = match source {
            Source::Own if self.next.is_none() => {
                let expires = self.signer.expires().max(now) + lifetimes.authority;
                (Authority::generate_for(Validity { issued: now, expires })?, false)
            }
            Source::Provided(wanted) if self.next.is_none() && *wanted != self.signer && wanted.expires() > now => {
                (wanted.clone(), true)
            }
            _ => return Ok(()),
        };
        self.next = Some(Next { authority, trusted_since: now, provided });
        Ok(())
    }
}

impl Next {
    /// When it begins to sign: before the signer would have to cut certificates short. If time is scarce, half of it
    /// is for spreading the trust, and half for replacing the certificates.
    fn start(&self, signer: &Authority, lifetimes: Lifetimes) -> u64 {
        let left = signer.expires().saturating_sub(self.trusted_since);
        let latest = signer.expires() - lifetimes.certificate.min(left / 2);
        let own_half = self.authority.expires().saturating_sub(self.trusted_since) / 2;
        let soonest = self.trusted_since + lifetimes.certificate.min(own_half).max(lifetimes.least);
        if self.provided { latest.min(soonest) } else { latest }
    }
}
