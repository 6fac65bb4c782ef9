//! Puts the client far away, without netem, which many kernels lack.
//!
//! The switch drops what the client sends. A thread has read it from the client's port, and sends it on later. So the
//! whole round trip lies on the way of the ACKs, and the data needs no copy.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::SockFilter;
use spiral_sys::interface::index_of;
use spiral_sys::packet::{Frame, PacketSocket, Payload, VNET_HEADER_LEN};

use crate::eager_acks::EagerAcks;
use crate::network::output;
use crate::{Lab, ring};

/// Packets are this late at most, beside the thread's wait for a processor.
const STEP: Duration = Duration::from_micros(200);
/// Past this many on their way, packets wait in the socket, and then are lost.
const MAX_FRAMES: usize = 65_536;
const MAX_FRAME_BYTES: usize = 128 << 10;
const BUFFER_BYTES: i32 = 16 << 20;
const ETHER_TYPE_AT: usize = VNET_HEADER_LEN + 12;
const IPV4: u16 = 0x0800;
/// A veth's ring has 256 places, and is emptied every fifth step at the latest.
const RING_FRAMES_PER_STEP: usize = 48;

/// How long a narrow last hop can queue.
const LAST_HOP_QUEUE: Duration = Duration::from_millis(20);

/// What lies between the switch and the client.
#[derive(Clone, Debug, Default)]
pub struct ClientPath {
    /// It is added to each round trip.
    pub delay: Option<Duration>,
    pub loss_percent: Option<u32>,
    /// The rate of a last hop with a short queue, as `tc` spells it.
    pub last_hop: Option<String>,
    /// Whether a far client gets whole bursts, as through a card that merges segments.
    pub keeps_bursts: bool,
    /// Has a far client acknowledge every second segment, as if each connection had a last hop of so many Mbit/s.
    pub eager_megabits: Option<u32>,
    /// Whether a far client's IPv4 reaches the server through the model of a card.
    pub by_ring: bool,
}

/// The client is cut off once this is dropped.
pub struct Distance {
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

/// The switch's interfaces by which the frames go on.
#[derive(Clone, Copy)]
struct Exits {
    bridge: u32,
    /// The hardware address for which the ring takes them, and its interface.
    ring: Option<([u8; 6], u32)>,
}

impl Lab {
    pub(crate) fn lay_client_path(&self, path: &ClientPath) -> Result<Option<Distance>> {
        // A far client gets single segments.
        if path.delay.is_some() && !path.keeps_bursts || path.loss_percent.is_some() {
            self.lose_packets(path.loss_percent.unwrap_or(0))?;
        }
        if let Some(rate) = &path.last_hop {
            let shape = [
                "root",
                "tbf",
                "rate",
                rate,
                "burst",
                "4kb",
                "latency",
                &format!("{}ms", LAST_HOP_QUEUE.as_millis()),
            ];
            output(
                self.switch
                    .command("tc")
                    .args(["qdisc", "add", "dev", &self.client.switch_port])
                    .args(shape),
            )
            .with_context(|| {
                format!("cannot shape the last hop to {rate:?}; write a rate such as 20mbit")
            })?;
        }
        path.delay.map(|delay| self.move_client_away(delay, path)).transpose()
    }

    fn move_client_away(&self, round_trip: Duration, path: &ClientPath) -> Result<Distance> {
        let eager = path.eager_megabits.map(EagerAcks::new);
        let server_mac = path.by_ring.then(|| self.lay_ring()).transpose()?;
        let port = &self.client.switch_port;
        let (socket, exits) = self.switch.enter(|| {
            let socket = PacketSocket::offloading()?;
            socket.grow_receive_buffer(BUFFER_BYTES)?;
            socket.socket().attach_filter(&incoming_only())?;
            socket.listen(index_of(&socket, port)?)?;
            let feed = |mac| index_of(&socket, ring::FEED).map(|feed| (mac, feed));
            let ring = server_mac.map(feed).transpose()?;
            index_of(&socket, "br0").map(|bridge| (socket, Exits { bridge, ring }))
        })??;
        let chain = format!("type filter hook forward priority -1; iifname {port:?} drop;");
        output(
            self.switch
                .command("nft")
                .arg(format!("table bridge distance {{ chain forward {{ {chain} }}; }}")),
        )?;
        let is_over = Arc::new(AtomicBool::new(false));
        let its_end = is_over.clone();
        let thread = std::thread::spawn(move || delay(&socket, exits, round_trip, eager, &its_end));
        Ok(Distance { is_over, thread: Some(thread) })
    }
}

impl Drop for Distance {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
        drop(self.thread.take().map(JoinHandle::join));
    }
}

fn delay(
    socket: &PacketSocket,
    exits: Exits,
    time: Duration,
    mut eager: Option<EagerAcks>,
    is_over: &AtomicBool,
) {
    // The frames, by when they are due and by their turn.
    let mut line = BTreeMap::new();
    let mut turns = 0u64..;
    let mut buffer = vec![0; MAX_FRAME_BYTES];
    while !is_over.load(Relaxed) {
        let now = Instant::now();
        while line.len() < MAX_FRAMES
            && let Ok(len @ ..=MAX_FRAME_BYTES) = socket.take(&mut buffer)
        {
            let frame = buffer[..len].to_vec();
            let frames = match &mut eager {
                Some(eager) => eager.split(frame, now + time),
                None => vec![(now + time, frame)],
            };
            line.extend(
                frames.into_iter().zip(&mut turns).map(|((due, frame), turn)| ((due, turn), frame)),
            );
        }
        for _ in 0..exits.ring.map_or(usize::MAX, |_| RING_FRAMES_PER_STEP) {
            let Some(first) = line.first_entry().filter(|first| first.key().0 <= now) else {
                break;
            };
            let frame = first.remove();
            let ether_type = u16::from_be_bytes([frame[ETHER_TYPE_AT], frame[ETHER_TYPE_AT + 1]]);
            let is_for =
                |mac: &[u8; 6]| ether_type == IPV4 && frame[VNET_HEADER_LEN..].starts_with(mac);
            let exit =
                exits.ring.filter(|(mac, _)| is_for(mac)).map_or(exits.bridge, |(_, feed)| feed);
            // A frame that cannot be sent is lost, as on any path.
            drop(socket.send(
                exit,
                ether_type,
                Frame { heads: [&[], &[]], payload: Payload::Bytes(&frame) },
            ));
        }
        std::thread::sleep(STEP);
    }
}

fn incoming_only() -> [SockFilter; 4] {
    const LOAD_WORD: u16 = 0x20;
    const IF_EQUAL: u16 = 0x15;
    const RETURN: u16 = 0x06;
    const PACKET_TYPE: u32 = 0xFFFF_F004;
    const OUTGOING: u32 = 4;
    [
        SockFilter::new(LOAD_WORD, 0, 0, PACKET_TYPE),
        SockFilter::new(IF_EQUAL, 0, 1, OUTGOING),
        SockFilter::new(RETURN, 0, 0, 0),
        SockFilter::new(RETURN, 0, 0, u32::MAX),
    ]
}
