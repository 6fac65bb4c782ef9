//! How `spiral status` learns of the bytes that went the ordinary way.

use std::collections::BTreeMap;
use std::sync::Mutex;

use nbd_proto::control::Request;
use nbd_proto::reason::Reason;
use spiral_sys::lock;

/// Why a range goes the ordinary way, and who counts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cause {
    pub reason: Reason,
    pub counting: Counting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counting {
    /// The application reports it with its next ping. Small replies are many, and must not cost a message each.
    Later,
    /// The application reports it before the client has the range's last bytes.
    Promptly,
    /// The redirector has counted it.
    Done,
}

/// The ranges and bytes that the redirector has yet to hear of.
#[derive(Default)]
pub struct Counts(Mutex<BTreeMap<Reason, (u64, u64)>>);

impl Cause {
    /// The application has found the reason by itself.
    pub fn own(reason: Reason) -> Self {
        Self { reason, counting: Counting::Later }
    }
}

impl Counts {
    pub fn add(&self, reason: Reason, ranges: u64, bytes: u64) {
        let mut counts = lock(&self.0);
        let count = counts.entry(reason).or_default();
        *count = (count.0 + ranges, count.1.saturating_add(bytes));
    }

    pub(crate) fn take(&self) -> impl Iterator<Item = Request> + use<> {
        let counts = std::mem::take(&mut *lock(&self.0));
        counts.into_iter().map(|(reason, (ranges, bytes))| Request::Count { reason, ranges, bytes })
    }
}

impl Counting {
    /// Who counts what the redirector of this version leaves to the ordinary way, of a window or of a place.
    pub(crate) fn under(version: u16) -> Self {
        if version >= nbd_proto::control::OWN_COUNT_VERSION { Self::Promptly } else { Self::Done }
    }
}
