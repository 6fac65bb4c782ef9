//! Version 4.1's sessions: slots that run each request once, and the back channel (RFC 8881, 2.10).

use std::collections::VecDeque;

use bytes::Bytes;
use spiral_sys::identity::User;

use super::clients::MAX_CLIENTS;
use super::{Action, File, Name, State};
use crate::status::{Outcome, Status};

const MAX_SESSIONS_PER_CLIENT: usize = 8;
const MAX_SLOTS: usize = 131_072;
/// Past half of [`MAX_SLOTS`], new sessions get no more than this.
const FEW_SLOTS: u32 = 4;
const MAX_NOTICES: usize = 64;
/// Too little for an RPC header and a SEQUENCE.
const TOO_SMALL_BYTES: u32 = 80;

pub type SessionId = u128;

/// The limits of a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channel {
    pub request_bytes: u32,
    pub reply_bytes: u32,
    pub cached_bytes: u32,
    pub operations: u32,
    pub slots: u32,
}

/// How to call a client back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BackChannel {
    pub connection: Option<u64>,
    pub program: u32,
    pub user: Option<User>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NewSession {
    pub id: SessionId,
    pub fore: Channel,
    pub back: Channel,
    pub has_back_channel: bool,
}

/// What SEQUENCE says, and what the rest of its request is like.
#[derive(Clone, Copy, Debug)]
pub struct Sequence {
    pub session: SessionId,
    pub seq: u32,
    pub slot: u32,
    pub cache: bool,
    pub bytes: usize,
    pub operations: u32,
    /// Of the caller and the operations.
    pub digest: u64,
}

/// A request in its slot. Unless it `is_retry`, give the slot back with [`State::free_slot`].
#[derive(Clone, Debug)]
pub struct Slotted {
    pub client: u32,
    pub limits: Channel,
    pub is_back_channel_down: bool,
    pub is_retry: bool,
    /// A retry's first reply, if that was kept.
    pub cached: Option<Bytes>,
}

/// Tells a lock owner that it may have luck now. Report the outcome with [`State::end_callback`].
#[derive(Clone, Debug)]
pub struct Callback {
    pub channel: BackChannel,
    pub seq: u32,
    pub client_id: u64,
    pub file: File,
    pub owner: Name,
}

pub(super) struct Session {
    client: u32,
    limits: Channel,
    slots: Vec<Slot>,
    back: BackChannel,
    /// It had a back channel, and has none now.
    is_back_down: bool,
    /// The back channel's one slot: its last sequence number, and whether a call is out.
    back_slot: (u32, bool),
    notices: VecDeque<(File, Name)>,
}

#[derive(Clone, Default)]
struct Slot {
    seq: u32,
    busy: bool,
    /// `None` until the slot is first used.
    digest: Option<u64>,
    /// Only bytes: a reply that held pins is never kept.
    reply: Option<Bytes>,
}

impl Channel {
    const MOST: Self = Self {
        request_bytes: crate::transport::tcp::MAX_RECORD_BYTES,
        reply_bytes: crate::v4::MAX_REPLY_BYTES,
        cached_bytes: 4096,
        operations: crate::v4::MAX_OPERATIONS,
        slots: 64,
    };

    fn granted(self, slots: u32) -> Outcome<Self> {
        if self.request_bytes.min(self.reply_bytes) < TOO_SMALL_BYTES
            || self.operations.min(self.slots) == 0
        {
            return Err(Status::TooSmall);
        }
        Ok(Self {
            request_bytes: self.request_bytes.min(Self::MOST.request_bytes),
            reply_bytes: self.reply_bytes.min(Self::MOST.reply_bytes),
            cached_bytes: self.cached_bytes.min(Self::MOST.cached_bytes),
            operations: self.operations.min(Self::MOST.operations),
            slots: self.slots.min(slots),
        })
    }
}

impl State {
    /// CREATE_SESSION, with the fore and the back channel's limits as the client wants them.
    pub fn create_session(
        &mut self,
        id: u64,
        seq: u32,
        principal: Option<u32>,
        wanted: [Channel; 2],
        back: BackChannel,
    ) -> Outcome<NewSession> {
        let number = self.find(id, true).ok_or(Status::StaleClientId)?;
        let client = &self.clients[&number];
        match client.created {
            _ if !client.confirmed && client.identity.principal != principal => {
                return Err(Status::ClidInUse);
            }
            (last, Some(session)) if last == seq => return Ok(session),
            (last, _) if seq != last.wrapping_add(1) => return Err(Status::SeqMisordered),
            _ => {}
        }
        let fore = wanted[0].granted(if self.slots < MAX_SLOTS / 2 {
            Channel::MOST.slots
        } else {
            FEW_SLOTS
        })?;
        // A client may insist on its own number of operations for callbacks.
        let limits = Channel { operations: wanted[1].operations, ..wanted[1].granted(1)? };
        if client.sessions.len() >= MAX_SESSIONS_PER_CLIENT
            || self.slots + fore.slots as usize > MAX_SLOTS
        {
            return Err(Status::NoSpc);
        }
        let id = u128::from(id) << 64 | u128::from(self.random_u64());
        let new =
            NewSession { id, fore, back: limits, has_back_channel: back.connection.is_some() };
        let slots = vec![Slot::default(); fore.slots as usize];
        self.slots += slots.len();
        let session = Session {
            client: number,
            limits: fore,
            slots,
            back,
            is_back_down: false,
            back_slot: (0, false),
            notices: VecDeque::new(),
        };
        self.sessions.insert(id, session);
        let client = self.client(number)?;
        client.sessions.push(id);
        client.created = (seq, Some(new));
        self.confirm(number);
        Ok(new)
    }

