//! `tp_read` for TCP: admits the socket, takes a hold, and has the engine place it.
//!
//! A `Read` does all of that. A `Hold` stops after the pins, so that many can be under way for one
//! socket, and a `Place` does the rest once the reply's turn has come, for all of the hold or for a part.
//! A `Seal` is a `Place` that also passes a TLS key on to the nodes.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::control::{Read, Reply, Run, Span};
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::FlowId;
use spiral_offsets::StreamOffset;
use spiral_sys::tcp::Progress;

use super::foreign::Foreign;
use super::hold::{self, Held};
use super::socket::ClientSocket;
use super::trace::trace_ordinary;
use super::worker::Worker;
use super::{Hub, Shared};
use crate::engine::{Markable, Placement, Purpose, Wanted};
use crate::storage::stamp_for_sharing;

const LEARNING_STEP: Duration = Duration::from_millis(2);
const LEARNING_STEPS: usize = 150;
/// How much goes the ordinary way at a time while a base is being learnt.
const LEARNING_BYTES: u32 = 256 << 10;

/// Who counts the bytes that a reply leaves to the ordinary way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Counter {
    Redirector,
    Application,
}

/// A pinned range that waits for its place in a stream.
pub struct Hold {
    hub: Shared,
    pub held: Held,
    pub flow: FlowId,
    placeholder_bytes: u32,
    pub may_be_sealed: bool,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.hub.borrow_mut().holds -= 1;
    }
}

pub async fn read(
    hub: &Shared,
    request: Read,
    fds: Vec<Foreign<OwnedFd>>,
    counter: Counter,
) -> Reply {
    let runs = match open(hub, fds) {
        Ok((socket, file)) => {
            let granted = grant(hub, &socket, &file, request).await;
            trace_ordinary(socket.tuple.client, granted.as_deref());
            if socket.is_marked() && granted.iter().flatten().all(|run| run.ordinary.is_some()) {
                hub.borrow_mut().unmark(&socket, None);
            }
            match granted {
                Err(Reason::FileChanging | Reason::NoSequenceBase) if request.ahead => {
                    return Reply::Done;
                }
                Err(reason @ Reason::NoSequenceBase)
                    if hub.borrow().worker_of(&socket).lock().engine.is_learning(socket.id)
                        || hub.borrow().sightings.is_watched(socket.id) =>
                {
                    ordinary(request.span.len.min(LEARNING_BYTES), reason)
                }
                granted => granted.unwrap_or_else(|reason| ordinary(request.span.len, reason)),
            }
        }
        Err(reason) => ordinary(request.span.len, reason),
    };
    granted(hub, runs, counter)
}

/// `has_room` is whether the application may have one more hold, and `may_learn` whether its socket may be kept for that.
pub async fn hold(
    hub: &Shared,
    span: Span,
    fds: Vec<Foreign<OwnedFd>>,
    purpose: fn(FlowId) -> Purpose,
    has_room: bool,
    may_learn: bool,
) -> (Vec<Run>, Option<Hold>) {
    let pin = async {
        has_room.then_some(()).ok_or(Reason::Busy)?;
        let (socket, file) = open(hub, fds)?;
        let client = socket.tuple.client;
        let admitted = hub.borrow_mut().admit(&socket, &socket.progress()?);
        admitted.inspect_err(|reason| trace_ordinary(client, Err(reason)))?;
        let id = socket.id;
        let worker = hub.borrow().worker_of(&socket);
        drop(socket);
        let stamp = stamp_for_sharing(&file);
        let affinity = hub.borrow_mut().prefetches.affinity(stamp, span);
        // Only a `Place` can start learning a base, so a flow that may learn gets its pins.
        let wanted = Wanted { span, purpose: purpose(id), may_learn, stamp, affinity };
        let taken = hold::take(hub, &worker, wanted, &file).await;
        trace_ordinary(client, taken.as_ref().map(|(runs, _)| &runs[..]));
        let (runs, held) = taken?;
        if held.is_some() {
            hold_stretches(hub, &worker, wanted, &file);
        }
        let placeholder_bytes =
            runs.iter().filter(|run| run.ordinary.is_none()).map(|run| run.len).sum();
        let may_be_sealed = matches!(purpose(id), Purpose::Records(_));
        hub.borrow_mut().holds += usize::from(held.is_some());
        Ok((
            runs,
            held.map(|held| Hold {
                hub: hub.clone(),
                held,
                flow: id,
                placeholder_bytes,
                may_be_sealed,
            }),
        ))
    };
    pin.await.unwrap_or_else(|reason| (ordinary(span.len, reason), None))
}

