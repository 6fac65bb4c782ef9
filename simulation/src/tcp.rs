//! A sending socket, the server's or a node's: a window, time-outs with backoff, and resends with any boundaries.

use std::ops::Range;
use std::time::Duration;

use nbd_proto::tunnel::Connection;
use spiral_datalink::{Header, Tuple};
use spiral_offsets::StreamOffset;
use spiral_sys::diag::Found;
use spiral_sys::tcp::Progress;

use crate::world::TICK;
use crate::{index, percent};

pub const WINDOW_BYTES: u16 = 20_000;
pub const ROUND_TRIP: Duration = Duration::from_millis(20);
const FIRST_TIMEOUT_TICKS: u64 = 20;

pub struct Socket {
    pub tuple: Tuple,
    /// The sequence number of stream offset 0.
    pub base: u32,
    /// Where the simulation joins the stream, which may be just short of 4 GiB.
    pub origin: u64,
    /// As the application wrote it from `origin` on: placeholders are zeros.
    pub stream: Vec<u8>,
    pub marked: bool,
    pub gone: bool,
    pub acked: u64,
    pub backoff: u8,
    /// What the clock of its timestamps shows, if it has those.
    pub clock: Option<u32>,
    /// How much it has in flight at most. A node may have sent more than the server can.
    flight_bytes: u64,
    sent: u64,
    resent: u64,
    idle_ticks: u64,
    duplicate_acks: u32,
    segments_in: u32,
}

impl Socket {
    pub fn new(tuple: Tuple) -> Self {
        let origin = if percent(50) { 0 } else { (1 << 32) - fastrand::u64(..50_000) };
        let base = if percent(50) { fastrand::u32(..) } else { u32::MAX - fastrand::u32(..50_000) };
        Self::at(tuple, base, origin)
    }

    /// A node's socket, which goes on with the server's connection.
    pub fn repaired(connection: &Connection) -> Self {
        let tuple = Tuple { server: connection.server, client: connection.client };
        Self { clock: connection.timestamp, ..Self::at(tuple, connection.seq, 0) }
    }

    fn at(tuple: Tuple, base: u32, origin: u64) -> Self {
        Self {
            tuple,
            clock: None,
            base,
            origin,
            stream: Default::default(),
            marked: Default::default(),
            gone: Default::default(),
            acked: origin,
            backoff: Default::default(),
            flight_bytes: u64::from(WINDOW_BYTES) / if percent(20) { 4 } else { 1 },
            sent: origin,
            resent: Default::default(),
            idle_ticks: Default::default(),
            duplicate_acks: Default::default(),
            segments_in: 0,
        }
    }

    pub fn progress(&self) -> Progress {
        let written = self.origin + self.stream.len() as u64;
        Progress {
            open: !self.gone,
            acked: StreamOffset(self.acked),
            sent: StreamOffset(self.sent),
            written: StreamOffset(written),
            resent: self.resent,
            ..Progress::default()
        }
    }

    #[expect(clippy::cast_possible_truncation, reason = "sequence numbers wrap")]
    pub fn seq(&self, offset: u64) -> u32 {
        self.base.wrapping_add(offset as u32)
    }

    pub fn found(&self) -> Found {
        Found {
            acked: StreamOffset(self.acked),
            backoff: self.backoff,
            received: 0,
            segments_in: self.segments_in,
            window: WINDOW_BYTES.into(),
            round_trip: ROUND_TRIP,
            has_queue: self.acked < self.progress().written.0,
            max_rate: u64::MAX,
        }
    }

    /// An ACK for what it has not sent is dropped.
    pub fn acknowledge(&mut self, ack: u32) {
        self.segments_in += 1;
        let advance = ack.wrapping_sub(self.seq(self.acked)).cast_signed();
        let offset = self.acked.saturating_add_signed(advance.into());
        if offset > self.sent {
            return;
        }
        if offset > self.acked {
            self.acked = offset;
            self.backoff = 0;
            self.idle_ticks = 0;
            // After a partial ACK the next gap is resent at once.
            self.duplicate_acks = if self.duplicate_acks > 3 { 3 } else { 0 };
        } else if self.duplicate_acks < 3 {
            self.duplicate_acks += 1;
        }
    }

    /// The packets that it sends in one tick.
    pub fn step(&mut self) -> Vec<(Header, Vec<u8>)> {
        let mut ranges = Vec::new();
        self.clock = self.clock.map(|clock| clock.wrapping_add(TICK.subsec_millis()));
        self.idle_ticks = if self.acked < self.sent { self.idle_ticks + 1 } else { 0 };
        let timed_out = self.idle_ticks >= FIRST_TIMEOUT_TICKS << self.backoff;
        if timed_out || self.duplicate_acks == 3 && self.acked < self.sent {
            self.backoff = (self.backoff + u8::from(timed_out)).min(5);
            self.idle_ticks = 0;
            self.duplicate_acks = 4;
            let range = cut(self.acked, self.sent);
            self.resent += range.end - range.start;
            ranges.push(range);
        }
        let end = self.progress().written.0.min(self.acked + self.flight_bytes);
        while self.sent < end && percent(80) {
            let range = cut(self.sent, end);
            self.sent = range.end;
            ranges.push(range);
        }
        let packet = |range: Range<u64>| {
            let header = Header::bare(self.tuple, self.seq(range.start), 1);
            (
                self.clock.into_iter().fold(header, Header::with_timestamp),
                self.stream[index(range.start - self.origin)..index(range.end - self.origin)]
                    .to_vec(),
            )
        };
        ranges.into_iter().map(packet).collect()
    }
}

fn cut(start: u64, end: u64) -> Range<u64> {
    start
        ..end.min(start + if percent(10) { fastrand::u64(1..10) } else { fastrand::u64(1..12_000) })
}
