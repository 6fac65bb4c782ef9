//! Stands in for the daemon between the control socket and the engine. It passes each request on, and does for a hold
//! what the engine asks, one step in a tick. What is safe is decided by the engine alone.

use std::cell::RefCell;
use std::collections::BTreeMap;

use nbd_proto::control::{self, Reply, Request, Run, Span};
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::FlowId;
use spiral_offsets::StreamOffset;
use spiral_redirector::logic::{
    Base, HoldId, Markable, Placement, Plan, Purpose, Step, Wanted, confirm, plan,
};
use spiral_sys::tcp::Progress;

use crate::link::Link;
use crate::loans::Awaited;
use crate::percent;
use crate::storage::OpenFile;
use crate::tally::count;
use crate::task::{Task, poll};
use crate::tcp::Socket;
use crate::world::World;

/// The holds that the redirector takes for itself have ids from here on, which no request reaches.
const FIRST_OWN_ID: u64 = 1 << 63;
/// A shorter range is neither held nor lent.
const THRESHOLD_BYTES: u64 = 500;

/// The redirector's end of the application's session.
#[derive(Default)]
pub struct Control {
    pub link: Link,
    /// The holds, by the ids of their requests.
    holds: BTreeMap<u64, Asked>,
    /// How many stretches the engine has asked for.
    stretches: u64,
    pub awaited: Awaited,
}

struct Asked {
    hold: HoldId,
    connection: usize,
    file: usize,
    span: Span,
    /// A `Read` is placed here as soon as it is pinned.
    stream_offset: Option<StreamOffset>,
    /// The file as the last map has found it.
    opened: Option<OpenFile>,
    /// The step that waits for the file system.
    resolving: Option<Task<'static, Resolved>>,
    is_answered: bool,
}

enum Resolved {
    Planned(Result<Planned, Reason>),
    /// It has the volume's generation, if the plan still holds.
    Confirmed(Result<u64, Reason>),
}

struct Planned {
    file: OpenFile,
    plan: Plan,
    confirmed: Result<u64, Reason>,
}

/// A socket that came with a request.
pub struct Passed<'a>(FlowId, RefCell<&'a mut Socket>);

impl Markable for Passed<'_> {
    fn flow(&self) -> FlowId {
        self.0
    }

    fn progress(&self) -> Result<Progress, Reason> {
        Ok(self.1.borrow().progress())
    }

    fn set_marked(&self, marked: bool) -> Result<(), Reason> {
        self.1.borrow_mut().marked = marked;
        Ok(())
    }
}

pub fn pass(number: usize, socket: &mut Socket) -> Passed<'_> {
    Passed(FlowId(number as u64), RefCell::new(socket))
}

impl World {
    /// The engine must have seen every packet that was captured. The daemon makes sure of that where it matters.
    pub(super) fn step_control(&mut self) {
        if self.control.link.0.borrow().is_closed {
            return self.end_session();
        }
        let link = self.control.link.clone();
        let next_request = || link.0.borrow_mut().requests.pop_front_if(|_| percent(90));
        while let Some((message, passed)) = next_request() {
            let (id, request) = Request::decode(&message).unwrap();
            if let Some(reply) = self.handle_request(id, request, &passed) {
                self.reply(id, &reply);
            }
        }
        for (id, mut asked) in std::mem::take(&mut self.control.holds) {
            if asked.is_answered || self.advance_hold(id, &mut asked) {
                self.control.holds.insert(id, asked);
            } else {
                self.engine.drop_hold(asked.hold);
            }
        }
        for number in 0..self.connections.len() {
            self.step_learning(number);
        }
        for (id, reply) in self.take_loan_news() {
            self.reply(id, &reply);
        }
    }

    /// The holds end with the session, and the application may open another.
    pub(super) fn end_session(&mut self) {
        let control = std::mem::take(&mut self.control);
        control.link.0.borrow_mut().is_closed = true;
        for asked in control.holds.values() {
            self.engine.drop_hold(asked.hold);
        }
        self.has_lost_session = true;
    }

    fn reply(&self, id: u64, reply: &Reply) {
        self.control.link.0.borrow_mut().replies.push_back(reply.encode(id));
    }

