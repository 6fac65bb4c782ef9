//! The pages of the table that are in memory, and when each is written to its file.
//!
//! The file must never have a checksum that good bytes could fail. Two rules see to that:
//!
//! 1. A chunk's checksum is left out of the file from before the chunk is written until the disk is flushed.
//! 2. The file is not synced for that. Instead a chunk is durably *open* before its first write, and its checksum then
//!    counts only until the machine boots. It is closed again once its page has been quiet for a while.
//!
//! So a killed agent loses the checksums of its unflushed writes, and a power cut those of the open chunks.
//!
//! Opening a chunk that has a checksum takes a sync, so more are opened with it. Rot in those would go unnoticed after a
//! power cut. So they are only the chunks that have just been verified, and those in the way of a sequential writer.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use spiral_sys::lock;

use super::page::{self, CHUNKS_PER_PAGE, Decoded, Entry, PAGE_BYTES, Place, pages};
use super::slots::{Ending, Opened, Page, Phase, Slot};
use crate::index;
use crate::state_dir::TableFile;

/// How many pages of one disk are in memory at most. They take 32 MiB, and cover 128 GiB.
const MAX_PAGES: usize = 4096;
/// A page's chunks are closed when none of them has been written for this long.
const QUIET: Duration = Duration::from_secs(5);
/// The disk is flushed if checksums have waited this long for that. The kernel has written their chunks back by then.
const MAX_UNFLUSHED: Duration = Duration::from_secs(30);
/// A page leaves memory at this age, so that its chunks are verified again even if they seem to have stayed in the cache.
const MAX_AGE: Duration = Duration::from_secs(600);
/// A writer is sequential after so many chunks in a row. A multiple of those is then opened ahead of it, up to a limit.
const MIN_RUN_CHUNKS: u64 = 16;
const AHEAD_FACTOR: u64 = 4;
const MAX_AHEAD_CHUNKS: u64 = 1024;
/// More are opened when only so many are left.
const LEAD_CHUNKS: u64 = 128;

pub struct Table {
    file: Box<dyn TableFile>,
    boot: u128,
    /// This is held while a page is read from the file or written to it, and taken before `state`.
    turn: Mutex<()>,
    /// The lock is never held while the file is waited for.
    state: Mutex<State>,
}

struct State {
    id: u128,
    pages: BTreeMap<u64, Page>,
    /// The pages with chunks that are not [flushed](Phase::Flushed), and since when there have been any.
    unflushed: BTreeSet<u64>,
    unflushed_since: Option<Instant>,
    /// Whether the file is kept up to date. If not, the checksums last only while their pages are in memory.
    is_stored: bool,
    needs_sync: bool,
    /// The last [epoch](Page::epoch) that a page was given.
    last_epoch: u64,
    /// The time of the last [`Table::tend`].
    now: Instant,
}

/// Chunks of one page that the file has as open, and that the next sync makes so durably.
struct Opening {
    number: u64,
    places: Range<usize>,
    epoch: u64,
}

impl Table {
    pub fn new(
        file: Box<dyn TableFile>,
        id: u128,
        boot: u128,
        is_stored: bool,
        now: Instant,
    ) -> Self {
        let state = State {
            id,
            pages: BTreeMap::new(),
            unflushed: BTreeSet::new(),
            unflushed_since: None,
            is_stored,
            needs_sync: false,
            last_epoch: 0,
            now,
        };
        Self { file, boot, turn: Mutex::default(), state: state.into() }
    }

    /// Forgets all, and takes another id. No chunk may be in use.
    pub fn start_anew(&self, id: u128) -> io::Result<()> {
        let _turn = lock(&self.turn);
        let mut state = lock(&self.state);
        state.id = id;
        state.pages.clear();
        state.unflushed.clear();
        state.unflushed_since = None;
        let is_stored = state.is_stored;
        drop(state);
        if is_stored { self.file.clear() } else { Ok(()) }
    }

