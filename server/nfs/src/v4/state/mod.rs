//! NFSv4's state: clients, sessions, opens and locks, among which are those of NFSv3's clients. It takes requests and the time, leaves [`Action`]s,
//! and does no I/O.
//!
//! A client whose lease has run out keeps its opens and locks until they are in another's way, or their
//! room is needed. It then loses all of them at once.

mod back;
mod clients;
mod grace;
mod locks;
mod monitored;
mod opens;
mod owners;
mod ranges;
mod sessions;
#[doc(hidden)]
pub mod stress;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::back::{BackChannel, Callback, Ticket, Way};
use self::clients::{Client, Known};
pub use self::clients::{Identity, Key};
use self::grace::Grace;
pub use self::locks::{Denied, Lock, Locker};
use self::monitored::Blocked;
pub use self::monitored::{Grant, Host, HostLock, Notice, Route};
use self::opens::FileState;
pub use self::opens::{READ, Share, WRITE};
pub use self::owners::{Answered, Sequenced, Turn};
pub use self::ranges::Range;
use self::sessions::Session;
pub use self::sessions::{Channel, Sequence, SessionId};
use crate::status::{Outcome, Status};
use crate::xdr::{Decoded, Reader};

/// Owners, opens, lock stateids and locked ranges each count as one item.
const MAX_ITEMS: usize = 262_144;
const MAX_ITEMS_PER_CLIENT: usize = 65_536;
/// How long past its lease a client keeps what is in nobody's way.
const COURTESY: Duration = Duration::from_secs(24 * 3600);
/// A client that has nothing open for this long, or is silent for two leases, need not hold up the next restart.
const FORGET_AFTER: Duration = Duration::from_secs(3);

/// A file, by its handle.
pub type File = Arc<[u8]>;
/// What a client calls one of its owners.
pub type Name = Arc<[u8]>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StateId {
    pub seq: u32,
    pub epoch: u32,
    pub client: u32,
    pub number: u32,
}

/// The client whose session a request came on. Version 4.0 has none.
pub type Via = Option<u32>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Note on stable storage, before the next reply, that this client may reclaim after a restart.
    Remember(Key),
    /// The same for a monitored host, which must also be told of the restart.
    Monitor(Key, Route),
    Forget(Key),
    /// Ask [`State::grant_blocked`].
    Unblock,
    /// Ask [`State::next_callback`].
    CallBack(SessionId),
    /// Make this request's callback again, if it [is still held](State::is_held).
    Repeat(Ticket),
}

pub struct State {
    pub actions: Vec<Action>,
    now: Instant,
    lease: Duration,
    /// Tells this run's ids from those of others.
    epoch: u32,
    /// The source of ids that others cannot guess.
    secret: (RandomState, u64),
    clients: HashMap<u32, Client>,
    known: HashMap<Key, Known>,
    sessions: HashMap<SessionId, Session>,
    files: HashMap<File, FileState>,
    /// The requests of monitored hosts that wait, by the order of their arrival.
    blocked: BTreeMap<u64, Blocked>,
    last_blocked: u64,
    /// The files on which one of those may have luck now.
    freed: BTreeSet<File>,
    grace: Option<Grace>,
    /// Counted at each tick, and only raised between, so it is never too low.
    items: usize,
    slots: usize,
}

impl StateId {
    pub const CURRENT: Self = Self { seq: 1, epoch: 0, client: 0, number: 0 };
    pub const INVALID: Self = Self { seq: u32::MAX, ..Self::CURRENT };
    const ANONYMOUS: Self = Self { seq: 0, ..Self::CURRENT };
    const BYPASS: Self =
        Self { seq: u32::MAX, epoch: u32::MAX, client: u32::MAX, number: u32::MAX };

    pub fn decode(input: &mut Reader) -> Decoded<Self> {
        Ok(Self {
            seq: input.u32()?,
            epoch: input.u32()?,
            client: input.u32()?,
            number: input.u32()?,
        })
    }
}

impl State {
    /// `remembered` are the clients that may reclaim, for as long as `grace`.
    pub fn new(now: Instant, lease: Duration, remembered: Vec<Key>, grace: Duration) -> Self {
        let grace = Grace::new(remembered, now, grace);
        let mut state = Self {
            actions: Default::default(),
            now,
            lease,
            epoch: 0,
            secret: Default::default(),
            clients: Default::default(),
            known: Default::default(),
            sessions: Default::default(),
            files: Default::default(),
            blocked: Default::default(),
            last_blocked: 0,
            freed: Default::default(),
            grace,
            items: 0,
            slots: 0,
        };
        // Special stateids begin with all zeros or all ones.
        state.epoch = state.random_u32() >> 2 | 1 << 30;
        state
    }

    pub fn at(&mut self, now: Instant) -> &mut Self {
        self.now = self.now.max(now);
        self
    }

    /// It must be called about once a second. `can_reclaim` is whether every export's files can be reached.
    pub fn tick(&mut self, can_reclaim: bool) {
        self.tick_grace(can_reclaim);
        self.tick_hosts();
        let now = self.now;
        let lease = self.lease;
        let mut gone = Vec::new();
        for (&number, client) in &mut self.clients {
            let time_limit = match client.opens {
                _ if !client.confirmed => lease,
                0 => 2 * lease,
                _ => lease + COURTESY,
            };
            if now - client.renewed > time_limit {
                gone.push(number);
            }
            let is_active =
                client.opens > 0 || client.remembered && now - client.last_closed <= FORGET_AFTER;
            let is_awaited = is_active && now - client.renewed <= 2 * lease;
            if std::mem::replace(&mut client.remembered, is_awaited) != is_awaited {
                self.actions.push(if is_awaited {
                    client.remembrance()
                } else {
                    Action::Forget(client.identity.key)
                });
            }
            client.sweep_owners(now, lease);
        }
        gone.into_iter().for_each(|number| self.remove_client(number));
        self.count_items();
        if self.items > MAX_ITEMS / 8 * 7 || self.is_short_of_clients_or_slots() {
            let lapsed: Vec<u32> =
                self.clients.keys().copied().filter(|number| self.has_lapsed(*number)).collect();
            lapsed.into_iter().for_each(|number| self.remove_client(number));
            self.count_items();
        }
    }

    fn count_items(&mut self) {
        self.items = self.clients.values().map(Client::items).sum();
    }

    /// Makes sure that a client may have `count` more items.
    fn make_room(&mut self, number: u32, count: usize) -> Outcome<()> {
        if self.items + count > MAX_ITEMS
            || self.client(number)?.items() + count > MAX_ITEMS_PER_CLIENT
        {
            return Err(Status::Resource);
        }
        self.items += count;
        Ok(())
    }

    fn client(&mut self, number: u32) -> Outcome<&mut Client> {
        self.clients.get_mut(&number).ok_or(Status::Expired)
    }

    fn has_lapsed(&self, number: u32) -> bool {
        self.clients
            .get(&number)
            .is_some_and(|client| client.host.is_none() && self.now - client.renewed > self.lease)
    }

    fn random_u64(&mut self) -> u64 {
        self.secret.1 += 1;
        self.secret.0.hash_one(self.secret.1)
    }

    fn random_u32(&mut self) -> u32 {
        (self.random_u64() >> 32) as u32
    }
}

#[cfg(test)]
mod tests;
