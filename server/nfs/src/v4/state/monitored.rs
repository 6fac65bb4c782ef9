//! The locks of NFSv3's clients, in the table that NFSv4 uses.
//!
//! Such a client is a *monitored host*. It has no lease: it keeps its locks until it gives them up or says that it has
//! restarted. It has no opens either, so each file that it locks gets one, which allows and denies nothing.

use std::net::IpAddr;

use bytes::Bytes;

use super::opens::{Held, Holding};
use super::owners::Kind;
use super::{Action, Denied, File, Identity, Key, Lock, Name, Range, Share, State};
use crate::status::{Outcome, Status};

/// Further requests that wait are not called back. Their clients ask again by themselves.
const MAX_BLOCKED: usize = 4096;
const MAX_BLOCKED_PER_HOST: usize = 512;

/// The two ends of a host's calls. A call back must come from the address that it knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub client: IpAddr,
    pub local: IpAddr,
}

#[derive(Clone, Debug)]
pub struct Host {
    /// A digest of its address and its name.
    pub key: Key,
    pub route: Route,
    pub name: Name,
    /// The number of its present run, which rises when it restarts. Zero if it has not said.
    pub run: u32,
}

/// What one of a host's processes asks about.
#[derive(Clone, Debug)]
pub struct HostLock {
    pub host: Host,
    pub owner: Name,
    pub file: File,
    pub lock: Lock,
}

/// How to tell a process that it has the lock that it waits for.
#[derive(Clone, Debug)]
pub struct Notice {
    /// The lock, as the client spelled it.
    pub spelled: Bytes,
    pub is_udp: bool,
    pub is_one_way: bool,
}

/// A lock that was waited for, and is now held. [`State::take_back`] undoes it.
pub struct Grant {
    pub id: u64,
    pub route: Route,
    pub exclusive: bool,
    pub notice: Notice,
}

pub(super) struct Blocked {
    pub client: u32,
    request: HostLock,
    notice: Notice,
    /// Once it is granted: what its owner had held of the range. It is kept until the owner's next request for the
    /// file, since only that shows whether the owner knows of the grant.
    replaced: Option<Vec<(Range, bool)>>,
}

impl State {
    pub fn test_host_lock(&mut self, request: &HostLock) -> Outcome<Option<Denied>> {
        if self.is_in_grace() {
            return Err(Status::Grace);
        }
        let number = self.enrol(&request.host)?;
        Ok(self.obstacle(number, &request.owner, &request.file, request.lock))
    }

    /// Returns whether the lock is granted. If not, a request with a `notice` is granted when it can be.
    pub fn lock_for_host(
        &mut self,
        request: &HostLock,
        is_reclaim: bool,
        notice: Option<Notice>,
    ) -> Outcome<bool> {
        let client = self.enrol(&request.host)?;
        self.may_take(client, is_reclaim)?;
        self.confirm_grants(client, request);
        let waiting = self.find_blocked(client, request);
        if self.try_host_lock(client, request, is_reclaim)?.is_some() {
            waiting.and_then(|id| self.blocked.remove(&id));
            return Ok(true);
        }
        let of_host = self.blocked.values().filter(|blocked| blocked.client == client).count();
        let has_room = self.blocked.len() < MAX_BLOCKED && of_host < MAX_BLOCKED_PER_HOST;
        if let Some(notice) = notice.filter(|_| waiting.is_none() && has_room) {
            self.last_blocked += 1;
            let blocked = Blocked { client, request: request.clone(), notice, replaced: None };
            self.blocked.insert(self.last_blocked, blocked);
        }
        Ok(false)
    }

    pub fn unlock_for_host(&mut self, request: &HostLock) -> Outcome<()> {
        let Some(client) = self.host_number(&request.host) else { return Ok(()) };
        self.confirm_grants(client, request);
        self.restore(client, request, &[])
    }

