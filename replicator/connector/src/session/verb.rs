//! The commands that the connector handles itself.

use crate::reply::{Reply, error, quoted, wrong_arity};
use bytes::Bytes;

/// Some of these commands give a reply for each word, and other clients wait meanwhile.
const MAX_WORDS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Auth,
    Caching,
    ClientId,
    ClientInfo,
    ClientList,
    Command,
    CommandCount,
    CommandInfo,
    CommandList,
    ConfigGet,
    Discard,
    Echo,
    Exec,
    GetName,
    GetRedirect,
    Hello,
    Info,
    Multi,
    Ping,
    Quit,
    Reset,
    Select,
    SetInfo,
    SetName,
    Subscribe,
    Tracking,
    TrackingInfo,
    Unsubscribe,
    Unwatch,
    Watch,
}

/// A name and an arity: the number of words, or if it is negative, the least number.
pub struct Entry(pub &'static str, pub i32, Meaning);

enum Meaning {
    Verb(Verb),
    Family(&'static [Entry]),
}

const fn verb(name: &'static str, arity: i32, verb: Verb) -> Entry {
    Entry(name, arity, Meaning::Verb(verb))
}

pub const ENTRIES: &[Entry] = &[
    verb("auth", -2, Verb::Auth),
    Entry("client", -2, Meaning::Family(CLIENT)),
    Entry("command", -1, Meaning::Family(COMMAND)),
    Entry("config", -2, Meaning::Family(&[verb("get", -3, Verb::ConfigGet)])),
    verb("discard", 1, Verb::Discard),
    verb("echo", 2, Verb::Echo),
    verb("exec", 1, Verb::Exec),
    verb("hello", -1, Verb::Hello),
    verb("info", -1, Verb::Info),
    verb("multi", 1, Verb::Multi),
    verb("ping", -1, Verb::Ping),
    verb("quit", -1, Verb::Quit),
    verb("reset", 1, Verb::Reset),
    verb("select", 2, Verb::Select),
    verb("subscribe", -2, Verb::Subscribe),
    verb("unsubscribe", -1, Verb::Unsubscribe),
    verb("unwatch", 1, Verb::Unwatch),
    verb("watch", -2, Verb::Watch),
];

const CLIENT: &[Entry] = &[
    verb("caching", 3, Verb::Caching),
    verb("getname", 2, Verb::GetName),
    verb("getredir", 2, Verb::GetRedirect),
    verb("id", 2, Verb::ClientId),
    verb("info", 2, Verb::ClientInfo),
    verb("list", 2, Verb::ClientList),
    verb("setinfo", 4, Verb::SetInfo),
    verb("setname", 3, Verb::SetName),
    verb("tracking", -3, Verb::Tracking),
    verb("trackinginfo", 2, Verb::TrackingInfo),
];

const COMMAND: &[Entry] =
    &[verb("count", 2, Verb::CommandCount), verb("info", -2, Verb::CommandInfo), verb("list", 2, Verb::CommandList)];

pub fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

impl Entry {
    fn fits(&self, words: &[Bytes]) -> bool {
        let count = self.1.unsigned_abs() as usize;
        words.len() == count || (self.1 < 0 && words.len() > count)
    }
}

impl Verb {
    /// None if the request is not for the connector. There is at least one word.
    pub fn of(words: &[Bytes]) -> Result<Option<Verb>, Reply> {
        let Some(entry) = ENTRIES.iter().find(|entry| is(&words[0], entry.0)) else { return Ok(None) };
        match (&entry.2, words.get(1)) {
            _ if !entry.fits(words) => Err(wrong_arity(entry.0)),
            _ if words.len() > MAX_WORDS && entry.0 != "watch" => {
                Err(error(format_args!("'{}' takes at most {MAX_WORDS} words", entry.0)))
            }
            (Meaning::Verb(verb), _) => Ok(Some(*verb)),
            // The only family whose arity lets it stand alone.
            (Meaning::Family(_), None) => Ok(Some(Verb::Command)),
            (Meaning::Family(family), Some(word)) => match family.iter().find(|member| is(word, member.0)) {
                Some(member @ Entry(_, _, Meaning::Verb(verb))) if member.fits(words) => Ok(Some(*verb)),
                Some(member) => Err(wrong_arity(&format!("{}|{}", entry.0, member.0))),
                None => Err(error(format_args!(
                    "unknown subcommand {}. Try {} HELP.",
                    quoted(word),
                    entry.0.to_uppercase()
                ))),
            },
        }
    }

    pub fn is_for_strangers(self) -> bool {
        matches!(self, Verb::Auth | Verb::Hello | Verb::Quit | Verb::Reset)
    }

    pub fn is_for_subscribers(self) -> bool {
        matches!(self, Verb::Subscribe | Verb::Unsubscribe | Verb::Ping | Verb::Quit | Verb::Reset)
    }
}
