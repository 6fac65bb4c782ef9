//! A byte lies at three offsets on its way to a client. Taking one for another would send a wrong byte, so each is a
//! type of its own. Lengths are plain numbers: an offset and a length give an offset, and two offsets give a length.

use std::ops::{Add, AddAssign, Range, Sub};

macro_rules! offset {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl $name {
            pub const ZERO: Self = Self(0);
            pub const MAX: Self = Self(u64::MAX);

            /// The range as plain numbers, for a system call.
            pub fn numbers(range: Range<Self>) -> Range<u64> {
                range.start.0..range.end.0
            }

            pub fn range(numbers: Range<u64>) -> Range<Self> {
                Self(numbers.start)..Self(numbers.end)
            }
        }

        impl Add<u64> for $name {
            type Output = Self;

            #[inline]
            fn add(self, len: u64) -> Self {
                Self(self.0 + len)
            }
        }

        impl AddAssign<u64> for $name {
            #[inline]
            fn add_assign(&mut self, len: u64) {
                self.0 += len;
            }
        }

        impl Sub for $name {
            type Output = u64;

            #[inline]
            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }
    };
}

offset! {
    /// How far a byte lies from the start of its file.
    FileOffset
}

offset! {
    /// How far a byte lies from the start of its volume, which is the block device that the file system sees.
    VolumeOffset
}

offset! {
    /// How many bytes a TCP connection sends before this one. Unlike a sequence number, it never wraps.
    StreamOffset
}
