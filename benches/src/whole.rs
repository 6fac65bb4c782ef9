//! Measures work that goes to a disk, by its rate and by what it costs all hosts together.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use rustix::fs::{Advice, fadvise};

use crate::MIB;
use crate::processor::all_used_during;
use crate::report::Figure;

/// Room for each byte of a run in the caches of two hosts, and a little more.
const TOUCHED_MIB: u64 = 2560;

pub struct Whole {
    bytes: f64,
    seconds: f64,
    processor_seconds: f64,
}

impl Whole {
    /// `work` moves so many `bytes`. A file is made in `dir` beforehand, and removed.
    pub fn measure(dir: &Path, bytes: u64, work: impl FnOnce() -> Result<()>) -> Result<Self> {
        touch_free_memory(dir)?;
        let (seconds, processor_seconds) = all_used_during(|| {
            let started = Instant::now();
            work().map(|()| started.elapsed().as_secs_f64())
        })?;
        Ok(Self { bytes: bytes as f64, seconds, processor_seconds })
    }

    /// Gbit/s, and ms/GB.
    pub fn figures(runs: &[Self]) -> [Figure; 2] {
        [
            Figure::of(runs, 2, |run| run.bytes * 8e-9 / run.seconds),
            Figure::of(runs, 0, |run| run.processor_seconds * 1e12 / run.bytes),
        ]
    }
}

/// Takes a file out of the page cache, or all files beneath a directory.
pub fn uncache(path: &Path) -> Result<()> {
    if path.is_dir() {
        return path.read_dir()?.try_for_each(|entry| uncache(&entry?.path()));
    }
    let file = File::open(path)?;
    file.sync_data()?;
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

/// A virtual machine gives free memory back to its host after a few seconds, and the first touch of such a page then costs ten
/// times as much as filling it. That would swamp the figures, by chance. Pages that were freed last are used first.
pub fn touch_free_memory(dir: &Path) -> Result<()> {
    let mut file = tempfile::tempfile_in(dir)?;
    let block = vec![0; usize::try_from(2 * MIB)?];
    Ok((0..TOUCHED_MIB / 2).try_for_each(|_| file.write_all(&block))?)
}
