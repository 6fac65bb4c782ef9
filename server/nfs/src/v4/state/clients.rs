//! Client records: how they are made, confirmed, replaced and removed (RFC 7530, 16.33 and 16.34; RFC 8881, 18.35).

use std::collections::HashMap;
use std::time::Instant;

use super::opens::Holding;
use super::owners::{Kind, Owner};
use super::sessions::{NewSession, SessionId};
use super::{Action, Host, Name, State, Via};
use crate::status::{Outcome, Status};

pub(super) const MAX_CLIENTS: usize = 16_384;

/// A digest of a client's name and minor version.
pub type Key = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub key: Key,
    /// It changes when the client restarts.
    pub verifier: u64,
    /// The uid that speaks for it.
    pub principal: Option<u32>,
}

/// The records under one key.
#[derive(Clone, Copy, Default)]
pub(super) struct Known {
    pub confirmed: Option<u32>,
    unconfirmed: Option<u32>,
}

pub(super) struct Client {
    pub identity: Identity,
    pub uses_sessions: bool,
    /// It is set for a client of NFSv3.
    pub host: Option<Host>,
    pub confirmed: bool,
    /// A 4.0 client has the token that confirmed it, and the one that was last given out.
    tokens: [Option<u64>; 2],
    pub renewed: Instant,
    pub owners: HashMap<(Kind, Name), Owner>,
    pub owners_swept: Instant,
    pub holdings: HashMap<u32, Holding>,
    pub last_number: u32,
    pub opens: usize,
    pub ranges: usize,
    pub last_closed: Instant,
    /// Whether stable storage names it.
    pub remembered: bool,
    pub has_reclaimed_all: bool,
    pub sessions: Vec<SessionId>,
    /// The latest CREATE_SESSION's sequence number and result.
    pub created: (u32, Option<NewSession>),
}

impl Client {
    pub fn items(&self) -> usize {
        self.owners.len() + self.holdings.len() + self.ranges
    }

    /// The action that lets it reclaim after a restart.
    pub fn remembrance(&self) -> Action {
        let key = self.identity.key;
        self.host.as_ref().map_or(Action::Remember(key), |host| Action::Monitor(key, host.route))
    }

    /// Whether it is a client of NFSv4, with or without sessions.
    pub fn speaks(&self, uses_sessions: bool) -> bool {
        self.host.is_none() && self.uses_sessions == uses_sessions
    }
}

impl State {
    /// SETCLIENTID. Returns the client id and the token that confirms it.
    pub fn set_client_id(&mut self, identity: Identity) -> Outcome<(u64, u64)> {
        let number = self.introduce(identity, false)?;
        let token = self.random_u64();
        self.client(number)?.tokens[1] = Some(token);
        Ok((self.client_id(number), token))
    }

    pub fn confirm_client_id(
        &mut self,
        id: u64,
        token: u64,
        principal: Option<u32>,
    ) -> Outcome<()> {
        let number = self.find(id, false).ok_or(Status::StaleClientId)?;
        let client = self.client(number)?;
        if !client.tokens.contains(&Some(token)) {
            return Err(Status::StaleClientId);
        }
        if client.identity.principal != principal {
            return Err(Status::ClidInUse);
        }
        client.tokens[0] = Some(token);
        self.confirm(number);
        Ok(())
    }

    /// EXCHANGE_ID. Returns the client id, the next sequence number of CREATE_SESSION, and whether it is confirmed.
    pub fn exchange_id(
        &mut self,
        identity: Identity,
        is_update: bool,
    ) -> Outcome<(u64, u32, bool)> {
        if is_update {
            let number = self
                .known
                .get(&identity.key)
                .and_then(|known| known.confirmed)
                .ok_or(Status::NoEnt)?;
            match self.client(number)?.identity {
                old if old.principal != identity.principal => return Err(Status::Perm),
                old if old.verifier != identity.verifier => return Err(Status::NotSame),
                _ => {}
            }
        }
        let number = self.introduce(identity, true)?;
        let client = &self.clients[&number];
        Ok((self.client_id(number), client.created.0.wrapping_add(1), client.confirmed))
    }

    pub fn destroy_client(&mut self, id: u64) -> Outcome<()> {
        let number = self.find(id, true).ok_or(Status::StaleClientId)?;
        if self.is_busy(number) {
            return Err(Status::ClientIdBusy);
        }
        self.remove_client(number);
        Ok(())
    }

