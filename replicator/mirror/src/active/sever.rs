//! Making sure that the standby never follows a restore write by write.
//!
//! Once the copy is suspended, one entry is made that the standby lacks, and is dropped from the journal. From then on
//! only a resync can join the two logs, and that keeps the standby's last consistent image until it ends.

use crate::active::Active;
use crate::site::Site;
use gemel_control::Orders;
use gemel_wire::Op;

impl Active {
    pub(super) fn advance_severing(&mut self, site: &mut Site, orders: &Orders) {
        if orders.reserved.is_empty() || orders.settings.suspend.is_none() {
            site.log.shed = None;
        } else if site.log.shed.is_none() && self.stream.feed().is_none() && self.may_append(site, orders) {
            site.log.shed = Some(self.sequence.append(site, Op::Heartbeat));
        }
    }

    pub(super) fn is_severed(site: &Site) -> bool {
        site.log.shed.is_some_and(|entry| site.log.survey.retained.number >= entry)
    }
}
