//! Who is connected, how much memory each holds, and who must go when there is no more room.

use bytes::Bytes;
use gemel_duplex::{Invalidation, Tally};
use gemel_structure::Traffic;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Waker};
use std::{net::SocketAddr, time::Instant};

pub const MAX_CLIENTS: usize = 10_000;
/// What a client may hold without being counted.
pub const ALLOWANCE_BYTES: usize = 64 << 10;
/// What the clients that are over their allowance may hold together.
const POOL_BYTES: usize = 256 << 20;
/// Past this, a client's unsent invalidations become one that names everything.
const MAIL_BYTES: usize = 32 << 10;

/// Nothing that is guarded here can be left half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A connection, as the others see it.
pub struct Member {
    pub id: u64,
    pub address: SocketAddr,
    pub since: Instant,
    pub labels: Mutex<Labels>,
    mail: Mutex<Mail>,
}

/// What a client says about itself.
#[derive(Default)]
pub struct Labels {
    pub name: String,
    pub library: String,
    pub version: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    #[default]
    Welcome,
    /// The connector is stopping. What has been read is answered, and no more is read.
    Dismissed,
    /// It must go at once.
    Expelled,
}

#[derive(Default)]
struct Mail {
    invalidation: Option<Invalidation>,
    bytes: usize,
    standing: Standing,
    waker: Option<Waker>,
}

impl Mail {
    fn wake(&self) {
        self.waker.iter().for_each(Waker::wake_by_ref);
    }
}

impl Member {
    pub fn post(&self, invalidation: Invalidation) {
        let mut mail = lock(&self.mail);
        if let Invalidation::Keys(keys) = &invalidation {
            mail.bytes += keys.iter().map(|key| key.len() + size_of::<Bytes>()).sum::<usize>();
        }
        mail.invalidation = Some(match (mail.invalidation.take(), invalidation) {
            (None, first) => first,
            (Some(Invalidation::Keys(mut keys)), Invalidation::Keys(more)) if mail.bytes <= MAIL_BYTES => {
                keys.extend(more);
                Invalidation::Keys(keys)
            }
            _ => Invalidation::Everything,
        });
        mail.wake();
    }

    pub fn collect(&self) -> Option<Invalidation> {
        let mut mail = lock(&self.mail);
        mail.bytes = 0;
        mail.invalidation.take()
    }

    /// The task is woken when this changes, and when something is posted.
    pub fn standing(&self, context: &Context) -> Standing {
        let mut mail = lock(&self.mail);
        if !mail.waker.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
            mail.waker = Some(context.waker().clone());
        }
        mail.standing
    }

    pub fn demote(&self, standing: Standing) {
        let mut mail = lock(&self.mail);
        mail.standing = mail.standing.max(standing);
        mail.wake();
    }
}

#[derive(Clone)]
pub struct Roster(Arc<Mutex<Rolls>>);

#[derive(Default)]
struct Rolls {
    last_id: u64,
    members: BTreeMap<u64, Arc<Member>>,
    /// Those who have not authenticated, or have sent no request yet.
    strangers: BTreeSet<u64>,
    /// The bytes of those who are over their allowance. One that is expelled holds them until its task ends, which
    /// takes long if it waits for the facilities.
    holdings: BTreeMap<u64, usize>,
    held_bytes: usize,
    tally: Tally,
}

impl Rolls {
    fn remove(&mut self, id: u64) -> Option<Arc<Member>> {
        self.strangers.remove(&id);
        self.members.remove(&id)
    }

    fn expel(&mut self, id: u64) {
        self.remove(id).inspect(|member| member.demote(Standing::Expelled));
        self.count_rejection();
    }

    fn count_rejection(&self) {
        self.tally.add(Traffic { rejected_clients: 1, ..Traffic::default() });
    }

    fn hold(&mut self, id: u64, bytes: usize) {
        let was_full = self.held_bytes > POOL_BYTES;
        self.held_bytes -= self.holdings.remove(&id).unwrap_or(0);
        if bytes > ALLOWANCE_BYTES {
            self.holdings.insert(id, bytes);
            self.held_bytes += bytes;
        }
        if self.held_bytes > POOL_BYTES {
            while self.staying().map(|(_, bytes)| bytes).sum::<usize>() > POOL_BYTES
                && let Some((largest, bytes)) = self.staying().max_by_key(|(_, bytes)| *bytes)
            {
                tracing::warn!(client = largest, bytes, "clients hold too much memory, so the largest is disconnected");
                self.expel(largest);
            }
        } else if was_full {
            self.staying().for_each(|(id, _)| lock(&self.members[&id].mail).wake());
        }
    }

    fn staying(&self) -> impl Iterator<Item = (u64, usize)> {
        self.holdings.iter().map(|(&id, &bytes)| (id, bytes)).filter(|(id, _)| self.members.contains_key(id))
    }
}

impl Roster {
    /// Ids count on from `last_id`.
    pub fn new(last_id: u64, tally: Tally) -> Self {
        Self(Arc::new(Mutex::new(Rolls { last_id, tally, ..Rolls::default() })))
    }