    /// The process waits no longer. If it has just been granted the lock, it does not know that.
    pub fn cancel_for_host(&mut self, request: &HostLock) {
        if let Some(id) =
            self.host_number(&request.host).and_then(|client| self.find_blocked(client, request))
        {
            self.take_back(id, request.host.route.client);
            self.blocked.remove(&id);
        }
    }

    /// Undoes a grant that the host at this address has certainly not taken.
    pub fn take_back(&mut self, id: u64, address: IpAddr) {
        let is_its = |blocked: &Blocked| {
            blocked.replaced.is_some() && blocked.request.host.route.client == address
        };
        if self.blocked.get(&id).is_some_and(is_its)
            && let Some(Blocked { client, request, replaced: Some(replaced), .. }) =
                self.blocked.remove(&id)
        {
            // At the limit on ranges the host keeps the lock, which is the safe way to fail.
            _ = self.restore(client, &request, &replaced);
        }
    }

    /// Grants, in the order of their arrival, the requests that nothing is in the way of any more.
    pub fn grant_blocked(&mut self) -> Vec<Grant> {
        let freed = std::mem::take(&mut self.freed);
        let is_due =
            |blocked: &Blocked| blocked.replaced.is_none() && freed.contains(&blocked.request.file);
        let due = self.blocked.iter().filter(|(_, blocked)| is_due(blocked));
        let due: Vec<_> =
            due.map(|(id, blocked)| (*id, blocked.client, blocked.request.clone())).collect();
        let mut grants = Vec::new();
        for (id, client, request) in due {
            if let Ok(Some(replaced)) = self.try_host_lock(client, &request, false)
                && let Some(blocked) = self.blocked.get_mut(&id)
            {
                blocked.replaced = Some(replaced);
                let notice = blocked.notice.clone();
                grants.push(Grant {
                    id,
                    route: request.host.route,
                    exclusive: request.lock.exclusive,
                    notice,
                });
            }
        }
        grants
    }

    /// Ends the locks of the hosts at this address that `is_named` picks, unless they were taken in this very `run`.
    pub fn note_restart(&mut self, address: IpAddr, is_named: impl Fn(&[u8]) -> bool, run: u32) {
        let has_restarted =
            |host: &Host| host.route.client == address && is_named(&host.name) && host.run != run;
        let restarted = self
            .clients
            .iter()
            .filter(|(_, client)| client.host.as_ref().is_some_and(has_restarted));
        let numbers: Vec<u32> = restarted.map(|(number, _)| *number).collect();
        numbers.into_iter().for_each(|number| self.remove_client(number));
    }

    /// A lock has gone from the file.
    pub(super) fn wake_blocked(&mut self, file: &File) {
        let waits = |blocked: &Blocked| blocked.replaced.is_none() && blocked.request.file == *file;
        if self.blocked.values().any(waits) && self.freed.insert(file.clone()) {
            self.actions.push(Action::Unblock);
        }
    }

    /// Keeps the hosts that hold or await anything, and has those that wait try the locks of lapsed clients.
    pub(super) fn tick_hosts(&mut self) {
        for blocked in self.blocked.values() {
            self.clients.entry(blocked.client).and_modify(|client| client.renewed = self.now);
        }
        for client in
            self.clients.values_mut().filter(|client| client.host.is_some() && client.opens > 0)
        {
            client.renewed = self.now;
        }
        if !self.blocked.is_empty()
            && self
                .clients
                .iter()
                .any(|(number, client)| client.ranges > 0 && self.has_lapsed(*number))
        {
            self.freed.extend(self.blocked.values().map(|blocked| blocked.request.file.clone()));
            self.actions.push(Action::Unblock);
        }
    }

    fn host_number(&self, host: &Host) -> Option<u32> {
        self.known.get(&host.key)?.confirmed
    }

