//! Looks at the disks themselves: each copy that could be pinned has every acknowledged write, and all such are equal.

use std::ops::Range;

use spiral_offsets::VolumeOffset;
use spiral_run_dir::condition::MemberState;

use super::attach::Device;
use super::run_dir::Slot;
use super::wire::node_number;
use super::{BLOCK, Storage, VOLUME_BLOCKS};
use crate::tally::count;
use crate::{Verdict, short};

/// What the checks remember from the last tick.
#[derive(Default)]
pub struct Seen {
    /// The nodes of each set whose copies could be pinned.
    pinnable: Vec<Vec<usize>>,
    withheld: Vec<Vec<Range<u64>>>,
    /// Each copy's node and state.
    states: Vec<(usize, MemberState)>,
}

impl Storage {
    /// Checks the blocks that have `changed`, and one more. When more becomes pinnable, it checks them all.
    pub(super) fn check(&mut self, changed: Vec<usize>) -> Verdict {
        let Some(device) = self.device().cloned() else {
            self.seen = Seen::default();
            return Ok(());
        };
        let attached = device.attached().expect("a living attach has a record");
        let mut seen = Seen { withheld: attached.withheld.clone(), ..Seen::default() };
        for (set, published) in device.volume.parts().sets.iter().zip(&attached.sets) {
            set.mirror.assert_invariants(published);
            let mut pinnable = Vec::new();
            for copy in set.mirror.copies() {
                let node = node_number(&copy.export.node.host);
                seen.states.push((node, copy.state));
                if copy.member.is_some_and(|member| self.nodes[node].honours(member.token)) {
                    pinnable.push(node);
                }
            }
            seen.pinnable.push(pinnable);
        }
        let earlier = std::mem::replace(&mut self.seen, seen);
        self.count_changes(&earlier.states);
        let is_same =
            earlier.pinnable == self.seen.pinnable && earlier.withheld == self.seen.withheld;
        let mut blocks = match is_same {
            true => changed.into_iter().chain([fastrand::usize(..VOLUME_BLOCKS)]).collect(),
            false => Vec::from_iter(0..VOLUME_BLOCKS),
        };
        // Gathered writes are acknowledged before any node has them.
        blocks.retain(|block| {
            let batches = device.run_dir.progress(Slot::Batches(self.setup.locate(*block).0));
            batches.applied >= batches.begun
        });
        blocks.into_iter().try_for_each(|block| self.check_block(block))
    }

    /// Cuts every node's power, after a flush of a healthy volume. Nothing may be lost.
    pub fn check_after_power_cut(&mut self) -> Verdict {
        for node in &self.nodes {
            node.disk.state().lose_cache(0);
        }
        (0..VOLUME_BLOCKS).try_for_each(|block| self.check_block(block))
    }

    /// Whether the volume is mounted, and each of its copies is current and can be pinned.
    pub fn is_healthy(&self) -> bool {
        let Seen { pinnable, states, .. } = &self.seen;
        !states.is_empty()
            && states.iter().all(|(_, state)| *state == MemberState::Current)
            && pinnable.iter().map(Vec::len).sum::<usize>() == states.len()
    }

    /// The nodes with a copy of this set that could be pinned.
    pub fn pinnable(&self, set: usize) -> &[usize] {
        self.seen.pinnable.get(set).map_or(&[], Vec::as_slice)
    }

    /// The state of the node's copy, if it has one and the volume is mounted.
    pub fn state_of(&self, node: usize) -> Option<MemberState> {
        self.seen.states.iter().find(|(its, _)| *its == node).map(|(_, state)| *state)
    }

    fn check_block(&self, number: usize) -> Verdict {
        let block_layer = &mut self.file_system.borrow_mut().block_layer;
        let place = VolumeOffset(self.setup.volume_range(number).start);
        let attached = self.device().and_then(Device::attached);
        let is_withheld = attached.is_some_and(|attached| attached.withholds(place, short(BLOCK)));
        if is_withheld {
            count("blocks withheld");
        }
        let is_changing = block_layer.is_changing(number);
        let block = &mut block_layer.blocks[number];
        let must_be_equal =
            block.acknowledged.is_some() && !(is_changing || is_withheld || self.has_rot);
        let (set, range) = self.setup.locate(number);
        let mut first = None;
        for &node in self.pinnable(set) {
            let disk = &self.nodes[node].disk;
            // Its node refuses to read what it may have lost, or what has decayed.
            if disk.state().has_lost_write || self.is_decayed(node, number) {
                continue;
            }
            let found = disk.peek(range.clone());
            if !block.may_hold(&found, block.acknowledged) {
                if !(is_withheld && self.has_rot) {
                    return Err(format!("lost write: node {node} has old bytes in block {number}"));
                }
                // A rebuild leaves a disputed block as it is. Nobody may read it, unless the operator chooses that copy.
                if self.operator.accepts_damage {
                    block.allow_for_good(found.clone().into());
                }
            }
            match &first {
                Some(first) if must_be_equal && *first != found => {
                    return Err(format!("two values for block {number}, one on node {node}"));
                }
                Some(_) => {}
                None => first = Some(found),
            }
        }
        Ok(())
    }

    fn count_changes(&self, earlier: &[(usize, MemberState)]) {
        for &(node, was) in earlier {
            match (was, self.state_of(node)) {
                (MemberState::Current, Some(MemberState::Away)) => count("faulted"),
                (MemberState::Rebuilding, Some(MemberState::Current)) => count("resynced"),
                (_, None) => count("removed"),
                _ => {}
            }
        }
    }
}
