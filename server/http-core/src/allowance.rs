//! A limit on the names that all of a front's listings have in memory together.

use std::sync::atomic::{AtomicUsize, Ordering};

/// How many more names there is room for.
pub struct Allowance(AtomicUsize);

/// A part of an allowance, which goes back when this is dropped.
pub struct Share {
    of: &'static Allowance,
    names: usize,
}

impl Allowance {
    pub const fn new(names: usize) -> Self {
        Self(AtomicUsize::new(names))
    }

    pub fn empty_share(&'static self) -> Share {
        Share { of: self, names: 0 }
    }
}

impl Share {
    /// Returns false if the allowance has no room for so many more.
    pub fn grow(&mut self, names: usize) -> bool {
        let taken = self
            .of
            .0
            .try_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(names));
        self.names += taken.map_or(0, |_| names);
        taken.is_ok()
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.of.0.fetch_add(self.names, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_never_add_up_to_more_than_the_allowance() {
        static TEN: Allowance = Allowance::new(10);
        let (mut first, mut second) = (TEN.empty_share(), TEN.empty_share());
        assert!(first.grow(6) && !second.grow(5) && second.grow(4));
        drop(first);
        assert!(!second.grow(7) && second.grow(6));
    }
}