    /// Whether the cache's bytes of all these chunks are known to be right. This never waits.
    pub fn is_verified(&self, chunks: Range<u64>) -> bool {
        let state = lock(&self.state);
        pages(chunks).all(|(number, places)| {
            let page = state.pages.get(&number);
            page.is_some_and(|page| page.slots[places].iter().all(|slot| slot.is_verified))
        })
    }

    /// Notes that the cache may come to have other bytes of these chunks than it had. This never waits.
    pub fn unverify(&self, chunks: Range<u64>) {
        let mut state = lock(&self.state);
        for (number, places) in pages(chunks) {
            for slot in state
                .pages
                .get_mut(&number)
                .into_iter()
                .flat_map(|page| &mut page.slots[places.clone()])
            {
                slot.is_verified = false;
            }
        }
    }

    pub fn unverify_all(&self) {
        for slot in lock(&self.state).pages.values_mut().flat_map(|page| page.slots.iter_mut()) {
            slot.is_verified = false;
        }
    }

    /// Whether a write to these chunks needs neither a read nor a sync of the file, nor a repair. This never waits.
    pub fn is_ready_for_write(&self, chunks: Range<u64>) -> bool {
        let state = lock(&self.state);
        let is_ready = |page: &Page, places: Range<usize>| {
            page.slots[places].iter().all(|slot| slot.is_covered && slot.entry.is_sound())
        };
        !state.is_crowded()
            && !state.is_running_out(&chunks)
            && pages(chunks).all(|(number, places)| {
                state.pages.get(&number).is_some_and(|page| is_ready(page, places))
            })
    }

