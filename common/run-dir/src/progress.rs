//! How attach tells the redirector that the nodes have the writes which it has begun.
//!
//! Beside its record it keeps files of slots. Each slot has two numbers: that of the last write that was begun, and that
//! up to which all have been applied.

use std::fs::{File, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nbd_proto::geometry::MAX_SETS;
use zerocopy::{FromBytes, Immutable, IntoBytes};

const TIMEOUT: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_micros(200);

/// A volume's stretches of this size take turns in using the zones.
const STRETCH_BYTES: u64 = 16 << 20;
pub const ZONES: usize = 256;

#[derive(Clone, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Slot {
    begun: u64,
    applied: u64,
    /// It shows up a read that met a write.
    checksum: u64,
}

/// An attach that gathers writes acknowledges a small one before it sends it, so the end of a write-back is not yet
/// proof. This has a slot for each mirror set, which counts its batches.
pub struct BatchProgress(Slots);

/// A write reaches the copies of a mirror set at different times. Unless it is waited for, it could lie in one copy's
/// pin and not in the other's. This has a slot for each zone, so that a reader waits only for the writes near its range.
pub struct WriteProgress(Slots);

/// Dropping it removes the file.
struct Slots {
    file: File,
    path: PathBuf,
}

impl BatchProgress {
    const EXTENSION: &str = "progress";

    /// Make it before the record is published.
    pub fn create(run_dir: &Path, device_number: u64) -> io::Result<Self> {
        Slots::create(path(run_dir, device_number, Self::EXTENSION), MAX_SETS).map(Self)
    }

    pub fn set(&self, set: usize, begun: u64, applied: u64) -> io::Result<()> {
        self.0.set(set, begun, applied)
    }

    /// Waits until the nodes have every write that the device has acknowledged so far.
    pub fn await_applied(run_dir: &Path, device_number: u64, sets: usize) -> io::Result<()> {
        Slots::await_applied(&path(run_dir, device_number, Self::EXTENSION), sets, 0..sets)
    }
}

impl WriteProgress {
    const EXTENSION: &str = "writes";

    /// Make it before the record is published.
    pub fn create(run_dir: &Path, device_number: u64) -> io::Result<Self> {
        Slots::create(path(run_dir, device_number, Self::EXTENSION), ZONES).map(Self)
    }

    /// The zones that a range of the volume touches, each once.
    pub fn zones(range: Range<u64>) -> impl Iterator<Item = usize> + Clone {
        let stretches = range.start / STRETCH_BYTES..range.end.div_ceil(STRETCH_BYTES);
        stretches.take(ZONES).map(|stretch| usize::try_from(stretch % ZONES as u64).unwrap_or(0))
    }

    pub fn set(&self, zone: usize, begun: u64, applied: u64) -> io::Result<()> {
        self.0.set(zone, begun, applied)
    }

    /// Waits until each write to these ranges that has reached any copy has reached all current ones.
    pub fn await_applied(
        run_dir: &Path,
        device_number: u64,
        ranges: impl Iterator<Item = Range<u64>>,
    ) -> io::Result<()> {
        let path = path(run_dir, device_number, Self::EXTENSION);
        Slots::await_applied(&path, ZONES, ranges.flat_map(Self::zones))
    }
}

impl Slots {
    fn create(path: PathBuf, count: usize) -> io::Result<Self> {
        spiral_sys::dir::create_public_dir(&path.with_file_name(""))?;
        // An attach that has had this device may still have its file open.
        drop(std::fs::remove_file(&path));
        let slots = Self { file: File::create(&path)?, path };
        slots.file.set_permissions(Permissions::from_mode(0o644))?;
        (0..count).try_for_each(|index| slots.set(index, 0, 0)).map(|()| slots)
    }

    fn set(&self, index: usize, begun: u64, applied: u64) -> io::Result<()> {
        let slot = Slot { begun, applied, checksum: checksum(begun, applied) };
        self.file.write_all_at(slot.as_bytes(), (index * size_of::<Slot>()) as u64)
    }

    /// Waits for what was begun so far in the `wanted` ones of the first `count` slots.
    fn await_applied(
        path: &Path,
        count: usize,
        wanted: impl Iterator<Item = usize>,
    ) -> io::Result<()> {
        let file = File::open(path)?;
        let started = Instant::now();
        let mut slots = vec![Slot::default(); count];
        let mut targets: Vec<(usize, Option<u64>)> = wanted.map(|index| (index, None)).collect();
        loop {
            file.read_exact_at(slots.as_mut_bytes(), 0)?;
            targets.retain_mut(|(index, target)| {
                let slot = &slots[*index];
                slot.checksum != checksum(slot.begun, slot.applied)
                    || slot.applied < *target.get_or_insert(slot.begun)
            });
            match targets.len() {
                0 => return Ok(()),
                _ if started.elapsed() > TIMEOUT => return Err(io::ErrorKind::TimedOut.into()),
                _ => std::thread::sleep(POLL_INTERVAL),
            }
        }
    }
}

impl Drop for Slots {
    fn drop(&mut self) {
        // Another attach may have the device by now, and a file of its own.
        if self.file.metadata().is_ok_and(|ours| ours.nlink() > 0) {
            drop(std::fs::remove_file(&self.path));
        }
    }
}

fn path(run_dir: &Path, device_number: u64, extension: &str) -> PathBuf {
    crate::attached::record_path(run_dir, device_number).with_extension(extension)
}

fn checksum(begun: u64, applied: u64) -> u64 {
    (begun.wrapping_mul(0x9E37_79B9_7F4A_7C15) ^ applied).wrapping_mul(0xD6E8_FEB8_6659_FD93) ^ 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_waits_only_for_the_writes_in_its_zones() {
        let dir = tempfile::tempdir().unwrap();
        let progress = WriteProgress::create(dir.path(), 1).unwrap();
        let wait = |range| WriteProgress::await_applied(dir.path(), 1, std::iter::once(range));
        progress.set(1, 2, 1).unwrap();
        wait(0..STRETCH_BYTES).unwrap();
        assert_eq!(wait(0..STRETCH_BYTES + 1).unwrap_err().kind(), io::ErrorKind::TimedOut);
        progress.set(1, 2, 2).unwrap();
        wait(0..STRETCH_BYTES + 1).unwrap();
    }
}
