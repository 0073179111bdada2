//! `gemel dashboard`: a port on this machine's loopback that leads to the page.

mod origin;

pub use origin::Origin;

use crate::roles::stop_signal;
use anyhow::{Context, Result, bail};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Command, Stdio};
use std::{env, time::Duration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::{net::TcpListener, task::JoinSet, time::timeout};

const PATIENCE: Duration = Duration::from_secs(30);
/// Each costs a connection to the API server. A browser opens six.
const MAX_CONNECTIONS: usize = 64;

#[derive(clap::Args)]
pub struct Dashboard {
    /// The port on 127.0.0.1; 0 takes a free one
    #[arg(long, default_value_t = 0)]
    port: u16,
    /// Only print the address
    #[arg(long)]
    no_browser: bool,
    /// The namespace in which Gemel is installed
    #[arg(long, value_name = "NAME", default_value = crate::cluster::SYSTEM_NAMESPACE)]
    pub system_namespace: String,
}

/// Runs until it is interrupted. The page begins with only `namespace`, if there is one.
pub async fn run(origin: Origin, options: &Dashboard, namespace: Option<&str>) -> Result<()> {
    timeout(PATIENCE, probe(&origin)).await.context("the page does not answer")??;
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, options.port));
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    let mut stop = std::pin::pin!(stop_signal()?);
    let url = format!("http://{}/{}", listener.local_addr()?, namespace.map_or(String::new(), |it| format!("#{it}")));
    say!("{url}");
    tell!("the page is there until you press Ctrl-C");
    if !options.no_browser {
        browse(&url);
    }
    let (mut relays, mut told) = (JoinSet::new(), String::new());
    loop {
        tokio::select! {
            () = &mut stop => return Ok(()),
            accepted = listener.accept(), if relays.len() < MAX_CONNECTIONS => {
                let (origin, (browser, _)) = (origin.clone(), accepted.context("cannot accept a connection")?);
                relays.spawn(async move { origin.relay(browser).await });
            }
            Some(ended) = relays.join_next() => {
                // The page tries again each second.
                let cause = ended?.err().map(|error| format!("{error:#}")).unwrap_or_default();
                if !cause.is_empty() && cause != told {
                    tell!("warning: {cause}");
                }
                told = cause;
            }
        }
    }
}

/// Asks for the page once, so that what is in the way is said here and not by a browser.
async fn probe(origin: &Origin) -> Result<()> {
    let (mut near, far) = tokio::io::duplex(4096);
    near.write_all(b"HEAD / HTTP/1.1\r\nHost: localhost\r\n\r\n").await?;
    let mut answer = [0; 12];
    let read = async move { near.read_exact(&mut answer).await.map(|_| answer) };
    let (relayed, answer) = tokio::join!(origin.relay(far), read);
    if !answer.is_ok_and(|answer| answer == *b"HTTP/1.1 200") {
        relayed?;
        bail!("the operator serves no page; is it older than this command?");
    }
    Ok(())
}

/// Without a desktop, xdg-open would start a browser in this terminal.
fn browse(url: &str) {
    if ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| env::var_os(name).is_some_and(|value| !value.is_empty())) {
        let mut open = Command::new("xdg-open");
        open.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        // It may last as long as the browser. The address has been printed in any case.
        std::thread::spawn(move || open.status());
    }
}
