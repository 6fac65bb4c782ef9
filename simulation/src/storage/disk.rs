//! A disk behind a volatile cache. It tears writes, loses them, stalls, has bad sectors and rots.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use nad_core::{Visits, Zeroing};

use crate::task::{jitter, next_tick};
use crate::{index, percent};

/// The unit that is written whole or not at all. It is half a block, so that a block can be torn.
pub const SECTOR: u64 = ZEROS.len() as u64;
static ZEROS: [u8; 2048] = [0; _];

/// A sector's bytes, or `None` for zeros.
type Sector = Option<Box<[u8]>>;

/// Clones are the same disk.
#[derive(Clone)]
pub struct Disk(Rc<RefCell<State>>);

#[derive(Clone, Default)]
pub struct State {
    size: u64,
    /// What outlasts a power cut, by sector number.
    medium: BTreeMap<u64, Sector>,
    dirty: BTreeMap<u64, Sector>,
    /// The sectors that cannot be read until they are written.
    bad: BTreeSet<u64>,
    /// The sectors that are surely not in the cache.
    evicted: BTreeSet<u64>,
    /// How many senders are copying from the cache.
    pub frozen_ranges: u32,
    visits: u64,
    /// How often clean bytes are not in the cache.
    cold_percent: u32,
    can_punch: bool,
    /// For so many more ticks the medium ends no request.
    pub stalled_ticks: u32,
    /// The next write takes so many ticks longer, and others overtake it.
    pub next_write_ticks: u32,
    /// Whether a write-back has failed since the last boot, so that the disk may show old bytes.
    pub has_lost_write: bool,
    /// A flush and the question about write-backs each learn of a failure once, as two descriptors do.
    fails_next_flush: bool,
    has_unreported_loss: bool,
}

impl Disk {
    pub fn blank(size: u64) -> Self {
        let cold_percent = if percent(50) { 0 } else { fastrand::u32(..40) };
        let state = State { size, cold_percent, can_punch: percent(80), ..State::default() };
        Self(Rc::new(state.into()))
    }

    /// Another disk with the bytes that this one's cache shows now.
    pub fn snapshot(&self) -> Self {
        let mut state = State { frozen_ranges: 0, stalled_ticks: 0, ..self.state().clone() };
        state.lose_cache(100);
        Self(Rc::new(state.into()))
    }

    pub fn state(&self) -> RefMut<'_, State> {
        self.0.borrow_mut()
    }

    /// The bytes that a read would give now, with no wait and no error.
    pub fn peek(&self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = vec![0; index(range.end - range.start)];
        self.state().copy_out(&mut bytes, range.start);
        bytes
    }

    /// Whether both the cache and the medium have other bytes than these in each sector from `offset` on.
    pub fn is_durably_without(&self, bytes: &[u8], offset: u64) -> bool {
        let state = self.state();
        (offset / SECTOR..).zip(bytes.chunks(index(SECTOR))).all(|(number, unwanted)| {
            let sector = state.medium.get(&number).and_then(Option::as_deref).unwrap_or(&ZEROS);
            sector != unwanted && !state.dirty.contains_key(&number)
        })
    }

    async fn wait_for_medium(&self) {
        jitter().await;
        while self.state().stalled_ticks > 0 {
            next_tick().await;
        }
    }

    async fn fetch(&self, range: Range<u64>) -> io::Result<()> {
        let is_hole = self.state().is_hole(&range);
        if !is_hole && !nad_core::Disk::seems_cached(self, range.clone()) {
            self.wait_for_medium().await;
        }
        let mut state = self.state();
        if state.is_bad(&range) {
            return Err(io::Error::other("a bad sector"));
        }
        state.evicted.retain(|number| !sectors(&range).contains(number));
        Ok(())
    }
}

impl State {
    /// Lets time pass, in which the cache may write a sector back.
    pub fn step(&mut self) {
        self.stalled_ticks = self.stalled_ticks.saturating_sub(1);
        if percent(10)
            && let Some(number) = fastrand::choice(self.dirty.keys().copied())
        {
            self.medium.extend(self.dirty.remove_entry(&number));
        }
    }

    /// Cuts the power. Of the dirty sectors, about `kept_percent` have reached the medium.
    pub fn lose_cache(&mut self, kept_percent: u32) {
        let dirty = std::mem::take(&mut self.dirty);
        self.medium.extend(dirty.into_iter().filter(|_| percent(kept_percent)));
        self.has_lost_write = false;
        self.fails_next_flush = false;
        self.has_unreported_loss = false;
    }

    /// Fails the write-back of a sector, which the cache then forgets, as Linux may.
    pub fn fail_write_back(&mut self) {
        let written = self.dirty.iter().filter(|(_, sector)| sector.is_some());
        let written: Vec<_> = written.map(|(number, _)| *number).collect();
        if let Some(number) = fastrand::choice(written) {
            self.dirty.remove(&number);
            self.has_lost_write = true;
            self.fails_next_flush = true;
            self.has_unreported_loss = true;
        }
    }

    pub fn spoil_sector(&mut self, offset: u64) {
        if !self.dirty.contains_key(&(offset / SECTOR)) {
            self.bad.insert(offset / SECTOR);
        }
    }

    /// Ends a stall, and makes all sectors readable.
    pub fn mend(&mut self) {
        self.stalled_ticks = 0;
        self.bad.clear();
    }

