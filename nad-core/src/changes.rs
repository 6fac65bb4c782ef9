//! Remembers when each part of a disk was last changed, so that a pin's answer can say for how long its bytes have lain there.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use nbd_proto::tunnel::Changes;

use crate::index;

/// A disk's bands of this size take turns in using the zones. A change thus seems to touch more than it does, which
/// only costs a reader a round trip.
const BAND_BYTES: u64 = 1 << 20;
const ZONES: u64 = 16_384;

/// The number of the last change to any disk. It goes on when a disk is closed and opened again, since a tunnel does.
static LAST_CHANGE: AtomicU64 = AtomicU64::new(0);

/// The number of the last change in each zone of one disk.
pub struct ChangeLog(Box<[u64]>);

impl ChangeLog {
    /// What happened to the disk before is unknown, so all of it counts as changed just now.
    pub fn new() -> Self {
        Self(vec![next_number(); index(ZONES)].into())
    }

    /// Notes that a change has ended, whether or not it has succeeded.
    pub fn note(&mut self, range: &Range<u64>) {
        let number = next_number();
        for zone in zones(range) {
            self.0[zone] = number;
        }
    }

    pub fn look_up(&self, range: &Range<u64>) -> Changes {
        let to_range = zones(range).map(|zone| self.0[zone]).max().unwrap_or(0);
        Changes { to_range, to_node: LAST_CHANGE.load(SeqCst) }
    }
}

fn next_number() -> u64 {
    LAST_CHANGE.fetch_add(1, SeqCst) + 1
}

/// The zones that a range touches, each once.
fn zones(range: &Range<u64>) -> impl Iterator<Item = usize> {
    let bands = range.start / BAND_BYTES..range.end.div_ceil(BAND_BYTES);
    bands.take(index(ZONES)).map(|band| index(band % ZONES))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_shows_in_each_range_that_it_touches_and_not_in_a_distant_one() {
        let mut log = ChangeLog::new();
        let before = log.look_up(&(0..1)).to_node;
        log.note(&(3 * BAND_BYTES - 1..3 * BAND_BYTES + 1));
        let is_changed = |range| log.look_up(&range).to_range > before;
        assert!(is_changed(0..3 * BAND_BYTES));
        assert!(is_changed(3 * BAND_BYTES..3 * BAND_BYTES + 1));
        assert!(!is_changed(0..2 * BAND_BYTES));
        assert!(!is_changed(4 * BAND_BYTES..9 * BAND_BYTES));
    }

    #[test]
    fn a_disk_that_is_opened_again_or_trimmed_as_a_whole_has_changed_everywhere() {
        let last_byte = u64::MAX - 1..u64::MAX;
        let before = ChangeLog::new().look_up(&last_byte).to_node;
        let mut log = ChangeLog::new();
        let opened = log.look_up(&last_byte);
        assert!(opened.to_range > before);
        log.note(&(0..u64::MAX));
        assert!(log.look_up(&last_byte).to_range > opened.to_node);
    }
}
