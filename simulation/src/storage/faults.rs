//! What goes wrong with the disks, the nodes, attach and the network between them.

use nad_core::{StateDir as _, StateFile};
use spiral_run_dir::condition::MemberState;
use tracing::debug;

use super::attach::superblock;
use super::disk::{Disk, SECTOR};
use super::run_dir::Slot;
use super::state_dir::StateDir;
use super::{Storage, VOLUME_BLOCKS};
use crate::percent;
use crate::tally::count;

/// Which faults a seed has.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// How likely each tick is to have a fault of a node or of its network.
    pub node_percent: u32,
    /// The same, for a disk that stalls or fails. The volume may then fail too.
    pub disk_percent: u32,
    /// Whether disks without checksums change by themselves, and whether those with checksums do.
    pub has_rot: bool,
    pub has_decay: bool,
    /// Whether the operator changes the copies, and attach crashes.
    pub has_upkeep: bool,
}

impl Storage {
    /// Gives each of the faults its chance.
    pub fn inject(&mut self, faults: Faults) {
        if self.operator.is_degrading {
            return;
        }
        if faults.has_rot && percent(30) {
            self.rot();
        }
        if faults.has_decay && percent(15) {
            self.decay();
        }
        let node = fastrand::usize(..self.nodes.len());
        if percent(faults.node_percent) {
            self.trouble_node(node, faults);
        } else if faults.node_percent > 0 && percent(20) {
            self.roll_back(node);
        }
        if percent(faults.disk_percent) {
            self.trouble_disk(node);
        }
        if faults.has_upkeep && percent(3) {
            self.run_random_command();
        }
        if faults.has_upkeep && fastrand::u32(..100) == 0 && self.may_lose_state(node) {
            self.lose_state_dir(node);
        }
        if (faults.has_upkeep || faults.has_decay) && fastrand::u32(..150) == 0 {
            count("attach killed");
            self.kill_attach(if percent(50) { 0 } else { 100 });
        }
        for node in 0..self.nodes.len() {
            if self.nodes[node].unplugged.is_some() && percent(5) {
                self.plug_own_disk(node);
            }
        }
    }

    /// Ends all faults, and boots each node whose disk has failed a write-back.
    pub fn mend(&mut self) {
        debug!("all is mended");
        for number in 0..self.nodes.len() {
            self.plug_own_disk(number);
            let node = &mut self.nodes[number];
            if node.disk.state().has_lost_write {
                node.cut_power(0);
            }
            node.disk.state().mend();
            node.state_dir.set_full(false);
            (node.down_ticks, node.cut_off_ticks, node.frozen_ticks) = (0, 0, 0);
            for wire in &node.wires {
                wire.hurry();
            }
        }
    }

    /// Throws the node's disk away, and gives it a blank one.
    pub fn swap_disk(&mut self, node: usize) {
        debug!("node{node} gets a blank disk");
        count("disks swapped");
        self.nodes[node].cut_power(outage_ticks());
        self.nodes[node].disk = Disk::blank(self.setup.disk_bytes());
        self.operator.swapped = Some(node);
        // The set may yet fault its other copies, before it knows that this one is gone.
        self.may_fail = true;
    }

    /// Installs the node anew, with its disk as it is.
    pub fn lose_state_dir(&mut self, number: usize) {
        debug!("node{number} loses its state directory");
        count("state directories lost");
        let node = &mut self.nodes[number];
        node.cut_power(outage_ticks());
        (node.state_dir, node.snapshot) = (StateDir::default(), None);
        self.operator.swapped = Some(number);
        self.may_fail = true;
    }

    /// Takes a snapshot of the node, or boots it from an earlier one. A rollback shows in the node's mirror record, so
    /// the other copies must know of a later one than the snapshot has.
    fn roll_back(&mut self, number: usize) {
        /// The second store after the snapshot tells of the first, and the third begins once all have the second.
        const LATER_RECORDS: u32 = 3;
        let is_current = self.state_of(number) == Some(MemberState::Current);
        let is_whole = is_current
            && self.operator.swapped.is_none()
            && !self.has_decay(number)
            && self.nodes[number].unplugged.is_none();
        let can_do_without = self.can_do_without(number);
        let node = &mut self.nodes[number];
        let records = node.state_dir.records_stored();
        let Some((disk, state_dir)) = &node.snapshot else {
            if is_whole && !node.disk.state().has_lost_write && percent(20) {
                node.snapshot = Some((node.disk.snapshot(), node.state_dir.snapshot()));
            }
            return;
        };
        if can_do_without && records >= state_dir.records_stored() + LATER_RECORDS {
            debug!("node{number} is rolled back");
            count("nodes rolled back");
            let (disk, state_dir) = (disk.clone(), state_dir.clone());
            node.cut_power(outage_ticks());
            (node.disk, node.state_dir, node.snapshot) = (disk, state_dir, None);
            self.operator.swapped = Some(number);
            self.may_fail = true;
        }
    }