    pub fn destroy_session(&mut self, id: SessionId) -> Outcome<()> {
        self.session(id)?;
        self.remove_session(id);
        Ok(())
    }

    pub fn take_slot(&mut self, request: &Sequence) -> Outcome<Slotted> {
        let session = self.session(request.session)?;
        let slot = session.slots.get_mut(request.slot as usize).ok_or(Status::BadSlot)?;
        let (limits, is_retry) = (session.limits, request.seq == slot.seq && slot.digest.is_some());
        match () {
            () if request.bytes > limits.request_bytes as usize => return Err(Status::ReqTooBig),
            () if request.operations > limits.operations => return Err(Status::TooManyOps),
            () if request.cache && limits.cached_bytes < TOO_SMALL_BYTES => {
                return Err(Status::RepTooBigToCache);
            }
            () if is_retry && slot.busy => return Err(Status::Delay),
            () if is_retry && slot.digest != Some(request.digest) => {
                return Err(Status::SeqFalseRetry);
            }
            () if is_retry => {}
            () if slot.busy || request.seq != slot.seq.wrapping_add(1) => {
                return Err(Status::SeqMisordered);
            }
            () => {
                *slot =
                    Slot { seq: request.seq, busy: true, digest: Some(request.digest), reply: None }
            }
        }
        let slotted = Slotted {
            client: session.client,
            limits,
            is_back_channel_down: session.is_back_down,
            is_retry,
            cached: slot.reply.clone(),
        };
        self.client(slotted.client)?.renewed = self.now;
        Ok(slotted)
    }

    pub fn free_slot(&mut self, request: &Sequence, reply: Option<Bytes>) {
        let Some(session) = self.sessions.get_mut(&request.session) else { return };
        let slot = &mut session.slots[request.slot as usize];
        (slot.busy, slot.reply) = (false, reply);
        self.clients.entry(session.client).and_modify(|client| client.renewed = self.now);
    }

    /// BIND_CONN_TO_SESSION. Any connection may carry requests; one carries the callbacks.
    pub fn bind(&mut self, id: SessionId, back_connection: Option<u64>) -> Outcome<()> {
        let session = self.session(id)?;
        if back_connection.is_some() {
            (session.back.connection, session.is_back_down) = (back_connection, false);
            self.actions.push(Action::CallBack(id));
        }
        Ok(())
    }

    /// BACKCHANNEL_CTL.
    pub fn set_callback_program(
        &mut self,
        id: SessionId,
        program: u32,
        user: Option<User>,
    ) -> Outcome<()> {
        let back = &mut self.session(id)?.back;
        (back.program, back.user) = (program, user);
        Ok(())
    }

    /// Sessions whose callbacks went this way are told so, and bind another connection.
    pub fn lose_connection(&mut self, connection: u64) {
        for session in
            self.sessions.values_mut().filter(|session| session.back.connection == Some(connection))
        {
            (session.back.connection, session.is_back_down) = (None, true);
        }
    }

    pub fn next_callback(&mut self, id: SessionId) -> Option<Callback> {
        let session = self
            .sessions
            .get_mut(&id)
            .filter(|session| session.back.connection.is_some() && !session.back_slot.1)?;
        let (file, owner) = session.notices.pop_front()?;
        session.back_slot.1 = true;
        let (channel, seq, client) =
            (session.back.clone(), session.back_slot.0.wrapping_add(1), session.client);
        Some(Callback { channel, seq, client_id: self.client_id(client), file, owner })
    }

    /// `taken` is whether the client's slot took the call, or `None` if no answer came.
    pub fn end_callback(&mut self, id: SessionId, callback: &Callback, taken: Option<bool>) {
        let Ok(session) = self.session(id) else { return };
        session.back_slot =
            (if taken == Some(true) { callback.seq } else { session.back_slot.0 }, false);
        if taken.is_none() && session.back.connection == callback.channel.connection {
            (session.back.connection, session.is_back_down) = (None, true);
        }
    }

    pub(super) fn notify(&mut self, client: u32, file: &File, owner: Name) {
        let mut sessions =
            self.clients.get(&client).into_iter().flat_map(|client| &client.sessions);
        let Some(&id) = sessions.find(|id| self.sessions[id].back.connection.is_some()) else {
            return;
        };
        if let Some(session) =
            self.sessions.get_mut(&id).filter(|session| session.notices.len() < MAX_NOTICES)
        {
            session.notices.push_back((file.clone(), owner));
            self.actions.push(Action::CallBack(id));
        }
    }

    pub(super) fn remove_session(&mut self, id: SessionId) {
        if let Some(session) = self.sessions.remove(&id) {
            self.slots -= session.slots.len();
            self.clients
                .entry(session.client)
                .and_modify(|client| client.sessions.retain(|other| *other != id));
        }
    }

    pub(super) fn is_short_of_clients_or_slots(&self) -> bool {
        self.clients.len() > MAX_CLIENTS / 8 * 7 || self.slots > MAX_SLOTS / 2
    }

    fn session(&mut self, id: SessionId) -> Outcome<&mut Session> {
        self.sessions.get_mut(&id).ok_or(Status::BadSession)
    }
}
