//! CLIENT TRACKING, and the invalidations that follow from it.

use super::{Session, verb::is};
use crate::reply::{OK, Reply, bulk, error, not_an_integer, quoted, syntax_error};
use bytes::{Bytes, BytesMut};
use gemel_duplex::{Client, Invalidation, Tracking};
use gemel_keyspace::parse_integer;

/// The only channel. A RESP2 client gets the invalidations that are redirected to it there.
const CHANNEL: &str = "__redis__:invalidate";
const MAX_PREFIXES: usize = 64;
const MAX_PREFIX_BYTES: usize = 1024;

/// The options of a client whose tracking is on.
#[derive(Default)]
pub struct Tracker {
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    prefixes: Vec<Bytes>,
    redirect: Option<u64>,
    redirect_broken: bool,
}

impl Tracker {
    /// Whether a read is remembered. `caching` says that CLIENT CACHING came before it.
    pub fn tracks(&self, caching: bool) -> bool {
        !self.broadcast && if self.opt_in { caching } else { !(self.opt_out && caching) }
    }

    /// Checks the options against each other and against those in force, whose prefixes stay.
    fn after(mut self, old: Option<&Tracker>) -> Result<Self, Reply> {
        let switch = |what| {
            Err(error(format_args!(
                "You can't switch {what} before disabling tracking for this client, and then re-enabling it with a \
                 different mode."
            )))
        };
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(error("PREFIX option requires BCAST mode to be enabled"));
        } else if old.is_some_and(|old| old.broadcast != self.broadcast) {
            return switch("BCAST mode on/off");
        } else if self.broadcast && (self.opt_in || self.opt_out) {
            return Err(error("OPTIN and OPTOUT are not compatible with BCAST"));
        } else if self.opt_in && self.opt_out {
            return Err(error("You can't specify both OPTIN mode and OPTOUT mode"));
        } else if old.is_some_and(|old| (self.opt_in && old.opt_out) || (self.opt_out && old.opt_in)) {
            return switch("OPTIN/OPTOUT mode");
        }
        let existing = old.map_or(&[][..], |old| &old.prefixes);
        if existing.len() + self.prefixes.len() > MAX_PREFIXES {
            return Err(error(format_args!("A client can have at most {MAX_PREFIXES} prefixes")));
        }
        for (index, prefix) in self.prefixes.iter().enumerate() {
            for (others, which) in [(existing, "an existing"), (&self.prefixes[index + 1..], "another provided")] {
                if let Some(other) = others.iter().find(|other| other.starts_with(prefix) || prefix.starts_with(other))
                {
                    return Err(error(format_args!(
                        "Prefix {} overlaps with {which} prefix {}. Prefixes for a single client must not overlap.",
                        quoted(prefix),
                        quoted(other)
                    )));
                }
            }
        }
        if self.broadcast && self.prefixes.is_empty() {
            self.prefixes.push(Bytes::new());
        }
        self.prefixes.extend_from_slice(existing);
        self.prefixes.sort();
        self.prefixes.dedup();
        Ok(self)
    }
}

impl Session {
    pub(super) async fn track(&mut self, arguments: &[Bytes], client: &mut Client) -> Result<Reply, Reply> {
        let tracker = self.options(&arguments[1..])?;
        if is(&arguments[0], "off") {
            self.stop_tracking(client).await;
        } else if is(&arguments[0], "on") {
            let tracker = tracker.after(self.tracker.as_ref())?;
            let broadcast_prefixes = tracker.broadcast.then(|| tracker.prefixes.clone());
            client.track(Some(Tracking { broadcast_prefixes, no_loop: tracker.no_loop })).await;
            self.tracker = Some(tracker);
        } else {
            return Err(syntax_error());
        }
        Ok(OK)
    }

    pub(super) async fn stop_tracking(&mut self, client: &mut Client) {
        if self.tracker.take().is_some() {
            client.track(None).await;
        }
    }

    fn options(&self, words: &[Bytes]) -> Result<Tracker, Reply> {
        let (mut tracker, mut words) = (Tracker::default(), words.iter());
        while let Some(option) = words.next() {
            match option.to_ascii_lowercase().as_slice() {
                b"bcast" => tracker.broadcast = true,
                b"optin" => tracker.opt_in = true,
                b"optout" => tracker.opt_out = true,
                b"noloop" => tracker.no_loop = true,
                b"prefix" => match words.next().ok_or_else(syntax_error)? {
                    prefix if prefix.len() <= MAX_PREFIX_BYTES => tracker.prefixes.push(Bytes::copy_from_slice(prefix)),
                    _ => return Err(error(format_args!("A prefix can have at most {MAX_PREFIX_BYTES} bytes"))),
                },
                b"redirect" => {
                    let id = words.next().ok_or_else(syntax_error)?;
                    if tracker.redirect.is_some() {
                        return Err(error("A client can only redirect to a single other client"));
                    }
                    let target = self.connector.roster.find(parse_integer(id).ok_or_else(not_an_integer)? as u64);
                    let target = target.ok_or_else(|| error("The client ID you want redirect to does not exist"))?;
                    tracker.redirect = Some(target.id);
                }
                _ => return Err(syntax_error()),
            }
        }
        Ok(tracker)
    }

