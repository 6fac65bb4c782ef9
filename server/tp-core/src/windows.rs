//! The windows that one reader has pinned ahead, and the one rule for their size.
//!
//! A window is a hold of what its client takes in [`WINDOW_TIME`], so that a fast client costs few requests and a
//! slow one little of a node's memory. The next window is asked for when the reader enters the last.
//!
//! Each hold costs the server several wake-ups, and a cold disk a seek. So a window that lies within one request is
//! *ample*: it lasts longer, and has at least [`AMPLE_BYTES`], while the session's budget lasts.
//!
//! A window that outlasts its request stands for the file only while the file's change time and size are what they
//! were before it was pinned. That is proof, because
//! - the change time was [settled](spiral_sys::stamp::Stamp::is_settled) then, so any later change gives another;
//! - a write that moved the change time even earlier, and is still copying, holds the inode's lock, for which
//!   the redirector waits;
//! - the pin's write-back protects mapped pages again, so the next store to one moves the change time.
//!
//! A direct write holds no such lock. One that has been under way for two seconds can be missed, for at most
//! [`LIFETIME`].

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::control::MAX_WINDOW_BYTES;
use spiral_offsets::FileOffset;

use crate::Link;
use crate::hold::Hold;

/// How long a window may be kept for requests that have yet to come.
pub const LIFETIME: Duration = Duration::from_secs(1);
/// A window is asked for one window ahead, so it must last for twice this.
const WINDOW_TIME: Duration = Duration::from_millis(250);
const FIRST_WINDOW_BYTES: u32 = 1 << 20;
/// An ample window is this many ordinary ones.
const AMPLE_FACTOR: u32 = 16;
const AMPLE_BYTES: u32 = 2 << 20;
/// One window takes at most this fraction of what is left, so that all shrink as the budget fills.
const BUDGET_PARTS: u64 = 256;
/// Each size is a multiple of this.
pub const MIN_WINDOW_BYTES: u32 = 256 << 10;

pub struct Windows<L: Link> {
    /// They are in the file's order.
    pub(crate) queue: VecDeque<Arc<Hold<L>>>,
    pub(crate) size: Size,
}

/// The size of a reader's next window.
#[derive(Clone, Copy)]
pub(crate) struct Size {
    bytes: u32,
    /// The size that an ample window would have.
    ample_bytes: u32,
    /// When the reader entered the window that it is in, and how long that is.
    current: Option<(Instant, u32)>,
}

impl<L: Link> Default for Windows<L> {
    fn default() -> Self {
        Self { queue: VecDeque::new(), size: Size::default() }
    }
}

impl<L: Link> Windows<L> {
    /// Drops the windows that are past their [`LIFETIME`]. Returns whether a reader at `position` was too slow for one.
    pub(crate) fn expire(&mut self, position: FileOffset, now: Instant) -> bool {
        let mut was_slow = false;
        while let Some(expired) = self.queue.pop_front_if(|hold| now - hold.asked >= LIFETIME) {
            was_slow |= expired.range().end > position;
        }
        if was_slow {
            self.size.current = None;
            self.size.approach(0);
        }
        was_slow
    }

    pub(crate) fn clear(&mut self) {
        self.queue.clear();
        self.size.current = None;
    }
}

impl Default for Size {
    fn default() -> Self {
        Self { bytes: FIRST_WINDOW_BYTES, ample_bytes: AMPLE_BYTES, current: None }
    }
}

impl Size {
    pub fn bytes(self) -> u32 {
        self.bytes
    }

    /// The size for a window within one request, if so much is left of the budget.
    pub fn ample_bytes(self, left_bytes: u64) -> u32 {
        if left_bytes < AMPLE_BYTES.into() {
            return self.bytes;
        }
        let share = u32::try_from(left_bytes / BUDGET_PARTS).unwrap_or(u32::MAX);
        let share = (share - share % MIN_WINDOW_BYTES).max(AMPLE_BYTES);
        self.ample_bytes.min(share).max(self.bytes)
    }

    /// The reader is in a window of `len` bytes. Only the first call for each window counts.
    pub fn enter(&mut self, len: u32, now: Instant) {
        self.current.get_or_insert((now, len));
    }

    /// The reader has used up the window that it entered.
    pub fn leave(&mut self, now: Instant) {
        if let Some((entered, len)) = self.current.take() {
            let nanoseconds = (now - entered).as_nanos().max(1);
            self.approach(u128::from(len) * WINDOW_TIME.as_nanos() / nanoseconds);
        }
    }

    fn approach(&mut self, wanted: u128) {
        self.bytes = step(self.bytes, wanted, MIN_WINDOW_BYTES);
        self.ample_bytes = step(self.ample_bytes, wanted * u128::from(AMPLE_FACTOR), AMPLE_BYTES);
    }
}

/// A socket takes bytes in bursts, so one window may at most halve or double the size.
fn step(bytes: u32, wanted: u128, least: u32) -> u32 {
    let wanted = u32::try_from(wanted).unwrap_or(u32::MAX).clamp(bytes / 2, bytes * 2);
    (wanted - wanted % MIN_WINDOW_BYTES).clamp(least, MAX_WINDOW_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sizes of the first windows of a client that takes so many bytes a second.
    fn sizes(rate: u32, choose: fn(Size) -> u32) -> [u32; 7] {
        let mut size = Size::default();
        let mut now = Instant::now();
        std::array::from_fn(|_| {
            let bytes = choose(size);
            size.enter(bytes, now);
            now += Duration::from_secs(bytes.into()) / rate;
            size.leave(now);
            bytes >> 10
        })
    }

    #[test]
    fn a_window_comes_to_hold_what_its_client_takes_in_a_quarter_of_a_second() {
        assert_eq!(sizes(1 << 30, Size::bytes), [1024, 2048, 4096, 8192, 16_384, 16_384, 16_384]);
        assert_eq!(sizes(12 << 20, Size::bytes), [1024, 2048, 3072, 3072, 3072, 3072, 3072]);
        assert_eq!(sizes(1000, Size::bytes), [1024, 512, 256, 256, 256, 256, 256]);
    }

    #[test]
    fn a_window_within_one_request_is_ample_while_the_budget_lasts() {
        let within_budget = |size: Size| size.ample_bytes(u64::MAX);
        assert_eq!(sizes(2 << 20, within_budget), [2048, 4096, 8192, 8192, 8192, 8192, 8192]);
        assert_eq!(sizes(1000, within_budget), [2048; 7]);
        assert_eq!(sizes(2 << 20, |size| size.ample_bytes(1 << 30))[3..], [4096; 4]);
        assert_eq!(sizes(1000, |size| size.ample_bytes(0)), sizes(1000, Size::bytes));
    }
}