    /// The host's record. If it has restarted and its word of that was lost, it loses its locks now.
    fn enrol(&mut self, host: &Host) -> Outcome<u32> {
        if let Some(number) = self.host_number(host) {
            let now = self.now;
            let client = self.client(number)?;
            let known = client.host.as_mut().ok_or(Status::ClidInUse)?;
            if known.run == 0 || known.run >= host.run {
                known.run = known.run.max(host.run);
                client.renewed = now;
                return Ok(number);
            }
            self.remove_client(number);
        }
        let number =
            self.introduce(Identity { key: host.key, verifier: 0, principal: None }, false)?;
        self.client(number)?.host = Some(host.clone());
        self.confirm(number);
        Ok(number)
    }

    /// Returns what the owner had held of the range, or `None` if another's lock is in the way.
    fn try_host_lock(
        &mut self,
        client: u32,
        request: &HostLock,
        is_reclaim: bool,
    ) -> Outcome<Option<Vec<(Range, bool)>>> {
        let HostLock { owner, file, lock, .. } = request;
        if self.obstacle(client, owner, file, *lock).is_some() {
            return Ok(None);
        }
        let holding = self.host_holding(client, request);
        self.make_room_for_lock((client, holding.unwrap_or(0)), file)?;
        let holding = match holding {
            Some(holding) => holding,
            None => {
                let (open, _) =
                    self.open(client, &Name::default(), file, Share::default(), is_reclaim)?;
                self.locks_under(open, owner, file, 0)?
            }
        };
        let held = self.clients[&client].holdings[&holding].ranges();
        let replaced = held.into_iter().flat_map(|ranges| ranges.overlapping(lock.range)).collect();
        self.change_ranges((client, holding), lock.range, Some(lock.exclusive))?;
        Ok(Some(replaced))
    }

    /// Unlocks the request's range, but for what the owner held `before`.
    fn restore(
        &mut self,
        client: u32,
        request: &HostLock,
        before: &[(Range, bool)],
    ) -> Outcome<()> {
        let Some(holding) = self.host_holding(client, request) else { return Ok(()) };
        let Lock { range, exclusive: is_exclusive, .. } = request.lock;
        self.make_room_for_unlock((client, holding), range)?;
        self.change_ranges((client, holding), range, None)?;
        for (held, exclusive) in before {
            let part =
                Range { first: held.first.max(range.first), last: held.last.min(range.last) };
            // Others may have come to share what a shared grant had replaced.
            self.change_ranges((client, holding), part, Some(*exclusive && is_exclusive))?;
        }
        let holdings = &self.clients[&client].holdings;
        if let Held::Locks { open, ranges } = &holdings[&holding].held
            && ranges.count() == 0
        {
            let is_last = matches!(&holdings[open], Holding { held: Held::Open { locks, .. }, .. } if locks.len() == 1);
            self.release(client, if is_last { *open } else { holding });
        }
        Ok(())
    }

    fn host_holding(&self, client: u32, request: &HostLock) -> Option<u32> {
        let owner = self.clients.get(&client)?.owners.get(&(Kind::Lock, request.owner.clone()))?;
        owner.files.get(&request.file)?.first().copied()
    }

    fn find_blocked(&self, client: u32, request: &HostLock) -> Option<u64> {
        let is_same = |blocked: &Blocked| {
            let lock = blocked.request.lock;
            blocked.is_of(client, request)
                && (lock.range, lock.exclusive) == (request.lock.range, request.lock.exclusive)
        };
        self.blocked.iter().find(|(_, blocked)| is_same(blocked)).map(|(id, _)| *id)
    }

    fn confirm_grants(&mut self, client: u32, request: &HostLock) {
        self.blocked
            .retain(|_, blocked| blocked.replaced.is_none() || !blocked.is_of(client, request));
    }
}

impl Blocked {
    /// Whether it has the request's owner and file.
    fn is_of(&self, client: u32, request: &HostLock) -> bool {
        (self.client, &self.request.owner, &self.request.file)
            == (client, &request.owner, &request.file)
    }
}