    /// The client that a request speaks for, whose lease it renews. On a session, the request's `id` does not count.
    pub fn renew(&mut self, id: u64, via: Via) -> Outcome<u32> {
        let number = match via
            .or_else(|| self.find(id, false).filter(|number| self.clients[number].confirmed))
        {
            Some(number) => number,
            None if id >> 32 == u64::from(self.epoch) => return Err(Status::Expired),
            None => return Err(Status::StaleClientId),
        };
        self.client(number)?.renewed = self.now;
        Ok(number)
    }

    pub(super) fn client_id(&self, number: u32) -> u64 {
        u64::from(self.epoch) << 32 | u64::from(number)
    }

    pub(super) fn find(&self, id: u64, uses_sessions: bool) -> Option<u32> {
        let number = u32::try_from(id ^ self.client_id(0)).ok()?;
        self.clients.get(&number).filter(|client| client.speaks(uses_sessions)).map(|_| number)
    }

    /// The record takes the place of any earlier one of that client, and of all it held.
    pub(super) fn confirm(&mut self, number: u32) {
        let Some(client) = self.clients.get_mut(&number) else { return };
        client.renewed = self.now;
        if !std::mem::replace(&mut client.confirmed, true) {
            let known = self
                .known
                .insert(client.identity.key, Known { confirmed: Some(number), unconfirmed: None });
            known.and_then(|known| known.confirmed).inspect(|earlier| self.remove_client(*earlier));
        }
    }

    pub(super) fn remove_client(&mut self, number: u32) {
        let Some(client) = self.clients.get(&number) else { return };
        let (holdings, sessions): (Vec<u32>, _) =
            (client.holdings.keys().copied().collect(), client.sessions.clone());
        self.blocked.retain(|_, blocked| blocked.client != number);
        sessions.into_iter().for_each(|session| self.remove_session(session));
        holdings.into_iter().for_each(|holding| self.release(number, holding));
        let Some(Client { identity: Identity { key, .. }, remembered, .. }) =
            self.clients.remove(&number)
        else {
            return;
        };
        self.actions.extend(remembered.then_some(Action::Forget(key)));
        let known = self.known.entry(key).or_default();
        for record in [&mut known.confirmed, &mut known.unconfirmed] {
            record.take_if(|record| *record == number);
        }
        if known.confirmed.or(known.unconfirmed).is_none() {
            self.known.remove(&key);
        }
    }

    fn is_busy(&self, number: u32) -> bool {
        self.clients
            .get(&number)
            .is_some_and(|client| client.opens > 0 || !client.sessions.is_empty())
    }

    /// Returns the confirmed record if nothing has changed, and otherwise a new one that awaits confirmation.
    pub(super) fn introduce(&mut self, identity: Identity, uses_sessions: bool) -> Outcome<u32> {
        let Known { confirmed, unconfirmed } =
            self.known.get(&identity.key).copied().unwrap_or_default();
        if let Some(number) = confirmed {
            let old = self.client(number)?.identity;
            if old == identity {
                return Ok(number);
            } else if old.principal != identity.principal
                && self.is_busy(number)
                && !self.has_lapsed(number)
            {
                return Err(Status::ClidInUse);
            } else if old.principal != identity.principal && uses_sessions {
                self.remove_client(number);
            }
        }
        unconfirmed.inspect(|number| self.remove_client(*number));
        if self.clients.len() >= MAX_CLIENTS {
            return Err(Status::Delay);
        }
        let mut number = self.random_u32();
        while self.clients.contains_key(&number) {
            number = self.random_u32();
        }
        let client = Client {
            identity,
            uses_sessions,
            host: None,
            confirmed: false,
            tokens: Default::default(),
            renewed: self.now,
            owners: Default::default(),
            owners_swept: self.now,
            holdings: Default::default(),
            last_number: 0,
            opens: 0,
            ranges: 0,
            last_closed: self.now,
            remembered: false,
            has_reclaimed_all: false,
            sessions: Default::default(),
            created: Default::default(),
        };
        self.clients.insert(number, client);
        self.known.entry(identity.key).or_default().unconfirmed = Some(number);
        Ok(number)
    }
}
