//! Stands in for the daemon's part in loans: the application's requests for them, and the client's ACKs during them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use nbd_proto::control::{Lend, LoanNews, LoanState, Reply};
use nbd_proto::tunnel::FlowId;
use spiral_offsets::StreamOffset;
use spiral_redirector::logic::{
    Engine, HoldId, Lendable, Markable, NodeId, Seen, Standing, Unlent,
};
use spiral_sys::tcp::Terms;

use crate::control::{Passed, pass};
use crate::forwarding::Programs;
use crate::tally::{self, count};
use crate::tcp::{ROUND_TRIP, WINDOW_BYTES};
use crate::world::World;
use crate::{index, percent};

/// Only a loan that nobody looks after stands still for this long.
pub const SEND_TIMEOUT: Duration = Duration::from_secs(60);
/// The share of the seeds in which any node borrows.
const LENDING_PERCENT: u32 = 60;

pub struct Loans {
    pub programs: Programs,
    nodes: Vec<Role>,
    lends_narrow_stripes: bool,
}

/// The requests that wait for news, by the numbers of their connections.
pub type Awaited = BTreeMap<usize, u64>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Abstains,
    Borrows,
    /// It borrows, and no ACK reaches it.
    Deaf,
}

/// A socket that came with a request for a loan.
struct Offered<'a> {
    socket: Passed<'a>,
    standing: Standing,
    programs: RefCell<&'a mut Programs>,
}

impl Loans {
    pub fn random(nodes: usize) -> Self {
        let lends = percent(LENDING_PERCENT);
        let role = |_| match fastrand::u32(..100) {
            0..85 if lends => Role::Borrows,
            85..92 if lends => Role::Deaf,
            _ => Role::Abstains,
        };
        Self {
            programs: Programs::default(),
            nodes: (0..nodes).map(role).collect(),
            lends_narrow_stripes: percent(90),
        }
    }

    pub fn has_borrowers(&self) -> bool {
        self.nodes.iter().any(|role| *role != Role::Abstains)
    }

    /// Tells the engine that a node's tunnel is open.
    pub fn node_up(&self, engine: &mut Engine, node: usize) {
        engine.node_up(NodeId(node));
        engine.set_borrows(NodeId(node), self.nodes[node] != Role::Abstains);
        if self.lends_narrow_stripes {
            engine.min_lent_stripe_bytes = 0;
        }
    }
}

impl World {
    /// With no `socket`, the connection must have an open loan.
    pub(super) fn lend(
        &mut self,
        hold: HoldId,
        lend: Lend,
        number: usize,
        socket: Option<usize>,
    ) -> Result<(), Unlent> {
        let id = FlowId(number as u64);
        let now = self.now();
        if socket.is_none() {
            return self
                .engine
                .extend_loan(hold, lend, id, now)
                .inspect(|()| count("loans extended"));
        }
        self.engine.would_lend(hold, id, now)?;
        self.admit(number)?;
        let begun =
            self.with_offered(number, |engine, socket| engine.begin_loan(hold, lend, socket, now));
        if begun.is_err() {
            self.unmark(number, None);
        }
        begun
    }

    pub(super) fn resume(&mut self, number: usize, end: StreamOffset, lent_bytes: u64) -> bool {
        let now = self.now();
        let socket = &self.connections[number].socket;
        let tuple = socket.tuple;
        let resume = |engine: &mut Engine, socket: &Offered<'_>| {
            engine.resume(socket, tuple, end, lent_bytes, now).inspect(|()| count("resumed"))
        };
        !socket.gone && self.with_offered(number, resume).is_ok()
    }

    /// Returns the replies to the requests whose news has come.
    pub(super) fn take_loan_news(&mut self) -> Vec<(u64, Reply)> {
        let mut replies = Vec::new();
        self.control.awaited.retain(|number, request| {
            let news = self.engine.take_loan_news(FlowId(*number as u64));
            if let Some(LoanNews { state: LoanState::Reset, .. }) = news {
                count("loans reset");
            }
            replies.extend(news.map(|news| (*request, Reply::Loan(news))));
            news.is_none()
        });
        replies
    }

    pub(super) fn take_notices(&mut self) {
        while let Some((number, seen)) = self.loans.programs.notices.pop_front_if(|_| percent(80)) {
            self.engine.loan_seen(FlowId(number as u64), Some(seen), self.now());
        }
    }

    pub(super) fn look_at_loan(&mut self, id: FlowId) {
        let seen = self.loans.programs.seen(index(id.0));
        self.engine.loan_seen(id, seen, self.now());
    }

    /// An ACK up to this offset of the stream has reached the server.
    pub(super) fn receive_ack(&mut self, number: usize, offset: u64) {
        let socket = &mut self.connections[number].socket;
        let ack = Seen { acked: socket.seq(offset), window: WINDOW_BYTES };
        let routed = self.loans.programs.route(number, ack, socket.seq(socket.progress().sent.0));
        if let Some(ack) = routed.for_socket {
            socket.acknowledge(ack);
        }
        if let Some(NodeId(node)) = routed.borrower
            && self.loans.nodes[node] == Role::Borrows
            && let Some(tunnel) = self.storage.nodes[node].tunnel()
        {
            tunnel.borrower.acknowledge(FlowId(number as u64), ack.acked);
        }
    }

    pub(super) fn tally_loans(&self) {
        let counters = &self.engine.counters;
        tally::add("loans", counters.loans);
        tally::add("lent bytes", counters.lent_bytes);
        for (cause, times) in &counters.taken_back {
            tally::add(cause.into(), *times);
        }
    }

    fn with_offered(
        &mut self,
        number: usize,
        work: impl FnOnce(&mut Engine, &Offered<'_>) -> Result<(), Unlent>,
    ) -> Result<(), Unlent> {
        let socket = &mut self.connections[number].socket;
        let terms = Terms {
            has_sack: false,
            window_scales: None,
            timestamp: socket.clock,
            has_fine_clock: false,
            peer_window: WINDOW_BYTES.into(),
            round_trip: ROUND_TRIP,
            max_rate: u64::MAX,
        };
        let standing = Standing {
            next_written: socket.seq(socket.progress().written.0),
            next_received: 1,
            // The files are small, and a loan counts as under way after a number of segments.
            mss: fastrand::u16(100..1448),
            terms,
        };
        let programs = RefCell::new(&mut self.loans.programs);
        work(&mut self.engine, &Offered { socket: pass(number, socket), standing, programs })
    }
}

impl Lendable for Offered<'_> {
    fn markable(&self) -> &impl Markable {
        &self.socket
    }

    fn standing(&self) -> Result<Standing, Unlent> {
        Ok(self.standing)
    }

    fn start_forwarding(&self) -> Result<(), Unlent> {
        if percent(3) {
            return Err(Unlent::Unsupported);
        }
        self.programs.borrow_mut().add(index(self.socket.flow().0));
        Ok(())
    }
}
