//! Numbers the writes under way in each zone of a mirrored volume, and [publishes](WriteProgress) how far they have come.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use nbd_proto::transmission::Errno;
use spiral_run_dir::progress::{WriteProgress, ZONES};
use spiral_sys::lock;

use crate::run_dir::RunDir;

pub struct Zones {
    run_dir: Arc<dyn RunDir>,
    zones: Mutex<Vec<Zone>>,
}

#[derive(Clone, Default)]
struct Zone {
    begun: u64,
    under_way: BTreeSet<u64>,
}

/// A write that has not reached all copies yet. Dropping this ends it.
pub struct UnderWay<'a> {
    zones: &'a Zones,
    /// The write's number in each of its zones.
    numbers: Vec<(usize, u64)>,
}

impl Zones {
    pub fn new(run_dir: Arc<dyn RunDir>) -> Self {
        Self { run_dir, zones: Mutex::new(vec![Zone::default(); ZONES]) }
    }

    pub fn begin(&self, range: Range<u64>) -> Result<UnderWay<'_>, Errno> {
        let mut under_way = UnderWay { zones: self, numbers: Vec::new() };
        for index in WriteProgress::zones(range) {
            self.change(index, |zone| {
                zone.begun += 1;
                zone.under_way.insert(zone.begun);
                under_way.numbers.push((index, zone.begun));
            })?;
        }
        Ok(under_way)
    }

    fn change(&self, index: usize, work: impl FnOnce(&mut Zone)) -> Result<(), Errno> {
        let zone = &mut lock(&self.zones)[index];
        work(zone);
        let applied = zone.under_way.first().map_or(zone.begun, |oldest| oldest - 1);
        self.run_dir.set_write_progress(index, zone.begun, applied).map_err(|_| Errno::IO)
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        for (index, number) in &self.numbers {
            // If this fails, readers only wait in vain.
            let _: Result<(), _> =
                self.zones.change(*index, |zone| _ = zone.under_way.remove(number));
        }
    }
}
