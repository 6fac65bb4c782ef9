//! Feeds engines with made-up packets, for the benchmark of the workers. It has no capture and no tunnel.

use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::control::{MAX_WINDOW_BYTES, Span};
use nbd_proto::geometry::{Geometry, MAX_VOLUME_BYTES};
use nbd_proto::layout::Layout;
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{FlowId, FromNode, ToNode, VERSION};
use spiral_datalink::{Header, Tuple};
use spiral_offsets::{FileOffset, StreamOffset};
use spiral_sys::tcp::Progress;

use crate::bases::Base;
use crate::engine::{
    Action, Captured, Engine, Markable, Member, NodeId, Placement, Purpose, SocketPace, Volume,
    Wanted,
};
use crate::resolve::Plan;

const FLOWS: u16 = 64;
const PACKET_BYTES: u32 = 64 << 10;

/// A socket before anything is written to it.
struct Unused(FlowId);

impl Markable for Unused {
    fn flow(&self) -> FlowId {
        self.0
    }

    fn progress(&self) -> Result<Progress, Reason> {
        Ok(Progress::default())
    }

    fn set_marked(&self, _: bool) -> Result<(), Reason> {
        Ok(())
    }
}

/// Returns how many packets so many workers have located, shrunk and framed in this time.
pub fn feed(workers: usize, time: Duration) -> u64 {
    let deadline = Instant::now() + time;
    let work = || {
        let mut engine = Engine::new(Duration::ZERO);
        let mut packets = 0;
        while Instant::now() < deadline {
            packets += feed_one_window(&mut engine);
        }
        assert!(engine.counters.drops.is_empty(), "{:?}", engine.counters);
        packets
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..workers).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().expect("no packet is dropped")).sum()
    })
}

pub(crate) fn tuple(id: FlowId) -> Tuple {
    let port = u16::try_from(id.0).expect("there are few flows");
    Tuple { server: ([192, 0, 2, 1], 80).into(), client: ([192, 0, 2, 2], port).into() }
}

/// Gives a new flow `len` placeholders at the start of its stream.
pub(crate) fn place(engine: &mut Engine, id: FlowId, len: u32, now: Instant) {
    let span = Span { offset: FileOffset::ZERO, len };
    let hold = engine.begin_hold(
        Wanted {
            span,
            purpose: Purpose::Stream(id),
            may_learn: false,
            stamp: None,
            affinity: None,
        },
        now,
    );
    let member =
        Member { node: NodeId(0), token: 0, tunnel_version: Some(VERSION), is_current: true };
    engine.handle_plan(
        hold,
        Plan::contiguous(span),
        Ok(0),
        &Volume {
            geometry: Geometry::new(Layout::PLAIN, MAX_VOLUME_BYTES),
            sets: vec![vec![member]],
            generation: 0,
        },
        now,
    );
    let Some(Action::Tunnel(node, ToNode::Pin { seq, .. })) = engine.actions.pop() else {
        unreachable!("a new flow gets its pin")
    };
    engine.handle_node_message(node, FromNode::Pinned(seq), now);
    engine.handle_confirmation(hold, Ok(0));
    engine.handle_node_message(node, FromNode::Pinned(seq), now);
    engine
        .mark_and_place(hold, Placement::WHOLE, &Unused(id), StreamOffset::ZERO)
        .expect("the hold is proved");
    engine.drop_hold(hold);
}

/// Each flow's packets are flushed one by one, so none is joined with another.
fn feed_one_window(engine: &mut Engine) -> u64 {
    let now = Instant::now();
    let flows = || (0..FLOWS).map(|number| FlowId(number.into()));
    for id in flows() {
        engine
            .open(id, tuple(id), Some(Base { seq: 0, ack: 1 }), now)
            .expect("there are few flows");
        place(engine, id, MAX_WINDOW_BYTES, now);
    }
    let mut frames = Vec::new();
    for seq in (0..MAX_WINDOW_BYTES).step_by(PACKET_BYTES as usize) {
        for id in flows() {
            let header = Header::bare(tuple(id), seq, 1);
            let literals = Bytes::new();
            engine.packet(
                Captured {
                    header,
                    len: PACKET_BYTES,
                    mss: 1448,
                    literals,
                    pace: Some(SocketPace { bytes_per_second: u64::MAX, max_burst_bytes: None }),
                },
                now,
            );
        }
        engine.flush(now);
        frames.clear();
        for action in engine.actions.drain(..) {
            if let Action::Tunnel(_, message) = action {
                message.encode(&mut frames);
            }
        }
    }
    u64::from(FLOWS) * u64::from(MAX_WINDOW_BYTES / PACKET_BYTES)
}
