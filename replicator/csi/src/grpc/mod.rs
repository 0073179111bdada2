//! The Identity, Node and Registration services.

mod authority;
pub mod messages;

use crate::{
    DRIVER, Error,
    plugin::Plugin,
    request::{self, Staging, VolumeId},
};
use messages::*;
use std::{convert::Infallible, path::PathBuf, sync::Arc, time::Duration};
use tokio::net::UnixListener;
use tonic::{
    Status,
    body::Body,
    codegen::{BoxFuture, Context, Poll, Service, http},
    server::{Grpc, UnaryService},
};
use tracing::{error, info, warn};

#[derive(Clone)]
pub struct Services {
    pub plugin: Arc<Plugin>,
    pub node: String,
    pub kubelet_dir: PathBuf,
    /// The CSI socket.
    pub endpoint: PathBuf,
}

impl Services {
    /// Answers on `listener` until dropped.
    pub async fn serve(self, listener: UnixListener) -> Result<(), Error> {
        let incoming = futures::stream::unfold(listener, |listener| async {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => return Some((Ok::<_, Infallible>(authority::mend(stream)), listener)),
                    Err(cause) => warn!("cannot accept a connection from the kubelet: {cause}"),
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        });
        let served = tonic::transport::Server::builder().serve_with_incoming(self, incoming).await;
        served.map_err(std::io::Error::other).map_err(Error::cannot("serve gRPC"))
    }

    async fn route(self, call: http::Request<Body>) -> http::Response<Body> {
        match call.uri().path() {
            "/csi.v1.Identity/GetPluginInfo" => {
                let vendor_version = env!("CARGO_PKG_VERSION").into();
                constant(call, GetPluginInfoResponse { name: DRIVER.into(), vendor_version }).await
            }
            // There is no controller service and no topology.
            "/csi.v1.Identity/GetPluginCapabilities" => constant(call, ()).await,
            "/csi.v1.Identity/Probe" => constant(call, ProbeResponse { ready: Some(true) }).await,
            "/csi.v1.Node/NodeGetCapabilities" => {
                let capabilities = [STAGE_UNSTAGE_VOLUME, GET_VOLUME_STATS, EXPAND_VOLUME, SINGLE_NODE_MULTI_WRITER]
                    .map(|kind| NodeServiceCapability { rpc: Some(Rpc { kind }) });
                constant(call, NodeGetCapabilitiesResponse { capabilities: capabilities.into() }).await
            }
            "/csi.v1.Node/NodeGetInfo" => {
                let max_volumes_per_node = self.plugin.limits.max_devices as u64;
                constant(call, NodeGetInfoResponse { node_id: self.node, max_volumes_per_node }).await
            }
            "/csi.v1.Node/NodeStageVolume" => unary(call, |request| self.stage(request)).await,
            "/csi.v1.Node/NodeUnstageVolume" => unary(call, |request| self.unstage(request)).await,
            "/csi.v1.Node/NodePublishVolume" => unary(call, |request| self.publish(request)).await,
            "/csi.v1.Node/NodeUnpublishVolume" => unary(call, |request| self.unpublish(request)).await,
            "/csi.v1.Node/NodeGetVolumeStats" => unary(call, |request| self.stats(request)).await,
            "/csi.v1.Node/NodeExpandVolume" => unary(call, |request| self.expand(request)).await,
            "/pluginregistration.Registration/GetInfo" => {
                let (endpoint, supported_versions) = (self.endpoint.display().to_string(), vec!["1.0.0".into()]);
                constant(
                    call,
                    PluginInfo { kind: "CSIPlugin".into(), name: DRIVER.into(), endpoint, supported_versions },
                )
                .await
            }
            "/pluginregistration.Registration/NotifyRegistrationStatus" => unary(call, registered).await,
            other => Status::unimplemented(format!("{DRIVER} does not implement {other}")).into_http(),
        }
    }

    fn path(&self, field: &str, text: &str) -> Result<PathBuf, Error> {
        request::path(field, text, &self.kubelet_dir)
    }

    async fn stage(self, request: NodeStageVolumeRequest) -> Result<(), Status> {
        on_volume("stage", request.volume_id, |id| async move {
            let path = self.path("staging_target_path", &request.staging_target_path)?;
            let staging = Staging::new(path, request.volume_capability, &request.volume_context, &request.secrets)?;
            self.plugin.in_turn(id.key(), |turn| async move { turn.stage(&id, &staging).await.map(drop) }).await
        })
        .await
    }

