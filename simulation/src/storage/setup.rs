//! The shape of one seed's volume, and where the file system's blocks lie on it.

use std::ops::Range;
use std::time::Duration;

use nbd_proto::layout::{Layout, MIN_STRIPE_BYTES};
use spiral_offsets::VolumeOffset;

use crate::short;

pub const BLOCK: u64 = 4096;
pub const FILES: usize = 3;
pub const FILE_BLOCKS: usize = 8;
/// So few are spare that a freed block is soon another file's.
pub const VOLUME_BLOCKS: usize = FILES * FILE_BLOCKS + 2;

/// The files lie past the part of each disk that an attach compares when it starts.
const RESERVED_BYTES: u64 = 2 << 20;
const NARROW_DISK_BYTES: u64 = 4 << 20;
/// A mirror records its intent to write in units of this size.
const REGION_BYTES: u64 = 64 << 20;
const WIDE_REGIONS: u64 = 3;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub sets: usize,
    pub copies: usize,
    /// How many nodes the operator can add.
    pub spare_nodes: usize,
    /// How long a tick is for attach and the nodes.
    pub tick: Duration,
    /// Whether the files are spread over several of a mirror's regions.
    pub is_wide: bool,
    pub has_checksums: bool,
    pub has_commit_logs: bool,
    /// Whether the nodes can reach each other.
    pub has_direct_path: bool,
    pub min_chained_bytes: u32,
    pub saved_limit_bytes: u64,
    /// The size of each member's replay log.
    pub replay_bytes: usize,
    pub churn_percent: u32,
}

impl Setup {
    pub fn disk_bytes(&self) -> u64 {
        NARROW_DISK_BYTES + if self.is_wide { (WIDE_REGIONS - 1) * REGION_BYTES } else { 0 }
    }

    /// Where a block lies on the volume. Only the start of each stripe is used, so that even a small file lies on
    /// several nodes, and in several of the pieces that a resync compares.
    pub fn volume_range(&self, block: usize) -> Range<u64> {
        let (block, sets) = (block as u64, self.sets as u64);
        let in_a_row = if sets == 1 { 6 } else { 2 };
        let row = block / in_a_row;
        let region = if self.is_wide { row % WIDE_REGIONS } else { 0 };
        let start = sets * (RESERVED_BYTES + region * REGION_BYTES)
            + row * MIN_STRIPE_BYTES
            + block % in_a_row * BLOCK;
        start..start + BLOCK
    }

    /// The mirror set that has a block, and where on its disks.
    pub fn locate(&self, block: usize) -> (usize, Range<u64>) {
        let layout = match self.sets {
            1 => Layout::PLAIN,
            sets => Layout::striped(sets, MIN_STRIPE_BYTES).unwrap(),
        };
        let start = VolumeOffset(self.volume_range(block).start);
        let chunk = layout.chunks(start, short(BLOCK)).next().unwrap();
        (chunk.member, chunk.offset..chunk.offset + BLOCK)
    }
}