    /// Returns `None` if the reply will come later.
    fn handle_request(&mut self, id: u64, request: Request, passed: &[usize]) -> Option<Reply> {
        let refused = || Reply::Refused(String::new());
        let socket = passed.first().copied();
        Some(match request {
            Request::Hello { version } if version > self.control_version => refused(),
            Request::Hello { version } => Reply::Hello { version, threshold: THRESHOLD_BYTES },
            Request::Read(control::Read { stream_offset, span, .. }) => {
                return self.begin_hold(id, passed, span, Purpose::Stream, Some(stream_offset));
            }
            Request::Hold(span) | Request::Ahead(span) => {
                return self.begin_hold(id, passed, span, Purpose::Stream, None);
            }
            Request::HoldRecords(span) => {
                return self.begin_hold(id, passed, span, Purpose::Records, None);
            }
            Request::Place { hold, stream_offset } => {
                let reply = self.place(hold, Placement::WHOLE, socket, stream_offset);
                self.drop_hold(hold);
                reply
            }
            Request::Seal { hold, stream_offset, sealing } => {
                let reply = self.place(hold, Placement::Sealed(sealing), socket, stream_offset);
                self.drop_hold(hold);
                count("sealed");
                reply
            }
            Request::PlacePart { hold, stream_offset, skip, len } => {
                count("parts");
                self.place(hold, Placement::Part(skip..skip + len), socket, stream_offset)
            }
            Request::Trim { hold, stream_offset } => {
                count("trimmed");
                let flow = FlowId(self.control.holds[&hold].connection as u64);
                if self.engine.trim(flow, stream_offset) { Reply::Done } else { refused() }
            }
            Request::Drop { hold } => {
                self.drop_hold(hold);
                Reply::Done
            }
            Request::Unmark { placeholders_end } => {
                if self.unmark(passed[0], Some(placeholders_end)) { Reply::Done } else { refused() }
            }
            Request::LoanAdvice => Reply::LoanAdvice {
                threshold: if self.loans.has_borrowers() { THRESHOLD_BYTES } else { u64::MAX },
            },
            Request::Lend(lend) => {
                let request = lend.hold;
                let &Asked { hold, connection, .. } = &self.control.holds[&request];
                if self.lend(hold, lend, connection, socket).is_ok() {
                    self.drop_hold(request);
                    self.control.awaited.insert(connection, id);
                    return None;
                }
                Reply::NotLent
            }
            Request::EndLoan => {
                self.engine.complete_loan(FlowId(passed[0] as u64));
                self.control.awaited.insert(passed[0], id);
                return None;
            }
            Request::Resume { placeholders_end, lent_bytes } => {
                if self.resume(passed[0], placeholders_end, lent_bytes) {
                    Reply::Done
                } else {
                    refused()
                }
            }
            other => unreachable!("the application does not send {other:?}"),
        })
    }

    fn begin_hold(
        &mut self,
        id: u64,
        passed: &[usize],
        span: Span,
        purpose: fn(FlowId) -> Purpose,
        stream_offset: Option<StreamOffset>,
    ) -> Option<Reply> {
        let &[connection, file] = passed else { unreachable!("a socket and a file come with it") };
        if let Err(reason) = self.admit(connection) {
            return Some(Reply::Granted { runs: ordinary(span, reason) });
        }
        let purpose = purpose(FlowId(connection as u64));
        let stamp = Some(self.file_system().stamp(file));
        let affinity = percent(10).then(|| fastrand::usize(..6));
        let wanted = Wanted { span, purpose, may_learn: true, stamp, affinity };
        self.ask_engine(id, wanted, connection, file, stream_offset);
        for stretch in self.engine.stretches_around(wanted, self.now()) {
            self.control.stretches += 1;
            self.ask_engine(FIRST_OWN_ID + self.control.stretches, stretch, connection, file, None);
        }
        None
    }

    fn ask_engine(
        &mut self,
        id: u64,
        wanted: Wanted,
        connection: usize,
        file: usize,
        stream_offset: Option<StreamOffset>,
    ) {
        let asked = Asked {
            hold: self.engine.begin_hold(wanted, self.now()),
            connection,
            file,
            span: wanted.span,
            stream_offset,
            opened: None,
            resolving: None,
            is_answered: false,
        };
        self.control.holds.insert(id, asked);
    }

    /// Returns whether the hold goes on.
    fn advance_hold(&mut self, id: u64, asked: &mut Asked) -> bool {
        if asked.resolving.is_none() {
            asked.resolving = Some(match self.engine.next_step(asked.hold) {
                Step::Map(span) => {
                    let opened = OpenFile::open(&self.storage.file_system, asked.file);
                    Box::pin(async move { Resolved::Planned(map(opened, span).await) })
                }
                Step::Confirm(plan) => {
                    let file = asked.opened.take().unwrap();
                    Box::pin(async move { Resolved::Confirmed(confirm_on(&file, &plan).await) })
                }
                Step::Wait => return true,
                Step::Done(runs) => return self.answer_hold(id, asked, runs),
            });
        }
        let Some(resolved) = asked.resolving.as_mut().and_then(poll) else { return true };
        asked.resolving = None;
        match resolved {
            Resolved::Planned(Ok(Planned { file, plan, confirmed })) => {
                let volume = self.volume(&file.attached);
                self.engine.handle_plan(asked.hold, plan, confirmed, &volume, self.now());
                asked.opened = Some(file);
            }
            Resolved::Planned(Err(reason)) => return self.answer_hold(id, asked, Err(reason)),
            Resolved::Confirmed(generation) => {
                if generation.is_err() {
                    count("not confirmed");
                }
                self.engine.handle_confirmation(asked.hold, generation);
            }
        }
        true
    }

