//! Version 4.1's sessions: slots that run each request once (RFC 8881, 2.10).

use bytes::Bytes;
use spiral_nfs_proto::extension::MIN_CALLBACK_BYTES;

use super::back::{Back, BackChannel, Ticket};
use super::clients::MAX_CLIENTS;
use super::{Action, State};
use crate::status::{Outcome, Status};

const MAX_SESSIONS_PER_CLIENT: usize = 8;
const MAX_SLOTS: usize = 131_072;
/// Past half of [`MAX_SLOTS`], new sessions get no more than this.
const FEW_SLOTS: u32 = 4;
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
    /// A hash of the caller and the operations.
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

pub(super) struct Session {
    pub client: u32,
    limits: Channel,
    pub slots: Vec<Slot>,
    pub back: Back,
}

#[derive(Clone, Default)]
pub(super) struct Slot {
    pub seq: u32,
    busy: bool,
    /// Its request has been replied to, and its callback has yet to be answered.
    pub is_held: bool,
    /// `None` until the slot is first used.
    digest: Option<u64>,
    /// The reply is kept as bytes, so one that held pins is never kept.
    reply: Option<Bytes>,
}

impl Sequence {
    pub fn ticket(&self) -> Ticket {
        Ticket { session: self.session, slot: self.slot, seq: self.seq }
    }
}

impl Channel {
    const MOST: Self = Self {
        request_bytes: crate::limits::MAX_RECORD_BYTES,
        reply_bytes: crate::limits::MAX_REPLY_BYTES,
        cached_bytes: 4096,
        operations: crate::limits::MAX_OPERATIONS,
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
        let back_slots =
            if wanted[1].request_bytes < MIN_CALLBACK_BYTES { 1 } else { fore.slots + 1 };
        let limits = Channel { operations: wanted[1].operations, ..wanted[1].granted(back_slots)? };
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
        let session =
            Session { client: number, limits: fore, slots, back: Back::new(back, limits) };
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
        let session = self.sessions.get_mut(&request.session).ok_or(Status::BadSession)?;
        let slot = session.slots.get_mut(request.slot as usize).ok_or(Status::BadSlot)?;
        // The client has missed either the callback, or that its answer was lost.
        if slot.is_held && request.seq.wrapping_sub(slot.seq) <= 1 {
            self.actions.push(Action::Repeat(Ticket { seq: slot.seq, ..request.ticket() }));
        }
        let limits = session.limits;
        let is_retry = request.seq == slot.seq && slot.digest.is_some();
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
            () if slot.is_held => return Err(Status::Delay),
            () => {
                *slot = Slot {
                    seq: request.seq,
                    busy: true,
                    digest: Some(request.digest),
                    ..Slot::default()
                }
            }
        }
        let slotted = Slotted {
            client: session.client,
            limits,
            is_back_channel_down: session.back.is_down,
            is_retry,
            cached: slot.reply.clone(),
        };
        self.client(slotted.client)?.renewed = self.now;
        Ok(slotted)
    }

    /// With `hold`, the slot takes no new request until [`State::end_held`].
    pub fn free_slot(&mut self, request: &Sequence, reply: Option<Bytes>, hold: bool) {
        let Some(session) = self.sessions.get_mut(&request.session) else { return };
        let slot = &mut session.slots[request.slot as usize];
        slot.busy = false;
        slot.is_held = hold;
        slot.reply = reply;
        self.clients.entry(session.client).and_modify(|client| client.renewed = self.now);
    }

    pub(super) fn remove_session(&mut self, id: SessionId) {
        if let Some(session) = self.sessions.remove(&id) {
            self.slots -= session.slots.len();
            let held = (0..).zip(&session.slots).filter(|(_, slot)| slot.is_held);
            self.actions.extend(held.map(|(slot, Slot { seq, .. })| {
                Action::Repeat(Ticket { session: id, slot, seq: *seq })
            }));
            self.clients
                .entry(session.client)
                .and_modify(|client| client.sessions.retain(|other| *other != id));
        }
    }

    pub(super) fn is_short_of_clients_or_slots(&self) -> bool {
        self.clients.len() > MAX_CLIENTS / 8 * 7 || self.slots > MAX_SLOTS / 2
    }

    pub(super) fn session(&mut self, id: SessionId) -> Outcome<&mut Session> {
        self.sessions.get_mut(&id).ok_or(Status::BadSession)
    }
}
