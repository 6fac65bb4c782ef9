//! Has the nodes read a range before a client asks for it, and remembers which copy has done so.
//!
//! The request may come on another connection, whose flow would choose another copy and have it read again.

use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use nbd_proto::control::Span;
use nbd_proto::reason::Reason;
use spiral_offsets::FileOffset;
use spiral_sys::stamp::Stamp;

use super::foreign::Foreign;
use super::{Shared, hold, read};
use crate::engine::{Purpose, Wanted};
use crate::storage::stamp_for_sharing;

const MAX_REMEMBERED: usize = 256;
const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Prefetches {
    /// The oldest comes first.
    recent: VecDeque<Prefetched>,
    /// How many there have been. The copies take turns by this.
    count: usize,
}

struct Prefetched {
    stamp: Stamp,
    range: Range<FileOffset>,
    affinity: usize,
    until: Instant,
}

impl Prefetches {
    /// The affinity under which a span's first byte was prefetched, if it was.
    pub fn affinity(&mut self, stamp: Option<Stamp>, span: Span) -> Option<usize> {
        while self.recent.pop_front_if(|oldest| oldest.until <= Instant::now()).is_some() {}
        let has_it =
            |its: &&Prefetched| its.range.contains(&span.offset) && Some(its.stamp) == stamp;
        self.recent.iter().find(has_it).map(|found| found.affinity)
    }

    /// Returns the span's affinity. A range that several clients read is thus prefetched on one copy only.
    fn add(&mut self, stamp: Stamp, span: Span) -> usize {
        let affinity = self.affinity(Some(stamp), span).unwrap_or(self.count);
        self.count = self.count.wrapping_add(1);
        if self.recent.len() == MAX_REMEMBERED {
            self.recent.pop_front();
        }
        let range = span.offset..span.offset + u64::from(span.len);
        self.recent.push_back(Prefetched {
            stamp,
            range,
            affinity,
            until: Instant::now() + LIFETIME,
        });
        affinity
    }
}

/// A file that has just changed is passed over, since its nodes have it in memory.
pub async fn prefetch(hub: &Shared, span: Span, fds: Vec<Foreign<OwnedFd>>) -> Result<(), Reason> {
    let (socket, file) = read::open(hub, fds)?;
    let worker = hub.borrow().worker_of(&socket);
    drop(socket);
    let stamp = stamp_for_sharing(&file).ok_or(Reason::FileChanging)?;
    let affinity = Some(hub.borrow_mut().prefetches.add(stamp, span));
    let wanted =
        Wanted { span, purpose: Purpose::Sharing, may_learn: false, stamp: Some(stamp), affinity };
    hold::take(hub, &worker, wanted, &file).await.map(drop)
}