    fn trouble_node(&mut self, number: usize, faults: Faults) {
        let may_swap = self.can_do_without(number);
        let is_member = self.state_of(number).is_some();
        let has_open_decay = self.has_open_decay(number);
        let node = &mut self.nodes[number];
        match fastrand::u32(..100) {
            // Nothing can tell such decay from a write that the power cut has torn.
            15..35 | 94.. if has_open_decay => node.kill(outage_ticks()),
            0..15 => node.kill(outage_ticks()),
            15..35 => node.cut_power(outage_ticks()),
            35..60 => node.cut_off_ticks = fastrand::u32(..80),
            60..88 => {
                for wire in &node.wires {
                    wire.cut(fastrand::u32(..100));
                }
            }
            88..94 if may_swap => self.swap_disk(number),
            94.. if is_member && node.unplugged.is_none() => self.plug_foreign_disk(number, faults),
            _ => {}
        }
    }

    fn trouble_disk(&mut self, node: usize) {
        debug!("node{node} has trouble with its disk");
        self.may_fail = true;
        self.may_be_damaged = true;
        let node = &mut self.nodes[node];
        match fastrand::u32(..100) {
            0..20 => {
                count("disks stalled");
                node.disk.state().stalled_ticks = fastrand::u32(..150);
            }
            20..65 => {
                let (_, block) = self.setup.locate(fastrand::usize(..VOLUME_BLOCKS));
                node.disk.state().spoil_sector(block.start + SECTOR * fastrand::u64(..2));
            }
            65..85 => node.disk.state().fail_write_back(),
            85..90 => node.state_dir.set_full(true),
            _ => node.state_dir.set_full(false),
        }
    }

    fn rot(&mut self) {
        let Some((block, rotten)) = self.file_system.borrow_mut().rot() else { return };
        let (set, range) = self.setup.locate(block);
        let batches = self.device().unwrap().run_dir.progress(Slot::Batches(set));
        // A gathered write may be half-way onto the disk, and the mix would be nobody's bytes.
        if batches.applied >= batches.begun
            && let Some(&node) = fastrand::choice(self.pinnable(set))
        {
            count("blocks rotten");
            self.nodes[node].disk.state().overwrite(&rotten, range.start);
            self.has_rot = true;
            // Attach may know the disk by that very block, and then takes it for another.
            self.may_fail = true;
        }
    }

    /// Boots the node with another file system's disk at the same path.
    fn plug_foreign_disk(&mut self, number: usize, faults: Faults) {
        // Without its record the node takes the disk, and only the attach that runs can tell.
        let is_attach_safe = faults.disk_percent == 0 && !faults.has_upkeep;
        let has_record = self.nodes[number].state_dir.read(StateFile::Identity).unwrap().is_some();
        if self.setup.copies == 1 && !has_record && !is_attach_safe {
            return;
        }
        debug!("node{number} gets a foreign disk");
        count("foreign disks");
        let foreign = Disk::blank(self.setup.disk_bytes());
        foreign.state().overwrite(&superblock(), 0);
        // A node that takes another disk makes its checksums anew, and nothing else knows of a lone copy's decay.
        let may_forget = self.setup.copies == 1 && !self.has_decay(number);
        let node = &mut self.nodes[number];
        node.cut_power(fastrand::u32(..10));
        node.unplugged = Some(std::mem::replace(&mut node.disk, foreign));
        if may_forget && is_attach_safe && percent(50) {
            node.state_dir.remove(StateFile::Identity).unwrap();
        }
        if node.state_dir.read(StateFile::Identity).unwrap().is_none() {
            self.forgetful.insert(number);
        }
    }

    fn plug_own_disk(&mut self, number: usize) {
        let node = &mut self.nodes[number];
        let Some(own) = node.unplugged.take() else { return };
        node.cut_power(0);
        node.disk = own;
        if self.forgetful.remove(&number) {
            node.state_dir.remove(StateFile::Identity).unwrap();
        }
    }

    /// Whether all that the node has may be destroyed, with nothing lost.
    fn can_do_without(&self, node: usize) -> bool {
        let mut sets = (0..self.setup.sets).map(|set| self.pinnable(set));
        sets.any(|copies| copies.contains(&node) && copies.len() > 1) && self.may_lose_state(node)
    }

    /// Whether the node is a member, and nothing else is amiss.
    fn may_lose_state(&self, node: usize) -> bool {
        self.state_of(node).is_some()
            && self.is_healthy()
            && self.operator.swapped.is_none()
            && self.decayed.is_empty()
            && self.nodes[node].unplugged.is_none()
            && !self.is_command_running()
            && !self.has_replacement()
    }

    fn has_replacement(&self) -> bool {
        let copies = self.device().map(|device| device.volume.copies()).unwrap_or_default();
        copies.iter().any(|copy| copy.is_replacement)
    }
}

/// How long a node is down. Mostly its copy rides that out.
fn outage_ticks() -> u32 {
    fastrand::u32(..if percent(70) { 10 } else { 80 })
}
