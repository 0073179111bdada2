//! Who may connect to a replicator of the group `bank` in the namespace `prod`.

use bytes::BytesMut;
use gemel_net::{
    Authority, Error, Identity, Listener, MAX_HANDSHAKES, Packer, Pem, Purpose, Role, Tls, accept, connect,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject};
use rustls::{ClientConfig, ConfigBuilder, client::WantsClientCert};
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

const PEER: Purpose = Purpose::Peer { link: 1, lane: 0 };

fn replicator(namespace: &str, group: &str) -> Identity {
    Identity::member(Role::Replicator, namespace, group)
}

/// Answers one caller with the certificate `pem`, and returns its address and its verdict.
async fn listen(pem: Pem) -> (String, JoinHandle<Result<Purpose, Error>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let verdict = tokio::spawn(async move {
        let (socket, _) = listener.accept().await.unwrap();
        accept(&Tls::new(&pem).unwrap(), "prod", "bank", socket).await.map(|(purpose, _)| purpose)
    });
    (address, verdict)
}

/// What the caller and the replicator each make of one call.
async fn call(server: Pem, client: Pem, purpose: Purpose) -> (Result<(), Error>, Result<Purpose, Error>) {
    let (address, verdict) = listen(server).await;
    let called = connect(&Tls::new(&client).unwrap(), "prod", "bank", &address, purpose).await.map(drop);
    (called, verdict.await.unwrap())
}

fn trusting(server: &Pem) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(server.ca.as_bytes()).unwrap()).unwrap();
    #[expect(deprecated, reason = "the crate has this one provider")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    config.with_root_certificates(roots)
}

/// A connection that has not greeted yet.
async fn dial(config: ClientConfig, address: &str) -> tokio_rustls::client::TlsStream<TcpStream> {
    let name = ServerName::try_from("replicator.bank.prod.gemel").unwrap();
    let socket = TcpStream::connect(address).await.unwrap();
    tokio_rustls::TlsConnector::from(Arc::new(config)).connect(name, socket).await.unwrap()
}

#[tokio::test]
async fn each_purpose_admits_one_identity() {
    let authority = Authority::generate().unwrap();
    let callers = [
        (Identity::Operator, Some(Purpose::Control)),
        (Identity::member(Role::Binder, "prod", "bank"), Some(Purpose::Session)),
        (replicator("prod", "bank"), Some(PEER)),
        (replicator("prod", "shop"), None),
        (replicator("test", "bank"), None),
        (Identity::member(Role::Binder, "prod", "shop"), None),
        (Identity::member(Role::Binder, "test", "bank"), None),
    ];
    for (identity, allowed) in callers {
        for purpose in [Purpose::Control, Purpose::Session, PEER] {
            let [server, client] = [&replicator("prod", "bank"), &identity].map(|who| authority.issue(who).unwrap());
            match call(server, client, purpose.clone()).await {
                (Ok(()), Ok(admitted)) => assert_eq!(Some(admitted), allowed, "{identity:?}"),
                (Err(Error::Refused(why)), Err(Error::Refused(_))) => {
                    assert_ne!(Some(purpose), allowed, "{identity:?}");
                    assert!(why.starts_with("the certificate is not for "), "{why}");
                }
                other => panic!("{identity:?} for {purpose:?}: {other:?}"),
            }
        }
    }
}

#[tokio::test]
async fn the_right_name_from_another_authority_is_refused() {
    let server = Authority::generate().unwrap().issue(&replicator("prod", "bank")).unwrap();
    let foreign = Authority::generate().unwrap().issue(&replicator("prod", "bank")).unwrap();
    let (called, verdict) = call(server.clone(), Pem { ca: server.ca, ..foreign }, PEER).await;
    assert!(called.is_err());
    assert!(verdict.unwrap_err().to_string().contains("invalid peer certificate"));
}

#[tokio::test]
async fn a_caller_refuses_a_replicator_of_another_group() {
    let authority = Authority::generate().unwrap();
    let [server, client] = ["shop", "bank"].map(|group| authority.issue(&replicator("prod", group)).unwrap());
    let (called, verdict) = call(server, client, PEER).await;
    assert!(called.unwrap_err().to_string().contains("replicator.bank.prod.gemel"));
    assert!(verdict.is_err());
}

