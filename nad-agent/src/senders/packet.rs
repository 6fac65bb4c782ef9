//! Inflates and sends one TCP packet, at the pace that came with it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nad_core::{Destination, FillError};
use nbd_proto::tunnel::{FlowId, FromNode, Pace, Packet, Piece};
use spiral_channel::Outbox;
use spiral_daemon::trace;
use spiral_datalink::Header;
use spiral_sys::affinity::Processor;
use spiral_sys::mapping::Mapped;

use super::cold::read_on_disk_thread;
use super::egress::Dropped;
use super::sender::{Caller, Sender};
use crate::host::Payload;

/// Packets that have waited longer for an overloaded node are dropped, which tells TCP to slow down.
/// Single segments are spared: most are resends, whose loss would look like a blocked path.
pub const MAX_QUEUE_DELAY: Duration = Duration::from_millis(400);
const MIN_BURST_SEGMENTS: usize = 2;
/// Copying a shorter burst costs less than the fault that maps it.
const MIN_MAPPED_BYTES: usize = 16 << 10;
/// A burst may leave this early, which makes up for timers that are late.
const LEEWAY: Duration = Duration::from_millis(2);
/// So many bursts that need no pause go to the kernel in one call.
const BURSTS_PER_CALL: usize = 8;
/// Packets are joined up to this size. The thread serves no other flow while it sends one.
const MAX_JOINED_BYTES: usize = 4 << 20;

pub struct PacketJob {
    pub flow: FlowId,
    header: Header,
    mss: u16,
    payload: Arc<Payload>,
    /// How many of the payload's bytes are sent.
    done: usize,
    /// The length of the next burst, once that has been chosen.
    next_len: usize,
    /// The next burst, if that has had to come from the disk.
    from_disk: Option<Vec<u8>>,
    /// Whether the packet goes back to the redirector.
    is_fetched: bool,
    pace: Option<Pace>,
    arrived: Instant,
}

/// Why sending has stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// The packet is sent or dropped.
    Done,
    /// The next burst needs the disk.
    Cold,
    /// The rest must wait for the flow's next departure.
    Paced,
    /// The rest would overtake queued packets, unless the sender's own thread sends it.
    OutOfLine,
}

impl PacketJob {
    pub fn new(
        flow: FlowId,
        header: Header,
        mss: u16,
        payload: Payload,
        destination: Destination,
        arrived: Instant,
    ) -> Self {
        let (is_fetched, pace) = match destination {
            Destination::Client(pace) => (false, pace),
            Destination::Redirector => (true, None),
        };
        let payload = Arc::new(payload);
        Self {
            flow,
            header,
            mss,
            payload,
            done: 0,
            next_len: 0,
            from_disk: None,
            is_fetched,
            pace,
            arrived,
        }
    }

    /// Appends a packet that continues this one, and returns whether it did. Each would otherwise end in a short burst.
    pub(super) fn absorb(&mut self, next: &Self) -> bool {
        let size = self.payload.size();
        let is_absorbed = self.flow == next.flow
            && self.mss == next.mss
            && self.done == 0
            && !self.is_fetched
            && !next.is_fetched
            && size + next.payload.size() <= MAX_JOINED_BYTES
            && u32::try_from(size).is_ok_and(|len| next.header.continues(&self.header, len))
            && Arc::get_mut(&mut self.payload).is_some_and(|payload| payload.absorb(&next.payload));
        if is_absorbed {
            let earlier = std::mem::replace(&mut self.header, next.header.clone());
            self.header.start_at(&earlier);
            self.pace = next.pace;
        }
        is_absorbed
    }

    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    pub fn client(&self) -> SocketAddr {
        self.header.tuple().client
    }

    /// Whether its pace lets it leave all at once.
    pub fn needs_no_pause(&self) -> bool {
        self.payload.size() <= self.paced_burst_len()
            || self.time_for(self.payload.size(), self.arrived) <= LEEWAY
    }

    pub(super) fn is_overdue(&self) -> bool {
        !self.is_fetched
            && self.payload.size() > self.mss.into()
            && self.arrived.elapsed() > MAX_QUEUE_DELAY
    }

    pub(super) async fn read_from_disk(&mut self) -> Result<(), FillError> {
        trace!(self.client(), "waiting for the disk, for {} bytes", self.next_len);
        let part = self.done..self.done + self.next_len;
        self.from_disk = Some(read_on_disk_thread(self.payload.clone(), part).await?);
        Ok(())
    }

