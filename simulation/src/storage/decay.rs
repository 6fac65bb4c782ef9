//! Blocks that change under a checksum: they rot, lose a write, or get one that was meant for another place.
//!
//! Nothing excuses their bytes. The client's checker and the volume's hold on, and so does the check that no other copy
//! comes to have them.

use bytes::Bytes;
use tracing::debug;

use super::file_system::random_page;
use super::{Storage, VOLUME_BLOCKS};
use crate::tally::count;
use crate::{Verdict, percent};

pub struct Decayed {
    node: usize,
    block: usize,
    bytes: Bytes,
    /// Whether its chunk has been open ever since, so that a power cut would leave no sign of the decay.
    is_open: bool,
}

impl Storage {
    /// Changes one block of one copy, if its node has a checksum for it on file.
    pub(super) fn decay(&mut self) {
        let block = fastrand::usize(..VOLUME_BLOCKS);
        let (set, range) = self.setup.locate(block);
        let Some(&number) = fastrand::choice(self.pinnable(set)) else { return };
        let node = &self.nodes[number];
        let bytes = match fastrand::u8(..3) {
            0 => self.file_system.borrow().block_layer.blocks[block].older_version(),
            1 => Some(node.disk.peek(self.setup.locate(fastrand::usize(..VOLUME_BLOCKS)).1).into()),
            _ => Some(random_page()),
        };
        // A page that a sender is copying from stays in the cache.
        let is_protected = node.state_dir.has_checksum(range.start, node.machine.boots)
            && node.disk.state().frozen_ranges == 0;
        let is_new = |bytes: &Bytes| *bytes != node.disk.peek(range.clone());
        let is_due =
            is_protected && self.operator.swapped.is_none() && !self.is_decayed(number, block);
        let Some(bytes) = bytes.filter(|bytes| is_due && is_new(bytes)) else { return };
        debug!("block {block} decays on node{number}");
        count("blocks decayed");
        node.disk.state().overwrite(&bytes, range.start);
        if percent(30) {
            node.disk.state().visit();
        }
        let is_open = !node.state_dir.has_lasting_checksum(range.start);
        if !is_open {
            count("blocks decayed at rest");
        }
        self.decayed.push(Decayed { node: number, block, bytes, is_open });
        self.may_fail = true;
        self.may_be_damaged = true;
    }

    pub(super) fn is_decayed(&self, node: usize, block: usize) -> bool {
        self.decayed.iter().any(|decayed| (decayed.node, decayed.block) == (node, block))
    }

    /// Whether any block of the node's disk has decayed, and is not yet mended.
    pub fn has_decay(&self, node: usize) -> bool {
        self.decayed.iter().any(|decayed| decayed.node == node)
    }

    /// Whether a power cut of the node would void the only checksum that tells of a decayed block.
    pub(super) fn has_open_decay(&self, node: usize) -> bool {
        self.decayed.iter().any(|decayed| decayed.node == node && decayed.is_open)
    }

    /// Forgets the blocks that have been written again, for good.
    pub(super) fn forget_mended_decay(&mut self) {
        self.decayed.retain_mut(|Decayed { node, block, bytes, is_open }| {
            let range = self.setup.locate(*block).1;
            *is_open &= !self.nodes[*node].state_dir.has_lasting_checksum(range.start);
            let disk = self.nodes[*node].unplugged.as_ref().unwrap_or(&self.nodes[*node].disk);
            let is_mended = disk.is_durably_without(bytes, range.start);
            if is_mended {
                count("decay repaired");
            }
            !is_mended
        });
    }

    /// Has the operator accept what no copy could repair. With nothing to cause it, there must be no damage at all.
    pub(super) fn accept_damage(&mut self) -> Verdict {
        self.run_until(|storage| storage.device().is_some() && storage.is_at_rest())?;
        if !self.may_be_damaged {
            let has_mismatch =
                self.nodes.iter().any(|node| node.io_errors.counts().contains_key("mismatch"));
            return if has_mismatch { Err("good bytes were refused".into()) } else { Ok(()) };
        }
        for Decayed { block, bytes, .. } in &self.decayed {
            self.file_system.borrow_mut().block_layer.blocks[*block].allow_for_good(bytes.clone());
            self.has_rot = true;
        }
        self.operator.accepts_damage = true;
        Ok(())
    }
}
