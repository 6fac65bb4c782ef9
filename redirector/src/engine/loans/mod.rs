//! Loans: a node sends a long range with a TCP of its own, and the server only forwards the client's ACKs to it.
//!
//! The ledger counts in the stream as the client sees it, and a loan's holds are placed there like any others. So its pins
//! are released, moved and lost by the usual rules. The server's socket never has the bytes that a node has delivered, and
//! its offsets are *shifted* by that many from then on. It stays marked for good, so that nothing of it leaves unshifted.
//!
//! Whatever goes wrong with a loan has one remedy: it is taken back at the client's furthest ACK. The application then writes
//! placeholders for the rest, whose entries are in the ledger already, and the paper's way goes on from there.
//!
//! `lending` begins and extends a loan, `progress` follows and ends it, and `shifting` has the rest of the socket's life.

mod borrowers;
mod clock;
mod lending;
mod progress;
mod shifting;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::control::LoanNews;
use nbd_proto::tunnel::{FlowId, LoanId};
use spiral_datalink::Tuple;
use spiral_offsets::StreamOffset;
use spiral_sys::tcp::Terms;

use self::borrowers::Borrowers;
use self::clock::Clock;
pub use self::lending::{Lendable, MIN_LENT_STRIPE_BYTES, Standing};
use super::counters::TakenBack;
use super::flow::{Flow, sequence_number};
use super::{Action, Engine, NodeId};
use crate::bases::Base;

/// What is done with a client's packets before they reach the server's socket. `forwarding/program.c` says what each field means.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Forwarding {
    pub cookie: u64,
    pub shift: u32,
    pub client_seq: u32,
    pub start: u32,
    pub end: u32,
    pub notice_at: u32,
    pub borrower: Option<NodeId>,
    pub seen: Seen,
    pub is_lent: bool,
    pub is_behind: bool,
}

/// A client's furthest ACK during a loan, as its header had it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Seen {
    pub acked: u32,
    pub window: u16,
}

/// What one engine knows of loans, beside its flows.
pub struct Loans {
    borrowers: Borrowers,
    /// How loans have ended, until their applications have heard, or can no longer ask.
    ended: BTreeMap<FlowId, LoanNews>,
    /// The shifts of connections that were closed a moment ago, whose last ACKs are yet to be sent.
    departed: HashMap<Tuple, (FlowId, u32)>,
    /// The lent flows that have ended, in that order, each with when it is forgotten.
    departures: VecDeque<(Instant, FlowId, Tuple)>,
    /// Those that have ended without a FIN, each with when its client is reset once more, and at which numbers.
    second_resets: VecDeque<(Instant, Tuple, Base)>,
}

/// What a flow has from its first loan on.
pub struct Lending {
    /// How many bytes of the stream the socket never had, without those of an open loan.
    lent_bytes: u64,
    /// Where the last of those end. What the socket sends before that was written under an earlier shift.
    shifted_from: StreamOffset,
    loan: Option<Loan>,
    /// What nodes were given of the latest loan. The client may acknowledge that without the socket's having sent it.
    given: Range<StreamOffset>,
    /// The node that has a socket for the flow, which it keeps between loans.
    keeper: Option<NodeId>,
    /// The latest timestamp that a node can have sent, until the socket's own have passed it.
    timestamp_floor: Option<u32>,
    /// The flow is lent no more before this time.
    refused_until: Option<Instant>,
    /// When the socket last had anything to send.
    active: Instant,
}

struct Loan {
    id: LoanId,
    /// Its part of the stream.
    range: Range<StreamOffset>,
    /// Its literals that no node has been given, each with where it begins.
    literals: VecDeque<(StreamOffset, Bytes)>,
    /// The node that sends now.
    borrower: Option<NodeId>,
    /// Where that node began.
    borrowed_from: StreamOffset,
    /// Whether a node may begin while the socket's last bytes are unacknowledged.
    may_overlap: bool,
    /// How far the socket knows the stream to be acknowledged.
    socket_acked: StreamOffset,
    terms: Terms,
    mss: u16,
    /// The sequence number of the client's next byte.
    client_seq: u32,
    /// How far the client has room.
    window_end: StreamOffset,
    clock: Option<Clock>,
    /// The application waits until the client has come this far.
    awaited: StreamOffset,
    /// Whether the loan ends when the client has all of it.
    is_complete: bool,
    send_timeout: Duration,
    /// When the client was last found to have come further, or to have nothing to wait for.
    progressed: Instant,
    /// Since when it has been found to have room.
    has_room_since: Option<Instant>,
    /// How many polls there have been.
    polls: u32,
    /// Whether the client may have reset the connection.
    is_doubted: bool,
    /// The loan is taken back as soon as the client's furthest ACK is known.
    recall: Option<TakenBack>,
}

