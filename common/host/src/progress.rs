//! How an attach that gathers writes tells the redirector that the nodes have them.
//!
//! Such an attach acknowledges a small write before it sends it, so the end of a write-back is not yet proof. Beside
//! its record it keeps, for each member, the numbers of the last batch that it has begun and the last that the node has.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use zerocopy::{FromBytes, Immutable, IntoBytes};

const TIMEOUT: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_micros(200);

/// One member's numbers.
#[derive(Clone, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Slot {
    begun: u64,
    applied: u64,
    /// It shows up a read that met a write.
    checksum: u64,
}

/// Dropping it removes the file.
pub struct BatchProgress {
    file: File,
    path: PathBuf,
}

impl BatchProgress {
    /// Make it before the record is published.
    pub fn create(run_dir: &Path, device_number: u64, members: usize) -> io::Result<Self> {
        let path = path(run_dir, device_number);
        crate::attached::create_public_dir(&path.with_file_name(""))?;
        let progress = Self { file: File::create(&path)?, path };
        progress.file.set_permissions(Permissions::from_mode(0o644))?;
        (0..members).try_for_each(|member| progress.set(member, 0, 0)).map(|()| progress)
    }

    pub fn set(&self, member: usize, begun: u64, applied: u64) -> io::Result<()> {
        let slot = Slot { begun, applied, checksum: checksum(begun, applied) };
        self.file.write_all_at(slot.as_bytes(), (member * size_of::<Slot>()) as u64)
    }

    /// Waits until the nodes have every write that the device has acknowledged so far.
    pub fn await_applied(run_dir: &Path, device_number: u64, members: usize) -> io::Result<()> {
        let file = File::open(path(run_dir, device_number))?;
        let started = Instant::now();
        let mut slots = vec![Slot::default(); members];
        let mut targets = vec![None; members];
        loop {
            file.read_exact_at(slots.as_mut_bytes(), 0)?;
            let behind = slots.iter().zip(&mut targets).map(|(slot, target)| {
                slot.checksum != checksum(slot.begun, slot.applied)
                    || slot.applied < *target.get_or_insert(slot.begun)
            });
            match behind.filter(|is_behind| *is_behind).count() {
                0 => return Ok(()),
                _ if started.elapsed() > TIMEOUT => return Err(io::ErrorKind::TimedOut.into()),
                _ => std::thread::sleep(POLL_INTERVAL),
            }
        }
    }
}

impl Drop for BatchProgress {
    fn drop(&mut self) {
        drop(std::fs::remove_file(&self.path));
    }
}

fn path(run_dir: &Path, device_number: u64) -> PathBuf {
    crate::attached::record_path(run_dir, device_number).with_extension("progress")
}

fn checksum(begun: u64, applied: u64) -> u64 {
    (begun.wrapping_mul(0x9E37_79B9_7F4A_7C15) ^ applied).wrapping_mul(0xD6E8_FEB8_6659_FD93) ^ 1
}
