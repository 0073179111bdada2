//! Adding pairs, growing and removing them, and fencing their holders.

use crate::active::Active;
use crate::sessions::Stage;
use crate::site::Site;
use gemel_control::{Image, MAX_PAIRS, Orders, Room, is_shadow_node};
use gemel_wire::{BinderId, Change, Extent, Ledger, Op, ToBinder, Volume, VolumeId, is_size};
use std::{collections::HashSet, time::Duration};

const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

impl Active {
    /// Has the orders compared with the ledger at the next chance.
    pub fn review_members(&mut self) {
        self.members_due = Duration::ZERO;
    }

    pub(super) fn advance_members(&mut self, site: &mut Site, orders: &Orders) {
        if site.io.uptime() < self.members_due {
            return;
        }
        self.members_due = site.io.uptime() + REVIEW_INTERVAL;
        let mut ops = Vec::new();
        for (&volume, known) in &site.log.ledger.volumes {
            match known.attachment {
                // Half a restore must not pass for a whole volume.
                None if orders.remove.contains(&known.name) => {
                    ops.extend((!orders.reserved.contains_key(&known.name)).then_some(Op::Remove { volume }));
                }
                Some(held) if is_ousted(&site.log.ledger, orders, &known.name, held.binder) => {
                    ops.push(Op::Detach { volume })
                }
                Some(held) if orders.fence.get(&known.name) == Some(&held.generation) => {
                    // A binder that is connected is not lost, whatever has become of its node's status.
                    ops.extend(site.sessions.of(held.binder).is_none().then_some(Op::Detach { volume }));
                }
                _ => ops.extend(growth(site, orders, volume, known)),
            }
        }
        let members = if site.candidates.found.is_empty() { HashSet::new() } else { site.volume_names() };
        let additions = site.candidates.found.iter().filter_map(|(name, found)| {
            let pair = orders.volumes.get(name).filter(|pair| pair.add)?;
            let free = !members.contains(name.as_str())
                && !orders.remove.contains(name)
                && !site.candidates.barred.contains(name);
            let usable = !matches!(found.image, Image::Unusable(_) | Image::Partial);
            let source = site.log_name.clone();
            (free && pair.size_bytes > 0 && is_size(pair.size_bytes) && usable).then(|| Op::Add {
                name: name.clone(),
                size_bytes: pair.size_bytes,
                used: found.used,
                source,
            })
        });
        // A first copy would make the standby unfit in the middle of a swap.
        let room =
            if orders.record.swap.is_some() { 0 } else { MAX_PAIRS.saturating_sub(site.log.ledger.volumes.len()) };
        ops.extend(additions.take(room));
        self.change_members(site, ops);
    }

    /// Takes out the volumes that were set aside while this site was the standby. The other site keeps its copies.
    pub(super) fn drop_unfit_volumes(&mut self, site: &mut Site) {
        let unfit = site.log.survey.gaps.keys().map(|&volume| Op::Remove { volume }).collect();
        self.change_members(site, unfit);
    }

    fn change_members(&mut self, site: &mut Site, ops: Vec<Op>) {
        if ops.is_empty() {
            return;
        }
        for op in ops {
            tracing::info!(?op, "changing the group");
            if let Op::Remove { volume } = &op
                && let Some(known) = site.log.ledger.volumes.get(volume)
            {
                site.candidates.found.remove(&known.name);
                site.candidates.barred.insert(known.name.clone());
            }
            self.sequence.append(site, op);
        }
        for (&id, _) in site.sessions.0.iter().filter(|(_, session)| !matches!(session.dealings.stage, Stage::Armed)) {
            site.io.binder(id, pairs(&site.log.ledger));
        }
    }
}

/// Whether `binder` is that of a shadow for which the pair is no longer reserved.
fn is_ousted(ledger: &Ledger, orders: &Orders, pair: &str, binder: BinderId) -> bool {
    ledger.holders.get(&binder).is_some_and(|holder| is_shadow_node(&holder.node) && !orders.admits(pair, &holder.node))
}

/// The entry that brings a volume to the size that is ordered, if it is due.
fn growth(site: &Site, orders: &Orders, id: VolumeId, volume: &Volume) -> Option<Op> {
    let &Room::Ready(size) = site.growth.room.get(&volume.name)? else { return None };
    let ordered = orders.volumes.get(&volume.name).is_some_and(|pair| pair.grow && pair.size_bytes == size);
    let due = size > volume.size_bytes && is_size(size) && orders.record.swap.is_none() && site.log.is_readable(id);
    (ordered && due).then(|| Op::Grow { change: Change::zeros(Extent::new(id, volume.size_bytes..size)) })
}

pub fn pairs(ledger: &Ledger) -> ToBinder {
    ToBinder::Pairs { names: ledger.volumes.values().map(|volume| volume.name.clone()).collect() }
}