    pub(super) fn set_caching(&mut self, word: &[u8]) -> Result<Reply, Reply> {
        let tracker = self.tracker.as_ref().ok_or_else(|| {
            error("CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled")
        })?;
        let (word, mode, fits) = match word.to_ascii_lowercase().as_slice() {
            b"yes" => ("YES", "OPTIN", tracker.opt_in),
            b"no" => ("NO", "OPTOUT", tracker.opt_out),
            _ => return Err(syntax_error()),
        };
        if !fits {
            return Err(error(format_args!(
                "CLIENT CACHING {word} is only valid when tracking is enabled in {mode} mode."
            )));
        }
        self.caching = true;
        Ok(OK)
    }

    pub(super) fn redirect(&self) -> Reply {
        Reply::Integer(self.tracker.as_ref().map_or(-1, |tracker| tracker.redirect.unwrap_or(0) as i64))
    }

    pub(super) fn tracking_info(&self) -> Reply {
        let off = Tracker::default();
        let tracker = self.tracker.as_ref().unwrap_or(&off);
        let flags = [
            (if self.tracker.is_some() { "on" } else { "off" }, true),
            ("bcast", tracker.broadcast),
            ("optin", tracker.opt_in),
            ("caching-yes", tracker.opt_in && self.caching),
            ("optout", tracker.opt_out),
            ("caching-no", tracker.opt_out && self.caching),
            ("noloop", tracker.no_loop),
            ("broken_redirect", tracker.redirect_broken),
        ];
        Reply::Map(vec![
            ("flags", Reply::Set(flags.iter().filter(|(_, set)| *set).map(|(flag, _)| bulk(flag)).collect())),
            ("redirect", self.redirect()),
            ("prefixes", Reply::Array(tracker.prefixes.iter().map(bulk).collect())),
        ])
    }

    pub(super) fn subscribe(&mut self, channels: &[Bytes]) -> Result<Reply, Reply> {
        if let Some(other) = channels.iter().find(|channel| *channel != CHANNEL) {
            return Err(error(format_args!("there is no channel {}; the only one is {CHANNEL}", quoted(other))));
        }
        self.subscribed = true;
        Ok(Reply::Several(channels.iter().map(|channel| self.confirm("subscribe", bulk(channel))).collect()))
    }

    pub(super) fn unsubscribe(&mut self, channels: &[Bytes]) -> Reply {
        if channels.is_empty() {
            let channel = if std::mem::take(&mut self.subscribed) { bulk(CHANNEL) } else { Reply::Null };
            return self.confirm("unsubscribe", channel);
        }
        let leave = |channel: &Bytes| {
            self.subscribed &= channel != CHANNEL;
            self.confirm("unsubscribe", bulk(channel))
        };
        Reply::Several(channels.iter().map(leave).collect())
    }

    fn confirm(&self, what: &str, channel: Reply) -> Reply {
        Reply::Push(vec![bulk(what), channel, Reply::Integer(self.subscribed.into())])
    }

    /// Posts one of this client's invalidations to the connection that is to send it.
    pub fn route(&mut self, invalidation: Invalidation, output: &mut BytesMut) {
        let Some(tracker) = &mut self.tracker else { return };
        let Some(id) = tracker.redirect else { return self.member.post(invalidation) };
        if let Some(target) = self.connector.roster.find(id) {
            target.post(invalidation);
        } else if !std::mem::replace(&mut tracker.redirect_broken, true) && self.resp3 {
            Reply::Push(vec![bulk("tracking-redir-broken"), Reply::Integer(id as i64)]).write(true, output);
        }
    }

    /// RESP2 has no way to send it to a client that has not subscribed.
    pub fn push(&self, invalidation: Invalidation, output: &mut BytesMut) {
        let keys = match invalidation {
            Invalidation::Keys(keys) => Reply::Array(keys.iter().map(bulk).collect()),
            Invalidation::Everything => Reply::Null,
        };
        if self.resp3 {
            Reply::Push(vec![bulk("invalidate"), keys]).write(true, output);
        } else if self.subscribed {
            Reply::Push(vec![bulk("message"), bulk(CHANNEL), keys]).write(false, output);
        }
    }
}