#[tokio::test]
async fn a_caller_with_no_certificate_is_refused() {
    let server = Authority::generate().unwrap().issue(&replicator("prod", "bank")).unwrap();
    let config = trusting(&server).with_no_client_auth();
    let (address, verdict) = listen(server).await;
    // In TLS 1.3 the caller's side of the handshake ends before it hears the verdict.
    let mut stream = dial(config, &address).await;
    assert!(stream.read_u8().await.is_err());
    assert!(verdict.await.unwrap().unwrap_err().to_string().contains("no certificates"));
}

#[tokio::test]
async fn a_caller_without_tls_is_refused() {
    let (address, verdict) = listen(Authority::generate().unwrap().issue(&replicator("prod", "bank")).unwrap()).await;
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(br#"{"version":1,"purpose":"control"}"#).await.unwrap();
    assert!(matches!(verdict.await.unwrap(), Err(Error::Io(_))));
}

#[test]
fn a_name_that_could_pass_for_another_gets_no_certificate() {
    let authority = Authority::generate().unwrap();
    for group in ["bank.prod", "*", "", "Bank"] {
        assert!(matches!(authority.issue(&replicator("prod", group)), Err(Error::Name(name)) if name == group));
    }
}

/// Sends `greeting` with the operator's certificate. Returns the replicator's refusal, and what the caller was sent.
async fn refusal_of(greeting: &[u8]) -> (String, String) {
    let authority = Authority::generate().unwrap();
    let (server, client) =
        (authority.issue(&replicator("prod", "bank")).unwrap(), authority.issue(&Identity::Operator).unwrap());
    let key = PrivateKeyDer::from_pem_slice(client.key.as_bytes()).unwrap();
    let chain = vec![CertificateDer::from_pem_slice(client.cert.as_bytes()).unwrap()];
    let config = trusting(&server).with_client_auth_cert(chain, key).unwrap();
    let (address, verdict) = listen(server).await;
    let mut stream = dial(config, &address).await;
    stream.write_all(greeting).await.unwrap();
    stream.flush().await.unwrap();
    let Err(Error::Refused(why)) = verdict.await.unwrap() else { panic!("it was not refused") };
    let mut answer = Vec::new();
    let _ = stream.read_to_end(&mut answer).await;
    (why, String::from_utf8_lossy(&answer).into())
}

#[tokio::test]
async fn a_caller_with_a_newer_protocol_is_told_both_versions() {
    let mut greeting = BytesMut::new();
    Packer::default().pack(&mut greeting, false, |out| out.extend_from_slice(br#"{"version":2,"purpose":"novel"}"#));
    let (why, answer) = refusal_of(&greeting).await;
    assert_eq!(why, "protocol version 2 is not known to this release, which speaks 1");
    assert!(answer.contains(&why));
}

#[tokio::test]
async fn a_long_or_compressed_greeting_is_refused_by_its_first_word() {
    for word in [4097u32, (1 << 31) + 10] {
        assert_eq!(refusal_of(&word.to_le_bytes()).await.0, "a greeting has at most 4096 bytes");
    }
}

#[tokio::test]
async fn silent_callers_give_way_to_one_with_a_certificate() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let tls = Tls::new(&Authority::generate().unwrap().issue(&replicator("prod", "bank")).unwrap()).unwrap();
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let mut listener = Listener::<Purpose>::new(socket, &tls, "prod", "bank");
    let admitted = tokio::spawn(async move { (listener.admit().await, listener) });
    let mut silent = Vec::new();
    for _ in 0..MAX_HANDSHAKES + 9 {
        silent.push(TcpStream::connect(&address).await.unwrap().into_std().unwrap());
    }
    connect(&tls, "prod", "bank", &address, PEER).await.unwrap();
    let ((purpose, _), _listener) = admitted.await.unwrap();
    assert_eq!(purpose, PEER);
    assert!(silent[..10].iter().all(|oldest| matches!(oldest.peek(&mut [0]), Ok(0))));
}
