//! Owners, and version 4.0's way to run each of an owner's requests once (RFC 7530, 9.1.7).

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::clients::Client;
use super::opens::Held;
use super::{File, Name, State, StateId};
use crate::status::{Outcome, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Open,
    Lock,
}

pub(super) struct Owner {
    /// The numbers of its holdings on each file. Only a lock owner can have several, one for each open.
    pub files: HashMap<File, Vec<u32>>,
    pub confirmed: bool,
    /// The latest request's sequence number and, unless that was another owner's request, its answer.
    pub last: Option<(u32, Option<Answered>)>,
    /// The open that it closed last, which is kept so that the CLOSE can be sent again.
    pub closed: Option<u32>,
    busy: bool,
    used: Instant,
}

/// How a request names its owner.
pub enum Sequenced {
    /// OPEN does, with its client id.
    ByName(u64, Name),
    ByStateId(StateId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answered {
    pub operation: u32,
    pub status: Outcome<()>,
    pub body: Bytes,
    /// The current file after an OPEN.
    pub file: Option<File>,
}

/// An owner's request is under way. Give this to [`State::end_turn`].
#[must_use]
pub struct Turn {
    client: u32,
    owner: (Kind, Name),
    seq: u32,
}

impl Client {
    /// The caller has made room for it.
    pub(super) fn owner(&mut self, kind: Kind, name: &Name) -> &mut Owner {
        let confirmed = self.uses_sessions || kind == Kind::Lock;
        let used = self.renewed;
        let new = || Owner {
            files: HashMap::new(),
            confirmed,
            last: None,
            closed: None,
            busy: false,
            used,
        };
        self.owners.entry((kind, name.clone())).or_insert_with(new)
    }

    /// Forgets the owners that have held nothing for a lease.
    pub(super) fn sweep_owners(&mut self, now: Instant, lease: Duration) {
        if now - self.owners_swept >= lease {
            self.owners_swept = now;
            let idle = self.owners.extract_if(|_, owner| {
                owner.files.is_empty() && !owner.busy && now - owner.used > lease
            });
            for closed in idle.filter_map(|(_, owner)| owner.closed) {
                self.holdings.remove(&closed);
            }
        }
    }
}

impl State {
    /// Returns the owner's turn, or the answer if this is its last request again.
    pub fn begin_turn(
        &mut self,
        who: &Sequenced,
        operation: u32,
        seq: u32,
    ) -> Outcome<Result<Turn, Answered>> {
        let (number, key) = match who {
            Sequenced::ByName(id, name) => {
                let number = self.renew(*id, None)?;
                self.make_room(number, 1)?;
                (number, (Kind::Open, name.clone()))
            }
            Sequenced::ByStateId(id) => {
                let holding = self.holding(*id, None)?;
                let kind = if matches!(holding.held, Held::Locks { .. }) {
                    Kind::Lock
                } else {
                    Kind::Open
                };
                (id.client, (kind, holding.owner.clone()))
            }
        };
        let owner = self.client(number)?.owner(key.0, &key.1);
        let mut abandoned = Vec::new();
        match &owner.last {
            _ if owner.busy => return Err(Status::Delay),
            Some((last, Some(answered))) if (*last, answered.operation) == (seq, operation) => {
                return Ok(Err(answered.clone()));
            }
            // Until it is confirmed, an owner may start afresh, and loses what it had.
            _ if !owner.confirmed && matches!(who, Sequenced::ByName(..)) => {
                abandoned.extend(owner.files.values().flatten())
            }
            Some((last, _)) if seq != last.wrapping_add(1) => return Err(Status::BadSeqId),
            _ => {}
        }
        owner.busy = true;
        abandoned.into_iter().for_each(|holding| self.release(number, holding));
        Ok(Ok(Turn { client: number, owner: key, seq }))
    }

    pub fn end_turn(&mut self, turn: Turn, answered: Answered) {
        use Status::{
            BadSeqId, BadStateId, BadXdr, NoFileHandle, Resource, StaleClientId, StaleStateId,
        };
        let Some(owner) = self
            .clients
            .get_mut(&turn.client)
            .and_then(|client| client.owners.get_mut(&turn.owner))
        else {
            return;
        };
        owner.busy = false;
        owner.used = self.now;
        // After these the client uses the same sequence number again.
        if !matches!(
            answered.status,
            Err(StaleClientId
                | StaleStateId
                | BadStateId
                | BadSeqId
                | BadXdr
                | Resource
                | NoFileHandle)
        ) {
            owner.last = Some((turn.seq, Some(answered)));
        }
    }
}
