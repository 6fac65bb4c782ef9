//! A thread that keeps borrowed sockets supplied.
//!
//! It has an epoll set of its own. Each notice of a zero-copy send shows as an error, after which Tokio would never wait for
//! the socket again.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Wake, Waker};

use nad_core::{Borrowed, FillError, Pause, ResolvedOrder};
use nbd_proto::tunnel::{Connection, FlowId, FromNode, GivenBack, LoanId};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{EventfdFlags, eventfd};
use spiral_channel::Outbox;
use spiral_daemon::logging::RateLimit;
use spiral_daemon::trace;
use spiral_datalink::Tuple;
use spiral_sys::lock;
use tokio::runtime::Handle;
use tracing::warn;

use super::socket::BorrowedSocket;
use crate::host::Linux;
use crate::senders::{Egress, read_on_disk_thread};

const EVENTS_PER_WAIT: usize = 256;
/// No socket has this token.
const MAILBOX: Token = Token(0);

/// Names one socket for as long as the process lasts.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Token(u64);

/// The tunnel that a connection has come from.
pub struct Lender {
    pub outbox: Arc<Outbox>,
    /// It waits for the connection's reads from the disk.
    pub runtime: Handle,
}

pub enum Command {
    Order {
        lender: Arc<Lender>,
        flow: FlowId,
        tuple: Tuple,
        order: ResolvedOrder<Linux>,
    },
    /// A write waits for the socket's pages.
    Wake(Token),
    Supply(Token, Result<Vec<u8>, FillError>),
    /// The sender is dropped when all sockets are closed.
    CloseAll(mpsc::Sender<()>),
}

pub struct Mailbox {
    commands: Mutex<Vec<Command>>,
    bell: OwnedFd,
}

struct Thread {
    epoll: OwnedFd,
    mailbox: Arc<Mailbox>,
    egress: Arc<Egress>,
    entries: HashMap<Token, Entry>,
    /// A socket that has been aborted is not here. It stays among the entries until its pages are free.
    tokens: HashMap<Tuple, Token>,
    last_token: u64,
    buffer: Vec<u8>,
}

struct Entry {
    lender: Arc<Lender>,
    flow: FlowId,
    loan: LoanId,
    tuple: Tuple,
    socket: BorrowedSocket,
    borrowed: Borrowed<Linux>,
}

/// Wakes one socket's thread for it.
struct Bell(Arc<Mailbox>, Token);

/// The thread lasts as long as the process.
pub fn start(index: usize, egress: Arc<Egress>) -> io::Result<Arc<Mailbox>> {
    let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
    let epoll = epoll::create(CreateFlags::CLOEXEC)?;
    // Each ring is an edge, so the count need never be read.
    epoll::add(&epoll, &bell, EventData::new_u64(MAILBOX.0), EventFlags::IN | EventFlags::ET)?;
    let mailbox = Arc::new(Mailbox { commands: Mutex::default(), bell });
    let thread = Thread {
        epoll,
        mailbox: mailbox.clone(),
        egress,
        entries: HashMap::new(),
        tokens: HashMap::new(),
        last_token: MAILBOX.0,
        buffer: Vec::new(),
    };
    std::thread::Builder::new().name(format!("borrower-{index}")).spawn(|| thread.run())?;
    Ok(mailbox)
}

impl Lender {
    pub fn say(&self, message: &FromNode) {
        self.outbox.push(|out| message.encode(out));
    }
}

impl Mailbox {
    pub fn post(&self, command: Command) {
        let mut commands = lock(&self.commands);
        commands.push(command);
        let is_first = commands.len() == 1;
        drop(commands);
        if is_first {
            rustix::io::write(&self.bell, &1u64.to_ne_bytes())
                .expect("the count cannot reach its limit");
        }
    }

    pub fn close_all(&self) {
        let (sender, closed) = mpsc::channel();
        self.post(Command::CloseAll(sender));
        let _dropped = closed.recv();
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.post(Command::Wake(self.1));
    }
}

