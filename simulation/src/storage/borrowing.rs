//! A node's borrowed sockets: gives the core each order, as the agent's threads do, and lets it write to a model of TCP.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Wake, Waker};

use nad_core::{
    Borrowed, Disk as _, FillError, Outlet, PagesWritten, Pause, Redirector, ResolvedOrder,
};
use nbd_proto::tunnel::{Connection, FlowId, FromNode, GivenBack, LoanId};

use super::disk::Disk;
use super::machine::{Machine, Outbox};
use super::tunnel::Event;
use crate::tally::count;
use crate::task::{Task, poll};
use crate::tcp::Socket;
use crate::{index, percent};

const SEND_BUFFER_BYTES: u64 = 40_000;

#[derive(Default)]
pub struct Borrower {
    entries: BTreeMap<FlowId, Entry>,
}

struct Entry {
    loan: LoanId,
    socket: BorrowedSocket,
    borrowed: Borrowed<Machine>,
    reading: Option<Task<'static, Result<Vec<u8>, FillError>>>,
    bell: Arc<Bell>,
}

/// Whether the core is to be called. It is not called otherwise, so that a missing wake-up shows.
#[derive(Default)]
struct Bell(AtomicBool);

struct BorrowedSocket {
    tcp: Socket,
    /// The writes without a copy whose pages it has.
    pages: VecDeque<Pages>,
    writes: u32,
}

struct Pages {
    number: u32,
    disk: Disk,
    on_disk: Range<u64>,
    in_stream: Range<usize>,
}

impl Borrower {
    pub fn is_idle(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn obey(&mut self, flow: FlowId, order: ResolvedOrder<Machine>, outbox: &Outbox) {
        match (order, self.entries.get_mut(&flow)) {
            (ResolvedOrder::Borrow(loan, connection), Some(entry))
                if entry.borrowed.has_written_all() && entry.socket.can_resume(&connection) =>
            {
                count("sockets kept");
                entry.loan = loan;
                entry.socket.tcp.clock = connection.timestamp;
            }
            (ResolvedOrder::Borrow(loan, connection), _) => {
                self.close(flow);
                self.entries.insert(flow, Entry::new(loan, &connection));
                if percent(2) {
                    self.give_back(flow, GivenBack::SocketFailed, outbox);
                }
            }
            (ResolvedOrder::Append(payloads), Some(entry)) => {
                entry.bell.wake_by_ref();
                if let Err(cause) = entry.borrowed.append(payloads) {
                    self.give_back(flow, cause, outbox);
                }
            }
            (ResolvedOrder::Rest, Some(entry)) if entry.socket.is_acknowledged() => {}
            (ResolvedOrder::Rest | ResolvedOrder::Forget, _) => self.close(flow),
            (ResolvedOrder::Update { .. } | ResolvedOrder::Append(_), _) => {}
        }
    }

    pub fn acknowledge(&mut self, flow: FlowId, ack: u32) {
        if let Some(entry) = self.entries.get_mut(&flow) {
            entry.socket.tcp.acknowledge(ack);
            entry.bell.wake_by_ref();
        }
    }

    pub fn step(&mut self, outbox: &Outbox, events: &mut Vec<Event>) {
        for flow in self.entries.keys().copied().collect::<Vec<_>>() {
            let entry = self.entries.get_mut(&flow).unwrap();
            match entry.feed() {
                Ok(()) => events.extend(entry.socket.step()),
                Err(cause) => self.give_back(flow, cause, outbox),
            }
        }
    }

    fn give_back(&mut self, flow: FlowId, cause: GivenBack, outbox: &Outbox) {
        outbox.send(&FromNode::GaveBack(flow, self.entries[&flow].loan, cause));
        self.close(flow);
    }

    fn close(&mut self, flow: FlowId) {
        if let Some(Entry { mut socket, mut borrowed, .. }) = self.entries.remove(&flow) {
            borrowed.abort(&mut socket);
            assert!(!borrowed.has_pages(), "a closed socket keeps pages frozen");
        }
    }
}

impl Entry {
    fn new(loan: LoanId, connection: &Connection) -> Self {
        let bell = Arc::new(Bell::default());
        let socket =
            BorrowedSocket { tcp: Socket::repaired(connection), pages: VecDeque::new(), writes: 0 };
        Self {
            loan,
            socket,
            borrowed: Borrowed::new(Waker::from(bell.clone())),
            reading: None,
            bell,
        }
    }

