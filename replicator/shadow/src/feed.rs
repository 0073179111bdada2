//! Asking a replicator about one of its images.

use crate::Source;
use gemel_control::shadow::Trouble;
use gemel_net::{Connection, Error, Purpose, Tls};
use gemel_wire::{Answer, Ask, Blocks, Change, Extent, Facts, Question, Sums, Told, TrackId, Wire};
use std::time::{Duration, Instant};
use tokio::time::timeout;

/// Longer than a replicator holds a question.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
/// A replicator closes a connection that has been idle for twice as long.
const REUSE_WITHIN: Duration = Duration::from_secs(60);

pub struct Feed {
    pub source: Source,
    pub namespace: String,
    pub tls: Tls,
    /// The shadow's name.
    pub follower: String,
    idle: Option<(Connection, Instant)>,
}

impl Feed {
    pub fn new(namespace: &str, follower: &str, source: Source) -> Result<Self, Error> {
        let tls = Tls::follow(&source.credentials)?;
        Ok(Self { source, namespace: namespace.into(), tls, follower: follower.into(), idle: None })
    }

    pub async fn ask(&mut self, ask: Ask) -> Result<(Facts, Told), Trouble> {
        let question = Question { pair: self.source.pair.clone(), follower: self.follower.clone(), ask };
        match timeout(ANSWER_TIMEOUT, self.exchange(&question)).await.unwrap_or(Err(Error::Silent)) {
            Ok(Answer::Given { facts, told }) => Ok((facts, told)),
            Ok(Answer::Refused(why)) => Err(self.trouble(why)),
            Err(error) => Err(self.trouble(error)),
        }
    }

    pub async fn look(&mut self) -> Result<Facts, Trouble> {
        Ok(self.ask(Ask::Look).await?.0)
    }

    /// Begins a tracker on an image of this size.
    pub async fn track(&mut self, size_bytes: u64) -> Result<TrackId, Trouble> {
        let track = TrackId(fastrand::u64(..));
        let (facts, _) = self.ask(Ask::Track(track)).await?;
        self.check_size(&facts, size_bytes).map(|()| track)
    }

    pub fn check_size(&self, facts: &Facts, size_bytes: u64) -> Result<(), Trouble> {
        if facts.size_bytes == size_bytes {
            return Ok(());
        }
        let (pair, found) = (&self.source.pair, facts.size_bytes);
        let message =
            format!("{pair} has {found} bytes and its shadow {size_bytes}; raise the smaller one's spec.size");
        Err(Trouble::new("SizeMismatch", message))
    }

    /// Moves the tracker's blocks into `blocks`: `all`, or for as long as it has many.
    pub async fn drain(&mut self, track: TrackId, blocks: &mut Blocks, all: bool) -> Result<(), Trouble> {
        loop {
            let Told::Changed(extents) = self.ask(Ask::Changed(track)).await?.1 else { return Err(self.misfit()) };
            let before = blocks.bytes();
            extents.iter().for_each(|extent| blocks.insert(extent.bytes()));
            // An application that is writing would keep this going for ever.
            if extents.is_empty() || (!all && blocks.bytes() - before < 1 << 20) {
                return Ok(());
            }
        }
    }

    pub async fn read(&mut self, extents: Vec<Extent>, bytes: u64) -> Result<Vec<Change>, Trouble> {
        match self.ask(Ask::Read { extents, bytes }).await?.1 {
            Told::Changes { changes, .. } if !changes.is_empty() => Ok(changes),
            _ => Err(self.misfit()),
        }
    }

    pub async fn sums(&mut self, offset: u64) -> Result<Sums, Trouble> {
        if let Told::Sums(sums) = self.ask(Ask::Sums { offset }).await?.1 { Ok(sums) } else { Err(self.misfit()) }
    }

    pub fn misfit(&self) -> Trouble {
        self.trouble("the answer does not fit the question")
    }

    fn trouble(&self, why: impl std::fmt::Display) -> Trouble {
        let reason = if self.source.pair == self.follower { "DiskFault" } else { "SourceUnavailable" };
        Trouble::new(reason, format!("cannot read {}: {why}", self.source.pair))
    }

    async fn exchange(&mut self, question: &Question) -> Result<Answer, Error> {
        let Source { group, address, .. } = &self.source;
        let mut connection = match self.idle.take().filter(|(_, used)| used.elapsed() < REUSE_WITHIN) {
            Some((kept, _)) => kept,
            None => gemel_net::connect(&self.tls, &self.namespace, group, address, Purpose::Feed).await?,
        };
        connection.send_bytes(&question.encode()).await?;
        let answer =
            Answer::decode(connection.receive_bytes().await?).map_err(|bad| Error::Message(bad.to_string()))?;
        self.idle = Some((connection, Instant::now()));
        Ok(answer)
    }
}
