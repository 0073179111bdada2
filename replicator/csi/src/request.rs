//! Checks what the kubelet sends, before any of it reaches a path, a command or a mount.

use crate::{Error, filesystem::Filesystem, group::Access, grpc::messages::VolumeCapability};
use gemel_control::is_label;
use gemel_net::Pem;
use serde::{Deserialize, Serialize};
use std::{
    collections::HashMap,
    fmt,
    net::Ipv6Addr,
    num::NonZeroU16,
    path::{Component, Path, PathBuf},
};

/// `NAMESPACE/GROUP/PAIR/PAIR-UID`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct VolumeId {
    pub namespace: String,
    pub group: String,
    pub pair: String,
    pub uid: String,
}

impl VolumeId {
    /// A file name for the pair. It leaves the UID out, because the replicators know a pair by its name alone.
    pub fn key(&self) -> String {
        format!("{}.{}.{}", self.namespace, self.group, self.pair)
    }
}

impl TryFrom<String> for VolumeId {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        match text.split('/').collect::<Vec<_>>()[..] {
            [namespace, group, pair, uid]
                if [namespace, group, pair, &uid.to_ascii_lowercase()].into_iter().all(is_label) =>
            {
                Ok(Self { namespace: namespace.into(), group: group.into(), pair: pair.into(), uid: uid.into() })
            }
            _ => Err(Error::Invalid("its id must be NAMESPACE/GROUP/PAIR/PAIR-UID, each a DNS label".into())),
        }
    }
}

impl From<VolumeId> for String {
    fn from(id: VolumeId) -> Self {
        id.to_string()
    }
}

impl fmt::Display for VolumeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}/{}", self.namespace, self.group, self.pair, self.uid)
    }
}

/// How a volume is to be staged.
#[derive(Clone)]
pub struct Staging {
    pub path: PathBuf,
    pub access: Access,
    /// None for a raw Block volume.
    pub filesystem: Option<Filesystem>,
    pub options: Vec<String>,
    /// Its access mode allows no writer.
    pub reader_only: bool,
}

impl Staging {
    pub fn new(
        path: PathBuf,
        capability: Option<VolumeCapability>,
        attributes: &HashMap<String, String>,
        secrets: &HashMap<String, String>,
    ) -> Result<Self, Error> {
        const READER_ONLY: i32 = 2;
        let invalid = |message: &str| Error::Invalid(message.into());
        let capability = capability.ok_or_else(|| invalid("volume_capability is missing"))?;
        let mode = capability.access_mode.ok_or_else(|| invalid("volume_capability.access_mode is missing"))?.mode;
        if !matches!(mode, 1 | READER_ONLY | 6 | 7) {
            return Err(invalid("only one node can use it; ask for ReadWriteOnce or ReadWriteOncePod"));
        }
        let (filesystem, options) = match (capability.block, capability.mount) {
            (Some(()), None) => (None, Vec::new()),
            (None, Some(mount)) => (Some(Filesystem::named(&mount.fs_type)?), mount.mount_flags),
            _ => return Err(invalid("volume_capability must be either block or mount")),
        };
        if let Some(option) = options.iter().find(|option| option.contains(char::is_control)) {
            return Err(Error::Invalid(format!("mount option {option:?} holds a control character")));
        }
        Ok(Self { path, access: access(attributes, secrets)?, filesystem, options, reader_only: mode == READER_ONLY })
    }
}

fn access(attributes: &HashMap<String, String>, secrets: &HashMap<String, String>) -> Result<Access, Error> {
    let text = attributes.get("addresses").map_or("", String::as_str);
    let addresses = match text.split_once(',') {
        Some((one, other)) if is_address(one) && is_address(other) => [one.into(), other.into()],
        _ => return Err(Error::Invalid(format!("its attribute addresses is {text:?}, not HOST:PORT,HOST:PORT"))),
    };
    let secret = |key: &str| {
        let missing = || format!("its Secret has no {key}; the PersistentVolume must name the group's binder Secret");
        secrets.get(key).cloned().ok_or_else(|| Error::Invalid(missing()))
    };
    let [ca, cert, key] = Pem::OWN.map(secret);
    let access = Access { addresses, ca: ca?, cert: cert?, key: key? };
    access.tls()?;
    Ok(access)
}

fn is_address(text: &str) -> bool {
    let Some((host, port)) = text.rsplit_once(':') else { return false };
    let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(literal) => literal.parse::<Ipv6Addr>().is_ok(),
        None => host.len() <= 254 && host.strip_suffix('.').unwrap_or(host).split('.').all(is_label),
    };
    is_host && port.parse::<NonZeroU16>().is_ok()
}

/// A path that the plugin may mount on or remove: one below the kubelet's directory.
pub fn path(field: &str, text: &str, kubelet_dir: &Path) -> Result<PathBuf, Error> {
    let below = Path::new(text).strip_prefix(kubelet_dir).ok().filter(|rest| {
        rest.file_name().is_some() && rest.components().all(|part| matches!(part, Component::Normal(_)))
    });
    match below {
        Some(rest) if !text.contains('\0') => Ok(kubelet_dir.join(rest)),
        _ => Err(Error::Invalid(format!(
            "{field} {text:?} is not below {}; give the plugin the kubelet's own directory",
            kubelet_dir.display()
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_four_labels_and_nothing_that_could_leave_a_folder() {
        let parse = |text: &str| VolumeId::try_from(text.to_owned());
        assert_eq!(parse("bank/ledger/wal/0A-1").unwrap().key(), "bank.ledger.wal");
        let long = format!("a/b/{}/d", "c".repeat(64));
        for bad in ["", "a/b/c", "a/b/c/d/e", "a/../c/d", "a/b.c/d/e", "a//c/d", "a/b/-f/d", "a/b/c d/e", &long] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_address_is_a_host_and_a_port() {
        for good in ["east.bank.svc:7400", "east.bank.svc.cluster.local.:1", "127.0.0.1:65535", "[::1]:7400"] {
            assert!(is_address(good), "{good}");
        }
        for bad in ["", "east", ":1", "east:0", "east:65536", "a b:1", "a:1,b:2", "[east]:1", "::1:7400"] {
            assert!(!is_address(bad), "{bad}");
        }
    }

    #[test]
    fn a_path_must_stay_below_the_kubelets_directory() {
        let check = |text| path("target_path", text, Path::new("/kubelet"));
        assert_eq!(check("/kubelet/pods/a b/").unwrap(), Path::new("/kubelet/pods/a b"));
        for bad in ["", "pods/a", "/kubelet", "/kubelet2/a", "/kubelet/../a", "/kubelet/a/../../b", "/kubelet/a\0"] {
            assert!(check(bad).is_err(), "{bad}");
        }
    }
}