    /// When all seats are taken, the oldest stranger loses its own. So strangers cannot keep a client out.
    pub fn admit(&self, address: SocketAddr) -> Option<Seat> {
        if self.count() >= MAX_CLIENTS && !self.expel_a_stranger() {
            lock(&self.0).count_rejection();
            return None;
        }
        let mut rolls = lock(&self.0);
        rolls.last_id += 1;
        let (id, since) = (rolls.last_id, Instant::now());
        let member = Arc::new(Member { id, address, since, labels: Mutex::default(), mail: Mutex::default() });
        rolls.members.insert(id, member.clone());
        rolls.strangers.insert(id);
        Some(Seat { roster: self.clone(), member, counted: false })
    }

    pub fn expel_a_stranger(&self) -> bool {
        let mut rolls = lock(&self.0);
        rolls.strangers.first().copied().map(|oldest| rolls.expel(oldest)).is_some()
    }

    pub fn count(&self) -> usize {
        lock(&self.0).members.len()
    }

    pub fn held_bytes(&self) -> usize {
        lock(&self.0).held_bytes
    }

    pub fn find(&self, id: u64) -> Option<Arc<Member>> {
        lock(&self.0).members.get(&id).cloned()
    }

    pub fn members(&self) -> Vec<Arc<Member>> {
        lock(&self.0).members.values().cloned().collect()
    }
}

/// A place on the roster, until it is dropped.
pub struct Seat {
    roster: Roster,
    pub member: Arc<Member>,
    counted: bool,
}

impl Seat {
    pub fn set_known(&self, known: bool) {
        let mut rolls = lock(&self.roster.0);
        if known {
            rolls.strangers.remove(&self.member.id);
        } else if rolls.members.contains_key(&self.member.id) {
            rolls.strangers.insert(self.member.id);
        }
    }

    /// Declares what the client holds now. If that overfills the pool, whoever holds most is expelled.
    pub fn hold(&mut self, bytes: usize) {
        let counted = bytes > ALLOWANCE_BYTES;
        if std::mem::replace(&mut self.counted, counted) || counted {
            lock(&self.roster.0).hold(self.member.id, bytes);
        }
    }

    /// Whether the client may take in more. If not, its task is woken once the expelled have freed their memory.
    pub fn has_room(&self) -> bool {
        !self.counted || self.roster.held_bytes() <= POOL_BYTES
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.hold(0);
        lock(&self.roster.0).remove(self.member.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seats(roster: &Roster, count: usize) -> Vec<Seat> {
        (0..count).map(|_| roster.admit(([127, 0, 0, 1], 1).into()).unwrap()).collect()
    }

    fn expelled(seats: &[Seat]) -> Vec<u64> {
        let members = seats.iter().map(|seat| &seat.member);
        members
            .filter(|it| it.standing(&Context::from_waker(Waker::noop())) == Standing::Expelled)
            .map(|it| it.id)
            .collect()
    }

    #[test]
    fn the_largest_holder_goes_and_not_the_one_who_asked_last() {
        let roster = Roster::new(0, Tally::default());
        let mut seats = seats(&roster, 3);
        seats[0].hold(POOL_BYTES / 4);
        seats[1].hold(POOL_BYTES / 4 * 3);
        assert!(expelled(&seats).is_empty());
        seats[2].hold(1 << 20);
        assert_eq!(expelled(&seats), [2]);
    }

    #[test]
    fn nobody_grows_or_is_expelled_while_the_expelled_hold_the_excess() {
        let roster = Roster::new(0, Tally::default());
        let mut seats = seats(&roster, 3);
        seats[0].hold(POOL_BYTES);
        seats[1].hold(1 << 20);
        seats[1].hold(2 << 20);
        assert_eq!(expelled(&seats), [1]);
        assert!(!seats[1].has_room() && seats[2].has_room());
        seats.remove(0);
        assert!(seats[0].has_room());
        assert_eq!(roster.held_bytes(), 2 << 20);
    }

    #[test]
    fn a_full_roster_makes_room_only_at_the_cost_of_a_stranger() {
        let tally = Tally::default();
        let roster = Roster::new(0, tally.clone());
        let first = seats(&roster, MAX_CLIENTS);
        first.iter().for_each(|seat| seat.set_known(seat.member.id != 7));
        let late = seats(&roster, 1);
        assert_eq!(expelled(&first), [7]);
        late[0].set_known(true);
        assert!(roster.admit(late[0].member.address).is_none());
        assert_eq!(tally.take().rejected_clients, 2);
    }

    #[test]
    fn invalidations_that_pile_up_become_one_for_everything() {
        let member = seats(&Roster::new(0, Tally::default()), 1)[0].member.clone();
        let post = |count| (0..count).for_each(|_| member.post(Invalidation::Keys(vec!["key".into()])));
        post(MAIL_BYTES);
        assert!(matches!(member.collect(), Some(Invalidation::Everything)));
        post(2);
        assert!(matches!(member.collect(), Some(Invalidation::Keys(keys)) if keys.len() == 2));
    }
}
