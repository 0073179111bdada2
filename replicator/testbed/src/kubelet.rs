//! Calling the node plugin as the kubelet would.

use crate::{PATIENCE, until};
use gemel_csi::{DRIVER, messages::*};
use gemel_net::Pem;
use std::path::{Path, PathBuf};
use std::{fmt::Display, fs, sync::Arc, time::Duration};
use tokio::runtime::Runtime;
use tonic::{Status, client::Grpc, transport::Endpoint};

#[derive(Clone)]
pub struct Kubelet {
    pub dir: PathBuf,
    runtime: Arc<Runtime>,
}

impl Kubelet {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, runtime: Runtime::new().unwrap().into() }
    }

    pub fn await_plugin(&self) {
        until("the plugin answers", || self.call::<_, ProbeResponse>("/csi.v1.Identity/Probe", ()).is_ok());
    }

    /// A PersistentVolume whose `id` is `NAMESPACE/GROUP/PAIR/UID`. With no `fs_type` it is a raw Block one.
    pub fn volume(&self, id: &str, pem: &Pem, addresses: &[impl Display; 2], fs_type: Option<&str>) -> Volume {
        let staging = self.dir.join("staging").join(id.split('/').nth(2).unwrap());
        fs::create_dir_all(&staging).unwrap();
        let secrets = [("ca.crt", &pem.ca), ("tls.crt", &pem.cert), ("tls.key", &pem.key)];
        let request = NodeStageVolumeRequest {
            volume_id: id.into(),
            staging_target_path: staging.display().to_string(),
            volume_capability: Some(VolumeCapability {
                block: fs_type.is_none().then_some(()),
                mount: fs_type.map(|fs_type| MountVolume { fs_type: fs_type.into(), mount_flags: Vec::new() }),
                access_mode: Some(AccessMode { mode: 7 }),
            }),
            secrets: secrets.map(|(key, text)| (key.into(), text.clone())).into(),
            volume_context: [("addresses".into(), format!("{},{}", addresses[0], addresses[1]))].into(),
        };
        Volume { kubelet: self.clone(), staging, request }
    }

    pub fn socket(&self) -> PathBuf {
        self.dir.join(format!("plugins/{DRIVER}/csi.sock"))
    }

    pub fn call<In, Out>(&self, method: &'static str, request: In) -> Result<Out, Status>
    where
        In: prost::Message + 'static,
        Out: prost::Message + Default + 'static,
    {
        self.call_at(&self.socket(), PATIENCE, method, request)
    }

    /// Like the kubelet, it makes a connection for each call, and hangs up after `limit`.
    pub fn call_at<In, Out>(&self, at: &Path, limit: Duration, method: &'static str, request: In) -> Result<Out, Status>
    where
        In: prost::Message + 'static,
        Out: prost::Message + Default + 'static,
    {
        let call = async {
            let channel = Endpoint::from_shared(format!("unix://{}", at.display())).unwrap().connect().await;
            let mut client = Grpc::new(channel.map_err(|error| Status::unavailable(error.to_string()))?);
            client.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
            let codec = tonic_prost::ProstCodec::default();
            Ok(client.unary(tonic::Request::new(request), method.parse().unwrap(), codec).await?.into_inner())
        };
        let timed = self.runtime.block_on(async { tokio::time::timeout(limit, call).await });
        timed.unwrap_or_else(|_| Err(Status::deadline_exceeded("the kubelet gave up")))
    }
}

#[derive(Clone)]
pub struct Volume {
    pub staging: PathBuf,
    pub request: NodeStageVolumeRequest,
    kubelet: Kubelet,
}

impl Volume {
    pub fn capability(&mut self) -> &mut VolumeCapability {
        self.request.volume_capability.as_mut().unwrap()
    }

    pub fn target(&self, pod: &str) -> PathBuf {
        self.kubelet.dir.join("pods").join(pod).join(self.staging.file_name().unwrap())
    }

    pub fn stage(&self) -> Result<(), Status> {
        self.stage_within(PATIENCE)
    }

    pub fn stage_within(&self, limit: Duration) -> Result<(), Status> {
        self.kubelet.call_at(&self.kubelet.socket(), limit, "/csi.v1.Node/NodeStageVolume", self.request.clone())
    }

    pub fn publish(&self, pod: &str, readonly: bool) -> Result<PathBuf, Status> {
        let (target, staged) = (self.target(pod), self.request.clone());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        let request = NodePublishVolumeRequest {
            volume_id: staged.volume_id,
            staging_target_path: staged.staging_target_path,
            target_path: target.display().to_string(),
            volume_capability: staged.volume_capability,
            readonly,
            secrets: staged.secrets,
            volume_context: staged.volume_context,
        };
        self.kubelet.call("/csi.v1.Node/NodePublishVolume", request).map(|()| target)
    }

    pub fn unpublish(&self, pod: &str) -> Result<(), Status> {
        self.kubelet.call("/csi.v1.Node/NodeUnpublishVolume", self.at(&self.target(pod)))
    }

    pub fn unstage(&self) -> Result<(), Status> {
        self.kubelet.call("/csi.v1.Node/NodeUnstageVolume", self.at(&self.staging))
    }

    pub fn stats(&self, pod: &str) -> Result<Vec<VolumeUsage>, Status> {
        let stats = self.kubelet.call("/csi.v1.Node/NodeGetVolumeStats", self.at(&self.target(pod)));
        stats.map(|stats: NodeGetVolumeStatsResponse| stats.usage)
    }

    pub fn grow(&self, pod: &str, required_bytes: u64) -> Result<u64, Status> {
        let VolumeAtPath { volume_id, path: volume_path } = self.at(&self.target(pod));
        let capacity_range = Some(CapacityRange { required_bytes: required_bytes.cast_signed() });
        let request = NodeExpandVolumeRequest { volume_id, volume_path, capacity_range };
        let grown = self.kubelet.call("/csi.v1.Node/NodeExpandVolume", request);
        grown.map(|grown: NodeExpandVolumeResponse| grown.capacity_bytes)
    }

    /// Stages it, and publishes it for writing.
    pub fn start_pod(&self, pod: &str) -> PathBuf {
        self.stage().unwrap();
        self.publish(pod, false).unwrap()
    }

    pub fn end_pod(&self, pod: &str) {
        self.unpublish(pod).unwrap();
        self.unstage().unwrap();
    }

    fn at(&self, path: &Path) -> VolumeAtPath {
        VolumeAtPath { volume_id: self.request.volume_id.clone(), path: path.display().to_string() }
    }
}
