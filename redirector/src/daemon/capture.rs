//! Reads marked packets off the far end of the veth pair, without copying their placeholders.

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use bytes::Bytes;
use spiral_config::Size;
use spiral_datalink::Header;
use spiral_sys::fds::Watched;
use spiral_sys::interface::index_of;
use spiral_sys::packet::{PacketSocket, VNET_HEADER_LEN};
use tokio::io::Interest;
use tracing::{info, warn};

use super::{Hub, Shared};
use crate::engine::Dropped;
use crate::network::{CAPTURE_DEVICE, DEVICE};

const ENOUGH_BUFFER_BYTES: u64 = 8 << 20;
/// The virtio-net and Ethernet headers.
const PREFIX_LEN: usize = VNET_HEADER_LEN + 14;
const PEEK_BYTES: usize = PREFIX_LEN + nbd_proto::tunnel::MAX_HEADER_BYTES;
const GSO_SIZE_AT: usize = 4;
/// Packets taken before other tasks get a turn.
const BUDGET: usize = 256;
/// How long bulk packets wait for company, so that one tunnel write and one wake-up carry several.
const BATCH_DELAY: Duration = Duration::from_micros(300);

pub struct Capture {
    socket: PacketSocket,
    /// The indexes of the veth pair's near and far end.
    pair: Option<(u32, u32)>,
}

impl Capture {
    /// The kernel charges the buffer with each packet's full length, though placeholders take no memory.
    pub fn open(Size(buffer_bytes): Size) -> io::Result<Self> {
        let socket = PacketSocket::offloading()?;
        let granted =
            socket.grow_receive_buffer((buffer_bytes / 2).try_into().unwrap_or(i32::MAX))?;
        if (granted as u64) < buffer_bytes.min(ENOUGH_BUFFER_BYTES) {
            warn!(
                "the capture buffer holds only {granted} bytes, which limits throughput; raise net.core.rmem_max to {buffer_bytes}"
            );
        }
        let mut capture = Self { socket, pair: None };
        capture.follow_device();
        if capture.pair.is_none() {
            warn!(
                "there is no {DEVICE} device, so everything is sent the ordinary way; run `spiral net up` as root"
            );
        }
        Ok(capture)
    }

    pub fn namespace(&self) -> io::Result<u64> {
        spiral_sys::tcp::namespace_cookie(&self.socket)
    }

    /// How many packets were lost for lack of buffer since the last call.
    pub fn take_drops(&self) -> u32 {
        self.socket.take_drops().unwrap_or(0)
    }

    /// Whether packets that are routed to this interface arrive here.
    pub fn is_behind(&self, interface: u32) -> bool {
        self.pair.is_some_and(|(near, _)| near == interface)
    }

    /// Binds to the veth pair, which may have been made or replaced since the last call.
    pub fn follow_device(&mut self) {
        let pair =
            index_of(&self.socket, DEVICE).ok().zip(index_of(&self.socket, CAPTURE_DEVICE).ok());
        if pair != self.pair {
            self.pair = pair.filter(|(_, far)| self.socket.listen(*far).is_ok());
            if self.pair.is_some() {
                info!("capturing on {CAPTURE_DEVICE}");
            }
        }
    }
}

pub async fn run(hub: &Shared) -> io::Result<()> {
    let socket = Watched::new(
        hub.borrow().capture.socket.as_fd().try_clone_to_owned()?,
        Interest::READABLE,
    )?;
    loop {
        let mut ready = socket.readable().await?;
        let mut emptied = hub.borrow_mut().take_packets();
        if !hub.borrow().engine.is_batch_ready() {
            // The runtime's timers count in milliseconds. Asleep, the thread is also not woken for each packet.
            std::thread::sleep(BATCH_DELAY);
            emptied = hub.borrow_mut().take_packets();
        }
        if emptied {
            ready.clear_ready();
        }
        hub.borrow_mut().flush();
        tokio::task::yield_now().await;
    }
}

impl Hub {
    /// Passes on every packet that was captured before this call.
    pub(super) fn drain_capture(&mut self) {
        self.collect_capture();
        self.flush();
    }

    /// Gives the engine every packet that was captured before this call.
    pub(super) fn collect_capture(&mut self) {
        /// More than the buffer holds of small packets, and an end even if they keep coming.
        const MAX_ROUNDS: usize = 4096;
        for _ in 0..MAX_ROUNDS {
            if self.take_packets() {
                break;
            }
        }
    }

    pub(super) fn flush(&mut self) {
        self.engine.flush(Instant::now());
        self.act();
    }

    /// Returns whether the socket is empty.
    fn take_packets(&mut self) -> bool {
        let now = Instant::now();
        // Any other error is the one-time notice that the device went down.
        (0..BUDGET).any(|_| {
            self.take_packet(now).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        })
    }

    fn take_packet(&mut self, now: Instant) -> io::Result<()> {
        let socket = &self.capture.socket;
        let mut peeked = [0; PEEK_BYTES];
        let len = match socket.peek(&mut peeked) {
            // A packet that has no virtio-net description would block the queue for good.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                return socket.take(&mut peeked).map(drop);
            }
            len => len?,
        };
        let Ok(header) =
            Header::parse(peeked.get(PREFIX_LEN..len.min(PEEK_BYTES)).unwrap_or_default())
        else {
            self.engine.counters.dropped(Dropped::Malformed, 1);
            return socket.take(&mut peeked).map(drop);
        };
        let payload_at = PREFIX_LEN + header.size();
        let payload_len = u32::try_from(len - payload_at).map_err(io::Error::other)?;
        let mss = match u16::from_ne_bytes([peeked[GSO_SIZE_AT], peeked[GSO_SIZE_AT + 1]]) {
            0 => u16::try_from(payload_len).unwrap_or(u16::MAX),
            gso_size => gso_size,
        };
        let literals = match self.engine.literal_len(&header, payload_len) {
            0 => socket.take(&mut peeked[..VNET_HEADER_LEN]).map(|_| Bytes::new())?,
            wanted => {
                let mut packet = vec![0; payload_at + wanted];
                socket.take(&mut packet)?;
                Bytes::from(packet).slice(payload_at..)
            }
        };
        self.engine.packet(header, payload_len, mss, literals, now);
        Ok(())
    }
}
