//! Carrying one connection to the process that serves the page.

use super::PATIENCE;
use anyhow::{Context, Result, anyhow, bail};
use gemel_operator::http::page::PORT;
use gemel_operator::kube::{describe, leader};
use gemel_operator::local::{Dir, Request, call};
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, api::Portforwarder};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, copy, split};
use tokio::time::timeout;

/// How long after a forwarded port has closed the kubelet may still say why.
const LAST_WORDS: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub enum Origin {
    Supervisor(Dir),
    /// Whichever replica leads in this namespace when a connection is made.
    Operator(Client, String),
}

impl Origin {
    /// Returns when either end has left.
    pub async fn relay(&self, browser: impl AsyncRead + AsyncWrite) -> Result<()> {
        match self {
            Self::Supervisor(dir) => match Dir::connect(&dir.page_socket()).await {
                Ok(page) => splice(browser, page).await,
                Err(cause) => {
                    call(dir, &Request::Inspect).await?;
                    bail!("the supervisor serves no page ({cause}); if it is an older one, run `down` and `up`");
                }
            },
            Self::Operator(client, namespace) => {
                let forwarding = timeout(PATIENCE, forward(client, namespace));
                let mut forwarder = forwarding.await.context("the API server does not answer")??;
                let (page, refusal) = (forwarder.take_stream(PORT), forwarder.take_error(PORT));
                let (page, refusal) = page.zip(refusal).expect("the port was asked for");
                splice(browser, page).await;
                let refusal = timeout(LAST_WORDS, refusal).await;
                forwarder.abort();
                if let Ok(Some(cause)) = refusal {
                    bail!("cannot reach the operator's page: {cause}");
                }
            }
        }
        Ok(())
    }
}

async fn forward(client: &Client, namespace: &str) -> Result<Portforwarder> {
    anyhow::ensure!(gemel_crds::is_label(namespace), "{namespace:?} is not the name of a namespace");
    let leader = leader(client.clone(), namespace).await;
    let Some(pod) = leader.map_err(|error| anyhow!("cannot find the operator that leads: {}", describe(&error)))?
    else {
        bail!("no operator leads in namespace {namespace}; if Gemel is installed in another, give --system-namespace");
    };
    anyhow::ensure!(pod.split('.').all(gemel_crds::is_label), "the Lease is held by {pod:?}, which is no pod");
    let forwarded = Api::<Pod>::namespaced(client.clone(), namespace).portforward(&pod, &[PORT]).await;
    forwarded.map_err(|error| {
        let needs = "that needs a running pod, and the Role gemel-dashboard";
        anyhow!("cannot forward a port to pod {namespace}/{pod}; {needs}: {}", describe(&error))
    })
}

/// A browser that gives up on a silent operator must free its connection, so one end's leaving ends both directions.
async fn splice(browser: impl AsyncRead + AsyncWrite, page: impl AsyncRead + AsyncWrite) {
    let ((mut requests, mut to_browser), (mut answers, mut to_page)) = (split(browser), split(page));
    tokio::select! {
        _ = copy(&mut requests, &mut to_page) => {}
        _ = copy(&mut answers, &mut to_browser) => {}
    }
}
