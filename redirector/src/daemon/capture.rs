//! Reads marked packets off the far end of the veth pair, by a packet socket.
//!
//! With the eBPF capture, which `rings` reads, only probes and the packets of unknown flows come this way.

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use spiral_config::Size;
use spiral_datalink::{Header, probe};
use spiral_run_dir::status::CaptureMethod;
use spiral_sys::fds::Watched;
use spiral_sys::interface::index_of;
use spiral_sys::packet::{VNET_HEADER_LEN, VnetHeader};
use spiral_sys::ring::{Frame, Ring};
use tokio::io::Interest;
use tracing::warn;
use zerocopy::FromBytes;

use super::probe::Prober;
use super::worker::Worker;
use super::{Hub, Shared};
use crate::engine::{Batch, Captured, Dropped};
use crate::network::{CAPTURE_DEVICE, DEVICE};

const ENOUGH_BUFFER_BYTES: u64 = 8 << 20;
/// The virtio-net and Ethernet headers.
const PREFIX_LEN: usize = VNET_HEADER_LEN + 14;
/// Packets taken before other tasks get a turn.
const BUDGET: usize = 256;
/// How long bulk packets wait for company, so that one tunnel write and one wake-up carry several.
const BATCH_DELAY: Duration = Duration::from_micros(500);

pub struct Capture {
    ring: Ring,
    pub prober: Prober,
    /// Packets with literals for which the buffer had no room, since the last count.
    cut_short: u32,
    /// The indexes of the veth pair's near and far end.
    pair: Option<(u32, u32)>,
    pub is_buffer_short: bool,
    /// Whether the configuration allows the eBPF capture, and whether that is in use.
    pub may_be_fast: bool,
    pub is_fast: bool,
    /// Whether the sockets of that capture get its filter for ACKs.
    pub thins_acks: bool,
}

impl Capture {
    /// Only literals need the buffer, but the kernel charges it with each packet's full length.
    pub fn open(config: &spiral_config::Redirector) -> io::Result<Self> {
        let Size(buffer_bytes) = config.capture_buffer;
        let ring = Ring::open()?;
        let granted =
            ring.socket().grow_receive_buffer((buffer_bytes / 2).try_into().unwrap_or(i32::MAX))?;
        let is_buffer_short = (granted as u64) < buffer_bytes.min(ENOUGH_BUFFER_BYTES);
        let mut capture = Self {
            ring,
            prober: Prober::open()?,
            cut_short: 0,
            pair: None,
            is_buffer_short,
            may_be_fast: config.ebpf,
            is_fast: false,
            thins_acks: config.thin_acks,
        };
        capture.follow_device();
        if capture.pair.is_none() {
            warn!(
                "there is no {DEVICE} device, so everything is sent the ordinary way; run `spiral net up` as root"
            );
        }
        Ok(capture)
    }

    pub fn method(&self) -> CaptureMethod {
        if self.is_fast { CaptureMethod::Ebpf } else { CaptureMethod::PacketSocket }
    }

    pub fn namespace(&self) -> io::Result<u64> {
        spiral_sys::tcp::namespace_cookie(self.ring.socket())
    }

    /// How many packets were lost for lack of buffer since the last call.
    fn take_drops(&mut self) -> u32 {
        std::mem::take(&mut self.cut_short)
            .saturating_add(self.ring.socket().take_drops().unwrap_or(0))
    }

    pub fn is_bound(&self) -> bool {
        self.pair.is_some()
    }

    /// The index of the interface that marked packets are routed into.
    pub fn device(&self) -> Option<u32> {
        self.pair.map(|(near, _)| near)
    }

    /// Whether packets that are routed to this interface arrive here.
    pub fn is_behind(&self, interface: u32) -> bool {
        self.device() == Some(interface)
    }

    /// Binds to the veth pair, which may have been made or replaced since the last call.
    pub fn follow_device(&mut self) {
        let socket = self.ring.socket();
        let pair = index_of(socket, DEVICE).ok().zip(index_of(socket, CAPTURE_DEVICE).ok());
        if pair != self.pair {
            self.pair = pair
                .filter(|(near, far)| socket.listen(*far).and(self.prober.follow(*near)).is_ok());
        }
    }
}