impl Loans {
    pub fn new(retry_after: Duration) -> Self {
        Self {
            borrowers: Borrowers::new(retry_after),
            ended: BTreeMap::new(),
            departed: HashMap::new(),
            departures: VecDeque::new(),
            second_resets: VecDeque::new(),
        }
    }
}

impl Lending {
    fn new(lent_bytes: u64, now: Instant) -> Self {
        Self {
            lent_bytes,
            shifted_from: StreamOffset::ZERO,
            loan: None,
            given: StreamOffset::ZERO..StreamOffset::ZERO,
            keeper: None,
            timestamp_floor: None,
            refused_until: None,
            active: now,
        }
    }
}

impl Flow {
    /// How far the socket's offsets are behind the stream's.
    pub fn lent_bytes(&self) -> u64 {
        self.lending.as_ref().map_or(0, |lending| lending.lent_bytes)
    }

    /// The same for its sequence numbers.
    pub fn shift(&self) -> u32 {
        sequence_number(0, StreamOffset(self.lent_bytes()))
    }

    pub fn is_lent(&self) -> bool {
        self.loan().is_some()
    }

    /// The end of the furthest data that the socket or a node may have sent.
    pub fn maybe_sent(&self) -> StreamOffset {
        self.lending.as_ref().map_or(self.sent, |lending| self.sent.max(lending.given.end))
    }

    /// Whether the client may yet acknowledge what a node has sent of the latest loan.
    fn is_catching_up(&self) -> bool {
        self.lending.as_ref().is_some_and(|lending| self.ledger.acked() < lending.given.end)
    }

    fn loan(&self) -> Option<&Loan> {
        self.lending.as_ref()?.loan.as_ref()
    }

    fn loan_mut(&mut self) -> Option<&mut Loan> {
        self.lending.as_mut()?.loan.as_mut()
    }

    fn forwarding(&self, id: FlowId) -> Option<Forwarding> {
        let lending = self.lending.as_ref()?;
        let base = self.base()?;
        let seq = |offset| sequence_number(base, offset);
        let acked = self.ledger.acked();
        let shifting = Forwarding {
            cookie: id.0,
            shift: self.shift(),
            end: seq(lending.given.end),
            is_behind: self.is_catching_up(),
            ..Forwarding::default()
        };
        let Some(loan) = &lending.loan else { return Some(shifting) };
        let window = loan.window_end.0.saturating_sub(acked.0) >> loan.client_scale();
        let notice_at = if acked < loan.awaited {
            loan.awaited.min(lending.given.end)
        } else {
            lending.given.end
        };
        Some(Forwarding {
            client_seq: loan.client_seq,
            start: seq(loan.range.start),
            notice_at: seq(notice_at),
            borrower: loan.borrower,
            seen: Seen { acked: seq(acked), window: window.try_into().unwrap_or(u16::MAX) },
            is_lent: true,
            is_behind: loan.socket_acked < loan.range.start,
            ..shifting
        })
    }
}

impl Loan {
    fn client_scale(&self) -> u8 {
        self.terms.window_scales.map_or(0, |[client, _]| client)
    }
}

impl Engine {
    pub fn open_loans(&self) -> usize {
        self.flows.values().filter(|flow| flow.is_lent()).count()
    }

    pub fn is_lent(&self, id: FlowId) -> bool {
        self.flows.get(&id).is_some_and(Flow::is_lent)
    }

    /// Has the forwarding follow what has changed for the flow.
    fn forward(&mut self, id: FlowId) {
        let Some(flow) = self.flows.get(&id) else { return };
        self.actions.extend(
            flow.forwarding(id).map(|forwarding| Action::Forward(flow.tuple, Some(forwarding))),
        );
    }
}
