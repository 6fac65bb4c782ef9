//! The requests for loans: shows the engine an application's socket, and waits for the news.

use std::cell::RefCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use nbd_proto::control::{Lend, LoanNews, LoanState, Reply};
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::FlowId;
use spiral_offsets::StreamOffset;
use spiral_sys::tcp::Progress;
use tokio::sync::oneshot;

use super::foreign::Foreign;
use super::read::Hold;
use super::socket::ClientSocket;
use super::worker::{State, Worker};
use super::{Hub, Shared};
use crate::bases::Base;
use crate::engine::{Engine, Lendable, Markable, Standing, Unlent};
use crate::forwarding::{self, Entries, Loaded, Numbers};

/// A socket with all that the engine may need for it, while its worker is locked.
struct Offered<'a> {
    socket: &'a ClientSocket,
    loaded: Arc<Loaded>,
    numbers: Numbers,
    entries: RefCell<&'a mut Entries>,
}

/// An open loan, of which an application waits to hear.
pub struct Awaited {
    worker: Worker,
    flow: FlowId,
}

/// With no `socket`, the hold's own must have an open loan.
pub fn lend(
    hub: &Shared,
    hold: &Hold,
    lend: Lend,
    socket: Option<Foreign<OwnedFd>>,
) -> Result<Awaited, Unlent> {
    let worker = hold.held.worker.clone();
    let awaited = Awaited { worker: worker.clone(), flow: hold.flow };
    let id = hold.held.id;
    if lend.sealing.is_some() != hold.may_be_sealed {
        return Err(Unlent::Unsupported);
    }
    let Some(socket) = socket else {
        return worker
            .with(|engine| engine.extend_loan(id, lend, hold.flow, Instant::now()))
            .map(|()| awaited);
    };
    let mut hub = hub.borrow_mut();
    if worker.lock().nodes.has_new_borrower() {
        hub.follow_borrowers();
    }
    worker.with(|engine| engine.would_lend(id, hold.flow, Instant::now()))?;
    let ready = hub.ready_for_loan(socket, hold.flow);
    let (socket, numbers) = ready
        .inspect_err(|why| _ = worker.with(|engine| engine.note_offer(hold.flow, Err(*why))))?;
    let begun = hub.with_offered(&socket, numbers, |engine, offered| {
        engine.begin_loan(id, lend, offered, Instant::now())
    });
    if begun.is_err() && socket.is_marked() {
        hub.unmark(&socket, None);
    }
    begun.map(|()| awaited)
}

/// Returns `None` if the connection is over.
pub fn end(hub: &Shared, socket: Option<Foreign<OwnedFd>>) -> Option<Awaited> {
    let socket = ClientSocket::inspect(socket?, hub.borrow().namespace).ok()?;
    let worker = hub.borrow().worker_of(&socket);
    worker.with(|engine| engine.complete_loan(socket.id));
    Some(Awaited { worker, flow: socket.id })
}

pub fn resume(
    hub: &Shared,
    socket: Option<Foreign<OwnedFd>>,
    placeholders_end: StreamOffset,
    lent_bytes: u64,
) -> Result<(), Unlent> {
    let mut hub = hub.borrow_mut();
    let socket = ClientSocket::inspect(socket.ok_or(Reason::Busy)?, hub.namespace)?;
    // Only a redirector marks a socket, and only on a port that is registered.
    if !socket.is_marked() {
        return Err(Unlent::Unsupported);
    }
    let mtu = hub.check_route(socket.tuple, socket.sender)?;
    let numbers = hub.hook_for(&socket, true)?;
    let progress = socket.progress()?;
    let worker = hub.worker_of(&socket);
    hub.drain_capture(&worker);
    hub.with_offered(&socket, numbers, |engine, offered| {
        engine.resume(offered, socket.tuple, placeholders_end, lent_bytes, Instant::now())?;
        engine.set_mtu(socket.id, mtu);
        Ok(())
    })?;
    let current = Base { seq: numbers.next_written, ack: numbers.next_received };
    hub.paths.open(&socket, Some(current.before(&Progress { sent: progress.written, ..progress })));
    Ok(())
}