    /// Returns whether the hold waits for its place.
    fn answer_hold(&mut self, id: u64, asked: &mut Asked, runs: Result<Vec<Run>, Reason>) -> bool {
        if runs.is_ok() {
            self.tunnels.proved.extend(self.engine.holders_of(asked.hold));
        }
        if id >= FIRST_OWN_ID {
            count(if runs.is_ok() { "stretches kept" } else { "stretches refused" });
            return false;
        }
        let has_pins = |runs: &[Run]| runs.iter().any(|run| run.ordinary.is_none());
        let runs = runs.and_then(|runs| match asked.stream_offset {
            Some(offset) if has_pins(&runs) => self
                .mark_and_place(asked.hold, Placement::WHOLE, asked.connection, offset)
                .map(|()| runs),
            _ => Ok(runs),
        });
        let runs = runs.unwrap_or_else(|reason| ordinary(asked.span, reason));
        asked.is_answered = asked.stream_offset.is_none() && has_pins(&runs);
        self.reply(id, &Reply::Granted { runs });
        asked.is_answered
    }

    fn place(
        &mut self,
        hold: u64,
        placement: Placement,
        socket: Option<usize>,
        stream_offset: StreamOffset,
    ) -> Reply {
        let &Asked { hold, connection, .. } = &self.control.holds[&hold];
        let placed = match socket {
            Some(number) => self.mark_and_place(hold, placement, number, stream_offset),
            None => self.engine.place(hold, placement, FlowId(connection as u64), stream_offset),
        };
        placed.inspect_err(|_| count("declined")).map_or_else(Reply::Declined, |()| Reply::Done)
    }

    fn mark_and_place(
        &mut self,
        hold: HoldId,
        placement: Placement,
        number: usize,
        stream_offset: StreamOffset,
    ) -> Result<(), Reason> {
        self.admit(number)?;
        let now = self.now();
        let socket = pass(number, &mut self.connections[number].socket);
        if self.engine.may_learn(socket.flow(), now) {
            self.engine.begin_learning(&socket)?;
        }
        let placed = self.engine.mark_and_place(hold, placement, &socket, stream_offset);
        if placed.is_err() {
            self.unmark(number, None);
        }
        placed
    }

    fn drop_hold(&mut self, id: u64) {
        if let Some(asked) = self.control.holds.remove(&id) {
            self.engine.drop_hold(asked.hold);
        }
    }

    /// Makes sure that the connection has a flow.
    pub(super) fn admit(&mut self, number: usize) -> Result<(), Reason> {
        let id = FlowId(number as u64);
        let now = self.now();
        let connection = &mut self.connections[number];
        let socket = &connection.socket;
        if socket.gone {
            return Err(Reason::Closed);
        }
        if !self.engine.knows(id) {
            if socket.marked {
                return Err(Reason::NoRedirector);
            }
            // Now and then the base is an earlier connection's.
            let error = if percent(2) { fastrand::u32(1 << 20..u32::MAX - (1 << 20)) } else { 0 };
            connection.excused |= connection.has_base && error != 0;
            let base = Base { seq: socket.base.wrapping_add(error), ack: 1 };
            self.engine.open(id, socket.tuple, connection.has_base.then_some(base), now)?;
        }
        self.engine.progress(id, socket.progress().acked, now);
        Ok(())
    }

    pub(super) fn unmark(&mut self, number: usize, placeholders_end: Option<StreamOffset>) -> bool {
        let now = self.now();
        let socket = &mut self.connections[number].socket;
        if !socket.marked {
            return true;
        }
        let is_off = self.engine.unmark(&pass(number, socket), placeholders_end, now);
        if is_off {
            count(if self.engine.knows(FlowId(number as u64)) { "unmarked" } else { "recovered" });
        }
        is_off
    }

    fn step_learning(&mut self, number: usize) {
        let id = FlowId(number as u64);
        if !self.engine.is_learning(id) {
            return;
        }
        if self.engine.conclude_learning(id, &self.connections[number].socket.progress()) {
            count("learnt");
        } else if percent(2) {
            self.engine.abandon_learning(id, self.now());
        }
        self.unmark(number, None);
    }
}

async fn map(opened: Result<OpenFile, Reason>, span: Span) -> Result<Planned, Reason> {
    let file = opened?;
    let plan = plan(&file, span.offset, span.len).await?;
    let confirmed = confirm_on(&file, &plan).await;
    Ok(Planned { file, plan, confirmed })
}

async fn confirm_on(file: &OpenFile, plan: &Plan) -> Result<u64, Reason> {
    confirm(file, plan).await.and_then(|()| file.generation())
}

fn ordinary(span: Span, reason: Reason) -> Vec<Run> {
    vec![Run { len: span.len, ordinary: Some(reason) }]
}
