//! Ends a stall: one segment that the server keeps resending, and that is never acknowledged.
//!
//! From the third time on, each resend is a trial. The node sends it, and then returns a copy, which proves that
//! it has. If no ACK follows, the server sends the copy. Only an ACK after that blames the node's path, so a slow
//! node or a client that was merely away does not.
//!
//! TCP's resends grow rare, so a stall that lasts is also checked by the clock. Each check sends the client a
//! keep-alive. If it has answered the one before, it is alive, and gets another trial. When enough of those have
//! failed, no way to the client works for this connection. A silent client is left to the server's own time-outs.

use std::time::{Duration, Instant};

use nbd_proto::tunnel::Packet;
use spiral_offsets::StreamOffset;
use spiral_sys::diag::Found;

use super::NodeId;
use super::shrink::Segment;

const MIN_RESENDS: u32 = 3;
/// Only resends by time-out take this long: 200 ms at the least, doubling.
const MIN_STALL: Duration = Duration::from_millis(900);
const MIN_ACK_WAIT: Duration = Duration::from_millis(200);
/// Linux answers a keep-alive at most twice a second. On a long path the checks are a round trip apart.
const MIN_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// In intervals from the first resend: the first check, the earliest end, and the last keep-alive to a silent client.
const FIRST_CHECK: u32 = 2;
const LAST_CHANCE: u32 = 6;
const LAST_KEEP_ALIVE: u32 = 60;
/// Each but the last of these starts a trial, so a client that comes back gets several.
const MIN_ANSWERS: u32 = 4;

/// The lowest unacknowledged segment that was resent.
pub struct Stall {
    /// The segment's sender. If that is the server, the node whose placeholders wait behind it.
    pub node: NodeId,
    /// The segment, as it was last resent.
    pub segment: Segment,
    pub first: Instant,
    last: Instant,
    resends: u32,
    trial: Trial,
    /// The time of the latest check, and how many segments had come from the client by then.
    checked: Option<(Instant, u32)>,
    trials: u32,
    /// How many checks found that the client had been heard from.
    answers: u32,
}

enum Trial {
    None,
    Fetching { ack_wait: Duration },
    Holding { copy: Packet, until: Instant },
    Relayed { at: Instant },
}

/// What a check asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    KeepAlive,
    /// A keep-alive, and the segment once more as a trial.
    Trial,
    GiveUp,
}

impl Stall {
    /// Returns whether a trial begins: the segment is to be fetched too, right behind its resend.
    pub fn note_resend(
        stall: &mut Option<Self>,
        segment: &Segment,
        node: NodeId,
        now: Instant,
    ) -> bool {
        match stall {
            Some(stall) if segment.range.start > stall.offset() => false,
            Some(stall) if segment.range.start == stall.offset() => {
                stall.resends += 1;
                stall.segment = segment.clone();
                // The time-out has doubled at least twice, from no less than a round trip.
                let round_trip = (now - std::mem::replace(&mut stall.last, now)) / 4;
                let begins = stall.resends >= MIN_RESENDS && now - stall.first >= MIN_STALL;
                if begins {
                    stall.begin_trial(round_trip);
                }
                begins
            }
            _ => {
                *stall = Some(Self {
                    node,
                    segment: segment.clone(),
                    first: now,
                    last: now,
                    resends: 1,
                    trial: Trial::None,
                    checked: None,
                    trials: 0,
                    answers: 0,
                });
                false
            }
        }
    }

    pub fn offset(&self) -> StreamOffset {
        self.segment.range.start
    }

    /// Called while the segment is the one that the client needs next.
    pub fn check(&mut self, socket: &Found, now: Instant) -> Option<Remedy> {
        // A client that has no room for the segment is not reading, which is its right.
        if u64::from(socket.window) < self.segment.range.end - self.offset() {
            self.first = now;
            self.checked = None;
            self.answers = 0;
            return None;
        }
        let interval = MIN_CHECK_INTERVAL.max(socket.round_trip);
        let due = self.checked.map_or(self.first + interval * FIRST_CHECK, |(at, _)| at + interval);
        if now < due {
            return None;
        }
        match self.trial {
            // The copy gets its turn, and then its time. An ACK that a later keep-alive draws blames nobody.
            Trial::Holding { .. } => return None,
            Trial::Relayed { at } if now < at + socket.round_trip.max(MIN_ACK_WAIT) => return None,
            _ => {}
        }
        let earlier = self.checked.replace((now, socket.segments_in));
        let is_alive = earlier.is_some_and(|(_, segments_in)| segments_in != socket.segments_in);
        let age = now - self.first;
        self.answers += u32::from(is_alive);
        if is_alive && self.answers >= MIN_ANSWERS && age >= interval * LAST_CHANCE {
            return Some(Remedy::GiveUp);
        }
        // On a long path TCP's third resend is still far off, and a firewall may be hiding the client's answers.
        if is_alive || self.trials == 0 {
            self.begin_trial(socket.round_trip);
            return Some(Remedy::Trial);
        }
        if self.is_relayed() {
            self.trial = Trial::None;
        }
        (age < interval * LAST_KEEP_ALIVE).then_some(Remedy::KeepAlive)
    }

    /// Keeps a fetched packet if it is the trial's, and otherwise gives it back.
    pub fn hold(&mut self, packet: Packet, packet_seq: u32, now: Instant) -> Option<Packet> {
        match self.trial {
            Trial::Fetching { ack_wait } if packet_seq == self.segment.header.seq() => {
                self.trial = Trial::Holding { copy: packet, until: now + ack_wait };
                None
            }
            _ => Some(packet),
        }
    }

    /// It is called while the segment is known to be unacknowledged. Returns the copy when the server should send it.
    pub fn due(&mut self, now: Instant) -> Option<Packet> {
        let Trial::Holding { copy, until } = &self.trial else { return None };
        let copy = (now >= *until).then(|| copy.clone())?;
        self.trial = Trial::Relayed { at: now };
        Some(copy)
    }

    /// Whether the server's copy was the last to go out, so that an ACK blames the node's path.
    pub fn is_relayed(&self) -> bool {
        matches!(self.trial, Trial::Relayed { .. })
    }

    fn begin_trial(&mut self, round_trip: Duration) {
        self.trials += 1;
        self.trial = Trial::Fetching { ack_wait: round_trip.max(MIN_ACK_WAIT) };
    }
}