/// The reply to a request that has waited for a loan.
pub async fn news(awaited: Option<Awaited>) -> Reply {
    let Some(Awaited { worker, flow }) = awaited else {
        return Reply::Loan(LoanNews { acked_bytes: 0, state: LoanState::Reset });
    };
    loop {
        let (sender, woken) = oneshot::channel();
        {
            let mut worker = worker.lock();
            if let Some(news) = worker.engine.take_loan_news(flow) {
                return Reply::Loan(news);
            }
            worker.awaiting_loans.insert(flow, sender);
        }
        if woken.await.is_err() {
            return Reply::Refused("a later request waits for this loan".into());
        }
    }
}

impl Hub {
    /// The length from which applications are to offer a range. A node says whether it borrows only once a read has needed it.
    pub(super) fn loan_threshold(&self) -> u64 {
        let lends = |worker: &Worker| worker.lock().nodes.may_borrow();
        let is_first = self.workers.iter().all(|worker| !worker.lock().nodes.has_heard_any());
        if self.forwarder.is_some() && (is_first || self.workers.iter().any(lends)) {
            self.loan_threshold
        } else {
            u64::MAX
        }
    }

    fn ready_for_loan(
        &mut self,
        socket: Foreign<OwnedFd>,
        flow: FlowId,
    ) -> Result<(ClientSocket, Numbers), Unlent> {
        let socket = ClientSocket::inspect(socket, self.namespace)?;
        if socket.id != flow {
            return Err(Unlent::Unsupported);
        }
        self.admit(&socket, &socket.progress()?)?;
        let numbers = self.hook_for(&socket, false)?;
        Ok((socket, numbers))
    }

    /// Puts the programs where the socket's packets arrive, and returns its numbers. Where the kernel does not know that, or
    /// may be `out_of_date`, they are taken to come the way that the server's own leave.
    fn hook_for(&mut self, socket: &ClientSocket, out_of_date: bool) -> Result<Numbers, Unlent> {
        let loaded = &self.forwarder.as_ref().ok_or(Unlent::NoForwarding)?.loaded;
        let numbers = forwarding::peek(loaded, socket.tuple).ok_or(Reason::Closed)?;
        let is_hooked = numbers.interface != 0 && self.hook(numbers.interface).is_ok();
        if !is_hooked && numbers.interface != 0 && !out_of_date {
            return Err(Unlent::NoForwarding);
        }
        if !is_hooked || out_of_date {
            let route = self.routes.lookup_flow(socket.tuple, socket.sender, 0);
            route
                .and_then(|route| self.hook(route.interface_index))
                .map_err(|_| Unlent::NoForwarding)?;
        }
        Ok(numbers)
    }

    fn with_offered(
        &self,
        socket: &ClientSocket,
        numbers: Numbers,
        work: impl FnOnce(&mut Engine, &Offered<'_>) -> Result<(), Unlent>,
    ) -> Result<(), Unlent> {
        let loaded = self.forwarder.as_ref().ok_or(Unlent::NoForwarding)?.loaded.clone();
        let worker = self.worker_of(socket);
        let mut state = worker.lock();
        let State { engine, entries, .. } = &mut *state;
        let entries = entries.as_mut().ok_or(Unlent::NoForwarding)?.into();
        let outcome = work(engine, &Offered { socket, loaded, numbers, entries });
        state.act();
        outcome
    }
}

impl Lendable for Offered<'_> {
    fn markable(&self) -> &impl Markable {
        self.socket
    }

    /// The numbers are read again, since the socket may have acknowledged more before it was marked.
    fn standing(&self) -> Result<Standing, Unlent> {
        let numbers = forwarding::peek(&self.loaded, self.socket.tuple)
            .filter(|now| now.next_written == self.numbers.next_written);
        let Numbers { next_written, next_received, mss, .. } = numbers.ok_or(Unlent::NotNow)?;
        let terms = self.socket.terms().map_err(|_| Unlent::Unsupported)?;
        Ok(Standing { next_written, next_received, mss: mss.try_into().unwrap_or(u16::MAX), terms })
    }

    fn start_forwarding(&self) -> Result<(), Unlent> {
        let mut entries = self.entries.borrow_mut();
        entries.add(self.socket.tuple).map_err(|_| Unlent::NotNow)?;
        self.socket.replace_filter(self.loaded.admit.as_fd()).map_err(|_| {
            entries.remove(self.socket.tuple);
            Unlent::Unsupported
        })
    }
}
