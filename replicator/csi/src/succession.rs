//! What a plugin leaves with the keeper for each device, and how the next one goes on from that.
//!
//! A killed plugin's threads that wait on a device end only when that device is served or fails, and its container
//! is not restarted before. So a device is not with the keeper while the plugin itself does I/O on it.

use crate::{
    Error,
    device::{self, Device, Loops},
    keeper::{Deposit, Parcel},
    ledger::Entry,
    plugin::{Plugin, Staged},
};
use gemel_binder::{Claim, Will};
use gemel_wire::Wire;
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, HashMap},
    fs::File,
    io,
    os::unix::fs::{FileExt, MetadataExt},
    sync::Arc,
};
use tracing::{error, info};

/// Of a note, of the descriptors that come with it, and of what a will holds.
const FORMAT: u32 = 1;

/// The plugin's own flags in a will, of a byte each.
const PARKED_AT: u64 = Will::BYTES;
const ABORTED_AT: u64 = Will::BYTES + 1;

const ABORTED: &str = "its group's Services were deleted while I/O waited";
const NO_RESEND: &str = "the node plugin ended with requests in flight, which only Linux 6.9 and later can send again";
const NOT_KEPT: &str = "the node plugin ended while no keeper held the device";

/// It comes with two descriptors: that of /dev/fuse, and the will of the group's binder.
#[derive(Serialize, Deserialize)]
struct Note {
    format: u32,
    /// A [`Claim`], in the binary encoding.
    claim: Vec<u8>,
    loops: Loops,
}

/// One device, on its way to being served again.
struct Bequest {
    entry: Entry,
    claim: Claim,
    loops: Loops,
    fuse: File,
}

/// Notes whether the group's devices have answered every request that they took from the kernel.
pub fn set_parked(will: &Will, parked: bool) -> io::Result<()> {
    will.0.write_all_at(&[parked.into()], PARKED_AT)
}

/// Notes that the group's devices have failed for good.
pub fn set_aborted(will: &Will) -> io::Result<()> {
    will.0.write_all_at(&[1], ABORTED_AT)
}

fn is_set(will: &Will, offset: u64) -> bool {
    let mut byte = [0];
    will.0.read_exact_at(&mut byte, offset).is_ok() && byte == [1]
}

impl Plugin {
    /// Lets `device` outlive this process, as it is now.
    pub async fn entrust(&self, key: &str, device: &Device) {
        self.deposit(key, device);
        self.keeper.settle().await;
    }

    /// Lets the device end with this process.
    pub async fn reclaim(&self, key: &str) {
        self.keeper.remove(key);
        self.keeper.settle().await;
    }

    fn deposit(&self, key: &str, device: &Device) {
        let note = Note { format: FORMAT, claim: device.volume.claim().encode().into(), loops: device.loops() };
        let note = serde_json::to_value(note).expect("a note has only text for keys");
        let (will, devices) = (device.group.will.clone(), device.nodes().map(|node| node.path.clone()).collect());
        device.session.with_descriptor(|fuse| self.keeper.put(key, Deposit { note, fuse, will, devices }));
    }

    /// Why the device that an earlier plugin made for a volume is dead.
    pub fn why_dead(&self, key: &str) -> &str {
        self.forfeits.get().and_then(|forfeits| forfeits.get(key)).map_or(NOT_KEPT, String::as_str)
    }

    /// Serves what an earlier plugin left. If a newer release did, it fails and changes nothing.
    pub async fn take_over(&self, parcels: Vec<Parcel>) -> Result<(), Error> {
        parcels.iter().try_for_each(check_format)?;
        let mut forfeits = HashMap::new();
        let mut by_will = BTreeMap::<u64, (Arc<Will>, Vec<Bequest>)>::new();
        for parcel in parcels {
            let key = parcel.key.clone();
            match self.unpack(parcel).await {
                Ok((inode, will, bequest)) => by_will.entry(inode).or_insert((will.into(), Vec::new())).1.push(bequest),
                Err(cause) => drop(forfeits.insert(key, cause)),
            }
        }
        for (will, bequests) in by_will.into_values() {
            let keys: Vec<_> = bequests.iter().map(|bequest| bequest.entry.id.key()).collect();
            if let Err(cause) = self.inherit(will, bequests, &mut forfeits).await {
                forfeits.extend(keys.into_iter().map(|key| (key, not_taken(&cause))));
            }
        }
        forfeits.iter().for_each(|(key, cause)| error!("the device of volume {key} fails, because {cause}"));
        self.forfeits.get_or_init(|| forfeits);
        Ok(())
    }