    /// Changes whole sectors for good, behind the node's back.
    pub fn overwrite(&mut self, data: &[u8], offset: u64) {
        for (number, sector) in (offset / SECTOR..).zip(data.chunks(index(SECTOR))) {
            self.dirty.remove(&number);
            self.medium.insert(number, Some(sector.into()));
            self.evicted.insert(number);
        }
    }

    /// Has another program read all of the disk into the cache.
    pub fn visit(&mut self) {
        self.visits += 1;
        self.evicted.clear();
    }

    fn is_hole(&self, range: &Range<u64>) -> bool {
        let mut known = self.medium.range(sectors(range)).chain(self.dirty.range(sectors(range)));
        known.all(|(_, sector)| sector.is_none()) && !self.is_bad(range)
    }

    fn is_bad(&self, range: &Range<u64>) -> bool {
        self.bad.range(sectors(range)).next().is_some()
    }

    /// Copies the bytes at `offset` into a buffer of zeros.
    fn copy_out(&self, buffer: &mut [u8], offset: u64) {
        let range = offset..offset + buffer.len() as u64;
        let known = self.medium.range(sectors(&range)).chain(self.dirty.range(sectors(&range)));
        for (number, sector) in known {
            let (in_sector, in_buffer) = overlap(*number, &range);
            buffer[in_buffer].copy_from_slice(&sector.as_deref().unwrap_or(&ZEROS)[in_sector]);
        }
    }

    /// Gives the cache one sector's part of a change to `range`. Without `data`, the change is to zeros.
    fn change(&mut self, number: u64, range: &Range<u64>, data: Option<&[u8]>) {
        let (in_sector, in_data) = overlap(number, range);
        let new = data.map_or(&ZEROS[in_sector.clone()], |data| &data[in_data]);
        let old = self.dirty.get(&number).or(self.medium.get(&number)).and_then(Option::as_deref);
        self.bad.remove(&number);
        if old.is_none() && new == &ZEROS[..new.len()] {
            return;
        }
        let mut sector: Box<[u8]> = old.unwrap_or(&ZEROS).into();
        sector[in_sector].copy_from_slice(new);
        self.dirty.insert(number, (*sector != ZEROS).then_some(sector));
    }
}

impl nad_core::Disk for Disk {
    fn size(&self) -> u64 {
        self.state().size
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn folio_bytes(&self) -> u64 {
        nbd_proto::checksums::CHUNK_BYTES.into()
    }

    async fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.fetch(offset..offset + buffer.len() as u64).await?;
        buffer.fill(0);
        self.state().copy_out(buffer, offset);
        Ok(())
    }

    fn read_cached(&self, buffer: &mut [u8], offset: u64) -> bool {
        let is_cached = self.seems_cached(offset..offset + buffer.len() as u64);
        if is_cached {
            buffer.fill(0);
            self.state().copy_out(buffer, offset);
        }
        is_cached
    }

    fn seems_cached(&self, range: Range<u64>) -> bool {
        let state = self.state();
        let is_evicted = state.evicted.range(sectors(&range)).next().is_some();
        !percent(state.cold_percent) && !state.is_bad(&range) && !is_evicted
    }

    async fn prefetch(&self, range: Range<u64>) -> io::Result<()> {
        self.fetch(range).await
    }

    async fn start_reading(&self, range: Range<u64>) {
        drop(self.fetch(range).await);
    }

    fn evict(&self, _: Range<u64>) {}

    async fn is_hole(&self, range: Range<u64>) -> bool {
        self.state().is_hole(&range)
    }

    async fn write(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = offset..offset + data.len() as u64;
        let delay = std::mem::take(&mut self.state().next_write_ticks);
        for _ in 0..delay {
            next_tick().await;
        }
        let tear = fastrand::u64(sectors(&range));
        for number in sectors(&range) {
            if number == tear {
                self.wait_for_medium().await;
            }
            self.state().change(number, &range, Some(data));
        }
        Ok(())
    }

    async fn trim(&self, range: Range<u64>) -> io::Result<()> {
        self.zero_quickly(range, Zeroing::PunchHole).await.map(drop)
    }

    async fn zero_quickly(&self, range: Range<u64>, _: Zeroing) -> io::Result<bool> {
        self.wait_for_medium().await;
        let mut state = self.state();
        if state.can_punch {
            for number in sectors(&range) {
                state.change(number, &range, None);
            }
        }
        Ok(state.can_punch)
    }

    async fn flush(&self) -> io::Result<()> {
        self.wait_for_medium().await;
        let state = &mut *self.state();
        if std::mem::take(&mut state.fails_next_flush) {
            return Err(io::Error::other("a write-back has failed"));
        }
        state.medium.append(&mut state.dirty);
        Ok(())
    }

    fn visits(&self) -> Visits {
        Visits { count: self.state().visits, is_open: false }
    }

    fn take_write_back_error(&self) -> bool {
        std::mem::take(&mut self.state().has_unreported_loss)
    }
}

/// The numbers of the sectors that a range touches.
fn sectors(range: &Range<u64>) -> Range<u64> {
    range.start / SECTOR..range.end.div_ceil(SECTOR)
}

/// Where the bytes that a sector shares with a range lie in each of them.
fn overlap(number: u64, range: &Range<u64>) -> (Range<usize>, Range<usize>) {
    let start = number * SECTOR;
    let shared = start.max(range.start)..range.end.min(start + SECTOR);
    let from = |base: u64| index(shared.start - base)..index(shared.end - base);
    (from(start), from(range.start))
}