/// With no `socket`, the hold's own must be marked already. That saves some thirty system calls.
pub fn place(
    hub: &Shared,
    hold: Option<&Hold>,
    placement: Placement,
    stream_offset: StreamOffset,
    socket: Option<Foreign<OwnedFd>>,
    counter: Counter,
) -> Reply {
    let Some(hold) = hold else { return Reply::Refused("there is no such hold".into()) };
    let len = match &placement {
        Placement::Part(part) => hold.placeholder_bytes.min(part.end - part.start),
        Placement::Sealed(_) if hold.may_be_sealed => hold.placeholder_bytes,
        Placement::Sealed(_) => return Reply::Refused("this hold is not for records".into()),
    };
    let namespace = hub.borrow().namespace;
    let Held { worker, id } = &hold.held;
    let placed = match socket {
        None => worker.with(|engine| engine.place(*id, placement, hold.flow, stream_offset)),
        Some(socket) => ClientSocket::inspect(socket, namespace).map(Rc::new).and_then(|socket| {
            let admitted =
                socket.progress().and_then(|progress| hub.borrow_mut().admit(&socket, &progress));
            let placed = admitted.and_then(|()| require_base(hub, &socket)).and_then(|()| {
                worker.with(|engine| engine.mark_and_place(*id, placement, &*socket, stream_offset))
            });
            if placed.is_err() && socket.is_marked() {
                hub.borrow_mut().unmark(&socket, None);
            }
            placed
        }),
    };
    match counter {
        Counter::Redirector => hub.borrow().conclude(placed, len),
        Counter::Application => placed.map_or_else(Reply::Declined, |()| Reply::Done),
    }
}

pub fn trim(hold: Option<&Hold>, stream_offset: StreamOffset) -> Reply {
    let Some(hold) = hold else { return Reply::Refused("there is no such hold".into()) };
    let is_trimmed = hold.held.worker.with(|engine| engine.trim(hold.flow, stream_offset));
    if is_trimmed { Reply::Done } else { Reply::Refused("those placeholders are sent".into()) }
}

pub fn open(
    hub: &Shared,
    fds: Vec<Foreign<OwnedFd>>,
) -> Result<(Rc<ClientSocket>, Arc<Foreign<File>>), Reason> {
    // A descriptor that did not arrive was one past this process's limit.
    let [socket, file] = <[_; 2]>::try_from(fds).map_err(|_| Reason::Busy)?;
    let socket = ClientSocket::inspect(socket, hub.borrow().namespace)?;
    Ok((Rc::new(socket), Arc::new(file.map(File::from))))
}

fn ordinary(len: u32, reason: Reason) -> Vec<Run> {
    vec![Run { len, ordinary: Some(reason) }]
}

pub fn granted(hub: &Shared, runs: Vec<Run>, counter: Counter) -> Reply {
    for run in runs.iter().filter(|_| counter == Counter::Redirector) {
        run.ordinary.inspect(|reason| hub.borrow().count_ordinary(*reason, 1, run.len.into()));
    }
    Reply::Granted { runs }
}

/// One flow's turn to read.
struct Turn<'a>(&'a Shared, FlowId);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.borrow_mut().reading.remove(&self.1);
    }
}

async fn grant(
    hub: &Shared,
    socket: &Rc<ClientSocket>,
    file: &Arc<Foreign<File>>,
    request: Read,
) -> Result<Vec<Run>, Reason> {
    let progress = socket.progress()?;
    let admitted = hub.borrow_mut().admit(socket, &progress);
    // Each of its later windows would be as far off, and might not show it.
    if request.stream_offset < progress.written {
        return Err(hub.borrow_mut().paths.refuse_for_good(socket.id, Reason::UnsupportedSocket));
    }
    admitted?;
    hub.borrow_mut().reading.insert(socket.id).then_some(()).ok_or(Reason::Busy)?;
    let _turn = Turn(hub, socket.id);
    let span = request.span;
    let stamp = stamp_for_sharing(file);
    let affinity = hub.borrow_mut().prefetches.affinity(stamp, span);
    let wanted =
        Wanted { span, purpose: Purpose::Stream(socket.id), may_learn: false, stamp, affinity };
    let worker = hub.borrow().worker_of(socket);
    let mut taken = hold::take(hub, &worker, wanted, file).await;
    // A base is learnt only for a range that has something to pin.
    if matches!(taken, Err(Reason::NoSequenceBase)) {
        require_base(hub, socket)?;
        taken = hold::take(hub, &worker, wanted, file).await;
    }
    let (runs, held) = taken?;
    if let Some(held) = &held {
        worker.with(|engine| {
            engine.mark_and_place(held.id, Placement::WHOLE, &**socket, request.stream_offset)
        })?;
        hold_stretches(hub, &worker, wanted, file);
    }
    Ok(runs)
}

fn hold_stretches(hub: &Shared, worker: &Worker, wanted: Wanted, file: &Arc<Foreign<File>>) {
    if file.is_awaited() {
        return;
    }
    for stretch in worker.with(|engine| engine.stretches_around(wanted, Instant::now())) {
        hold::take_for_engine(hub, worker, stretch, file);
    }
}

