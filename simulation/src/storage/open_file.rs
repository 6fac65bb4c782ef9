//! A file as the resolver sees it. The rest of the world may move on during any call.

use std::cell::{RefCell, RefMut};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use nbd_proto::reason::Reason;
use spiral_offsets::FileOffset;
use spiral_redirector::logic::{Mapped, MappedRange, Stamp};
use spiral_run_dir::attached::Attached;
use spiral_run_dir::progress::WriteProgress;
use spiral_sys::fiemap::Extent;

use super::BLOCK;
use super::attach::Device;
use super::file_system::{FileSystem, Write};
use super::run_dir::Slot;
use crate::index;
use crate::task::{jitter, next_tick};

/// How long the redirector waits for attach's progress.
const PROGRESS_TIMEOUT_TICKS: u32 = 50;

#[derive(Clone)]
pub struct OpenFile {
    file_system: Rc<RefCell<FileSystem>>,
    file: usize,
    /// How many mounts had ended when the file was opened.
    unmounts: u32,
    device: Device,
    /// The volume's record at that time.
    pub attached: Arc<Attached>,
}

impl OpenFile {
    pub fn open(file_system: &Rc<RefCell<FileSystem>>, file: usize) -> Result<Self, Reason> {
        let mounted = file_system.borrow();
        let device = mounted.device().ok_or(Reason::NotAttached)?.clone();
        let attached = device.attached().ok_or(Reason::NotAttached)?;
        let unmounts = mounted.unmounts;
        Ok(Self { file_system: file_system.clone(), file, unmounts, device, attached })
    }

    /// The volume's generation as it is now.
    pub fn generation(&self) -> Result<u64, Reason> {
        self.device.attached().map(|attached| attached.generation).ok_or(Reason::NotAttached)
    }

    fn mounted(&self) -> io::Result<RefMut<'_, FileSystem>> {
        let file_system = self.file_system.borrow_mut();
        match file_system.unmounts == self.unmounts {
            true => Ok(file_system),
            false => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    /// Waits until all is applied that has been begun so far in these slots.
    async fn await_applied(&self, slots: impl Iterator<Item = Slot>) -> io::Result<()> {
        let progress = |slot| self.device.run_dir.progress(slot);
        let targets: Vec<_> = slots.map(|slot| (slot, progress(slot).begun)).collect();
        for _ in 0..PROGRESS_TIMEOUT_TICKS {
            drop(self.mounted()?);
            if targets.iter().all(|(slot, begun)| progress(*slot).applied >= *begun) {
                return Ok(());
            }
            next_tick().await;
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}

impl Mapped for OpenFile {
    async fn stamp(&self) -> io::Result<Stamp> {
        jitter().await;
        let stamp = self.mounted()?.stamp(self.file);
        Ok(Stamp { size: stamp.size, changed: stamp.changed })
    }

    async fn map(&self, _: FileOffset, _: u64) -> io::Result<Vec<Extent>> {
        jitter().await;
        Ok(self.mounted()?.extents(self.file))
    }

    async fn write_back(&self, FileOffset(offset): FileOffset, len: u64) -> io::Result<()> {
        jitter().await;
        let mut awaited = Vec::new();
        for number in index(offset / BLOCK)..index((offset + len).div_ceil(BLOCK)) {
            let id = (self.file, number);
            let earlier = self.mounted()?.write_under_way(id);
            let is_blocked = |mounted: RefMut<'_, FileSystem>| {
                mounted.is_dirty(id) && earlier.is_some() && mounted.write_under_way(id) == earlier
            };
            while is_blocked(self.mounted()?) {
                next_tick().await;
            }
            let mut mounted = self.mounted()?;
            mounted.start_write_back(id);
            let write = mounted.write_under_way(id).filter(|write| *write != Write::Direct);
            awaited.extend(write.map(|write| (id, write)));
        }
        for (id, write) in awaited {
            while self.mounted()?.write_under_way(id) == Some(write) {
                next_tick().await;
            }
        }
        if self.attached.gathers {
            self.await_applied((0..self.attached.sets.len()).map(Slot::Batches)).await?;
        }
        Ok(())
    }

    fn is_withheld(&self, part: &MappedRange) -> bool {
        self.attached.withholds(part.volume_offset, part.len)
    }

    async fn await_copies(&self, mapped: &[MappedRange]) -> bool {
        let zones = mapped.iter().flat_map(|part| {
            WriteProgress::zones(part.volume_offset.0..part.volume_offset.0 + u64::from(part.len))
        });
        !self.attached.is_mirrored() || self.await_applied(zones.map(Slot::Zone)).await.is_ok()
    }
}
