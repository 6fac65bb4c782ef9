//! A file system with a page cache and delayed allocation, and the programs that write, punch and defragment its files.

use std::ops::Range;

use bytes::Bytes;
use spiral_offsets::{FileOffset, VolumeOffset};
use spiral_sys::fiemap::Extent;
use spiral_sys::stamp::Stamp;

use super::attach::Device;
use super::block_layer::BlockLayer;
use super::{BLOCK, FILE_BLOCKS, FILES, Setup, VOLUME_BLOCKS, random_bytes};
use crate::{Verdict, index, percent};

/// A file's number, and a page's number in it.
pub type PageId = (usize, usize);

pub struct FileSystem {
    setup: Setup,
    pub block_layer: BlockLayer,
    /// How many mounts have ended.
    pub unmounts: u32,
    /// How busy the programs are.
    pub churn_percent: u32,
    /// Counts changes to files.
    pub time: u64,
    pages: Vec<Vec<Page>>,
    /// The first two files trade this page's blocks back and forth, so that a map can move and come back.
    restless_page: Option<usize>,
    change_times: [i64; FILES],
    free: Vec<usize>,
    /// A block that is free once its trim has ended.
    trimming: Option<usize>,
    writes_begun: u64,
}

struct Page {
    /// Every content that the page has had, each with the time at which the next replaced it.
    history: Vec<(Bytes, u64)>,
    is_dirty: bool,
    block: Option<usize>,
    /// Whether a map shows the block as holding the page's bytes.
    is_written: bool,
    write: Option<Write>,
}

/// A page's bytes on their way to its block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Write {
    /// Each has a number of its own.
    WriteBack(u64),
    /// A direct write is no part of any write-back.
    Direct,
}

impl FileSystem {
    pub fn new(setup: Setup) -> Self {
        let page = |_| Page {
            history: vec![(random_page(), u64::MAX)],
            is_dirty: true,
            block: None,
            is_written: false,
            write: None,
        };
        Self {
            setup,
            block_layer: BlockLayer::new(setup),
            unmounts: 0,
            churn_percent: setup.churn_percent,
            time: 0,
            pages: (0..FILES).map(|_| (0..FILE_BLOCKS).map(page).collect()).collect(),
            restless_page: percent(25).then(|| fastrand::usize(..FILE_BLOCKS)),
            change_times: [0; FILES],
            free: (0..VOLUME_BLOCKS).rev().collect(),
            trimming: None,
            writes_begun: 0,
        }
    }

    pub fn device(&self) -> Option<&Device> {
        self.block_layer.device.as_ref()
    }

    /// Ends the mount of an attach that has died. The programs will write all files again under the next.
    pub fn unmount(&mut self) {
        self.block_layer.lose_device();
        self.unmounts += 1;
        self.trimming = None;
        self.free = (0..VOLUME_BLOCKS).collect();
        fastrand::shuffle(&mut self.free);
        for change_time in &mut self.change_times {
            *change_time += 1;
        }
        for page in self.pages.iter_mut().flatten() {
            (page.is_dirty, page.block, page.is_written, page.write) = (true, None, false, None);
        }
    }

    /// What `fstat` would show.
    pub fn stamp(&self, file: usize) -> Stamp {
        let size = FILE_BLOCKS as u64 * BLOCK;
        Stamp { inode: (0, file as u64), size, changed: (self.change_times[file], 0) }
    }

    /// What FIEMAP would show.
    pub fn extents(&self, file: usize) -> Vec<Extent> {
        let extents = (0..).zip(&self.pages[file]).filter_map(|(number, page)| {
            Some(Extent {
                logical: FileOffset(number * BLOCK),
                physical: VolumeOffset(self.setup.volume_range(page.block?).start),
                len: BLOCK,
                flags: if page.is_written { 0 } else { Extent::UNWRITTEN },
            })
        });
        extents.collect()
    }

    /// What a local reader would see.
    pub fn read(&self, file: usize, range: Range<u64>) -> Vec<u8> {
        let pages: Vec<_> = self.pages[file].iter().map(|page| &page.content()[..]).collect();
        pages.concat()[index(range.start)..index(range.end)].into()
    }

    /// Whether the file has held these bytes, which lie in one block, at any time from `since` on.
    pub fn has_held(&self, file: usize, offset: u64, bytes: &[u8], since: u64) -> bool {
        let history = &self.pages[file][index(offset / BLOCK)].history;
        history.iter().any(|(content, until)| {
            *until > since && content[index(offset % BLOCK)..].starts_with(bytes)
        })
    }

    pub fn is_dirty(&self, id: PageId) -> bool {
        self.page(id).is_dirty
    }

    pub fn write_under_way(&self, id: PageId) -> Option<Write> {
        self.page(id).write
    }

    /// Whether every page is on the device, and no request is under way.
    pub fn is_at_rest(&self) -> bool {
        self.block_layer.is_idle() && self.pages.iter().flatten().all(|page| !page.is_dirty)
    }

    /// Takes the device's answers, and returns the blocks whose changes were acknowledged.
    pub fn take_answers(&mut self) -> Verdict<Vec<usize>> {
        let changed = self.block_layer.take_answers()?;
        for block in &changed {
            self.free.extend(self.trimming.take_if(|trimmed| trimmed == block));
            for page in self.pages.iter_mut().flatten().filter(|page| page.block == Some(*block)) {
                page.is_written = true;
                page.write = None;
            }
        }
        Ok(changed)
    }

