//! The timestamps of a connection whose sender changes.
//!
//! A client drops a segment whose timestamp is older than one that it has had (RFC 7323, 5.3). So each sender begins at a
//! time that the one before it cannot have passed.

use std::time::Instant;

/// NTP slews a clock by at most one part in this many.
const DRIFT_DIVISOR: u128 = 2000;

/// What some sender's clock has shown, and when.
#[derive(Clone, Copy)]
pub struct Clock {
    timestamp: u32,
    at: Instant,
}

impl Clock {
    pub fn new(timestamp: u32, at: Instant) -> Self {
        Self { timestamp, at }
    }

    /// The most that it can show now. It may have been about to tick.
    #[expect(clippy::cast_possible_truncation, reason = "timestamps wrap")]
    pub fn latest(self, now: Instant) -> u32 {
        let elapsed = now.saturating_duration_since(self.at).as_millis();
        self.timestamp.wrapping_add((elapsed + elapsed / DRIFT_DIVISOR + 1) as u32)
    }

    /// Returns what the next sender is to set its clock to, which from here on is this one. Linux takes only even numbers.
    pub fn hand_over(&mut self, now: Instant) -> u32 {
        *self = Self::new(self.latest(now).wrapping_add(1) & !1, now);
        self.timestamp
    }
}

/// Compares two numbers that wrap.
pub fn is_after(one: u32, other: u32) -> bool {
    one.wrapping_sub(other).cast_signed() > 0
}

pub fn later(one: u32, other: u32) -> u32 {
    if is_after(one, other) { one } else { other }
}

#[test]
fn no_sender_begins_before_its_forerunner_may_have_ended() {
    let start = Instant::now();
    let mut clock = Clock::new(u32::MAX - 1, start);
    assert_eq!(clock.hand_over(start), 0);
    let hour_later = start + std::time::Duration::from_secs(3600);
    assert_eq!(clock.latest(hour_later), 3_601_801);
    assert_eq!(clock.hand_over(hour_later), 3_601_802);
    assert_eq!([later(u32::MAX, 1), later(1, u32::MAX)], [1, 1]);
}
