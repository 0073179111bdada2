//! Who a certificate speaks for.

use crate::Error;
use rustls::pki_types::ServerName;

/// A part of one group, or of one structure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Replicator,
    Binder,
    Facility,
    Connector,
}

/// The holder of a certificate. It is written there as a DNS name that is never looked up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identity {
    Operator,
    Member { role: Role, namespace: String, group: String },
}

impl Identity {
    /// The identity of `role` in a group or structure.
    pub fn member(role: Role, namespace: &str, group: &str) -> Self {
        Self::Member { role, namespace: namespace.into(), group: group.into() }
    }

    pub(crate) fn name(&self) -> Result<String, Error> {
        let Self::Member { role, namespace, group } = self else { return Ok("operator.gemel".into()) };
        // A dot or a wildcard would let one tenant's name pass for another's.
        let label = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
        if let Some(bad) = [namespace, group].into_iter().find(|name| name.is_empty() || !name.bytes().all(label)) {
            return Err(Error::Name(bad.clone()));
        }
        let role = match role {
            Role::Replicator => "replicator",
            Role::Binder => "binder",
            Role::Facility => "facility",
            Role::Connector => "connector",
        };
        Ok(format!("{role}.{group}.{namespace}.gemel"))
    }

    pub(crate) fn server_name(&self) -> Result<ServerName<'static>, Error> {
        let name = self.name()?;
        ServerName::try_from(name.clone()).map_err(|_| Error::Name(name))
    }
}
