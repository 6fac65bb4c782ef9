//! Compares the current copies, and decides which is right where they differ.

use std::ops::Range;
use std::sync::Arc;

use nbd_proto::mirroring::{Digest, MAX_RANGE_BYTES};
use nbd_proto::transmission::Errno;
use spiral_config::RemoteExport;
use spiral_sys::lock;

use super::Mirror;
use super::copying::{Resynced, first_readable};
use super::regions::Regions;
use super::state::State;
use crate::member::Member;

/// What a scrub has found.
pub struct Scrubbed {
    pub repaired: Regions,
    /// Where the copies still differ, or none can be read.
    pub damaged: Regions,
}

impl Mirror {
    /// Compares all of the current copies. A block is repaired if only one version of it can be read, if most copies
    /// agree, or else from the `trusted` copy.
    pub async fn scrub(&self, trusted: &[RemoteExport]) -> Result<Scrubbed, Errno> {
        let size = lock(&self.state).size;
        let current = lock(&self.state).current_members();
        let trusted = current.into_iter().find(|member| trusted.contains(&member.export));
        let show = |offset| lock(&self.state).scrub_left_bytes = size - offset;
        let scrubbed = self.compare(0..size, trusted, show).await;
        show(size);
        scrubbed
    }

    /// Compares a range of the current copies, repairs what is clear, and notes what is left as damaged.
    pub(super) async fn compare(
        &self,
        range: Range<u64>,
        trusted: Option<Arc<Member>>,
        show_progress: impl Fn(u64),
    ) -> Result<Scrubbed, Errno> {
        let mut repaired = Regions::default();
        let mut damaged = Regions::default();
        let count = lock(&self.state).current().count();
        // The trusted copy comes first. A comparison that has lost a copy would prove less than it seems to.
        let select = |state: &mut State| {
            let mut members = state.current_members();
            if let Some(trusted) = &trusted {
                let place = members.iter().position(|member| Arc::ptr_eq(member, trusted))?;
                members.swap(0, place);
            }
            (members.len() >= count).then_some(members)
        };
        for start in range.clone().step_by(MAX_RANGE_BYTES as usize) {
            show_progress(start);
            let piece = start..range.end.min(start + u64::from(MAX_RANGE_BYTES));
            let mut unsynced = Regions::of(piece.clone());
            unsynced.keep_only(&lock(&self.state).unsynced);
            let choose = |block: &Range<u64>, digests: &[Digest]| {
                let from = match majority(digests) {
                    Some(from) => from,
                    None if trusted.is_some() || unsynced.overlaps(block) => {
                        first_readable(digests)?
                    }
                    None => return None,
                };
                let needs_no_write = digests.iter().all(|its| *its == digests[from]);
                (self.server.is_writable() || needs_no_write).then_some(from)
            };
            let Resynced { mut copied, damaged: found, .. } =
                self.resync_piece(piece.clone(), select, choose).await?;
            copied.remove_all(&unsynced);
            repaired.add_all(&copied);
            damaged.add_all(&found);
            let mut state = lock(&self.state);
            state.damaged.remove(piece);
            state.damaged.add_all(&found);
        }
        self.flush_all().await?;
        Ok(Scrubbed { repaired, damaged })
    }
}

/// A copy that agrees with more than half of those that can read the block.
fn majority(digests: &[Digest]) -> Option<usize> {
    let readable = || digests.iter().filter(|digest| **digest != Digest::UNREADABLE);
    digests.iter().position(|digest| {
        2 * readable().filter(|other| *other == digest).count() > readable().count()
    })
}