    fn feed(&mut self) -> Result<(), GivenBack> {
        if let Some(read) = self.reading.as_mut().and_then(poll) {
            self.reading = None;
            self.borrowed.supply(read)?;
            self.bell.wake_by_ref();
        }
        if !self.bell.0.swap(false, Relaxed) {
            return Ok(());
        }
        match self.borrowed.send(&mut self.socket, &mut Vec::new()) {
            Pause::Waiting => {}
            Pause::Cold(payload, part) => {
                self.reading = Some(Box::pin(async move { payload.read_from_disk(part).await }));
            }
            Pause::Failed(cause) => return Err(cause),
        }
        Ok(())
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

impl BorrowedSocket {
    fn is_acknowledged(&self) -> bool {
        self.tcp.acked == self.tcp.progress().written.0
    }

    fn can_resume(&self, connection: &Connection) -> bool {
        self.is_acknowledged() && self.tcp.seq(self.tcp.acked) == connection.seq
    }

    /// How many of `len` bytes it takes at once.
    fn room(&self, len: usize) -> io::Result<usize> {
        let room = SEND_BUFFER_BYTES - (self.tcp.progress().written.0 - self.tcp.acked);
        if room == 0 { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(len.min(index(room))) }
    }

    /// Each packet has the bytes that its pages show as it leaves. A page that the cache forgets stays as it was.
    fn step(&mut self) -> impl Iterator<Item = Event> {
        for pages in self.pages.iter().filter(|pages| !pages.disk.state().has_lost_write) {
            let bytes = pages.disk.peek(pages.on_disk.clone());
            self.tcp.stream[pages.in_stream.clone()].copy_from_slice(&bytes);
        }
        self.tcp.step().into_iter().map(|(header, payload)| Event::Transmitted {
            header: header.as_bytes().to_vec().into(),
            mss: 1448,
            payload,
        })
    }
}

impl Outlet<Machine> for BorrowedSocket {
    fn write(&mut self, bytes: &[u8], _: bool) -> io::Result<usize> {
        let len = self.room(bytes.len())?;
        self.tcp.stream.extend(&bytes[..len]);
        Ok(len)
    }

    fn write_pages(
        &mut self,
        disk: &Disk,
        range: Range<u64>,
        _: bool,
    ) -> io::Result<Option<PagesWritten>> {
        if !disk.seems_cached(range.clone()) {
            return Ok(None);
        }
        let len = self.room(index(range.end - range.start))?;
        count("lent from frozen pages");
        let on_disk = range.start..range.start + len as u64;
        let in_stream = self.tcp.stream.len()..self.tcp.stream.len() + len;
        self.tcp.stream.extend(disk.peek(on_disk.clone()));
        disk.state().frozen_ranges += 1;
        let number = self.writes;
        self.writes += 1;
        self.pages.push_back(Pages { number, disk: disk.clone(), on_disk, in_stream });
        Ok(Some(PagesWritten { number, len }))
    }

    fn take_freed(&mut self) -> Option<RangeInclusive<u32>> {
        let is_free =
            |pages: &mut Pages| self.tcp.gone || pages.in_stream.end as u64 <= self.tcp.acked;
        let pages = self.pages.pop_front_if(is_free)?;
        pages.disk.state().frozen_ranges -= 1;
        Some(pages.number..=pages.number)
    }

    fn abort(&mut self) {
        self.tcp.gone = true;
    }
}
