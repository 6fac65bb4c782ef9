//! The redirector's side of the program's maps. `program.c` has the same layouts, and says what each field means.

use std::io;
use std::num::NonZeroU16;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{Ordering, fence};
use std::time::{Duration, Instant};

use aya::maps::{Array, HashMap, MapData, RingBuf};
use bytes::Bytes;
use nbd_proto::tunnel::FlowId;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::time::{ClockId, clock_gettime};
use spiral_datalink::Header;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::ebpf::open;
use crate::engine::{Captured, SocketPace};

/// The period of a worker that looks at its ring only when it is woken.
pub const IDLE: u32 = u32::MAX;
const MAX_RANGES: usize = 64;
const HEADER_BYTES: usize = 128;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Flow {
    worker: u32,
    count: u32,
    /// Each is a first sequence number and a length.
    ranges: [[u32; 2]; MAX_RANGES],
}

#[derive(FromBytes)]
#[repr(C)]
struct Record {
    cookie: u64,
    departure_ns: u64,
    pacing_rate: u64,
    packet_len: u32,
    skip: u32,
    len: u32,
    literal_len: u32,
    mss: u32,
    patience_ms: u16,
    /// An older program leaves it 0.
    max_burst_bytes: u16,
    headers: [u8; HEADER_BYTES],
}

/// A packet, or a part of one, that has no literal behind a placeholder.
pub struct Piece {
    pub flow: FlowId,
    pub captured: Captured,
    /// When it is to leave, if its socket leaves pacing to the queue.
    pub departure: Option<Instant>,
    pub patience_ms: u32,
}

type Flows = HashMap<MapData, u64, [u8; size_of::<Flow>()]>;

/// One worker's part of the maps.
pub struct Shard {
    index: u32,
    ring: RingBuf<MapData>,
    flows: Flows,
    periods: Array<MapData, u32>,
    drops: Array<MapData, u64>,
    counted_drops: u64,
    ack_filter: OwnedFd,
}

/// Returns a shard for each ring. They hold nothing that an earlier redirector has left.
pub fn open_shards(descriptors: &[OwnedFd]) -> io::Result<Vec<Shard>> {
    let Some(([ack_filter, flows, periods, drops], rings)) = descriptors.split_first_chunk() else {
        return Ok(Vec::new());
    };
    let mut stale: Flows = open(flows)?;
    for cookie in stale.keys().flatten().collect::<Vec<_>>() {
        stale.remove(&cookie).map_err(io::Error::other)?;
    }
    let open_shard = |(index, ring)| {
        let mut shard = Shard {
            index,
            ring: open(ring)?,
            flows: open(flows)?,
            periods: open(periods)?,
            drops: open(drops)?,
            counted_drops: 0,
            ack_filter: ack_filter.try_clone()?,
        };
        while shard.ring.next().is_some() {}
        shard.take_drops();
        shard.set_period(IDLE);
        Ok(shard)
    };
    (0..).zip(rings).map(open_shard).collect()
}

impl Shard {
    /// The next piece. The inner `None` is one whose headers are malformed.
    pub fn pop(&mut self) -> Option<Option<Piece>> {
        self.ring.next().map(|item| decode(&item))
    }

    /// A record that only wakes the worker counts too.
    pub fn is_empty(&self) -> bool {
        let mut polled = [PollFd::new(self, PollFlags::IN)];
        rustix::event::poll(&mut polled, Some(&Timespec::default())) == Ok(0)
    }

    /// Has the program take the flow's packets. `placeholders` are their sequence numbers, the last first.
    ///
    /// If that fails, the packets go to the packet socket, or are captured with older hints.
    pub fn describe(&mut self, id: FlowId, placeholders: impl Iterator<Item = Range<u32>>) {
        let mut flow = Flow::new_zeroed();
        flow.worker = self.index;
        for (slot, range) in flow.ranges.iter_mut().zip(placeholders) {
            *slot = [range.start, range.end.wrapping_sub(range.start)];
            flow.count += 1;
        }
        flow.ranges[..flow.count as usize].reverse();
        let bytes: [u8; size_of::<Flow>()] = zerocopy::transmute!(flow);
        drop(self.flows.insert(id.0, bytes, 0));
    }

    /// The socket filter that thins out the ACKs of described flows.
    pub fn ack_filter(&self) -> BorrowedFd<'_> {
        self.ack_filter.as_fd()
    }

    pub fn forget(&mut self, id: FlowId) {
        drop(self.flows.remove(&id.0));
    }

    /// Tells the program within how many milliseconds this worker will look again. It must then check that the ring is empty.
    pub fn set_period(&mut self, period_ms: u32) {
        // It fails only for an index outside the array.
        drop(self.periods.set(self.index, period_ms, 0));
        // The next look at the ring must not come before that.
        fence(Ordering::SeqCst);
    }

    /// How many packets have found the ring full since the last call.
    pub fn take_drops(&mut self) -> u64 {
        let drops = self.drops.get(&self.index, 0).unwrap_or(self.counted_drops);
        drops - std::mem::replace(&mut self.counted_drops, drops)
    }
}

impl Piece {
    /// Appends `next` if that is due too, and only placeholders that continue this piece. Returns whether it did.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let is_due = self.departure.or(next.departure).is_none();
        self.flow == next.flow && is_due && self.captured.absorb(&next.captured)
    }
}

impl AsFd for Shard {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}

fn decode(bytes: &[u8]) -> Option<Piece> {
    let (record, literals) = Record::read_from_prefix(bytes).ok()?;
    let (header, _) = Header::parse_unsegmented(&record.headers).ok()?;
    let is_last = record.skip.checked_add(record.len)? == record.packet_len;
    let captured = Captured {
        header: header.part(record.skip as usize, is_last),
        len: record.len,
        mss: record.mss.try_into().unwrap_or(u16::MAX),
        literals: Bytes::copy_from_slice(literals.get(..record.literal_len as usize)?),
        pace: Some(SocketPace {
            bytes_per_second: record.pacing_rate,
            max_burst_bytes: NonZeroU16::new(record.max_burst_bytes),
        }),
    };
    let departure = (record.departure_ns > 0).then(|| instant_at(record.departure_ns));
    Some(Piece {
        flow: FlowId(record.cookie),
        captured,
        departure,
        patience_ms: record.patience_ms.into(),
    })
}

/// A time that has passed comes out as now.
fn instant_at(monotonic_ns: u64) -> Instant {
    let clock = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
    Instant::now() + Duration::from_nanos(monotonic_ns).saturating_sub(clock)
}
