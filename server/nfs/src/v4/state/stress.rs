//! Drives the state with requests that a string of bytes picks, and checks what must hold after each.
//! The fuzzer and a seeded test both use it.

use std::collections::{BTreeSet, HashSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::opens::Held;
use super::*;

const LEASE: Duration = Duration::from_secs(30);
const EVERYTHING: Range = Range { first: 0, last: u64::MAX };
const HOSTS: Route =
    Route { client: IpAddr::V4(Ipv4Addr::LOCALHOST), local: IpAddr::V4(Ipv4Addr::LOCALHOST) };

struct Driver<'a> {
    input: std::slice::Iter<'a, u8>,
    state: State,
    /// What stable storage would hold.
    stored: HashSet<Key>,
    /// What the state has handed out, to be used again at any later time.
    clients: Vec<(u64, Via)>,
    sessions: Vec<(SessionId, u32)>,
    ids: Vec<(StateId, Via, File)>,
    turns: Vec<Turn>,
    granted_locks: usize,
}

/// Returns how many locks were granted, which shows that an input gets anywhere.
pub fn run(input: &[u8]) -> usize {
    let (stored, clients, sessions, ids, turns) = Default::default();
    let state = State::new(Instant::now(), LEASE, Vec::new(), LEASE);
    let mut driver = Driver {
        input: input.iter(),
        state,
        stored,
        clients,
        sessions,
        ids,
        turns,
        granted_locks: 0,
    };
    while driver.input.len() > 0 {
        let _refused = driver.step();
        driver.check();
    }
    driver.state.note_restart(HOSTS.client, |_| true, u32::MAX);
    driver.pass(LEASE + 2 * COURTESY);
    driver.check();
    let State { clients, known, sessions, files, items, slots, .. } = &driver.state;
    assert_eq!(
        [
            clients.len(),
            known.len(),
            sessions.len(),
            files.len(),
            *items,
            *slots,
            driver.stored.len()
        ],
        [0; 7]
    );
    assert!(driver.state.blocked.is_empty());
    driver.granted_locks
}