    pub fn entries(&self, chunks: Range<u64>) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for (number, places) in pages(chunks) {
            let state = self.with_page(number)?;
            entries.extend(state.pages[&number].slots[places].iter().map(|slot| slot.entry));
        }
        Ok(entries)
    }

    /// Takes what a read has found of some chunks, from the `first` on. Nothing may write to them meanwhile.
    pub fn note_reads(&self, first: u64, entries: &[Entry]) -> io::Result<()> {
        let mut entries = entries.iter();
        for (number, places) in pages(first..first + entries.len() as u64) {
            let mut state = self.with_page(number)?;
            let page = state.page(number);
            let mut has_new_sum = false;
            for (slot, entry) in page.slots[places].iter_mut().zip(&mut entries) {
                // The bytes may be those of a write that an earlier agent has left in the cache.
                if slot.entry.sum != entry.sum {
                    slot.phase = Phase::Written;
                    has_new_sum = true;
                }
                page.is_changed |= slot.entry != *entry;
                slot.entry = *entry;
                slot.is_verified = entry.sum.is_some() && entry.is_sound();
            }
            if has_new_sum {
                state.note_unflushed(number);
            }
        }
        Ok(())
    }

    /// Makes sure that no crash can leave a checksum that a write to these chunks would make false. For a `repair` of
    /// damaged chunks, it also makes sure that none forgets the damage. `is_cached` is asked about other chunks.
    pub fn begin_write(
        &self,
        chunks: Range<u64>,
        is_repair: bool,
        is_cached: impl Fn(&Range<u64>) -> bool,
    ) -> io::Result<()> {
        let mut openings = Vec::new();
        for (number, places) in pages(chunks.clone()) {
            let mut state = self.with_page(number)?;
            state.note_unflushed(number);
            let page = state.page(number);
            let opening = open(number, page, places.clone(), Opened::ForWrite);
            let has_changed = page.begin_write(places);
            drop(state);
            if is_repair || has_changed || opening.is_some() {
                self.store(number)?;
            }
            openings.extend(opening);
        }
        let mut likely = Vec::new();
        if let Some(last) = openings.last() {
            likely = lock(&self.state).page(last.number).verified_runs(last.number);
            likely.retain(is_cached);
        }
        if !openings.is_empty() || lock(&self.state).is_running_out(&chunks) {
            likely.push(lock(&self.state).ahead_of(&chunks));
        }
        openings.extend(self.open_likely(likely)?);
        if openings.is_empty() && !is_repair {
            return Ok(());
        }
        self.sync()?;
        let mut state = lock(&self.state);
        for Opening { number, places, epoch } in openings {
            if let Some(page) = state.pages.get_mut(&number).filter(|page| page.epoch == epoch) {
                page.cover(places);
            }
        }
        Ok(())
    }

    pub fn end_write(&self, chunks: Range<u64>, ending: Ending<'_>) {
        let mut state = lock(&self.state);
        let now = state.now;
        let mut first_place = 0;
        for (number, places) in pages(chunks) {
            // A page is missing only if the write could not begin.
            if let Some(page) = state.pages.get_mut(&number) {
                page.written = now;
                for (place, slot) in (first_place..).zip(&mut page.slots[places.clone()]) {
                    slot.end_write(ending, place);
                }
                state.note_unflushed(number);
            }
            first_place += places.len();
        }
    }

    /// Returns once the medium has these chunks' entries.
    pub fn store_durably(&self, chunks: Range<u64>) -> io::Result<()> {
        pages(chunks).try_for_each(|(number, _)| self.store(number))?;
        self.sync()
    }

    /// Whether the table has nothing on any chunk of the pages that these lie in. It brings no page into memory.
    pub fn is_blank(&self, chunks: Range<u64>) -> io::Result<bool> {
        let _turn = lock(&self.turn);
        for (number, _) in pages(chunks) {
            if lock(&self.state).pages.contains_key(&number) || self.load(number)?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Notes that a flush of the disk begins. Flushes must take turns.
    pub fn begin_flush(&self) {
        let state = &mut *lock(&self.state);
        for number in &state.unflushed {
            for slot in
                state.pages.get_mut(number).into_iter().flat_map(|page| page.slots.iter_mut())
            {
                if slot.phase == Phase::Written {
                    slot.phase = Phase::Flushing;
                }
            }
        }
    }

    /// Gives the file the checksums of all that a flush has made durable.
    pub fn end_flush(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        let numbers = std::mem::take(&mut state.unflushed);
        state.unflushed_since = None;
        for &number in &numbers {
            let page = state.page(number);
            for slot in page.slots.iter_mut().filter(|slot| slot.phase == Phase::Flushing) {
                slot.phase = Phase::Flushed;
                page.is_changed = true;
            }
            if !page.is_flushed() {
                state.note_unflushed(number);
            }
        }
        drop(state);
        let turn = lock(&self.turn);
        numbers.into_iter().try_for_each(|number| self.store_if_changed(&turn, number))
    }

    /// Whether so many pages wait for a flush of the disk that they would crowd the others out.
    pub fn is_crowded(&self) -> bool {
        lock(&self.state).is_crowded()
    }

    pub fn wants_flush(&self, now: Instant) -> bool {
        let state = lock(&self.state);
        state.is_crowded()
            || state.unflushed_since.is_some_and(|since| now - since >= MAX_UNFLUSHED)
    }

    pub fn is_flushed(&self, chunk: u64) -> bool {
        let state = lock(&self.state);
        pages(chunk..chunk + 1).all(|(number, places)| {
            state
                .pages
                .get(&number)
                .is_none_or(|page| page.slots[places.start].phase == Phase::Flushed)
        })
    }

    /// Closes the chunks of the quiet and the old pages, or all that are flushed if the table `is_closing`, and makes the file durable.
    pub fn tend(&self, now: Instant, is_closing: bool) -> io::Result<()> {
        let numbers: Vec<u64> = {
            let mut state = lock(&self.state);
            state.now = now;
            let is_due =
                |page: &Page| page.has_open || page.is_changed || now - page.loaded >= MAX_AGE;
            state.pages.iter().filter(|(_, page)| is_due(page)).map(|(number, _)| *number).collect()
        };
        for number in numbers {
            let turn = lock(&self.turn);
            let mut state = lock(&self.state);
            let Some(page) = state.pages.get_mut(&number) else { continue };
            let is_idle = page.is_flushed() && (is_closing || now - page.written >= QUIET);
            let is_old = now - page.loaded >= MAX_AGE;
            if is_idle || is_old {
                state.close(number);
            }
            let may_leave = is_idle && state.is_stored;
            drop(state);
            self.store_if_changed(&turn, number)?;
            if is_old {
                lock(&self.state).retire(number, may_leave);
            }
        }
        let needs_sync = std::mem::take(&mut lock(&self.state).needs_sync);
        if needs_sync { self.sync() } else { Ok(()) }
    }

    /// Goes on without the file, which must no longer count.
    pub fn stop_storing(&self) {
        lock(&self.state).is_stored = false;
    }

    pub fn is_stored(&self) -> bool {
        lock(&self.state).is_stored
    }

    /// Returns the state, with this page in it.
    fn with_page(&self, number: u64) -> io::Result<MutexGuard<'_, State>> {
        let state = lock(&self.state);
        if state.pages.contains_key(&number) {
            return Ok(state);
        }
        drop(state);
        let turn = lock(&self.turn);
        self.make_room(&turn)?;
        let loaded = self.load(number)?;
        let mut state = lock(&self.state);
        let epoch = state.next_epoch();
        let page = Page::new(loaded, epoch, state.now);
        state.pages.entry(number).or_insert(page);
        Ok(state)
    }

    /// Reads a page from the file. The caller holds the turn.
    fn load(&self, number: u64) -> io::Result<Option<Decoded>> {
        let mut bytes = [0; PAGE_BYTES];
        match self.file.read_at(&mut bytes, number * PAGE_BYTES as u64) {
            Ok(()) => Ok(page::decode(&bytes, self.place(&lock(&self.state), number))),
            Err(error) if self.is_stored() => Err(error),
            Err(_) => Ok(None),
        }
    }

    /// Takes the oldest pages out of memory, if it is full.
    fn make_room(&self, turn: &MutexGuard<'_, ()>) -> io::Result<()> {
        let mut oldest: Vec<_> = match &*lock(&self.state) {
            state if state.pages.len() < MAX_PAGES => return Ok(()),
            state => {
                let idle =
                    state.pages.iter().filter(|(number, _)| !state.unflushed.contains(number));
                idle.map(|(number, page)| (page.written, *number)).collect()
            }
        };
        oldest.sort_unstable();
        for (_, number) in oldest.into_iter().take(MAX_PAGES / 8) {
            let mut state = lock(&self.state);
            if !state.page(number).is_flushed() {
                continue;
            }
            state.close(number);
            drop(state);
            self.store_if_changed(turn, number)?;
            lock(&self.state).retire(number, true);
        }
        Ok(())
    }

    /// Opens chunks that may soon be written.
    fn open_likely(&self, runs: Vec<Range<u64>>) -> io::Result<Vec<Opening>> {
        let mut openings = Vec::new();
        for (number, places) in runs.into_iter().filter(|run| !run.is_empty()).flat_map(pages) {
            let mut state = self.with_page(number)?;
            let now = state.now;
            let page = state.page(number);
            page.written = now;
            openings.extend(open(number, page, places, Opened::InAdvance));
        }
        let numbers: BTreeSet<_> = openings.iter().map(|opening| opening.number).collect();
        numbers.into_iter().try_for_each(|number| self.store(number))?;
        Ok(openings)
    }

    fn store(&self, number: u64) -> io::Result<()> {
        let turn = lock(&self.turn);
        if let Some(page) = lock(&self.state).pages.get_mut(&number) {
            page.is_changed = true;
        }
        self.store_if_changed(&turn, number)
    }

    fn store_if_changed(&self, _turn: &MutexGuard<'_, ()>, number: u64) -> io::Result<()> {
        let mut state = lock(&self.state);
        let (place, is_stored) = (self.place(&state, number), state.is_stored);
        let Some(page) = state.pages.get_mut(&number).filter(|page| page.is_changed && is_stored)
        else {
            return Ok(());
        };
        let bytes = page.encode(place);
        let has_open = page.has_open;
        drop(state);
        self.file.write_at(&bytes, number * PAGE_BYTES as u64)?;
        lock(&self.state).needs_sync |= !has_open;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        if self.is_stored() { self.file.sync() } else { Ok(()) }
    }

    fn place(&self, state: &State, number: u64) -> Place {
        Place { table: state.id, number, boot: self.boot }
    }
}