/// Whether the flow takes placeholders. If it only lacks a base, learning one begins.
fn require_base(hub: &Shared, socket: &Rc<ClientSocket>) -> Result<(), Reason> {
    let worker = hub.borrow().worker_of(socket);
    let has_base = worker.lock().engine.has_base(socket.id);
    if !has_base && !hub.borrow_mut().learn(socket) {
        start_learning(hub, socket)?;
    }
    worker.lock().engine.takes_placeholders(socket.id)
}

/// Marks the socket while it sends ordinary bytes, to learn its base from them.
fn start_learning(shared: &Shared, socket: &Rc<ClientSocket>) -> Result<(), Reason> {
    let mut hub = shared.borrow_mut();
    let worker = hub.worker_of(socket);
    if !worker.lock().engine.may_learn(socket.id, Instant::now()) {
        return Ok(());
    }
    hub.drain_capture(&worker);
    if !worker.with(|engine| engine.begin_learning(&**socket))? {
        return Ok(());
    }
    let hub = shared.clone();
    let socket = socket.clone();
    tokio::task::spawn_local(async move {
        for _ in 0..LEARNING_STEPS {
            tokio::time::sleep(LEARNING_STEP).await;
            if hub.borrow_mut().learn(&socket) {
                break;
            }
        }
        worker.lock().engine.abandon_learning(socket.id, Instant::now());
        hub.borrow_mut().unmark(&socket, None);
    });
    Ok(())
}

impl Hub {
    /// See [`Engine::unmark`](crate::engine::Engine::unmark).
    pub(super) fn unmark(
        &mut self,
        socket: &ClientSocket,
        placeholders_end: Option<StreamOffset>,
    ) -> bool {
        let worker = self.worker_of(socket);
        self.drain_capture(&worker);
        worker.with(|engine| engine.unmark(socket, placeholders_end, Instant::now()))
    }

    pub(super) fn worker_of(&self, socket: &ClientSocket) -> Worker {
        self.workers.of_connection(socket.tuple).clone()
    }

    /// Returns whether the flow has a base now.
    fn learn(&mut self, socket: &ClientSocket) -> bool {
        let worker = self.worker_of(socket);
        // The packets are held back for the moment, or their ACKs would release more at once.
        self.collect_capture(&worker);
        // The progress must be read after the last packet was observed, also on the worker's own thread.
        let known = worker.with(|engine| {
            socket.progress().is_ok_and(|progress| engine.conclude_learning(socket.id, &progress))
        });
        self.flush();
        known
    }

    /// Checks that the socket can be redirected now, and makes sure that it has a flow.
    pub(super) fn admit(
        &mut self,
        socket: &ClientSocket,
        progress: &Progress,
    ) -> Result<(), Reason> {
        let id = socket.id;
        let worker = self.worker_of(socket);
        let known = worker.lock().engine.knows(id);
        // A socket that only an earlier redirector knew has yet to be recovered by its application.
        if !known && socket.is_marked() {
            return Err(Reason::NoRedirector);
        }
        if !progress.open && !progress.opening {
            return Err(Reason::Closed);
        }
        if !known && !self.handshakes.is_registered(socket.tuple.server.port()) {
            return Err(Reason::PortNotRegistered);
        }
        let now = Instant::now();
        let mut new_mtu = None;
        if !known || !self.paths.is_routed(id, now) {
            new_mtu = Some(self.check_route(socket.tuple, socket.sender)?);
            self.check_capture(socket)?;
        }
        if !known {
            self.drain_capture(&worker);
            let base = self.handshakes.take_base(socket.tuple);
            worker.with(|engine| engine.open(id, socket.tuple, base, now))?;
            self.paths.open(socket, base);
            if self.capture.thins_acks {
                worker.lock().thin_acks(socket);
            }
        }
        // An application that asks now cannot know its place in the stream, and may count on from a wrong one.
        if progress.opening {
            return Err(self.paths.refuse_for_good(id, Reason::Handshaking));
        }
        if let Some(mtu) = new_mtu {
            self.paths.note_routed(id, now);
            worker.lock().engine.set_mtu(id, mtu);
        }
        worker.with(|engine| engine.progress(id, progress.acked, now));
        self.check_connection(socket, progress)
    }

    /// The reply to a request whose `len` bytes go third-party all together, or not at all.
    pub(super) fn conclude(&self, outcome: Result<(), Reason>, len: u32) -> Reply {
        let Err(reason) = outcome else { return Reply::Done };
        self.count_ordinary(reason, 1, len.into());
        Reply::Declined(reason)
    }

    pub(super) fn count_ordinary(&self, why: Reason, ranges: u64, bytes: u64) {
        self.workers.first().lock().engine.counters.went_ordinary(why, ranges, bytes);
    }
}
