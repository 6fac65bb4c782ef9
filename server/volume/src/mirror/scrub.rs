//! Compares the current copies, and decides which is right where they differ.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use nbd_proto::mirroring::{Digest, MAX_RANGE_BYTES};
use nbd_proto::transmission::Errno;
use spiral_config::RemoteExport;
use spiral_sys::lock;

use super::Mirror;
use super::copying::{Disputed, Resynced, first_readable};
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
    /// Compares a range of the current copies. A block is repaired from the `trusted` copy, or else if only one version of it
    /// can be read, or if two copies agree of which neither was made from another.
    pub async fn scrub(
        &self,
        range: &Range<u64>,
        trusted: &[RemoteExport],
    ) -> Result<Scrubbed, Errno> {
        let (size, current) = {
            let mut state = lock(&self.state);
            if range.start == 0 {
                state.equal_up_to = Some(0);
            }
            (state.size, state.current_members())
        };
        let range = range.start.min(size)..range.end.min(size);
        let trusted = current.iter().find(|member| trusted.contains(&member.export)).cloned();
        let show = |offset| lock(&self.state).scrub_left_bytes = size - offset;
        let scrubbed =
            self.compare(range.clone(), trusted, show).await.inspect_err(|_| show(size))?;
        show(range.end);
        let mut state = lock(&self.state);
        let is_all_equal = scrubbed.damaged.is_empty() && state.equal_up_to >= Some(range.start);
        state.equal_up_to = is_all_equal.then_some(range.end);
        if is_all_equal && range.end == size {
            for member in current {
                if let Some(copy) = state.copy_of(&member) {
                    copy.is_derived = false;
                }
            }
            state.changes += 1;
        }
        Ok(scrubbed)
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
        let mut has_copied = false;
        let (count, has_all) = {
            let state = lock(&self.state);
            let count = state.current().count();
            (count, count == state.copies.len())
        };
        let disputed = if trusted.is_some() && has_all { Disputed::Copied } else { Disputed::Kept };
        // The trusted copy comes first. A comparison that has lost a copy would prove less than it seems to.
        let may_vote = Mutex::new(Vec::new());
        let select = |state: &mut State| {
            let mut members = state.current_members();
            if let Some(trusted) = &trusted {
                let place = members.iter().position(|member| Arc::ptr_eq(member, trusted))?;
                members.swap(0, place);
            }
            let is_original = |member| state.copy_of(member).is_some_and(|copy| !copy.is_derived);
            *lock(&may_vote) = members.iter().map(is_original).collect();
            (members.len() >= count).then_some(members)
        };
        for start in range.clone().step_by(MAX_RANGE_BYTES as usize) {
            show_progress(start);
            let piece = start..range.end.min(start + u64::from(MAX_RANGE_BYTES));
            let mut unsynced = Regions::of(piece.clone());
            unsynced.keep_only(&lock(&self.state).unsynced);
            let choose = |block: &Range<u64>, digests: &[Digest]| {
                let is_trusted = trusted.is_some() && digests[0] != Digest::UNREADABLE;
                let from = match vote(digests, &lock(&may_vote)) {
                    _ if is_trusted => 0,
                    Some(from) => from,
                    None if unsynced.overlaps(block) => first_readable(digests)?,
                    None => return None,
                };
                let needs_no_write = digests.iter().all(|its| *its == digests[from]);
                (self.server.is_writable() || needs_no_write).then_some(from)
            };
            let Resynced { mut copied, damaged: found, .. } =
                self.resync_piece(piece.clone(), disputed, select, choose).await?;
            has_copied |= !copied.is_empty();
            copied.remove_all(&unsynced);
            repaired.add_all(&copied);
            damaged.add_all(&found);
            let mut state = lock(&self.state);
            state.damaged.remove(piece);
            state.damaged.add_all(&found);
            let disputes = state.disputed.clone();
            state.damaged.remove_all(&disputes);
        }
        if has_copied {
            self.flush_all().await?;
        }
        let mut in_dispute = Regions::of(range);
        in_dispute.remove_all(&damaged);
        in_dispute.keep_only(&lock(&self.state).disputed);
        if disputed == Disputed::Copied && self.server.is_writable() {
            self.end_disputes(&in_dispute).await?;
        } else {
            damaged.add_all(&in_dispute);
        }
        Ok(Scrubbed { repaired, damaged })
    }
}

/// A copy whose version of a block is the only one that can be read, or has two votes.
fn vote(digests: &[Digest], may_vote: &[bool]) -> Option<usize> {
    let readable =
        || digests.iter().zip(may_vote).filter(|(digest, _)| **digest != Digest::UNREADABLE);
    digests.iter().position(|digest| {
        let agreeing = || readable().filter(|(other, _)| *other == digest);
        let is_alone = agreeing().count() == readable().count() && *digest != Digest::UNREADABLE;
        is_alone || agreeing().filter(|(_, may_vote)| **may_vote).count() >= 2
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_that_was_made_from_another_has_no_vote() {
        let [one, other, none] = [Digest::of(b"one"), Digest::of(b"other"), Digest::UNREADABLE];
        assert_eq!(vote(&[other, one, one], &[true; 3]), Some(1));
        assert_eq!(vote(&[other, one, one], &[true, true, false]), None);
        assert_eq!(vote(&[other, one], &[true, false]), None);
        assert_eq!(vote(&[none, one, one], &[true, false, false]), Some(1));
        assert_eq!(vote(&[none, none], &[true; 2]), None);
    }
}