    async fn unstage(self, request: VolumeAtPath) -> Result<(), Status> {
        on_volume("unstage", request.volume_id, |id| async move {
            let path = self.path("staging_target_path", &request.path)?;
            self.plugin.in_turn(id.key(), |turn| async move { turn.unstage(&id, &path).await }).await
        })
        .await
    }

    async fn publish(self, request: NodePublishVolumeRequest) -> Result<(), Status> {
        on_volume("publish", request.volume_id, |id| async move {
            let path = self.path("staging_target_path", &request.staging_target_path)?;
            let target = self.path("target_path", &request.target_path)?;
            let staging = Staging::new(path, request.volume_capability, &request.volume_context, &request.secrets)?;
            let read_only = request.readonly || staging.reader_only;
            self.plugin
                .in_turn(id.key(), move |turn| async move { turn.publish(&id, &staging, &target, read_only).await })
                .await
        })
        .await
    }

    async fn unpublish(self, request: VolumeAtPath) -> Result<(), Status> {
        on_volume("unpublish", request.volume_id, |id| async move {
            let target = self.path("target_path", &request.path)?;
            self.plugin.in_turn(id.key(), |turn| async move { turn.unpublish(&id, &target).await }).await
        })
        .await
    }

    async fn expand(self, request: NodeExpandVolumeRequest) -> Result<NodeExpandVolumeResponse, Status> {
        on_volume("grow", request.volume_id, |id| async move {
            let path = self.path("volume_path", &request.volume_path)?;
            let wanted = u64::try_from(request.capacity_range.map_or(0, |range| range.required_bytes));
            let wanted = wanted.map_err(|_| Error::Invalid("capacity_range.required_bytes is negative".into()))?;
            let grown = self.plugin.in_turn(id.key(), move |turn| async move { turn.grow(&id, &path, wanted).await });
            Ok(NodeExpandVolumeResponse { capacity_bytes: grown.await? })
        })
        .await
    }

    async fn stats(self, request: VolumeAtPath) -> Result<NodeGetVolumeStatsResponse, Status> {
        on_volume("measure", request.volume_id, |id| async move {
            let usage = self.plugin.usage(&id, &self.path("volume_path", &request.path)?).await?;
            Ok(NodeGetVolumeStatsResponse { usage })
        })
        .await
    }
}

/// Checks the volume's id, and names it in the error.
async fn on_volume<T, F>(verb: &str, id: String, call: impl FnOnce(VolumeId) -> F) -> Result<T, Status>
where
    F: Future<Output = Result<T, Error>>,
{
    let outcome = async { call(id.clone().try_into()?).await }.await;
    outcome.map_err(|cause| {
        let message = format!("cannot {verb} volume {:?}: {cause}", &id[..id.floor_char_boundary(256)]);
        warn!("{message}");
        Status::new(cause.code(), message)
    })
}

async fn registered(status: RegistrationStatus) -> Result<(), Status> {
    match status.plugin_registered {
        true => info!("registered with the kubelet as {DRIVER}"),
        false => error!("the kubelet refused to register {DRIVER}, and will try again: {}", status.error),
    }
    Ok(())
}

impl Service<http::Request<Body>> for Services {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, call: http::Request<Body>) -> Self::Future {
        let services = self.clone();
        Box::pin(async { Ok(services.route(call).await) })
    }
}

async fn constant(call: http::Request<Body>, response: impl prost::Message + 'static) -> http::Response<Body> {
    unary(call, |()| async { Ok(response) }).await
}

async fn unary<In, Out, F>(call: http::Request<Body>, handler: impl FnOnce(In) -> F) -> http::Response<Body>
where
    In: prost::Message + Default + 'static,
    Out: prost::Message + 'static,
    F: Future<Output = Result<Out, Status>> + Send + 'static,
{
    Grpc::new(tonic_prost::ProstCodec::default()).unary(Once(Some(handler)), call).await
}

/// A handler for a single call.
struct Once<H>(Option<H>);

impl<In, Out, F, H> UnaryService<In> for Once<H>
where
    H: FnOnce(In) -> F,
    F: Future<Output = Result<Out, Status>> + Send + 'static,
{
    type Response = Out;
    type Future = BoxFuture<tonic::Response<Out>, Status>;

    fn call(&mut self, request: tonic::Request<In>) -> Self::Future {
        let answer = self.0.take().expect("a unary call has one request")(request.into_inner());
        Box::pin(async { answer.await.map(tonic::Response::new) })
    }
}
