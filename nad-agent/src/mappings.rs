//! The parts of a disk that are mapped, so that the kernel can copy packets straight from its cache.
//!
//! A whole disk's page tables would take a five-hundredth of its size, and the kernel is slow to forget a mapped page.
//! So only the regions that are being sent from are mapped.

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Arc, Mutex};

use spiral_sys::lock;
use spiral_sys::mapping::Mapping;

const REGION_BYTES: usize = 32 << 20;
/// Their page tables take 64 MiB at most.
const MAX_REGIONS: usize = 1024;

#[derive(Default)]
pub struct Mappings(Mutex<HashMap<u64, Region>>);

struct Region {
    mapping: Arc<Mapping>,
    /// Whether it was used since the last sweep.
    is_used: bool,
}

impl Mappings {
    /// The region that has this offset, and how far into it that lies.
    pub fn find(&self, file: &File, offset: u64) -> Option<(Arc<Mapping>, usize)> {
        let skip = offset % REGION_BYTES as u64;
        let start = offset - skip;
        let mut regions = lock(&self.0);
        if regions.len() < MAX_REGIONS && !regions.contains_key(&start) {
            let mapping = Mapping::new(file, start, REGION_BYTES).ok()?.into();
            regions.insert(start, Region { mapping, is_used: true });
        }
        let region = regions.get_mut(&start)?;
        region.is_used = true;
        Some((region.mapping.clone(), skip.try_into().ok()?))
    }

    /// Unmaps the regions that were not used since the last call, or all.
    pub fn sweep(&self, all: bool) {
        let is_idle = |_: &u64, region: &mut Region| all || !std::mem::take(&mut region.is_used);
        let idle: Vec<_> = lock(&self.0).extract_if(is_idle).collect();
        // Unmapping takes a while, so it is done without the lock.
        drop(idle);
    }
}