impl State {
    fn page(&mut self, number: u64) -> &mut Page {
        self.pages
            .get_mut(&number)
            .expect("a page stays while it is unflushed, or the file's turn is held")
    }

    fn next_epoch(&mut self) -> u64 {
        self.last_epoch += 1;
        self.last_epoch
    }

    fn close(&mut self, number: u64) {
        let epoch = self.next_epoch();
        self.page(number).close(epoch);
    }

    /// The chunks to open for the writer of these, which are none unless it is sequential.
    fn ahead_of(&self, chunks: &Range<u64>) -> Range<u64> {
        let was_written =
            |chunk: &u64| self.slot(*chunk).is_some_and(|slot| slot.opened == Opened::ForWrite);
        let before =
            (chunks.start.saturating_sub(MAX_AHEAD_CHUNKS / AHEAD_FACTOR)..chunks.start).rev();
        let run = before.take_while(was_written).count() as u64;
        chunks.end..chunks.end + if run >= MIN_RUN_CHUNKS { AHEAD_FACTOR * run } else { 0 }
    }

    /// Whether a sequential writer will soon meet a closed checksum. One write then waits for the sync, and the others go on.
    fn is_running_out(&self, chunks: &Range<u64>) -> bool {
        let is_closed = |slot: &Slot| slot.opened == Opened::Not && !slot.is_covered;
        self.slot(chunks.end + LEAD_CHUNKS).is_some_and(is_closed)
            && self.ahead_of(chunks).contains(&(chunks.end + 2 * LEAD_CHUNKS))
    }

