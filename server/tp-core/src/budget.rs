//! How much of the nodes' memory one session may fill in order to save work.
//!
//! All that is pinned is read ahead. If that were more than the nodes can keep, they would read it twice.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// It holds until the redirector has named its own.
const FIRST_LIMIT_BYTES: u64 = 1 << 30;

pub struct Budget {
    limit_bytes: AtomicU64,
    used_bytes: AtomicU64,
}

/// Dropping it gives the bytes back.
pub struct Charge(Arc<Budget>, u64);

impl Default for Budget {
    fn default() -> Self {
        Self { limit_bytes: FIRST_LIMIT_BYTES.into(), used_bytes: 0.into() }
    }
}

impl Budget {
    pub(crate) fn set_limit(&self, bytes: u64) {
        self.limit_bytes.store(bytes, Relaxed);
    }

    pub(crate) fn left_bytes(&self) -> u64 {
        self.limit_bytes.load(Relaxed).saturating_sub(self.used_bytes.load(Relaxed))
    }

    /// Counts bytes that are needed, whatever is left.
    pub(crate) fn charge(self: &Arc<Self>, bytes: u64) -> Charge {
        self.used_bytes.fetch_add(bytes, Relaxed);
        Charge(self.clone(), bytes)
    }

    /// Counts bytes that can be done without, if that leaves half of the budget for windows.
    pub fn charge_if_spare(self: &Arc<Self>, bytes: u64) -> Option<Charge> {
        self.is_spare(bytes).then(|| self.charge(bytes))
    }

    pub(crate) fn is_spare(&self, bytes: u64) -> bool {
        self.left_bytes() >= self.limit_bytes.load(Relaxed) / 2 + bytes
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.used_bytes.fetch_sub(self.1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spare_bytes_take_at_most_half_and_come_back() {
        let budget = Arc::new(Budget::default());
        budget.set_limit(100);
        let spare = budget.charge_if_spare(30);
        assert!(spare.is_some() && budget.charge_if_spare(30).is_none());
        let needed = budget.charge(200);
        assert_eq!(budget.left_bytes(), 0);
        drop((spare, needed));
        assert_eq!(budget.left_bytes(), 100);
    }
}
