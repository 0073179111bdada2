//! The parts of csi.v1 and pluginregistration that the plugin uses, by their field numbers.
//!
//! An empty message is `()`, an enum is its number, and the members of a oneof are optional fields. Requests with
//! secrets are not printable.

use prost::Message;
use std::collections::HashMap;

#[derive(Message)]
pub struct GetPluginInfoResponse {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub vendor_version: String,
}

#[derive(Message)]
pub struct ProbeResponse {
    #[prost(message, optional, tag = 1)]
    pub ready: Option<bool>,
}

#[derive(Clone, Message)]
pub struct VolumeCapability {
    #[prost(message, optional, tag = 1)]
    pub block: Option<()>,
    #[prost(message, optional, tag = 2)]
    pub mount: Option<MountVolume>,
    #[prost(message, optional, tag = 3)]
    pub access_mode: Option<AccessMode>,
}

#[derive(Clone, Message)]
pub struct MountVolume {
    #[prost(string, tag = 1)]
    pub fs_type: String,
    #[prost(string, repeated, tag = 2)]
    pub mount_flags: Vec<String>,
}

#[derive(Clone, Message)]
pub struct AccessMode {
    #[prost(int32, tag = 1)]
    pub mode: i32,
}

#[derive(Clone, Message)]
#[prost(skip_debug)]
pub struct NodeStageVolumeRequest {
    #[prost(string, tag = 1)]
    pub volume_id: String,
    #[prost(string, tag = 3)]
    pub staging_target_path: String,
    #[prost(message, optional, tag = 4)]
    pub volume_capability: Option<VolumeCapability>,
    #[prost(map = "string, string", tag = 5)]
    pub secrets: HashMap<String, String>,
    #[prost(map = "string, string", tag = 6)]
    pub volume_context: HashMap<String, String>,
}

#[derive(Clone, Message)]
#[prost(skip_debug)]
pub struct NodePublishVolumeRequest {
    #[prost(string, tag = 1)]
    pub volume_id: String,
    #[prost(string, tag = 3)]
    pub staging_target_path: String,
    #[prost(string, tag = 4)]
    pub target_path: String,
    #[prost(message, optional, tag = 5)]
    pub volume_capability: Option<VolumeCapability>,
    #[prost(bool, tag = 6)]
    pub readonly: bool,
    #[prost(map = "string, string", tag = 7)]
    pub secrets: HashMap<String, String>,
    #[prost(map = "string, string", tag = 8)]
    pub volume_context: HashMap<String, String>,
}

/// The request of NodeUnstageVolume, NodeUnpublishVolume and NodeGetVolumeStats.
#[derive(Message)]
pub struct VolumeAtPath {
    #[prost(string, tag = 1)]
    pub volume_id: String,
    #[prost(string, tag = 2)]
    pub path: String,
}

#[derive(Message)]
pub struct NodeExpandVolumeRequest {
    #[prost(string, tag = 1)]
    pub volume_id: String,
    #[prost(string, tag = 2)]
    pub volume_path: String,
    #[prost(message, optional, tag = 3)]
    pub capacity_range: Option<CapacityRange>,
}

#[derive(Message)]
pub struct CapacityRange {
    #[prost(int64, tag = 1)]
    pub required_bytes: i64,
}

#[derive(Message)]
pub struct NodeExpandVolumeResponse {
    #[prost(uint64, tag = 1)]
    pub capacity_bytes: u64,
}

#[derive(Message)]
pub struct NodeGetVolumeStatsResponse {
    #[prost(message, repeated, tag = 1)]
    pub usage: Vec<VolumeUsage>,
}

pub const UNIT_BYTES: i32 = 1;
pub const UNIT_INODES: i32 = 2;

/// The spec's counts are int64, which is encoded alike.
#[derive(Message)]
pub struct VolumeUsage {
    #[prost(uint64, tag = 1)]
    pub available: u64,
    #[prost(uint64, tag = 2)]
    pub total: u64,
    #[prost(uint64, tag = 3)]
    pub used: u64,
    #[prost(int32, tag = 4)]
    pub unit: i32,
}

#[derive(Message)]
pub struct NodeGetCapabilitiesResponse {
    #[prost(message, repeated, tag = 1)]
    pub capabilities: Vec<NodeServiceCapability>,
}

#[derive(Message)]
pub struct NodeServiceCapability {
    #[prost(message, optional, tag = 1)]
    pub rpc: Option<Rpc>,
}

pub const STAGE_UNSTAGE_VOLUME: i32 = 1;
pub const GET_VOLUME_STATS: i32 = 2;
pub const EXPAND_VOLUME: i32 = 3;
pub const SINGLE_NODE_MULTI_WRITER: i32 = 5;

#[derive(Message)]
pub struct Rpc {
    #[prost(int32, tag = 1)]
    pub kind: i32,
}

#[derive(Message)]
pub struct NodeGetInfoResponse {
    #[prost(string, tag = 1)]
    pub node_id: String,
    #[prost(uint64, tag = 2)]
    pub max_volumes_per_node: u64,
}

#[derive(Message)]
pub struct PluginInfo {
    #[prost(string, tag = 1)]
    pub kind: String,
    #[prost(string, tag = 2)]
    pub name: String,
    #[prost(string, tag = 3)]
    pub endpoint: String,
    #[prost(string, repeated, tag = 4)]
    pub supported_versions: Vec<String>,
}

#[derive(Message)]
pub struct RegistrationStatus {
    #[prost(bool, tag = 1)]
    pub plugin_registered: bool,
    #[prost(string, tag = 2)]
    pub error: String,
}