    fn slot(&self, chunk: u64) -> Option<&Slot> {
        let per_page = CHUNKS_PER_PAGE as u64;
        Some(&self.pages.get(&(chunk / per_page))?.slots[index(chunk % per_page)])
    }

    fn note_unflushed(&mut self, number: u64) {
        self.unflushed.insert(number);
        self.unflushed_since.get_or_insert(self.now);
    }

    fn is_crowded(&self) -> bool {
        self.unflushed.len() >= MAX_PAGES / 2
    }

    /// Takes a page out of memory if it `may_leave` and nothing has touched it since, and else has it verified anew.
    fn retire(&mut self, number: u64, may_leave: bool) {
        let (now, is_stored) = (self.now, self.is_stored);
        let is_unflushed = self.unflushed.contains(&number);
        let page = self.page(number);
        if !may_leave || is_unflushed || page.has_open || page.is_changed && is_stored {
            page.loaded = now;
            for slot in page.slots.iter_mut() {
                slot.is_verified = false;
            }
        } else if self.pages.remove(&number).is_some_and(|page| page.was_written && !is_stored) {
            // The file's page is outdated, and cannot be replaced.
            self.id = self.id.wrapping_add(1);
        }
    }
}

/// Opens some chunks of a page. Returns `None` if they need no sync for that.
fn open(number: u64, page: &mut Page, places: Range<usize>, why: Opened) -> Option<Opening> {
    let is_covered = page.open(places.clone(), why);
    (!is_covered).then_some(Opening { number, places, epoch: page.epoch })
}
