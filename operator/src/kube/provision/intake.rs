//! The pod that inspects or imports a source claim, and the claim that an import fills. Both go with their pair.

use super::{View, claims, owned_by, pods};
use crate::kube::builtin::{Claim, Metadata, Pod};
use crate::kube::names::{self, role};
use crate::kube::step::{Kind, Step};
use gemel_crds::{Site, VolumeMode, VolumePair};
use gemel_intake::Job;
use serde_json::{Value, json};

const SOURCE: &str = "/source";
const TARGET: &str = "/target";
const DEVICE: &str = "/dev/image";

fn metadata(view: &View, pair: &VolumePair, site: &Site, name: &str) -> Value {
    owned_by(pair, name, view.labels(role::INTAKE, Some(&site.name), Some(pair.name())))
}

/// A claim such as the pair would get at that site. Its name changes with all that it is made from.
pub fn claim(view: &View, pair: &VolumePair, site: &Site) -> Value {
    let spec = claims::spec(
        &site.storage_class_name,
        site.backing_volume_mode,
        claims::backing_bytes(site.backing_volume_mode, pair),
    );
    let name = names::intake(pair.name(), &json!([pair.uid(), spec]).to_string());
    json!({ "metadata": metadata(view, pair, site, &name), "spec": spec })
}

/// Whether the pod was made for that node.
pub fn is_for(pod: &Pod, node: &str) -> bool {
    pod.annotation(names::TEMPLATE) == Some(&names::digest(node))
}

pub struct Intake<'a> {
    pub view: &'a View<'a>,
    pub pair: &'a VolumePair,
    pub site: &'a Site,
    pub source: &'a Claim,
    /// None if the source is adopted.
    pub target: Option<&'a Claim>,
}

impl Intake<'_> {
    /// A pod's success counts only for the very claims and job that its name was made from.
    pub fn name(&self) -> String {
        let Self { view, pair, site, source, target } = self;
        let claims = (source.uid(), target.map(Claim::uid));
        let inputs = json!([pair.uid(), claims, self.job(), site.run_as_root, view.template.image]);
        names::intake(pair.name(), &inputs.to_string())
    }

    fn job(&self) -> Job {
        let (spec, size_bytes) = (&self.pair.spec, self.pair.spec.size.block_bytes());
        if self.target.is_none() {
            let filesystem = json!(spec.fs_type).as_str().map(String::from);
            let filesystem = filesystem.filter(|_| spec.volume_mode == VolumeMode::Filesystem);
            return Job::Inspect { device: DEVICE.into(), size_bytes, filesystem };
        }
        let image = match self.site.backing_volume_mode {
            VolumeMode::Block => DEVICE.into(),
            VolumeMode::Filesystem => format!("{TARGET}/{}", pods::IMAGE_FILE).into(),
        };
        Job::Import { folder: SOURCE.into(), image, size_bytes, uuid: self.pair.uid().into() }
    }

    /// On the replicator's node, which proves that the replicator will reach the volume too.
    pub fn pod(&self, node: &str) -> Step {
        let Self { view, pair, site, source, target } = *self;
        let mut volumes = vec![pods::claim_volume("image", target.unwrap_or(source).name())];
        let (mut mounts, mut devices) = (Vec::new(), Vec::new());
        if target.is_none() || site.backing_volume_mode == VolumeMode::Block {
            devices.push(json!({ "name": "image", "devicePath": DEVICE }));
        } else {
            mounts.push(json!({ "name": "image", "mountPath": TARGET }));
        }
        if target.is_some() {
            let read_only = json!({ "claimName": source.name(), "readOnly": true });
            volumes.push(json!({ "name": "source", "persistentVolumeClaim": read_only }));
            mounts.push(json!({ "name": "source", "mountPath": SOURCE, "readOnly": true }));
        }
        let container = json!({
            "name": "intake",
            "args": ["intake", "--config", json!(self.job()).to_string()],
            "resources": pods::resources(view, site),
            "volumeMounts": mounts,
            "volumeDevices": devices,
        });
        let mut spec =
            pods::pod_spec(view.template, &site.node_selector, target.is_some() || site.run_as_root, container);
        if target.is_some() {
            // It must read everyone's files, and the kubelet must not give them to a group.
            spec["containers"][0]["securityContext"]["capabilities"]["add"] = json!(["DAC_OVERRIDE"]);
            spec["securityContext"]["fsGroup"] = Value::Null;
            spec["securityContext"]["fsGroupChangePolicy"] = Value::Null;
        }
        spec["restartPolicy"] = "OnFailure".into();
        spec["volumes"] = volumes.into();
        spec["affinity"] = pods::held_to(node);
        let mut metadata = metadata(view, pair, site, &self.name());
        metadata["annotations"] = pods::annotations(&names::digest(node));
        Step::create(Kind::Pod, json!({ "metadata": metadata, "spec": spec }))
    }
}
