//! Who the client is: AUTH, HELLO, and its names.

use super::{Session, server::REDIS_VERSION, verb::is};
use crate::reply::{OK, Reply, bulk, error, quoted, syntax_error};
use crate::roster::{Member, lock};
use bytes::Bytes;
use gemel_keyspace::parse_integer;
use gemel_structure::Traffic;

const MAX_LABEL_BYTES: usize = 256;

fn label(word: &[u8], what: &str) -> Result<String, Reply> {
    if word.len() > MAX_LABEL_BYTES {
        return Err(error(format_args!("{what} cannot be longer than {MAX_LABEL_BYTES} bytes.")));
    }
    let text = str::from_utf8(word).ok().filter(|_| word.iter().all(u8::is_ascii_graphic));
    text.map(Into::into)
        .ok_or_else(|| error(format_args!("{what} cannot contain spaces, newlines or special characters.")))
}

/// A line of CLIENT LIST.
pub fn describe(member: &Member) -> String {
    let (Member { id, address, .. }, age, labels) = (member, member.since.elapsed().as_secs(), lock(&member.labels));
    // Client libraries expect these fields, but the connector does not keep them.
    let unkept = "idle=0 db=0 sub=0 psub=0 multi=-1 qbuf=0 qbuf-free=0 argv-mem=0 obl=0 oll=0 omem=0 tot-mem=0";
    format!(
        "id={id} addr={address} name={} age={age} {unkept} user=default lib-name={} lib-ver={}\n",
        labels.name, labels.library, labels.version
    )
}

impl Session {
    pub(super) fn auth(&mut self, arguments: &[Bytes]) -> Result<Reply, Reply> {
        match arguments {
            [_] if lock(&self.connector.access).password.is_none() => Err(error(
                "AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            )),
            [password] => self.authenticate(b"default", password),
            [user, password] => self.authenticate(user, password),
            _ => Err(syntax_error()),
        }
    }

    fn authenticate(&mut self, user: &[u8], given: &[u8]) -> Result<Reply, Reply> {
        let right = lock(&self.connector.access).password.as_ref().is_none_or(|password| password.is(given));
        if !right || user != b"default" {
            self.connector.structure.tally.add(Traffic { wrong_passwords: 1, ..Traffic::default() });
            return Err(Reply::Error("WRONGPASS invalid username-password pair or user is disabled.".into()));
        }
        self.authenticated = true;
        Ok(OK)
    }

    pub(super) fn hello(&mut self, arguments: &[Bytes]) -> Result<Reply, Reply> {
        let resp3 = match arguments.first().map(|version| parse_integer(version)) {
            None => self.resp3,
            Some(Some(version @ (2 | 3))) => version == 3,
            Some(Some(_)) => return Err(Reply::Error("NOPROTO unsupported protocol version".into())),
            Some(None) => return Err(error("Protocol version is not an integer or out of range")),
        };
        let (mut options, mut credentials, mut name) = (arguments.get(1..).unwrap_or_default(), None, None);
        loop {
            match options {
                [option, user, password, rest @ ..] if is(option, "auth") => {
                    (credentials, options) = (Some((user, password)), rest);
                }
                [option, word, rest @ ..] if is(option, "setname") => {
                    (name, options) = (Some(label(word, "Client names")?), rest);
                }
                [option, ..] => return Err(error(format_args!("Syntax error in HELLO option {}", quoted(option)))),
                [] => break,
            }
        }
        if let Some((user, password)) = credentials {
            self.authenticate(user, password)?;
        }
        if !self.authenticated {
            return Err(Reply::Error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> \
                 <pass> option can be used to authenticate the client and select the RESP protocol version at the \
                 same time"
                    .into(),
            ));
        }
        if let Some(name) = name {
            lock(&self.member.labels).name = name;
        }
        self.resp3 = resp3;
        Ok(Reply::Map(vec![
            ("server", bulk("redis")),
            ("version", bulk(REDIS_VERSION)),
            ("proto", Reply::Integer(if resp3 { 3 } else { 2 })),
            ("id", Reply::Integer(self.member.id as i64)),
            ("mode", bulk("standalone")),
            ("role", bulk("master")),
            ("modules", Reply::Array(Vec::new())),
        ]))
    }

    pub(super) fn name(&self) -> Reply {
        Some(&lock(&self.member.labels).name).filter(|name| !name.is_empty()).map_or(Reply::Null, bulk)
    }

    pub(super) fn set_name(&self, name: &[u8]) -> Result<Reply, Reply> {
        lock(&self.member.labels).name = label(name, "Client names")?;
        Ok(OK)
    }

    pub(super) fn set_info(&self, attribute: &[u8], value: &[u8]) -> Result<Reply, Reply> {
        let mut labels = lock(&self.member.labels);
        match attribute.to_ascii_lowercase().as_slice() {
            b"lib-name" => labels.library = label(value, "lib-name")?,
            b"lib-ver" => labels.version = label(value, "lib-ver")?,
            _ => return Err(error(format_args!("Unrecognized option {}", quoted(attribute)))),
        }
        Ok(OK)
    }
}
