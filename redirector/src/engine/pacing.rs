//! Chooses how a node spreads a flow's packets over time.
//!
//! The server's TCP may hand over hundreds of segments at once, and a batch joins more. At a node's own speed they could
//! overflow a slow client's last hop. Short bursts are safe, but each draws an ACK, which costs the server. So a burst
//! is as long as a network card's own while the path takes that, and short once it has lost some.
//!
//! No burst has over half of the client's window, as no packet of TCP's own has. Linux answers one that fills the window
//! before its reader has emptied the buffer, offers as little again, and stays at half its rate for good.

use std::num::NonZeroU16;
use std::time::Duration;

use nbd_proto::tunnel::Pace;

/// At any rate, a burst may take this long.
const BURST_TIME: Duration = Duration::from_millis(4);
/// What the server's own card would send at once. The ACK filter in `program.c` has this and the next too.
const OFFLOAD_BYTES: u32 = 64 << 10;
/// A path is lossy if more than one byte in this many was resent.
const LOSSY_PARTS: u64 = 1000;
/// The node is faster than the socket by one part in this many, so that it catches up after a delay.
const CATCH_UP_PARTS: u64 = 4;

/// What a captured packet shows of how its socket sends.
#[derive(Clone, Copy)]
pub struct SocketPace {
    pub bytes_per_second: u64,
    /// Half of the client's window, if that is narrow.
    pub max_burst_bytes: Option<NonZeroU16>,
}

#[derive(Default)]
pub struct Pacing {
    /// The latest, if the capture shows it.
    pub socket: Option<SocketPace>,
    sent_bytes: u64,
    resent_bytes: u64,
}

impl Pacing {
    pub fn note(&mut self, len: u64, is_resent: bool) {
        self.sent_bytes += len;
        self.resent_bytes += if is_resent { len } else { 0 };
    }

    pub fn pace(&self) -> Option<Pace> {
        let SocketPace { bytes_per_second: rate, max_burst_bytes } = self.socket?;
        let timed = u128::from(rate) * BURST_TIME.as_micros() / Duration::from_secs(1).as_micros();
        let is_lossy = self.resent_bytes > self.sent_bytes / LOSSY_PARTS;
        let least = if is_lossy { 0 } else { OFFLOAD_BYTES };
        let most = max_burst_bytes.map_or(u32::MAX, |bytes| bytes.get().into());
        Some(Pace {
            bytes_per_second: rate.saturating_add(rate / CATCH_UP_PARTS),
            burst_bytes: u32::try_from(timed).unwrap_or(u32::MAX).max(least).min(most),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn socket(bytes_per_second: u64, max_burst_bytes: u16) -> Option<SocketPace> {
        Some(SocketPace { bytes_per_second, max_burst_bytes: NonZeroU16::new(max_burst_bytes) })
    }

    #[test]
    fn a_narrow_window_limits_the_bursts_at_any_rate() {
        for rate in [2_000_000, u64::MAX] {
            let pacing = Pacing { socket: socket(rate, 30_000), ..Pacing::default() };
            assert_eq!(pacing.pace().unwrap().burst_bytes, 30_000);
        }
    }

    #[test]
    fn a_slow_flows_bursts_are_short_while_its_path_loses_packets() {
        let mut pacing = Pacing { socket: socket(2_000_000, 0), ..Pacing::default() };
        let burst_after = |pacing: &mut Pacing, len, is_resent| {
            pacing.note(len, is_resent);
            pacing.pace().unwrap().burst_bytes
        };
        assert_eq!(burst_after(&mut pacing, 1_000_000, false), OFFLOAD_BYTES);
        assert_eq!(burst_after(&mut pacing, 1448, true), 8000);
        assert_eq!(burst_after(&mut pacing, 1_000_000, false), OFFLOAD_BYTES);
        pacing.socket = socket(u64::MAX, 0);
        assert_eq!(pacing.pace(), Some(Pace { bytes_per_second: u64::MAX, burst_bytes: u32::MAX }));
    }
}
