//! Finds the sequence base of a connection whose SYN-ACK was not seen, as after a restart.
//!
//! The socket is marked while it holds only literal bytes. Every captured byte then lies between the
//! offsets that the socket had sent at the start and has sent by now. If the captured sequence numbers
//! section just that many bytes, the lowest of them is the first of those offsets.

use spiral_datalink::Header;
use spiral_sys::tcp::Progress;

pub struct Learning {
    start: Progress,
    seen: Option<Seen>,
    signed: bool,
}

/// Distances from the first sequence number that was captured.
struct Seen {
    first: u32,
    low: i64,
    high: i64,
}

impl Learning {
    /// `start` must have held both just before and just after the socket was marked.
    pub fn new(start: Progress) -> Self {
        Self { start, seen: None, signed: false }
    }

    pub fn observe(&mut self, header: &Header, len: u32) {
        let seen = self.seen.get_or_insert(Seen { first: header.seq(), low: 0, high: 0 });
        let at = i64::from(header.seq().wrapping_sub(seen.first).cast_signed());
        seen.low = seen.low.min(at);
        seen.high = seen.high.max(at + i64::from(len));
        self.signed |= header.is_signed();
    }

    /// `now` must be read after the last packet was observed.
    #[expect(
        clippy::cast_possible_truncation,
        clippy::cast_sign_loss,
        reason = "sequence numbers wrap"
    )]
    pub fn conclude(&self, now: &Progress) -> Option<u32> {
        /// Distances are only right below 2 GiB.
        const MAX_SPAN: u64 = 1 << 30;
        let seen = self.seen.as_ref().filter(|_| now.open && !self.signed)?;
        let section =
            now.sent.0.checked_sub(self.start.sent.0).filter(|section| *section < MAX_SPAN)?;
        let nothing_older = self.start.acked == self.start.sent || now.resent == self.start.resent;
        (nothing_older && seen.high.abs_diff(seen.low) == section).then(|| {
            seen.first.wrapping_add(seen.low as u32).wrapping_sub(self.start.sent.0 as u32)
        })
    }
}

#[cfg(test)]
mod tests {
    use spiral_datalink::Tuple;
    use spiral_offsets::StreamOffset;

    use super::*;

    const BASE: u32 = u32::MAX - 1100;

    fn conclude(acked: u64, captured: &[u32], resent: u64) -> Option<u32> {
        let tuple = Tuple {
            server: "192.0.2.1:80".parse().unwrap(),
            client: "192.0.2.2:4000".parse().unwrap(),
        };
        let start = Progress {
            open: true,
            acked: StreamOffset(acked),
            sent: StreamOffset(1000),
            written: StreamOffset(9000),
            ..Progress::default()
        };
        let mut learning = Learning::new(start);
        for offset in captured {
            learning.observe(&Header::bare(tuple, BASE.wrapping_add(*offset), 0), 100);
        }
        learning.conclude(&Progress { sent: StreamOffset(1300), resent, ..start })
    }

    #[test]
    fn the_base_follows_only_from_a_capture_that_reaches_both_ends() {
        assert_eq!(conclude(500, &[1000, 1100, 1200], 0), Some(BASE));
        assert_eq!(conclude(1000, &[1200, 1000], 100), Some(BASE));
        assert_eq!(conclude(500, &[1100, 1200], 0), None);
        assert_eq!(conclude(500, &[1000, 1100], 0), None);
        // The section is right by chance, but begins with a resend from before the mark.
        assert_eq!(conclude(500, &[900, 1000, 1100], 100), None);
    }
}
