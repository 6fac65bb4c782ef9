//! The sockets that packets leave by, and whether any of those packets still wait in the interface's queues.
//!
//! The kernel charges a packet to its socket until the card has sent it. So a socket with nothing charged to it has
//! no packet in any queue, whatever the queueing discipline. A busy socket never gets there, so whoever waits for its
//! packets *retires* it, and later packets take a second one.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};
use spiral_sys::affinity::Processor;
use spiral_sys::fds::Watched;
use spiral_sys::packet::{PacketSocket, has_queued_packets};
use tokio::io::Interest;
use tokio::time::timeout;

/// The kernel cuts this to `net.core.wmem_max`.
const SEND_BUFFER_BYTES: usize = 4 << 20;
/// A queue that holds a packet for longer has stopped, and order no longer matters.
const MAX_DEPARTURE_TIME: Duration = Duration::from_secs(1);
/// The kernel may give no wake-up for the last short packets of a socket.
const RECHECK_INTERVAL: Duration = Duration::from_millis(1);

pub struct Egress {
    current: Arc<Sockets>,
    /// These are opened when the first ones are retired.
    retired: Option<Arc<Sockets>>,
    time_limit: Duration,
    /// The processor that sent the latest packet, until all are known to have left.
    sent_from: Option<Processor>,
}

pub struct Sockets {
    pub offload: Option<PacketSocket>,
    pub raw_v4: Socket,
    pub raw_v6: Option<Socket>,
}

/// The packets that had been sent at one moment.
pub struct Departure(Arc<Sockets>);

impl Egress {
    pub fn open(offload: bool, time_limit: Duration) -> io::Result<Self> {
        let current = Sockets::open(offload, time_limit)?.into();
        Ok(Self { current, retired: None, time_limit, sent_from: None })
    }

    pub fn sockets(&self) -> &Sockets {
        &self.current
    }

    /// Call it before sending. A send often wakes a task that takes this thread's processor at once.
    pub fn note_send(&mut self) {
        self.sent_from = Some(Processor::current());
    }

    pub fn queued_from(&mut self) -> Option<Processor> {
        let mut all = std::iter::once(&self.current).chain(&self.retired);
        self.sent_from.take_if(|_| all.all(|sockets| sockets.is_drained()));
        self.sent_from
    }

    pub fn departure(&mut self) -> Option<Departure> {
        self.queued_from()?;
        let has_offload = self.current.offload.is_some();
        let next = match self.retired.take() {
            Some(sockets) => sockets,
            None => Sockets::open(has_offload, self.time_limit).ok()?.into(),
        };
        next.set_buffers(SEND_BUFFER_BYTES);
        let retired = std::mem::replace(&mut self.current, next);
        // With the least buffer, a socket has no room, and so wakes nobody, until it is all but empty.
        retired.set_buffers(0);
        self.retired = Some(retired.clone());
        Some(Departure(retired))
    }
}

impl Sockets {
    fn open(offload: bool, time_limit: Duration) -> io::Result<Self> {
        /// The caller supplies the IP header, and nothing is ever received.
        const IPPROTO_RAW: i32 = 255;
        let tune = |socket: &Socket| {
            socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
            if time_limit.is_zero() {
                socket.set_nonblocking(true)
            } else {
                socket.set_write_timeout(Some(time_limit))
            }
        };
        let raw = |domain| {
            let socket = Socket::new(domain, Type::RAW, Some(Protocol::from(IPPROTO_RAW)))?;
            tune(&socket).map(|()| socket)
        };
        let raw_v4 = raw(Domain::IPV4)?;
        let raw_v6 = raw(Domain::IPV6).ok();
        let offload = offload
            .then(PacketSocket::offloading)
            .and_then(|opened| opened.inspect_err(note_refusal).ok());
        if let Some(socket) = &offload {
            tune(socket.socket())?;
        }
        Ok(Self { offload, raw_v4, raw_v6 })
    }

    /// The sockets whose packets count as queued. Beside a packet socket, the raw ones mostly hold packets that wait
    /// for an unknown neighbour, which can take seconds and delays no other flow.
    fn watched(&self) -> impl Iterator<Item = &Socket> {
        let sockets = match &self.offload {
            Some(socket) => [Some(socket.socket()), None],
            None => [Some(&self.raw_v4), self.raw_v6.as_ref()],
        };
        sockets.into_iter().flatten()
    }

    fn is_drained(&self) -> bool {
        !self.watched().any(has_queued_packets)
    }

    fn set_buffers(&self, bytes: usize) {
        for socket in self.watched() {
            // The kernel takes any size, and cuts it to its own limits.
            drop(socket.set_send_buffer_size(bytes));
        }
    }
}

impl Departure {
    /// Returns when the card has sent them all, or the kernel has dropped them.
    pub async fn wait(self) {
        let drained = async {
            for socket in self.0.watched() {
                until_drained(socket).await?;
            }
            io::Result::Ok(())
        };
        // Going on too early costs only resends.
        drop(timeout(MAX_DEPARTURE_TIME, drained).await);
    }
}

async fn until_drained(socket: &Socket) -> io::Result<()> {
    let watched = Watched::new(socket.try_clone()?, Interest::WRITABLE)?;
    if has_queued_packets(socket) {
        watched.writable().await?.clear_ready();
    }
    while has_queued_packets(socket) {
        if let Ok(room) = timeout(RECHECK_INTERVAL, watched.writable()).await {
            room?.clear_ready();
        }
    }
    Ok(())
}

pub fn note_refusal(error: &io::Error) {
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| {
        tracing::warn!(
            "segmentation offload was refused ({error}); segmenting in software, which is slower"
        )
    });
}
