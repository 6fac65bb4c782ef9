//! Byte-range locks. They are advisory, and hold among the clients of all versions.

use std::collections::BTreeSet;

use super::opens::{Held, Holding, Location};
use super::owners::Kind;
use super::ranges::{Range, Ranges};
use super::{File, Name, READ, State, StateId, Via, WRITE};
use crate::status::{Outcome, Status};

/// Each request is compared with the locks of every other owner on its file.
const MAX_LOCKERS_PER_FILE: usize = 4096;
/// Further owners are not told when a lock goes. They poll, as all do in version 4.0.
const MAX_WAITERS_PER_FILE: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    pub range: Range,
    pub exclusive: bool,
    /// The client will keep asking.
    pub waits: bool,
}

#[derive(Clone, Debug)]
pub enum Locker {
    /// An owner's first lock under this open, with the owner's sequence number.
    New {
        open: StateId,
        client_id: u64,
        owner: Name,
        seq: u32,
    },
    Known(StateId),
}

/// The lock that is in the way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Denied {
    pub range: Range,
    pub exclusive: bool,
    pub client_id: u64,
    pub owner: Name,
}

impl State {
    pub fn lock(
        &mut self,
        locker: &Locker,
        via: Via,
        file: &File,
        lock: Lock,
        is_reclaim: bool,
    ) -> Outcome<Result<StateId, Denied>> {
        let (Locker::New { open: id, .. } | Locker::Known(id)) = *locker;
        let owner = match (locker, self.usable(id, via, file)?) {
            (Locker::Known(_), Holding { owner, held: Held::Locks { .. }, .. }) => owner.clone(),
            (Locker::New { owner, client_id, .. }, Holding { held: Held::Open { .. }, .. }) => {
                Some(owner.clone())
                    .filter(|_| self.renew(*client_id, via) == Ok(id.client))
                    .ok_or(Status::BadStateId)?
            }
            _ => return Err(Status::BadStateId),
        };
        self.may_take(id.client, is_reclaim)?;
        if self.share_of((id.client, id.number))?.access & if lock.exclusive { WRITE } else { READ }
            == 0
        {
            return Err(Status::OpenMode);
        }
        if let Some(denied) = self.obstacle(id.client, &owner, file, lock) {
            let waiters = &mut self.files.entry(file.clone()).or_default().waiters;
            if lock.waits && via.is_some() && waiters.len() < MAX_WAITERS_PER_FILE {
                waiters.insert((id.client, owner));
            }
            return if is_reclaim { Err(Status::ReclaimConflict) } else { Ok(Err(denied)) };
        }
        self.make_room_for_lock((id.client, id.number), file)?;
        let number = match locker {
            Locker::Known(_) => id.number,
            Locker::New { seq, .. } => self.locks_under(id, &owner, file, *seq)?,
        };
        self.change_ranges((id.client, number), lock.range, Some(lock.exclusive)).map(Ok)
    }

    pub fn test_lock(
        &mut self,
        client_id: u64,
        via: Via,
        owner: &Name,
        file: &File,
        lock: Lock,
    ) -> Outcome<Option<Denied>> {
        let number = self.renew(client_id, via)?;
        if self.is_in_grace() {
            Err(Status::Grace)
        } else {
            Ok(self.obstacle(number, owner, file, lock))
        }
    }

    pub fn unlock(&mut self, id: StateId, via: Via, file: &[u8], range: Range) -> Outcome<StateId> {
        self.usable(id, via, file)?;
        self.make_room_for_unlock((id.client, id.number), range)?;
        self.change_ranges((id.client, id.number), range, None)
    }

    pub fn release_lock_owner(&mut self, client_id: u64, owner: &Name) -> Outcome<()> {
        let number = self.renew(client_id, None)?;
        let client = self.client(number)?;
        let key = (Kind::Lock, owner.clone());
        let holdings: Vec<u32> = client
            .owners
            .get(&key)
            .iter()
            .flat_map(|owner| owner.files.values().flatten().copied())
            .collect();
        if holdings.iter().any(|holding| {
            client.holdings[holding].ranges().is_some_and(|ranges| ranges.count() > 0)
        }) {
            return Err(Status::LocksHeld);
        }
        client.owners.remove(&key);
        holdings.into_iter().for_each(|holding| self.release(number, holding));
        Ok(())
    }

    pub(super) fn make_room_for_lock(&mut self, holding: Location, file: &File) -> Outcome<()> {
        self.make_room(holding.0, 4)?;
        let is_full = |lockers: &BTreeSet<Location>| {
            lockers.len() >= MAX_LOCKERS_PER_FILE && !lockers.contains(&holding)
        };
        if self.files.get(file).is_some_and(|file| is_full(&file.lockers)) {
            Err(Status::Resource)
        } else {
            Ok(())
        }
    }