    /// Also returns its will, and the number of that file.
    async fn unpack(&self, Parcel { key, note, descriptors }: Parcel) -> Result<(u64, Will, Bequest), String> {
        let [fuse, will] = <[_; 2]>::try_from(descriptors).map_err(|_| not_taken("descriptors are missing"))?;
        let (fuse, will) = (File::from(fuse), Will(will.into()));
        let Note { claim, loops, .. } = serde_json::from_value(note).map_err(not_taken)?;
        let claim = Claim::decode(claim.into()).map_err(not_taken)?;
        let entry = self.ledger.load(&key).await.map_err(not_taken)?;
        let entry = entry.ok_or_else(|| not_taken("its file in the plugin's folder is gone"))?;
        if is_set(&will, ABORTED_AT) {
            return Err(ABORTED.into());
        }
        if !(is_set(&will, PARKED_AT) || self.limits.resend && device::resend(&fuse).map_err(not_taken)?) {
            return Err(NO_RESEND.into());
        }
        Ok((will.0.metadata().map_err(not_taken)?.ino(), will, Bequest { entry, claim, loops, fuse }))
    }

    /// Serves the devices of one group.
    async fn inherit(
        &self,
        will: Arc<Will>,
        bequests: Vec<Bequest>,
        forfeits: &mut HashMap<String, String>,
    ) -> Result<(), Error> {
        let newest = bequests.iter().map(|bequest| &bequest.entry).max_by_key(|entry| entry.access.issued());
        let Some(Entry { id, access, .. }) = newest else { return Ok(()) };
        set_parked(&will, false).map_err(Error::cannot("write its binder's will"))?;
        let claims = bequests.iter().map(|bequest| bequest.claim.clone()).collect();
        let (group, volumes) = self.groups.inherit(id, access, will, claims)?;
        for (Bequest { entry, loops, fuse, .. }, volume) in bequests.into_iter().zip(volumes) {
            let key = entry.id.key();
            let resume = async {
                // The request for its pods' restart may have ended with the binder that made it.
                if volume.failed() {
                    return Err(gemel_binder::Error::Lost.into());
                }
                let (_room, service) = (self.take_room()?, self.service(key.clone(), &group, volume));
                let device = Device::resume(service, group.clone(), fuse, loops).await?;
                let mount_point = entry.filesystem.map(|_| entry.staging);
                Ok::<_, Error>(Staged { device, mount_point, inherited: true, _room })
            };
            match resume.await {
                Ok(staged) => {
                    info!("took over volume {} on {}", entry.id, staged.device.node().path.display());
                    self.deposit(&key, &staged.device);
                    self.set_staged(&key, Some(staged.into()));
                }
                Err(cause) => drop(forfeits.insert(key, not_taken(cause))),
            }
        }
        Ok(())
    }
}

fn check_format(parcel: &Parcel) -> Result<(), Error> {
    match parcel.note["format"].as_u64().filter(|&found| found > FORMAT.into()) {
        Some(found) => {
            let what = format!("what the last plugin left with the keeper for volume {}", parcel.key);
            Err(Error::Newer { what, found, known: FORMAT })
        }
        None => Ok(()),
    }
}

fn not_taken(cause: impl ToString) -> String {
    format!("a new node plugin could not take it over: {}", cause.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_newer_note_is_refused_by_name() {
        let parcel = |format| Parcel { key: "a.b.c".into(), note: json!({"format": format}), descriptors: Vec::new() };
        check_format(&parcel(FORMAT)).unwrap();
        let refusal = check_format(&parcel(FORMAT + 1)).unwrap_err().to_string();
        assert!(refusal.contains("volume a.b.c has version 2, and this release knows version 1"), "{refusal}");
    }

    #[test]
    fn a_note_of_the_first_format_is_read_and_written_alike() {
        let stored = include_str!("../tests/fixtures/note-1.json").trim_end();
        let note: Note = serde_json::from_str(stored).unwrap();
        let claim = Claim::decode(note.claim.into()).unwrap();
        assert_eq!((claim.handle.0, &*claim.pair, claim.grant.volume.0, claim.grant.size_bytes), (1, "a", 2, 4096));
        assert_eq!(serde_json::to_string(&Note { claim: claim.encode().into(), ..note }).unwrap(), stored);
    }
}