    /// Whether the rest is several bursts that leave for the client with no pause.
    fn has_unpaced_bursts(&self, burst_len: usize) -> bool {
        !self.is_fetched && self.payload.size() - self.done > burst_len && self.needs_no_pause()
    }

    /// Whether the rest is such bursts, and all in memory. One question then serves for all.
    fn is_resident_at_once(&self, burst_len: usize) -> bool {
        if !self.has_unpaced_bursts(burst_len) {
            return false;
        }
        let ask = |mapped: Mapped<'_>| mapped.is_resident().ok();
        let frozen = self.payload.freeze(self.done..self.payload.size());
        frozen.and_then(|frozen| frozen.disk().with_mapped(frozen.range(), ask)) == Some(true)
    }

    fn next_header(&self, len: usize) -> Header {
        let mut header = self.header.part(self.done, self.done + len == self.payload.size());
        header.advance_id(self.done / usize::from(self.mss));
        header
    }

    /// The most that its pace lets leave at once.
    fn paced_burst_len(&self) -> usize {
        let least = MIN_BURST_SEGMENTS * usize::from(self.mss);
        self.pace.map_or(usize::MAX, |pace| least.max(pace.burst_bytes as usize))
    }

    /// How long `len` bytes take at its pace. One that has waited for long is not held back any more.
    fn time_for(&self, len: usize, now: Instant) -> Duration {
        let pace = if now - self.arrived < MAX_QUEUE_DELAY { self.pace } else { None };
        let nanoseconds =
            pace.map_or(0, |pace| len as u64 * 1_000_000_000 / pace.bytes_per_second.max(1));
        Duration::from_nanos(nanoseconds).min(MAX_QUEUE_DELAY)
    }
}

impl Sender {
    /// Sends a burst at a time, so that the bytes stay in the processor's cache, and moves `next_departure` on.
    pub fn send_from_memory(
        &mut self,
        job: &mut PacketJob,
        outbox: &Outbox,
        next_departure: &mut Instant,
        caller: Caller,
    ) -> Progress {
        let burst_len = match self.burst_len(job) {
            Ok(len) => len,
            Err(error) => {
                self.egress.note_drop(job.client(), Dropped::Unsent(error));
                return Progress::Done;
            }
        };
        let mut buffer = std::mem::take(&mut self.buffer);
        let size = job.payload.size();
        let mut lined_up_on = None;
        let mut is_resident = None;
        let progress = loop {
            let now = Instant::now();
            if *next_departure > now + LEEWAY {
                break Progress::Paced;
            }
            // A burst cannot overtake one from its own processor, so the kernel need not be asked again.
            if lined_up_on != Some(Processor::current()) {
                if !self.line_up(caller, now) {
                    break Progress::OutOfLine;
                }
                lined_up_on = Some(Processor::current());
            }
            if job.from_disk.is_none() {
                job.next_len = next_burst_len(size - job.done, burst_len, job.mss.into());
            }
            // The first burst may have literals, and is not held up for the question.
            if job.done > 0 && caller == Caller::Tunnel {
                is_resident.get_or_insert_with(|| job.is_resident_at_once(burst_len));
            }
            let burst = &mut buffer[..job.next_len];
            let done = job.done;
            let may_batch = caller == Caller::OwnThread
                && job.next_len == burst_len
                && job.has_unpaced_bursts(burst_len);
            match job.from_disk.take() {
                Some(bytes) => self.send(job, &bytes, outbox),
                // Asking again binds the thread if packets are queued, so that it cannot move in the middle of the call.
                None if may_batch && self.line_up(caller, now) && self.send_bursts(job) => {}
                None if self.send_mapped(job, burst.len(), is_resident == Some(true)) => {}
                None => match job.payload.fill_from_cache(job.done, burst) {
                    Ok(()) => self.send(job, burst, outbox),
                    Err(FillError::Cold) => break Progress::Cold,
                    Err(failure) => {
                        self.egress.note_drop(job.client(), Dropped::Unfilled(failure));
                        break Progress::Done;
                    }
                },
            }
            let late = now.checked_sub(LEEWAY).unwrap_or(now);
            *next_departure = late.max(*next_departure) + job.time_for(job.done - done, now);
            if job.done == size {
                break Progress::Done;
            }
        };
        self.buffer = buffer;
        progress
    }