pub async fn run(hub: &Shared) -> io::Result<()> {
    let socket = Watched::new(
        hub.borrow().capture.ring.socket().as_fd().try_clone_to_owned()?,
        Interest::READABLE,
    )?;
    loop {
        let mut ready = socket.readable().await?;
        let mut emptied = hub.borrow_mut().take_packets();
        let batch = hub.borrow().workers.iter().map(|worker| worker.lock().engine.batch()).max();
        if batch == Some(Batch::Filling) {
            // The runtime's timers count in milliseconds. Asleep, the thread is also not woken for each packet.
            std::thread::sleep(BATCH_DELAY);
            emptied = hub.borrow_mut().take_packets();
        }
        hub.borrow().flush();
        if emptied {
            ready.clear_ready();
        } else {
            tokio::task::yield_now().await;
        }
    }
}

impl Hub {
    /// Passes on every packet that was captured for the worker before this call.
    pub(super) fn drain_capture(&mut self, worker: &Worker) {
        self.collect_capture(worker);
        self.flush();
    }

    /// Gives the worker's engine every packet that was captured before this call.
    pub(super) fn collect_capture(&mut self, worker: &Worker) {
        /// More than the buffer holds of small packets, and an end even if they keep coming.
        const MAX_ROUNDS: usize = 4096;
        for _ in 0..MAX_ROUNDS {
            if self.take_packets() {
                break;
            }
        }
        worker.lock().collect_ring();
    }

    pub(super) fn flush(&self) {
        let now = Instant::now();
        self.workers.iter().for_each(|worker| worker.with(|engine| engine.flush(now)));
    }

    /// Tells the engines of the packets that were lost for lack of buffer.
    pub(super) fn count_overflows(&mut self, worker: &Worker) {
        worker.lock().count_ring_overflows();
        // The packet socket's may have been any worker's.
        let mut uncounted @ 1.. = self.capture.take_drops() else { return };
        let now = Instant::now();
        for worker in self.workers.iter() {
            worker.lock().engine.capture_overflowed(std::mem::take(&mut uncounted).into(), now);
        }
    }

    /// Returns whether the ring is empty.
    fn take_packets(&mut self) -> bool {
        let now = Instant::now();
        let mut take = || {
            for _ in 0..BUDGET {
                let Some(frame) = self.capture.ring.pop() else {
                    return self.capture.ring.tidy().map(|()| true);
                };
                self.take_packet(&frame, now)?;
            }
            self.capture.ring.tidy().map(|()| false)
        };
        // Out of step, the queue would give one packet another's literals.
        take().expect("the kernel queues what the ring says")
    }

    fn take_packet(&mut self, frame: &Frame, now: Instant) -> io::Result<()> {
        let start = frame.start();
        let ring = &mut self.capture.ring;
        let packet = start.get(PREFIX_LEN..).unwrap_or_default();
        if start.len() == frame.whole_len && probe::is_probe(packet) {
            return ring.take(frame, 0..0).map(drop);
        }
        let Ok((header, header_len)) = Header::parse_unsegmented(packet) else {
            self.workers.first().lock().engine.counters.dropped(Dropped::Malformed, 1);
            return ring.take(frame, 0..0).map(drop);
        };
        let payload_at = PREFIX_LEN + header_len;
        let payload_len = u32::try_from(frame.whole_len - payload_at).map_err(io::Error::other)?;
        let (vnet, _) =
            VnetHeader::read_from_prefix(start).map_err(|_| io::ErrorKind::InvalidData)?;
        let mss = match vnet.gso_size {
            0 => u16::try_from(payload_len).unwrap_or(u16::MAX),
            gso_size => gso_size,
        };
        let engine = &mut self.workers.of_connection(header.tuple()).lock().engine;
        let literals = payload_at..payload_at + engine.literal_len(&header, payload_len);
        match ring.take(frame, literals)? {
            Some(literals) => {
                let literals = literals.into();
                engine.counters.socket_packets += 1;
                engine.packet(Captured { header, len: payload_len, mss, literals, pace: None }, now)
            }
            None => self.capture.cut_short += 1,
        }
        Ok(())
    }
}