    /// Gives the programs and the flusher a turn.
    pub fn step(&mut self) {
        if self.device().is_none() {
            return;
        }
        if self.churn_percent > 0 {
            self.churn();
        }
        let (file, first) = random_page_id();
        for page in first..FILE_BLOCKS {
            self.start_write_back((file, page));
        }
    }

    /// Starts to write a page back, if it is dirty and no write of it is under way.
    pub fn start_write_back(&mut self, (file, number): PageId) {
        let page = &mut self.pages[file][number];
        if page.is_dirty && page.write.is_none() {
            self.writes_begun += 1;
            page.is_dirty = false;
            page.write = Some(Write::WriteBack(self.writes_begun));
            let block = *page.block.get_or_insert_with(|| self.free.pop().unwrap());
            self.block_layer.write(block, page.content().clone());
        }
    }

    /// Changes a page in the cache.
    pub fn store(&mut self, (file, number): PageId, content: Bytes) {
        self.time += 1;
        self.change_times[file] += 1;
        let page = &mut self.pages[file][number];
        page.history.last_mut().unwrap().1 = self.time;
        page.history.push((content, u64::MAX));
        page.is_dirty = true;
    }

    /// Has the first two files trade this page's blocks, as defragmentation may. The change times stay as they are.
    pub fn trade_blocks(&mut self, page: usize) {
        let both = [(0, page), (1, page)];
        if both.iter().all(|id| self.idle_block(*id).is_some()) {
            for id in both {
                self.deallocate(id, true);
            }
            for id in both {
                self.start_write_back(id);
            }
        }
    }

    /// Has a page's block change by itself, and returns which that is and its new bytes. Those count as the file's,
    /// since nothing could tell.
    pub fn rot(&mut self) -> Option<(usize, Bytes)> {
        let (file, number) = random_page_id();
        let block = self.idle_block((file, number))?;
        let rotten = random_page();
        self.pages[file][number].history.insert(0, (rotten.clone(), u64::MAX));
        self.block_layer.blocks[block].allow(rotten.clone());
        Some((block, rotten))
    }

    fn churn(&mut self) {
        if let Some(page) = self.restless_page.filter(|_| percent(40)) {
            self.trade_blocks(page);
        }
        if percent(self.churn_percent) {
            self.write_directly(random_page_id());
        }
        if percent(self.churn_percent) {
            self.change(random_page_id());
        }
        match fastrand::u32(..100) {
            0..4 => self.block_layer.read(fastrand::usize(..VOLUME_BLOCKS)),
            4..6 => self.block_layer.flush(),
            6 if self.trimming.is_none() => {
                let block = self.free.remove(0);
                self.trimming = Some(block);
                self.block_layer.trim(block);
            }
            _ => {}
        }
    }

    /// Writes, defragments, punches or rewrites. All but the first would wait for a write under way, and so do nothing.
    fn change(&mut self, id @ (file, _): PageId) {
        match fastrand::u8(..10) {
            0..4 => self.store(id, random_page()),
            4..8 => self.defragment(id),
            8 if self.page(id).write.is_none() => {
                self.store(id, vec![0; index(BLOCK)].into());
                self.deallocate(id, false);
            }
            9 if self.pages[file].iter().all(|page| page.write.is_none()) => {
                for page in 0..FILE_BLOCKS {
                    self.store((file, page), random_page());
                    self.deallocate((file, page), true);
                }
            }
            _ => {}
        }
    }

    /// A reader may miss a direct write, so the old bytes stay right. But it must not get both.
    fn write_directly(&mut self, id @ (file, number): PageId) {
        let Some(block) = self.idle_block(id) else { return };
        self.change_times[file] += 1;
        let page = &mut self.pages[file][number];
        page.history.push((random_page(), u64::MAX));
        page.write = Some(Write::Direct);
        self.block_layer.write(block, page.content().clone());
    }

    /// Moves a clean page, and leaves the change time alone. As on ext4, the new block may look written before it is.
    fn defragment(&mut self, id @ (file, number): PageId) {
        if self.idle_block(id).is_none() {
            return;
        }
        self.deallocate(id, true);
        if percent(50) {
            let block = self.free.swap_remove(fastrand::usize(..self.free.len()));
            self.pages[file][number].block = Some(block);
            self.pages[file][number].is_written = true;
        }
    }

    fn deallocate(&mut self, (file, number): PageId, is_dirty: bool) {
        let page = &mut self.pages[file][number];
        self.free.extend(page.block.take());
        page.is_dirty = is_dirty;
        page.is_written = false;
    }

    /// The page's block, if that holds its bytes and nothing is on its way there.
    fn idle_block(&self, id: PageId) -> Option<usize> {
        let page = self.page(id);
        page.block.filter(|_| page.is_written && !page.is_dirty && page.write.is_none())
    }

    fn page(&self, (file, number): PageId) -> &Page {
        &self.pages[file][number]
    }
}

impl Page {
    fn content(&self) -> &Bytes {
        &self.history.last().unwrap().0
    }
}

pub fn random_page() -> Bytes {
    random_bytes(index(BLOCK)).into()
}

fn random_page_id() -> PageId {
    (fastrand::usize(..FILES), fastrand::usize(..FILE_BLOCKS))
}