    /// The most of a job that is sent at once, in whole segments.
    fn burst_len(&mut self, job: &PacketJob) -> io::Result<usize> {
        if !job.is_fetched {
            return self.transmitter.burst_len(&job.header, job.mss, job.paced_burst_len());
        }
        // The server will send these bytes, so this node need not have a route for them.
        let mss = usize::from(job.mss);
        Ok((self.buffer.len() / mss).max(1) * mss)
    }

    /// Sends several of the job's next bursts straight from the page cache. Returns false if it has sent none.
    fn send_bursts(&mut self, job: &mut PacketJob) -> bool {
        let len = (job.payload.size() - job.done).min(BURSTS_PER_CALL * job.next_len);
        let header = job.next_header(len);
        let send = |mapped: Mapped<'_>| {
            let is_resident = mapped.is_resident().ok()?;
            is_resident
                .then(|| self.transmitter.send_bursts(&header, job.mss, job.next_len, mapped))
        };
        let frozen = job.payload.freeze(job.done..job.done + len);
        let sent = frozen.and_then(|frozen| frozen.disk().with_mapped(frozen.range(), send));
        let Some(sent @ 1..) = sent else { return false };
        job.done += sent;
        self.egress.mapped_bytes.fetch_add(sent as u64, Relaxed);
        self.note_sent(job.client(), sent, Ok(()));
        true
    }

    /// Sends the job's next `len` bytes with no copy but the kernel's. Returns false if it cannot.
    /// `is_resident` says that they have just been found in memory.
    fn send_mapped(&mut self, job: &mut PacketJob, len: usize, is_resident: bool) -> bool {
        if job.is_fetched || len < MIN_MAPPED_BYTES {
            return false;
        }
        let header = job.next_header(len);
        let send = |mapped: Mapped<'_>| {
            let is_resident = is_resident || mapped.is_resident().ok()?;
            is_resident.then(|| self.transmitter.send_mapped(&header, job.mss, mapped))?
        };
        let frozen = job.payload.freeze(job.done..job.done + len);
        let sent = frozen.and_then(|frozen| frozen.disk().with_mapped(frozen.range(), send));
        let Some(sent) = sent else { return false };
        job.done += len;
        if sent.is_ok() {
            self.egress.mapped_bytes.fetch_add(len as u64, Relaxed);
        }
        self.note_sent(job.client(), len, sent);
        true
    }

    /// Sends the job's next bytes, to the client or back to the redirector.
    fn send(&mut self, job: &mut PacketJob, bytes: &[u8], outbox: &Outbox) {
        let header = job.next_header(bytes.len());
        job.done += bytes.len();
        if !job.is_fetched {
            let sent = self.transmitter.send(&header, job.mss, bytes);
            self.note_sent(job.client(), bytes.len(), sent);
        } else if outbox.is_congested() {
            self.egress.note_drop(job.client(), Dropped::TunnelCongested);
        } else {
            let header = Bytes::copy_from_slice(header.as_bytes());
            let pieces = vec![Piece::Literal(Bytes::copy_from_slice(bytes))];
            let fetched =
                FromNode::Fetched(Packet { flow: job.flow, mss: job.mss, header, pieces });
            outbox.push(|out| fetched.encode(out));
        }
    }
}

/// How many of the bytes that are `left` go in the next burst.
///
/// The short burst of a packet goes first. Linux opens its window fully only if a short one finds its buffer empty.
fn next_burst_len(left: usize, burst_len: usize, mss: usize) -> usize {
    let odd_segments = left.div_ceil(mss) % burst_len.div_ceil(mss);
    left.min(if odd_segments == 0 { burst_len } else { odd_segments * mss })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_takes_the_fewest_bursts_and_only_its_last_segment_is_short() {
        let bursts = |mut left: usize| {
            let next = || {
                let len = next_burst_len(left, 4000, 1000);
                left -= len;
                (len > 0).then_some(len)
            };
            std::iter::from_fn(next).collect::<Vec<_>>()
        };
        assert_eq!(bursts(8100), [1000, 4000, 3100]);
        assert_eq!(bursts(8000), [4000, 4000]);
        assert_eq!(bursts(2500), [2500]);
    }
}
