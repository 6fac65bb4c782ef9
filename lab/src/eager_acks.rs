//! Makes the lab's client acknowledge as a viewer does.
//!
//! Behind a real last hop the segments come one by one, and every second draws an ACK. The lab's client has a whole burst
//! before it can read, and answers that once. So the ACKs in between are made here, at the hop's pace.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use spiral_sys::packet::VNET_HEADER_LEN;

/// Two segments, with a 1,500-byte MTU and timestamps.
const STEP_BYTES: u32 = 2 * 1448;
/// An ACK that reaches further is of another connection.
const MAX_ADVANCE_BYTES: u32 = 16 << 20;

// Where the fields lie in a frame of IPv4 without options.
const IP_AT: usize = VNET_HEADER_LEN + 14;
const PROTOCOL_AT: usize = IP_AT + 9;
const TCP_AT: usize = IP_AT + 20;
const ACK_AT: usize = TCP_AT + 8;
const FLAGS_AT: usize = TCP_AT + 13;
/// The length of a frame that has nothing but timestamps.
const PLAIN_ACK_LEN: usize = TCP_AT + 32;

const IPV4_WITHOUT_OPTIONS: u8 = 0x45;
const TCP: u8 = 6;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
/// In a frame's first byte. The checksum is yet to be made, so the number may be changed.
const NEEDS_CHECKSUM: u8 = 1;

pub struct EagerAcks {
    /// How long each viewer's last hop takes for one step.
    step_time: Duration,
    /// The connections, by their ports.
    flows: HashMap<u32, Flow>,
}

struct Flow {
    acked: u32,
    /// When its last frame is due.
    due: Instant,
}

impl EagerAcks {
    pub fn new(megabits: u32) -> Self {
        let step_time = Duration::from_micros(8 * u64::from(STEP_BYTES)) / megabits.max(1);
        Self { step_time, flows: HashMap::new() }
    }

    /// Returns the frames that stand for one of the client's, each with the time when it is due.
    pub fn split(&mut self, frame: Vec<u8>, due: Instant) -> Vec<(Instant, Vec<u8>)> {
        if frame.len() <= FLAGS_AT
            || frame[IP_AT] != IPV4_WITHOUT_OPTIONS
            || frame[PROTOCOL_AT] != TCP
        {
            return vec![(due, frame)];
        }
        let ports = word_at(&frame, TCP_AT);
        if frame[FLAGS_AT] & SYN != 0 {
            self.flows.remove(&ports);
            return vec![(due, frame)];
        }
        let acked = word_at(&frame, ACK_AT);
        let flow = self.flows.entry(ports).or_insert(Flow { acked, due });
        let is_plain = frame.len() == PLAIN_ACK_LEN
            && frame[FLAGS_AT] == ACK
            && frame[0] & NEEDS_CHECKSUM != 0;
        let advance = Some(acked.wrapping_sub(flow.acked))
            .filter(|bytes| is_plain && *bytes <= MAX_ADVANCE_BYTES);
        flow.due = flow.due.max(due);
        let mut frames = Vec::new();
        for step in 1..advance.unwrap_or(0).div_ceil(STEP_BYTES) {
            let mut earlier = frame.clone();
            earlier[ACK_AT..][..4]
                .copy_from_slice(&flow.acked.wrapping_add(step * STEP_BYTES).to_be_bytes());
            frames.push((flow.due, earlier));
            flow.due += self.step_time;
        }
        flow.acked = acked;
        frames.push((flow.due, frame));
        frames
    }
}

fn word_at(frame: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([frame[at], frame[at + 1], frame[at + 2], frame[at + 3]])
}