    /// A client at its limit can still unlock, unless that cuts a lock in two.
    pub(super) fn make_room_for_unlock(
        &mut self,
        (client, holding): Location,
        range: Range,
    ) -> Outcome<()> {
        let ranges = self.clients[&client].holdings[&holding].ranges().ok_or(Status::BadStateId)?;
        let is_cut = ranges
            .overlapping(range)
            .any(|(held, _)| held.first < range.first && held.last > range.last);
        if is_cut { self.make_room(client, 1) } else { Ok(()) }
    }

    pub(super) fn wake_waiters(&mut self, file: &File) {
        self.wake_blocked(file);
        for (client, owner) in self
            .files
            .get_mut(file)
            .map(|file| std::mem::take(&mut file.waiters))
            .unwrap_or_default()
        {
            self.notify(client, file, owner);
        }
    }

    /// Another owner's lock that excludes this one. Lapsed clients that are in the way lose their state.
    pub(super) fn obstacle(
        &mut self,
        number: u32,
        owner: &Name,
        file: &File,
        lock: Lock,
    ) -> Option<Denied> {
        let mut lapsed = Vec::new();
        for &(client, holding) in &self.files.get(file)?.lockers {
            let holding = &self.clients[&client].holdings[&holding];
            let others = holding.ranges().filter(|_| (client, &holding.owner) != (number, owner));
            match others.and_then(|ranges| {
                ranges.overlapping(lock.range).find(|(_, exclusive)| *exclusive || lock.exclusive)
            }) {
                Some(_) if self.has_lapsed(client) => lapsed.push(client),
                Some((range, exclusive)) => {
                    return Some(Denied {
                        range,
                        exclusive,
                        client_id: self.client_id(client),
                        owner: holding.owner.clone(),
                    });
                }
                None => {}
            }
        }
        lapsed.into_iter().for_each(|client| self.remove_client(client));
        None
    }

    /// The holding for an owner's locks under an open, which is made if there is none.
    pub(super) fn locks_under(
        &mut self,
        open: StateId,
        owner: &Name,
        file: &File,
        seq: u32,
    ) -> Outcome<u32> {
        let client = self.client(open.client)?;
        let locker = client.owner(Kind::Lock, owner);
        locker.last = Some((seq, None));
        let on_file = locker.files.get(file).cloned().unwrap_or_default();
        let is_under = |number: &u32| matches!(client.holdings[number].held, Held::Locks { open: under, .. } if under == open.number);
        if let Some(number) = on_file.into_iter().find(is_under) {
            return Ok(number);
        }
        let number = self.hold(
            open.client,
            owner,
            file,
            Held::Locks { open: open.number, ranges: Ranges::default() },
        )?;
        if let Some(Holding { held: Held::Open { locks, .. }, .. }) =
            self.client(open.client)?.holdings.get_mut(&open.number)
        {
            locks.insert(number);
        }
        Ok(number)
    }

    /// Locks or unlocks. The range leaves whatever the owner has locked under other opens of the file.
    pub(super) fn change_ranges(
        &mut self,
        (number, holding): Location,
        range: Range,
        exclusive: Option<bool>,
    ) -> Outcome<StateId> {
        let client = self.clients.get_mut(&number).ok_or(Status::Expired)?;
        let Holding { owner, file, .. } = &client.holdings[&holding];
        let siblings = client.owners[&(Kind::Lock, owner.clone())].files[file].clone();
        let file = file.clone();
        let lockers = &mut self.files.entry(file.clone()).or_default().lockers;
        for sibling in siblings {
            let Some(Holding { held: Held::Locks { ranges, .. }, .. }) =
                client.holdings.get_mut(&sibling)
            else {
                continue;
            };
            let before = ranges.count();
            match exclusive.filter(|_| sibling == holding) {
                Some(exclusive) => ranges.lock(range, exclusive),
                None => ranges.unlock(range),
            }
            client.ranges = client.ranges + ranges.count() - before;
            if ranges.count() > 0 {
                lockers.insert((number, sibling))
            } else {
                lockers.remove(&(number, sibling))
            };
        }
        if exclusive != Some(true) {
            self.wake_waiters(&file);
        }
        self.advance((number, holding))
    }
}

impl Holding {
    pub(super) fn ranges(&self) -> Option<&Ranges> {
        if let Held::Locks { ranges, .. } = &self.held { Some(ranges) } else { None }
    }
}
