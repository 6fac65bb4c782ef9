//! A session's back channel. Its slot 0 carries notices about locks, and slot n + 1 the callback of the
//! asynchronous request on slot n, so no callback waits for a slot.

use std::collections::VecDeque;

use spiral_sys::identity::User;

use super::{Action, Channel, File, Name, SessionId, State};
use crate::status::{Outcome, Status};

const MAX_NOTICES: usize = 64;

/// How to call a client back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BackChannel {
    pub connection: Option<u64>,
    pub program: u32,
    /// That of the session. A client takes no callback of another.
    pub minor: u32,
    pub user: Option<User>,
}

/// Names a request by its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket {
    pub session: SessionId,
    pub slot: u32,
    pub seq: u32,
}

/// Where one callback goes.
#[derive(Clone, Debug)]
pub struct Way {
    pub channel: BackChannel,
    pub session: SessionId,
    pub slot: u32,
    pub highest_slot: u32,
    pub seq: u32,
    /// The longest call that the client takes.
    pub max_bytes: u32,
    /// Whether the client has answered on this connection.
    pub is_proved: bool,
}

/// Tells a lock owner that it may have luck now. Report the outcome with [`State::end_callback`].
#[derive(Clone, Debug)]
pub struct Callback {
    pub way: Way,
    pub client_id: u64,
    pub file: File,
    pub owner: Name,
}

pub(super) struct Back {
    channel: BackChannel,
    max_bytes: u32,
    /// It had a connection, and has none now.
    pub is_down: bool,
    is_proved: bool,
    /// The sequence number of each slot's last call that the client took.
    seqs: Vec<u32>,
    is_notifying: bool,
    notices: VecDeque<(File, Name)>,
}

impl Back {
    pub fn new(channel: BackChannel, limits: Channel) -> Self {
        let max_bytes = limits.request_bytes;
        let seqs = vec![0; limits.slots as usize];
        Self {
            channel,
            max_bytes,
            is_down: Default::default(),
            is_proved: Default::default(),
            seqs,
            is_notifying: Default::default(),
            notices: Default::default(),
        }
    }

    fn way(&self, session: SessionId, slot: u32) -> Option<Way> {
        Some(Way {
            channel: self.channel.clone(),
            session,
            slot,
            highest_slot: u32::try_from(self.seqs.len() - 1).ok()?,
            seq: self.seqs.get(slot as usize)?.wrapping_add(1),
            max_bytes: self.max_bytes,
            is_proved: self.is_proved,
        })
    }

    fn connect(&mut self, connection: Option<u64>) {
        self.channel.connection = connection;
        self.is_down = connection.is_none();
        self.is_proved = false;
    }
}

impl State {
    /// BIND_CONN_TO_SESSION. Any connection may carry requests; one carries the callbacks.
    pub fn bind(&mut self, id: SessionId, back_connection: Option<u64>) -> Outcome<()> {
        let session = self.session(id)?;
        if back_connection.is_some() {
            session.back.connect(back_connection);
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
        back.channel.program = program;
        back.channel.user = user;
        back.is_proved = false;
        Ok(())
    }

    /// Sessions whose callbacks went this way are told so, and bind another connection.
    pub fn lose_connection(&mut self, connection: u64) {
        let backs = self.sessions.values_mut().map(|session| &mut session.back);
        backs
            .filter(|back| back.channel.connection == Some(connection))
            .for_each(|back| back.connect(None));
    }

    /// Notes whether a call that went this way was answered.
    pub fn note_answer(&mut self, way: &Way, is_answered: bool) {
        match self.session(way.session) {
            Ok(session) if session.back.channel != way.channel => {}
            Ok(session) if is_answered => session.back.is_proved = true,
            Ok(session) => session.back.connect(None),
            Err(_) => {}
        }
    }

    /// The way for the callback of a request that has its slot. It may have no connection at the moment.
    pub fn way_back(&mut self, ticket: Ticket) -> Outcome<Way> {
        self.session(ticket.session)?
            .back
            .way(ticket.session, ticket.slot + 1)
            .ok_or(Status::CbPathDown)
    }

    pub fn is_held(&mut self, ticket: Ticket) -> bool {
        let slot = self.session(ticket.session).map(|session| &session.slots[ticket.slot as usize]);
        slot.is_ok_and(|slot| slot.is_held && slot.seq == ticket.seq)
    }

    /// The client has answered the request's callback.
    pub fn end_held(&mut self, ticket: Ticket) {
        if self.is_held(ticket)
            && let Ok(session) = self.session(ticket.session)
        {
            session.slots[ticket.slot as usize].is_held = false;
            let seq = &mut session.back.seqs[ticket.slot as usize + 1];
            *seq = seq.wrapping_add(1);
        }
    }

    pub fn next_callback(&mut self, id: SessionId) -> Option<Callback> {
        let session = self.sessions.get_mut(&id)?;
        let back = &mut session.back;
        let client = session.client;
        let way =
            back.way(id, 0).filter(|way| way.channel.connection.is_some() && !back.is_notifying)?;
        let (file, owner) = back.notices.pop_front()?;
        back.is_notifying = true;
        Some(Callback { way, client_id: self.client_id(client), file, owner })
    }

    /// `taken` is whether the client's slot took the call, or `None` if no answer came.
    pub fn end_callback(&mut self, callback: &Callback, taken: Option<bool>) {
        self.note_answer(&callback.way, taken.is_some());
        let Ok(session) = self.session(callback.way.session) else { return };
        session.back.is_notifying = false;
        if taken == Some(true) {
            session.back.seqs[0] = callback.way.seq;
        }
    }

    pub(super) fn notify(&mut self, client: u32, file: &File, owner: Name) {
        let mut sessions =
            self.clients.get(&client).into_iter().flat_map(|client| &client.sessions);
        let Some(&id) = sessions.find(|id| self.sessions[id].back.channel.connection.is_some())
        else {
            return;
        };
        if let Some(session) =
            self.sessions.get_mut(&id).filter(|session| session.back.notices.len() < MAX_NOTICES)
        {
            session.back.notices.push_back((file.clone(), owner));
            self.actions.push(Action::CallBack(id));
        }
    }
}
