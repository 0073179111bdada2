//! Which certificates are issued when. Both drivers store what is decided here.

mod keyring;
#[cfg(test)]
mod tests;

pub use keyring::Keyring;

use gemel_crds::Span;
use gemel_net::{Authority, Error, Identity, Pem, Role, Tls, Validity};
use keyring::Source;
use std::time::Duration;

pub const DEFAULT_LIFETIME: &str = "8760h";
pub const DEFAULT_AUTHORITY_LIFETIME: &str = "43800h";
const MAX_SECONDS: u64 = 100 * 8760 * 3600;

/// A certificate is renewed after this part of its life. The rest is how long the operator may be down.
const RENEWAL_PART: u64 = 3;

/// In seconds.
#[derive(Clone, Copy, Debug)]
pub struct Lifetimes {
    certificate: u64,
    /// How long each authority signs.
    authority: u64,
    /// The time in which renewed credentials reach their holder.
    least: u64,
}

impl Lifetimes {
    /// `least` must leave the time for a renewed certificate to reach its holder.
    pub fn new(certificate: &Span, authority: &Span, least: Duration) -> Result<Self, String> {
        let lifetimes = Self {
            certificate: certificate.duration().as_secs(),
            authority: authority.duration().as_secs(),
            least: least.as_secs(),
        };
        if certificate.duration() < least {
            Err(format!("a certificate's lifetime is {certificate}, and must be at least {least:?}"))
        } else if !(2 * lifetimes.certificate..=MAX_SECONDS).contains(&lifetimes.authority) {
            Err(format!("an authority's lifetime is {authority}, and must be from twice {certificate} to 100 years"))
        } else {
            Ok(lifetimes)
        }
    }

    /// How often to look whether something is due.
    pub fn period(self) -> Duration {
        (Duration::from_secs(self.certificate) / 10).min(Duration::from_secs(20))
    }
}

/// Issues from a keyring that has been stored.
#[derive(Clone)]
pub struct Issuer {
    pub keyring: Keyring,
    pub lifetimes: Lifetimes,
}

/// The sets of credentials in one holder's Secret or folder, with the files of each.
pub fn contents(holder: &Identity) -> Vec<([&'static str; 3], Identity)> {
    let mut sets = vec![(Pem::OWN, holder.clone())];
    if let Identity::Member { role: Role::Replicator, namespace, group } = holder {
        sets.push((Pem::PASSED_ON, Identity::member(Role::Binder, namespace, group)));
    }
    sets
}

impl Issuer {
    /// From the keyring that `stored` should be at `now`, which the caller must store. `provided` is the user's
    /// authority, if one is asked for. Only a new installation depends on its being usable.
    pub fn succeeding<E: From<Error> + std::fmt::Display>(
        stored: Option<Keyring>,
        provided: Option<Result<Authority, E>>,
        now: u64,
        lifetimes: Lifetimes,
    ) -> Result<Self, E> {
        let (keyring, provided) = match (stored, provided) {
            (Some(stored), provided) => (stored, provided),
            (None, None) => (Keyring::generate(now, lifetimes)?, None),
            (None, Some(provided)) => provided.map(|first| (Keyring::new(first.clone()), Some(Ok(first))))?,
        };
        let source = match &provided {
            None => Source::Own,
            Some(Ok(provided)) => Source::Provided(provided),
            Some(Err(error)) => {
                tracing::warn!("going on with the present authority: {error}");
                Source::Unknown
            }
        };
        Ok(Self { keyring: keyring.advanced(now, lifetimes, source)?, lifetimes })
    }

    pub fn issue(&self, identity: &Identity, now: u64) -> Result<Pem, Error> {
        let validity = Validity { issued: now, expires: now + self.lifetimes.certificate };
        Ok(Pem { ca: self.keyring.bundle(), ..self.keyring.signer().issue_for(identity, validity)? })
    }

    /// Whether `pem` should be replaced.
    pub fn is_due(&self, pem: &Pem, now: u64) -> bool {
        let Ok(validity) = Tls::new(pem).map(|tls| tls.validity()) else { return true };
        let aged = now >= validity.issued + validity.seconds().div_ceil(RENEWAL_PART);
        pem.ca != self.keyring.bundle()
            || !validity.covers(now)
            || validity.seconds() > self.lifetimes.certificate
            || (aged && validity.expires < self.keyring.signer().expires())
    }

    /// Whether anything is due in a holder's Secret or folder, whose files `read` gives.
    pub fn is_any_due(&self, holder: &Identity, now: u64, read: impl Fn(&str) -> String) -> bool {
        contents(holder).into_iter().any(|(files, _)| {
            let [ca, cert, key] = files.map(&read);
            self.is_due(&Pem { ca, cert, key }, now)
        })
    }

    /// Keeps the operator's own credentials fresh.
    pub fn renew(&self, tls: &Tls, now: u64) -> Result<(), Error> {
        if self.is_due(&tls.pem(), now) { tls.replace(&self.issue(&Identity::Operator, now)?) } else { Ok(()) }
    }
}
