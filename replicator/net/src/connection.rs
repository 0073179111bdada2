//! Opening a connection: handshake, greeting and the check of identities.

use crate::{Error, Identity, Packer, Role, Tls, socket::Socket, unpack};
use bytes::{BufMut, Bytes, BytesMut};
use rustls::{client::verify_server_name, server::ParsedCertificate};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::TlsStream;

/// The version of all the protocols that run over a connection.
const VERSION: u32 = 1;
/// Short, because a packet to a Service without endpoints may be dropped, and TCP is slow to send it again.
const DIAL_TIMEOUT: Duration = Duration::from_secs(2);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Any certificate gets this far, even that of another namespace.
const MAX_GREETING_BYTES: u32 = 4 << 10;
const READ_BYTES: usize = 64 << 10;

/// What a connection to a replicator is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Purpose {
    /// Orders and reports.
    Control,
    /// A binder's session, without votes on swaps.
    Session,
    /// A binder's session.
    VotingSession,
    /// One connection of the link between the sites. Those of one link share its random `link` number.
    Peer { link: u64, lane: u8 },
    /// A binder asks for its latest credentials.
    Renewal,
    /// A shadow's questions about an image.
    Feed,
    /// A binder's node says why a device has failed.
    Failure,
}

/// What a connection to a facility is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum FacilityPurpose {
    /// Orders and reports.
    Control,
    /// The commands of the connector with this random number.
    Commands { connector: u64 },
    /// The link between the sites.
    Peer,
}

/// The purposes that one kind of server answers.
pub trait Purposes: Serialize + DeserializeOwned {
    const SERVER: Role;

    /// Who may call for this purpose, if not the operator.
    fn caller(&self) -> Option<Role>;
}

impl Purposes for Purpose {
    const SERVER: Role = Role::Replicator;

    fn caller(&self) -> Option<Role> {
        match self {
            Self::Control => None,
            Self::Session | Self::VotingSession | Self::Renewal | Self::Feed | Self::Failure => Some(Role::Binder),
            Self::Peer { .. } => Some(Role::Replicator),
        }
    }
}

impl Purposes for FacilityPurpose {
    const SERVER: Role = Role::Facility;

    fn caller(&self) -> Option<Role> {
        match self {
            Self::Control => None,
            Self::Commands { .. } => Some(Role::Connector),
            Self::Peer => Some(Role::Facility),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Greeting {
    version: u32,
    /// Read only once the version is known.
    purpose: serde_json::Value,
}

/// An authenticated connection.
pub struct Connection {
    pub(crate) stream: TlsStream<Socket>,
    pub(crate) input: BytesMut,
}

/// Dials a replicator of the group or a facility of the structure, and makes sure that it is one.
pub async fn connect<P: Purposes>(
    tls: &Tls,
    namespace: &str,
    group: &str,
    address: &str,
    purpose: P,
) -> Result<Connection, Error> {
    let name = Identity::member(P::SERVER, namespace, group).server_name()?;
    let socket = timeout(DIAL_TIMEOUT, TcpStream::connect(address)).await.map_err(|_| Error::Silent)??;
    let socket = Socket::new(socket)?;
    let handshake = async {
        let stream = tls.settings().await.connector.connect(name, socket).await?.into();
        let mut connection = Connection { stream, input: BytesMut::new() };
        connection.send(&Greeting { version: VERSION, purpose: serde_json::to_value(purpose)? }).await?;
        let refusal: Option<String> = connection.receive().await?;
        refusal.map_or(Ok(connection), |why| Err(Error::Refused(why)))
    };
    timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(|_| Error::Silent)?
}

/// Answers a caller on behalf of the group or structure, if its certificate fits its purpose.
pub async fn accept<P: Purposes>(
    tls: &Tls,
    namespace: &str,
    group: &str,
    socket: TcpStream,
) -> Result<(P, Connection), Error> {
    let socket = Socket::new(socket)?;
    let handshake = async {
        let stream = tls.settings().await.acceptor.accept(socket).await?.into();
        let mut connection = Connection { stream, input: BytesMut::new() };
        let greeting = connection.receive_greeting().await?;
        let verdict = connection.admit(greeting, namespace, group);
        connection.send(&verdict.as_ref().err()).await?;
        verdict.map(|purpose| (purpose, connection)).map_err(Error::Refused)
    };
    timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(|_| Error::Silent)?
}

impl Connection {
    async fn receive_greeting(&mut self) -> Result<Greeting, Error> {
        loop {
            // A frame begins with its length, and the mark of compression makes that too long as well.
            match self.input.first_chunk().copied().map(u32::from_le_bytes) {
                None => fill(&mut self.stream, &mut self.input).await?,
                Some(..=MAX_GREETING_BYTES) => return self.receive().await,
                Some(_) => return Err(Error::Refused(format!("a greeting has at most {MAX_GREETING_BYTES} bytes"))),
            }
        }
    }

    fn admit<P: Purposes>(&self, greeting: Greeting, namespace: &str, group: &str) -> Result<P, String> {
        if greeting.version != VERSION {
            return Err(format!(
                "protocol version {} is not known to this release, which speaks {VERSION}",
                greeting.version
            ));
        }
        let purpose: P = serde_json::from_value(greeting.purpose).map_err(|error| error.to_string())?;
        let needed = purpose.caller().map_or(Identity::Operator, |role| Identity::member(role, namespace, group));
        let needed = needed.server_name().map_err(|error| error.to_string())?;
        let leaf = self.stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        match leaf.map(|leaf| verify_server_name(&ParsedCertificate::try_from(leaf)?, &needed)) {
            Some(Ok(())) => Ok(purpose),
            _ => Err(format!("the certificate is not for {}", needed.to_str())),
        }
    }

    /// Sends one frame of JSON.
    pub async fn send(&mut self, message: &impl Serialize) -> Result<(), Error> {
        self.send_bytes(&serde_json::to_vec(message)?).await
    }

    pub async fn send_bytes(&mut self, payload: &[u8]) -> Result<(), Error> {
        let mut out = BytesMut::new();
        Packer::default().pack(&mut out, false, |out| out.put_slice(payload));
        self.stream.write_all(&out).await?;
        Ok(self.stream.flush().await?)
    }

    /// Receives one frame of JSON.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        Ok(serde_json::from_slice(&self.receive_bytes().await?)?)
    }

    pub async fn receive_bytes(&mut self) -> Result<Bytes, Error> {
        loop {
            match unpack(&mut self.input)? {
                Some(payload) => return Ok(payload),
                None => fill(&mut self.stream, &mut self.input).await?,
            }
        }
    }
}

/// Reads at least one more byte into `input`.
pub(crate) async fn fill(stream: &mut (impl AsyncRead + Unpin), input: &mut BytesMut) -> Result<(), Error> {
    if input.capacity() == input.len() {
        input.reserve(READ_BYTES);
    }
    match stream.read_buf(input).await {
        Ok(0) => Err(Error::Closed),
        Ok(_) => Ok(()),
        Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => Err(Error::Closed),
        Err(error) => Err(error.into()),
    }
}
