//! The keyring and the certificates under `run/tls`, which the supervisor renews.

use super::{BINDER, Dir, Error, NAMESPACE, at, durable};
use crate::certificates::{self, Issuer, Keyring, Lifetimes};
use gemel_crds::Span;
use gemel_net::{Authority, Identity, Role, Tls, unix_now};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fs, io::ErrorKind};

/// Certificates are dated in whole seconds.
const LEAST_LIFETIME: Duration = Duration::from_secs(3);
const KEYRING: &str = "tls/keyring.json";
/// The signer alone, which is all that the first release reads and writes.
const SIGNER: &str = "tls/authority.json";
/// Names a folder under `secrets` with the user's authority.
const PROVIDED: &str = "GEMEL_AUTHORITY_SECRET";

/// The roles of a group or of a structure, with the names of their folders.
type Roles = [(Role, &'static str); 2];
pub const GROUP: Roles = [(Role::Replicator, "replicator"), (Role::Binder, BINDER)];
pub const STRUCTURE: Roles = [(Role::Facility, "facility"), (Role::Connector, "connector")];

pub struct Credentials {
    dir: Dir,
    issuer: Issuer,
    /// The supervisor's own.
    pub tls: Tls,
    /// All that this supervisor has certified, by their folders.
    holders: BTreeMap<PathBuf, Identity>,
    looked: Instant,
}

impl Credentials {
    pub fn open(dir: Dir) -> Result<Self, Error> {
        let path = dir.run().join(KEYRING);
        let stored = match fs::read(&path) {
            Ok(json) => Some(Keyring::parse(&json)?),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(at(&path)(error)),
            Err(_) => durable::read::<Authority>(&dir.run().join(SIGNER))?.map(Keyring::new),
        };
        let issuer = Issuer::succeeding(stored, provided(&dir), unix_now(), lifetimes()?)?;
        store(&dir, &issuer.keyring)?;
        let tls = Tls::new(&issuer.issue(&Identity::Operator, unix_now())?)?;
        Ok(Self { dir, issuer, tls, holders: BTreeMap::new(), looked: Instant::now() })
    }

    /// Issues what is missing or due for a group or a structure, now and from now on.
    pub fn certify(&mut self, roles: Roles, name: &str) -> Result<(), Error> {
        for (role, folder) in roles {
            let (holder, folder) = (Identity::member(role, NAMESPACE, name), self.dir.credentials(folder, name));
            self.renew(&folder, &holder)?;
            self.holders.insert(folder, holder);
        }
        Ok(())
    }

    /// Renews what is due. It may be called at any rate.
    pub fn tend(&mut self) -> Result<(), Error> {
        let Issuer { keyring, lifetimes } = &self.issuer;
        if self.looked.elapsed() < lifetimes.period() {
            return Ok(());
        }
        self.looked = Instant::now();
        let issuer = Issuer::succeeding(Some(keyring.clone()), provided(&self.dir), unix_now(), *lifetimes)?;
        if issuer.keyring != *keyring {
            store(&self.dir, &issuer.keyring)?;
            self.issuer = issuer;
        }
        self.issuer.renew(&self.tls, unix_now())?;
        self.holders.iter().try_for_each(|(folder, holder)| self.renew(folder, holder))
    }

    fn renew(&self, folder: &Path, holder: &Identity) -> Result<(), Error> {
        let now = unix_now();
        if self.issuer.is_any_due(holder, now, |file| fs::read_to_string(folder.join(file)).unwrap_or_default()) {
            for (files, identity) in certificates::contents(holder) {
                self.issuer.issue(&identity, now)?.write_as(files, folder)?;
            }
        }
        Ok(())
    }
}

fn provided(dir: &Dir) -> Option<Result<Authority, Error>> {
    let folder = dir.secret(&env::var(PROVIDED).ok()?);
    let [cert, key] =
        ["tls.crt", "tls.key"].map(|name| fs::read_to_string(folder.join(name)).map_err(at(&folder.join(name))));
    let unusable = |cause| Error::Refused(format!("{} holds no usable authority: {cause}", folder.display()));
    Some(cert.and_then(|cert| Authority::provided(&cert, &key?).map_err(unusable)))
}

fn store(dir: &Dir, keyring: &Keyring) -> Result<(), Error> {
    durable::replace(&dir.run().join(KEYRING), keyring)?;
    durable::replace(&dir.run().join(SIGNER), keyring.signer())
}

fn lifetimes() -> Result<Lifetimes, Error> {
    let span = |variable: &str, default: &str| {
        let text = env::var(variable).unwrap_or_else(|_| default.into());
        text.parse::<Span>().map_err(|cause| Error::Refused(format!("{variable}: {cause}")))
    };
    let certificate = span("GEMEL_CERTIFICATE_LIFETIME", certificates::DEFAULT_LIFETIME)?;
    let authority = span("GEMEL_AUTHORITY_LIFETIME", certificates::DEFAULT_AUTHORITY_LIFETIME)?;
    Lifetimes::new(&certificate, &authority, LEAST_LIFETIME).map_err(Error::Refused)
}