impl Thread {
    fn run(mut self) {
        let mut events = Vec::with_capacity(EVENTS_PER_WAIT);
        loop {
            let wait = || Ok(epoll::wait(&self.epoll, spare_capacity(&mut events), None)?);
            spiral_sys::uninterrupted(wait).expect("the epoll set is open");
            for event in events.drain(..) {
                match Token(event.data.u64()) {
                    MAILBOX => {
                        let commands = std::mem::take(&mut *lock(&self.mailbox.commands));
                        commands.into_iter().for_each(|command| self.obey(command));
                    }
                    token => self.send(token),
                }
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Order { lender, flow, tuple, order } => {
                self.carry_out(lender, flow, tuple, order)
            }
            Command::Wake(token) => self.send(token),
            Command::Supply(token, read) => {
                if let Some(supplied) =
                    self.entries.get_mut(&token).map(|entry| entry.borrowed.supply(read))
                {
                    self.go_on(token, supplied);
                }
            }
            Command::CloseAll(_done) => {
                for token in self.entries.keys().copied().collect::<Vec<_>>() {
                    self.abort(token);
                }
            }
        }
    }

    fn carry_out(
        &mut self,
        lender: Arc<Lender>,
        flow: FlowId,
        tuple: Tuple,
        order: ResolvedOrder<Linux>,
    ) {
        let found =
            self.tokens.get(&tuple).and_then(|token| Some((*token, self.entries.get_mut(token)?)));
        let own =
            found.filter(|(_, entry)| entry.flow == flow && Arc::ptr_eq(&entry.lender, &lender));
        match (order, own) {
            (ResolvedOrder::Borrow(loan, connection), own) => {
                if let Some((_, entry)) = own
                    && entry.borrowed.has_written_all()
                    && entry.socket.can_resume(&connection)
                    && entry.socket.resume(&connection).is_ok()
                {
                    trace!(tuple.client, "the kept socket goes on at seq {}", connection.seq);
                    entry.loan = loan;
                } else if let Err(error) = self.borrow(lender.clone(), flow, loan, &connection) {
                    static LOG: RateLimit = RateLimit::new();
                    LOG.run(|| warn!("cannot borrow the connection of {}: {error}", tuple.client));
                    lender.say(&FromNode::GaveBack(flow, loan, GivenBack::SocketFailed));
                }
            }
            (ResolvedOrder::Append(payloads), Some((token, entry))) => {
                let appended = entry.borrowed.append(payloads);
                self.go_on(token, appended);
            }
            (ResolvedOrder::Update { ack, max_bytes_per_second }, Some((token, entry))) => {
                let updated = entry.socket.update(ack, max_bytes_per_second);
                self.go_on(token, updated.map_err(|_| GivenBack::SocketFailed));
            }
            // A socket that has missed the last ACK would resend for good.
            (ResolvedOrder::Rest, Some((_, entry))) if entry.socket.is_acknowledged() => {}
            (ResolvedOrder::Rest | ResolvedOrder::Forget, Some((token, _))) => self.abort(token),
            (_, None) => {}
        }
    }

    /// Makes a new socket, in place of any with these addresses.
    fn borrow(
        &mut self,
        lender: Arc<Lender>,
        flow: FlowId,
        loan: LoanId,
        connection: &Connection,
    ) -> io::Result<()> {
        let tuple = Tuple { server: connection.server, client: connection.client };
        if let Some(&earlier) = self.tokens.get(&tuple) {
            self.abort(earlier);
        }
        let socket = BorrowedSocket::open(connection)?;
        trace!(tuple.client, "a new socket goes on at seq {}", connection.seq);
        self.last_token += 1;
        let token = Token(self.last_token);
        epoll::add(
            &self.epoll,
            &socket,
            EventData::new_u64(token.0),
            EventFlags::OUT | EventFlags::ET,
        )?;
        let borrowed = Borrowed::new(Waker::from(Arc::new(Bell(self.mailbox.clone(), token))));
        self.entries.insert(token, Entry { lender, flow, loan, tuple, socket, borrowed });
        self.tokens.insert(tuple, token);
        Ok(())
    }

    fn go_on(&mut self, token: Token, outcome: Result<(), GivenBack>) {
        match outcome {
            Ok(()) => self.send(token),
            Err(cause) => self.give_back(token, cause),
        }
    }

    fn send(&mut self, token: Token) {
        let Some(entry) = self.entries.get_mut(&token) else { return };
        if self.tokens.get(&entry.tuple) != Some(&token) {
            return self.abort(token);
        }
        let before = entry.borrowed.written_bytes();
        let pause = entry.borrowed.send(&mut entry.socket, &mut self.buffer);
        self.egress.sent_bytes.fetch_add(entry.borrowed.written_bytes() - before, Relaxed);
        self.egress.mapped_bytes.fetch_add(std::mem::take(&mut entry.socket.mapped_bytes), Relaxed);
        match pause {
            Pause::Waiting => {}
            Pause::Cold(payload, part) => {
                trace!(entry.tuple.client, "waiting for the disk, for {} bytes", part.len());
                let mailbox = self.mailbox.clone();
                entry.lender.runtime.spawn(async move {
                    mailbox.post(Command::Supply(token, read_on_disk_thread(payload, part).await))
                });
            }
            Pause::Failed(cause) => self.give_back(token, cause),
        }
    }

    fn give_back(&mut self, token: Token, cause: GivenBack) {
        if let Some(Entry { lender, flow, loan, tuple, .. }) = self.entries.get(&token) {
            trace!(tuple.client, "the loan is given back: {cause:?}");
            lender.say(&FromNode::GaveBack(*flow, *loan, cause));
        }
        self.abort(token);
    }

    /// Stops a socket, and closes it if its pages are free.
    fn abort(&mut self, token: Token) {
        let Some(entry) = self.entries.get_mut(&token) else { return };
        if self.tokens.get(&entry.tuple) == Some(&token) {
            self.tokens.remove(&entry.tuple);
            entry.borrowed.abort(&mut entry.socket);
        }
        entry.borrowed.thaw_freed(&mut entry.socket);
        if !entry.borrowed.has_pages() {
            self.entries.remove(&token);
        }
    }
}