impl Driver<'_> {
    fn below(&mut self, limit: u8) -> u8 {
        self.input.next().map_or(0, |byte| byte % limit)
    }

    /// One of the latest few.
    fn pick<T: Clone>(&mut self, from: fn(&Self) -> &[T]) -> Outcome<T> {
        let back = usize::from(self.below(4));
        from(self).iter().rev().cycle().nth(back).cloned().ok_or(Status::NoEnt)
    }

    fn name(&mut self) -> Name {
        [self.below(2)].into()
    }

    fn share(&mut self) -> Share {
        Share {
            access: (1 + self.below(5)).min(3).into(),
            deny: self.below(16).saturating_sub(12).into(),
        }
    }

    fn lock(&mut self) -> Lock {
        let first = self.below(8).into();
        let last = if self.below(8) == 0 { u64::MAX } else { first + u64::from(self.below(8)) };
        Lock {
            range: Range { first, last },
            exclusive: self.below(2) == 0,
            waits: self.below(2) == 0,
        }
    }

    fn pass(&mut self, time: Duration) {
        let later = self.state.now + time;
        self.state.at(later).tick(true);
    }

    fn step(&mut self) -> Outcome<()> {
        let is_reclaim = self.state.is_in_grace() && self.below(4) > 0;
        match self.below(38) {
            0 | 1 => self.introduce(),
            2 => {
                let time = Duration::from_secs(self.below(40).into());
                self.pass(time);
                Ok(())
            }
            3 if self.below(8) == 0 => {
                self.state =
                    State::new(self.state.now, LEASE, self.stored.iter().copied().collect(), LEASE);
                self.turns.clear();
                Ok(())
            }
            3 | 4 => self.use_session(),
            5..=10 => {
                let (id, via) = self.pick(|this| &this.clients)?;
                let owner = self.name();
                let file = self.name();
                let share = self.share();
                let number = self.state.renew(id, via)?;
                let (mut id, must_confirm) =
                    self.state.open(number, &owner, &file, share, is_reclaim)?;
                if must_confirm && self.below(8) > 0 {
                    id = self.state.confirm_open(id, &file)?;
                }
                self.ids.push((id, via, file));
                Ok(())
            }
            32.. => self.act_for_host(is_reclaim),
            _ => self.use_state_id(is_reclaim),
        }
    }

    fn act_for_host(&mut self, is_reclaim: bool) -> Outcome<()> {
        let name = self.name();
        let run = self.below(32).saturating_sub(28).into();
        let host = Host { key: [100 + name[0]; 32], route: HOSTS, name, run };
        let request = HostLock { host, owner: self.name(), file: self.name(), lock: self.lock() };
        let notice = Notice { spelled: Bytes::new(), is_udp: false, is_one_way: false };
        match self.below(12) {
            0 => self.state.note_restart(HOSTS.client, |name| *name == *request.host.name, run),
            1 => self.state.cancel_for_host(&request),
            2 => _ = self.state.test_host_lock(&request)?,
            3 => self.state.take_back(self.state.last_blocked, HOSTS.client),
            4..=7 => self.state.unlock_for_host(&request)?,
            _ => {
                let notice = request.lock.waits.then_some(notice);
                self.granted_locks +=
                    usize::from(self.state.lock_for_host(&request, is_reclaim, notice)?);
            }
        }
        Ok(())
    }

    fn introduce(&mut self) -> Outcome<()> {
        let name = self.below(4);
        let principal = Some(u32::from(self.below(8) == 0));
        let identity =
            Identity { key: [name; 32], verifier: u64::from(self.below(4) == 0), principal };
        if name < 2 {
            let (id, token) = self.state.set_client_id(identity)?;
            self.clients.push((id, None));
            return if self.below(8) > 0 {
                self.state.confirm_client_id(id, token, principal)
            } else {
                Ok(())
            };
        }
        let is_update = self.below(8) == 0;
        let (id, seq, _) = self.state.exchange_id(identity, is_update)?;
        let channel = Channel {
            request_bytes: 1 << 20,
            reply_bytes: 999,
            cached_bytes: 999,
            operations: 9,
            slots: 2,
        };
        let back = BackChannel {
            connection: Some(self.below(2).into()),
            program: 1,
            minor: 1,
            user: None,
        };
        let session = self.state.create_session(id, seq, principal, [channel; 2], back)?;
        let number = self.state.find(id, true).ok_or(Status::StaleClientId)?;
        self.clients.push((id, Some(number)));
        self.sessions.push((session.id, number));
        if self.below(4) > 0 { self.state.reclaim_complete(number) } else { Ok(()) }
    }

    fn use_session(&mut self) -> Outcome<()> {
        let (session, number) = self.pick(|this| &this.sessions)?;
        let connection = self.below(2).into();
        let seq = self.below(3).into();
        let slot = self.below(3).into();
        let digest = self.below(2).into();
        let request =
            Sequence { session, seq, slot, cache: true, bytes: 99, operations: 1, digest };
        match self.below(8) {
            0 => self
                .state
                .destroy_session(session)
                .and(self.state.destroy_client(self.state.client_id(number)))?,
            1 => self.state.lose_connection(connection),
            2 => self.state.bind(session, Some(connection))?,
            3 => self.state.reclaim_complete(number)?,
            _ => {
                let slotted = self.state.take_slot(&request)?;
                let reply = Bytes::from(format!("{seq} {slot} {digest}"));
                assert_eq!(
                    slotted.cached.as_ref(),
                    slotted.is_retry.then_some(&reply),
                    "a retry gets its own reply"
                );
                if !slotted.is_retry {
                    let hold = digest == 0 && self.state.way_back(request.ticket()).is_ok();
                    self.state.free_slot(&request, Some(reply), hold);
                }
            }
        }
        Ok(())
    }

    fn use_state_id(&mut self, is_reclaim: bool) -> Outcome<()> {
        let (id, via, file) = self.pick(|this| &this.ids)?;
        let owner = self.name();
        let lock = self.lock();
        let share = self.share();
        let client_id = self.state.client_id(id.client);
        let new = match self.below(16) {
            0 => self.state.close(id, via, &file)?,
            1 => self.state.downgrade(id, via, &file, share)?,
            2 | 3 => self.state.unlock(id, via, &file, lock.range)?,
            4 => {
                return self
                    .state
                    .free_state_id(id, via)
                    .or(self.state.release_lock_owner(client_id, &owner));
            }
            5 => {
                return self.state.check_io(id, via, &file, WRITE).and(self.state.check_io(
                    StateId::ANONYMOUS,
                    via,
                    &file,
                    READ,
                ));
            }
            6 => return self.state.test_lock(client_id, via, &owner, &file, lock).map(drop),
            7 => {
                let who = if lock.waits {
                    Sequenced::ByName(client_id, owner)
                } else {
                    Sequenced::ByStateId(id)
                };
                let seq = self.below(3).into();
                self.turns.extend(self.state.begin_turn(&who, 1, seq)?.ok());
                return Ok(());
            }
            8 => {
                let answered =
                    Answered { operation: 1, status: Ok(()), body: Bytes::new(), file: None };
                return self
                    .turns
                    .pop()
                    .map(|turn| self.state.end_turn(turn, answered))
                    .ok_or(Status::NoEnt);
            }
            kind => {
                let locker = if kind < 13 {
                    Locker::New { open: id, client_id, owner, seq: 0 }
                } else {
                    Locker::Known(id)
                };
                let granted = self
                    .state
                    .lock(&locker, via, &file, lock, is_reclaim)?
                    .map_err(|_| Status::Denied)?;
                self.granted_locks += 1;
                granted
            }
        };
        self.ids.push((new, via, file));
        Ok(())
    }

    fn check(&mut self) {
        if self.state.actions.contains(&Action::Unblock) {
            self.granted_locks += self.state.grant_blocked().len();
        }
        for action in std::mem::take(&mut self.state.actions) {
            match action {
                Action::Unblock => {}
                Action::Remember(key) | Action::Monitor(key, _) => _ = self.stored.insert(key),
                Action::Forget(key) => _ = self.stored.remove(&key),
                Action::Repeat(ticket) => {
                    let seq = self
                        .state
                        .way_back(ticket)
                        .map(|way| way.seq + u32::from(self.state.is_held(ticket)));
                    self.state.end_held(ticket);
                    assert!(
                        !self.state.is_held(ticket)
                            && self.state.way_back(ticket).map(|way| way.seq) == seq
                    );
                }
                Action::CallBack(session) => {
                    while let Some(callback) = self.state.next_callback(session) {
                        self.state.end_callback(
                            &callback,
                            [None, Some(true)][callback.way.seq as usize % 2],
                        );
                    }
                }
            }
        }
        let state = &self.state;
        let mut opens = Vec::new();
        let mut locks = Vec::new();
        for (&number, client) in &state.clients {
            let before = (opens.len(), locks.len());
            for (&at, holding) in &client.holdings {
                if let Held::Open { share, .. } = holding.held {
                    opens.push((&holding.file, share, (number, at)));
                }
                let ranges =
                    holding.ranges().into_iter().flat_map(|ranges| ranges.overlapping(EVERYTHING));
                locks.extend(ranges.map(|(range, exclusive)| {
                    (&holding.file, range, exclusive, (number, &holding.owner), at)
                }));
            }
            assert_eq!(
                (client.opens, client.ranges),
                (opens.len() - before.0, locks.len() - before.1)
            );
            assert!(
                client.host.is_none() || (client.opens > 0) == (client.ranges > 0),
                "a host has opens only for its locks"
            );
            assert!(!client.remembered || self.stored.contains(&client.identity.key));
        }
        for key in self.stored.iter().filter(|_| !state.is_in_grace()) {
            let holds = |client: &Client| client.identity.key == *key && client.remembered;
            assert!(state.clients.values().any(holds), "who has lost its state cannot reclaim it");
        }
        for (index, a) in opens.iter().enumerate() {
            assert!(
                opens[..index].iter().all(|b| a.0 != b.0 || !a.1.excludes(b.1)),
                "two opens conflict"
            );
        }
        for (index, a) in locks.iter().enumerate() {
            let overlapping = locks[..index]
                .iter()
                .filter(|b| a.0 == b.0 && a.1.first <= b.1.last && b.1.first <= a.1.last);
            overlapping.for_each(|b| assert!(a.3 != b.3 && !a.2 && !b.2, "two locks conflict"));
        }
        let indexed_opens: BTreeSet<_> =
            state.files.values().flat_map(|file| file.opens.iter().copied()).collect();
        let indexed_locks: BTreeSet<_> =
            state.files.values().flat_map(|file| file.lockers.iter().copied()).collect();
        assert_eq!(indexed_opens, opens.iter().map(|open| (open.1.index(), open.2)).collect());
        assert_eq!(indexed_locks, locks.iter().map(|lock| (lock.3.0, lock.4)).collect());
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn random_requests_never_give_conflicting_state_or_leave_any_behind() {
        let mut random = fastrand::Rng::with_seed(1);
        let locks: usize = (0..500)
            .map(|_| {
                super::run(&std::iter::repeat_with(|| random.u8(..)).take(4000).collect::<Vec<_>>())
            })
            .sum();
        assert!(locks > 5000, "only {locks} locks were granted");
    }
}
