//! What the connector says about itself and its structure: INFO, COMMAND and CONFIG GET.

use super::verb::{ENTRIES, Verb, is};
use crate::listen::Connector;
use crate::reply::{Reply, bulk};
use crate::request::MAX_REQUEST_BYTES;
use crate::roster::MAX_CLIENTS;
use bytes::Bytes;
use gemel_structure::{Report, State};

/// Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.15";

pub fn info(connector: &Connector, wanted: &[Bytes]) -> Reply {
    let Connector { config, structure, roster, .. } = connector;
    let reports = structure.reports();
    let serves =
        |report: &&Report| matches!(report.state, State::Alone | State::Copying { .. } | State::Duplexed { .. });
    let (keys, used_bytes) = reports.iter().find(serves).map_or((0, 0), |report| (report.keys, report.used_bytes));
    let server = [
        format!("redis_version:{REDIS_VERSION}"),
        "redis_mode:standalone".into(),
        format!("gemel_version:{}", env!("CARGO_PKG_VERSION")),
        format!("process_id:{}", std::process::id()),
        format!("tcp_port:{}", config.listen.port()),
        format!("uptime_in_seconds:{}", connector.since.elapsed().as_secs()),
    ];
    let duplex = [format!("structure:{}", config.structure), format!("serving:{}", u8::from(structure.is_ready()))];
    let sections: [(&str, Vec<String>); 8] = [
        ("Server", server.into()),
        ("Clients", vec![format!("connected_clients:{}", roster.count()), format!("maxclients:{MAX_CLIENTS}")]),
        ("Memory", vec![format!("used_memory:{used_bytes}"), format!("mem_clients_normal:{}", roster.held_bytes())]),
        ("Persistence", vec!["loading:0".into()]),
        ("Replication", vec!["role:master".into()]),
        ("Cluster", vec!["cluster_enabled:0".into()]),
        ("Duplex", duplex.into_iter().chain(reports.iter().flat_map(facility)).collect()),
        ("Keyspace", (keys > 0).then(|| format!("db0:keys={keys}")).into_iter().collect()),
    ];
    let asked = |name: &str| wanted.iter().any(|word| is(word, name));
    let all = wanted.is_empty() || ["all", "default", "everything"].into_iter().any(asked);
    let shown = sections
        .iter()
        .filter(|(name, _)| all || asked(name))
        .map(|(name, lines)| lines.iter().fold(format!("# {name}\r\n"), |section, line| section + line + "\r\n"));
    Reply::Text(shown.collect::<Vec<_>>().join("\r\n"))
}

/// One line for the facility, and one for each type of signal.
fn facility(report: &Report) -> impl Iterator<Item = String> {
    let Report { site, keys, used_bytes, connectors, counters, .. } = report;
    let state = match report.state {
        State::Idle => "idle",
        State::Receiving => "receiving",
        State::Waiting => "waiting",
        State::Alone => "alone",
        State::Copying { .. } => "copying",
        State::Duplexed { .. } => "duplexed",
        State::Broken { .. } => "broken",
    };
    let line = format!(
        "facility_{site}:state={state},epoch={},keys={keys},used_bytes={used_bytes},digest={},connectors={connectors},\
         commits={},reads={},gave_way={},breaks={}",
        report.served_in.unwrap_or_default().0,
        report.digest.as_deref().unwrap_or("none"),
        counters.commits,
        counters.reads,
        counters.gave_way,
        counters.breaks,
    );
    let signals = counters.signals.iter().map(move |(signal, totals)| {
        format!(
            "signal_{site}_{signal}:sent={},received={},service_usec={},delay_usec={}",
            totals.sent, totals.received, totals.service_micros, totals.delay_micros
        )
    });
    std::iter::once(line).chain(signals)
}

struct Description {
    name: &'static str,
    arity: i32,
    flags: &'static [&'static str],
    keys: (i32, i32, i32),
}

impl Description {
    fn all() -> Vec<Self> {
        let data = gemel_keyspace::commands().map(|spec| {
            let flags: &[_] = match (spec.writes(), spec.blocks()) {
                (_, true) => &["write", "blocking"],
                (true, _) => &["write"],
                (false, _) => &["readonly"],
            };
            Self { name: spec.name, arity: spec.arity, flags, keys: spec.key_positions() }
        });
        let own = ENTRIES.iter().map(|entry| Self { name: entry.0, arity: entry.1, flags: &[], keys: (0, 0, 0) });
        let mut all: Vec<_> = data.chain(own).collect();
        all.sort_by_key(|description| description.name);
        all.dedup_by_key(|description| description.name);
        all
    }

    fn reply(&self) -> Reply {
        let flags = Reply::Set(self.flags.iter().map(|flag| Reply::Status(flag)).collect());
        let [arity, first, last, step] =
            [self.arity, self.keys.0, self.keys.1, self.keys.2].map(|number| Reply::Integer(number.into()));
        // The ACL categories, tips, key specifications and subcommands are left empty.
        let rest = std::iter::repeat_n(Reply::Set(Vec::new()), 4);
        Reply::Array([bulk(self.name), arity, flags, first, last, step].into_iter().chain(rest).collect())
    }
}

pub fn command(verb: Verb, names: &[Bytes]) -> Reply {
    let all = Description::all();
    let named = |name: &Bytes| all.iter().find(|it| is(name, it.name)).map_or(Reply::Null, Description::reply);
    match verb {
        Verb::CommandCount => Reply::Integer(all.len() as i64),
        Verb::CommandList => Reply::Array(all.iter().map(|description| bulk(description.name)).collect()),
        _ if names.is_empty() => Reply::Array(all.iter().map(Description::reply).collect()),
        _ => Reply::Array(names.iter().map(named).collect()),
    }
}

/// A pattern is a name, or the start of one and a star.
pub fn config(patterns: &[Bytes]) -> Reply {
    let settings = [
        ("appendonly", "no".into()),
        ("databases", "1".into()),
        ("maxclients", MAX_CLIENTS.to_string()),
        ("proto-max-bulk-len", MAX_REQUEST_BYTES.to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ];
    let matches = |name: &str, pattern: &[u8]| match pattern.strip_suffix(b"*") {
        Some(start) => name.get(..start.len()).is_some_and(|name| is(start, name)),
        None => is(pattern, name),
    };
    let asked = settings.into_iter().filter(|(name, _)| patterns.iter().any(|pattern| matches(name, pattern)));
    Reply::Map(asked.map(|(name, value)| (name, bulk(value))).collect())
}
