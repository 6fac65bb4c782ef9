//! A file system with a page cache and delayed allocation, on disks whose writes take several steps.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use nbd_proto::layout::{LABEL_AREA_BYTES, Layout, MIN_STRIPE_BYTES};
use spiral_offsets::{FileOffset, VolumeOffset};
use spiral_redirector::logic::{Mapped, MappedRange, Stamp};
use spiral_sys::fiemap::Extent;
use spiral_sys::stamp;

use crate::node::Node;
use crate::{Sabotage, index, percent, short};

pub const BLOCK: u64 = 4096;
pub const FILES: usize = 3;
pub const FILE_BLOCKS: usize = 8;
/// So few are spare that a freed block is soon another file's.
pub const VOLUME_BLOCKS: usize = FILES * FILE_BLOCKS + 2;
/// A real stripe is at least this long. The redirector is told of a volume in which only the first two blocks of each
/// are used, so that even a small file lies on several nodes.
const STRIPE_BYTES: u64 = MIN_STRIPE_BYTES;
const STRIPE_BLOCKS: u64 = 2;

struct Page {
    /// Every content that it has had, each with the time at which the next replaced it.
    history: Vec<(Rc<[u8]>, u64)>,
    dirty: bool,
    block: Option<u64>,
    written: bool,
}

/// A page on its way to the disks.
struct Write {
    page: (usize, usize),
    block: u64,
    data: Rc<[u8]>,
    /// A direct write is no part of any write-back.
    is_direct: bool,
    /// The copies that have yet to finish it.
    parts: Vec<Part>,
}

struct Part {
    node: usize,
    step: u8,
    id: Option<nad_core::versions::WriteId>,
}

pub struct Storage {
    pub nodes: Vec<Node>,
    /// This many nodes in a row are copies of each other.
    pub copies: usize,
    /// Whether attach writes to each node.
    pub is_current: Vec<bool>,
    pub generation: u64,
    pub sabotage: Option<Sabotage>,
    /// How busy the writers are, in percent.
    pub churn: u32,
    /// Counts changes to files.
    pub time: u64,
    pages: Vec<Vec<Page>>,
    restless_page: Option<usize>,
    changed: [i64; FILES],
    free: Vec<u64>,
    writes: Vec<Write>,
}

/// Where in a node's memory a byte of its disk is kept. The unused part of each stripe is left out.
pub fn in_memory(disk_offset: u64) -> usize {
    let Some(offset) = disk_offset.checked_sub(LABEL_AREA_BYTES) else { return index(disk_offset) };
    index(offset / STRIPE_BYTES * STRIPE_BLOCKS * BLOCK + offset % STRIPE_BYTES)
}

/// No byte is zero, so that a placeholder cannot pass for one.
pub fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte |= 1);
    bytes
}

impl Storage {
    pub fn new(nodes: Vec<Node>, copies: usize, sabotage: Option<Sabotage>) -> Self {
        let page = |_| Page {
            history: vec![(random_bytes(index(BLOCK)).into(), u64::MAX)],
            dirty: true,
            block: None,
            written: false,
        };
        let pages = (0..FILES).map(|_| (0..FILE_BLOCKS).map(page).collect()).collect();
        let churn = fastrand::u32(..if percent(30) { 40 } else { 8 });
        let free = (0..VOLUME_BLOCKS as u64).rev().collect();
        Self {
            is_current: vec![true; nodes.len()],
            generation: 0,
            copies,
            nodes,
            sabotage,
            churn,
            time: 0,
            pages,
            restless_page: percent(20).then(|| fastrand::usize(..FILE_BLOCKS)),
            changed: [0; FILES],
            free,
            writes: Vec::new(),
        }
    }

    pub fn layout(&self) -> Layout {
        match self.nodes.len() / self.copies {
            1 => Layout::PLAIN,
            members => Layout::striped(members, STRIPE_BYTES).unwrap(),
        }
    }

    /// What `fstat` would show.
    pub fn stamp(&self, file: usize) -> stamp::Stamp {
        let changed =
            if self.sabotage == Some(Sabotage::ChangeTime) { 0 } else { self.changed[file] };
        stamp::Stamp {
            inode: (0, file as u64),
            size: FILE_BLOCKS as u64 * BLOCK,
            changed: (changed, 0),
        }
    }

    fn volume_offset(&self, block: u64) -> VolumeOffset {
        VolumeOffset(match self.nodes.len() / self.copies {
            1 => block * BLOCK,
            _ => block / STRIPE_BLOCKS * STRIPE_BYTES + block % STRIPE_BLOCKS * BLOCK,
        })
    }

    /// The mirror set that has a block, and where on its disks.
    fn locate(&self, block: u64) -> (usize, Range<u64>) {
        let chunk = self.layout().chunks(self.volume_offset(block), short(BLOCK)).next().unwrap();
        (chunk.member, chunk.offset..chunk.offset + BLOCK)
    }

    /// What a local reader would see.
    pub fn read(&self, file: usize, range: Range<u64>) -> Vec<u8> {
        let pages = self.pages[file].iter().flat_map(|page| page.history.last().unwrap().0.iter());
        pages.skip(index(range.start)).take(index(range.end - range.start)).copied().collect()
    }

    /// Whether the file has held these bytes, which lie in one block, at any time from `since` on.
    pub fn has_held(&self, file: usize, offset: u64, bytes: &[u8], since: u64) -> bool {
        let history = &self.pages[file][index(offset / BLOCK)].history;
        history.iter().any(|(content, until)| {
            *until > since && content[index(offset % BLOCK)..].starts_with(bytes)
        })
    }

    /// The writers and the flusher each get a chance.
    pub fn step(&mut self) {
        let file = fastrand::usize(..FILES);
        let page = fastrand::usize(..FILE_BLOCKS);
        // Two pages trade their blocks back and forth, so that a map can move and come back.
        if let Some(page) = self.restless_page.filter(|_| self.churn > 0 && percent(15)) {
            (0..2).for_each(|file| self.deallocate(file, page, true));
            (0..2).for_each(|file| self.start_write(file, page));
        }
        if self.copies > 1 && percent(self.churn) {
            self.write_directly(file, page);
        }
        if percent(self.churn) {
            match fastrand::u8(..10) {
                0..4 => self.store(file, page, random_bytes(index(BLOCK))),
                4..8 => self.defragment(file, page),
                8 => {
                    self.store(file, page, vec![0; index(BLOCK)]);
                    self.deallocate(file, page, false);
                }
                _ => (0..FILE_BLOCKS).for_each(|page| {
                    self.store(file, page, random_bytes(index(BLOCK)));
                    self.deallocate(file, page, true);
                }),
            }
        }
        let file = fastrand::usize(..FILES);
        let page = fastrand::usize(..FILE_BLOCKS);
        (page..FILE_BLOCKS).for_each(|page| self.start_write(file, page));
        for write in std::mem::take(&mut self.writes) {
            let unfinished =
                if percent(if write.is_direct && write.parts.len() == 1 { 5 } else { 70 }) {
                    self.advance(write)
                } else {
                    Some(write)
                };
            self.writes.extend(unfinished);
        }
    }

    /// Attach sends a restarted node the unanswered writes again.
    pub fn crash(&mut self, node: usize) {
        self.nodes[node].restart();
        let parts = self.writes.iter_mut().flat_map(|write| &mut write.parts);
        parts
            .filter(|part| part.node == node)
            .for_each(|part| *part = Part { node, step: 0, id: None });
    }

    /// The current copies of the set that a node belongs to.
    pub fn current_beside(&self, node: usize) -> Vec<usize> {
        let first = node - node % self.copies;
        (first..first + self.copies).filter(|other| self.is_current[*other]).collect()
    }

    /// Attach stops writing to a node, which knows nothing of that.
    pub fn write_off(&mut self, node: usize) {
        self.is_current[node] = false;
        self.generation += 1;
        for write in &mut self.writes {
            let parts = write.parts.extract_if(.., |part| part.node == node);
            parts.filter_map(|part| part.id).for_each(|id| self.nodes[node].versions.end_write(id));
        }
    }

    /// Makes a node current again.
    pub fn rebuild(&mut self, node: usize) {
        self.await_writes(|_| true);
        let source = self.current_beside(node)[0];
        for block in 0..VOLUME_BLOCKS as u64 {
            let (set, range) = self.locate(block);
            let place = in_memory(range.start)..in_memory(range.start) + index(BLOCK);
            let right = self.nodes[source].disk[place.clone()].to_vec();
            let target = &mut self.nodes[node];
            if set == node / self.copies && target.disk[place.clone()] != right {
                let id = target.versions.begin_write(range.clone());
                target.save(&range);
                target.disk[place].copy_from_slice(&right);
                target.versions.end_write(id);
            }
        }
        self.is_current[node] = true;
        self.generation += 1;
    }

    /// A block of one current copy changes by itself. Its new bytes count as the file's, since nothing could tell.
    pub fn rot(&mut self, file: usize, page: usize) {
        let Some(block) = self.idle_block(file, page) else { return };
        let (set, range) = self.locate(block);
        let node = fastrand::choice(self.current_beside(set * self.copies)).unwrap();
        let rotten = random_bytes(index(BLOCK));
        self.nodes[node].disk[in_memory(range.start)..][..index(BLOCK)].copy_from_slice(&rotten);
        self.nodes.iter_mut().for_each(|node| node.has_rot = true);
        self.pages[file][page].history.insert(0, (rotten.into(), u64::MAX));
    }

    /// The page's block, if that holds its bytes and nothing is on its way there.
    fn idle_block(&self, file: usize, number: usize) -> Option<u64> {
        let page = &self.pages[file][number];
        let is_busy = page.dirty || self.writes.iter().any(|write| write.page == (file, number));
        page.block.filter(|_| page.written && !is_busy)
    }

    /// A reader may miss a direct write, so the old bytes stay right. But it must not get both.
    fn write_directly(&mut self, file: usize, page: usize) {
        if let Some(block) = self.idle_block(file, page) {
            self.changed[file] += 1;
            self.pages[file][page].history.push((random_bytes(index(BLOCK)).into(), u64::MAX));
            self.send((file, page), block, true);
        }
    }

    fn send(&mut self, page: (usize, usize), block: u64, is_direct: bool) {
        let nodes = self.current_beside(self.locate(block).0 * self.copies);
        let parts = nodes.into_iter().map(|node| Part { node, step: 0, id: None }).collect();
        let data = self.pages[page.0][page.1].history.last().unwrap().0.clone();
        self.writes.push(Write { page, block, data, is_direct, parts });
    }

    fn store(&mut self, file: usize, page: usize, content: Vec<u8>) {
        self.time += 1;
        self.changed[file] += 1;
        let page = &mut self.pages[file][page];
        page.history.last_mut().unwrap().1 = self.time;
        page.history.push((content.into(), u64::MAX));
        page.dirty = true;
    }

    /// Leaves the change time alone. As on ext4, the new block may look written before it is.
    fn defragment(&mut self, file: usize, page: usize) {
        self.deallocate(file, page, true);
        if percent(50) {
            let block = self.free.swap_remove(fastrand::usize(..self.free.len()));
            self.pages[file][page].block = Some(block);
            self.pages[file][page].written = true;
        }
    }

    fn deallocate(&mut self, file: usize, page: usize, dirty: bool) {
        self.await_write(file, page);
        let page = &mut self.pages[file][page];
        self.free.extend(page.block.take());
        page.dirty = dirty;
        page.written = false;
    }

    fn start_write(&mut self, file: usize, number: usize) {
        let page = &mut self.pages[file][number];
        if page.dirty && !self.writes.iter().any(|write| write.page == (file, number)) {
            page.dirty = false;
            let block = *page.block.get_or_insert_with(|| self.free.pop().unwrap());
            self.send((file, number), block, false);
        }
    }

    fn await_write(&mut self, file: usize, page: usize) {
        self.await_writes(|write| write.page == (file, page));
    }

    fn await_writes(&mut self, is_awaited: impl Fn(&Write) -> bool) {
        let awaited: Vec<_> = self.writes.extract_if(.., |write| is_awaited(write)).collect();
        for mut write in awaited.into_iter().map(Some) {
            while let Some(unfinished) = write {
                write = self.advance(unfinished);
            }
        }
    }

    fn advance(&mut self, mut write: Write) -> Option<Write> {
        let range = self.locate(write.block).1;
        let half = index(BLOCK / 2);
        // A direct write goes to one copy after another.
        let turn = if write.is_direct { 0 } else { fastrand::usize(..write.parts.len().max(1)) };
        if let Some(part) = write.parts.get_mut(turn) {
            let node = &mut self.nodes[part.node];
            part.step += 1;
            match part.step {
                1 => part.id = Some(node.versions.begin_write(range)),
                2 if self.sabotage == Some(Sabotage::VersionSaving) => {}
                2 => node.save(&range),
                3 => {
                    node.disk[in_memory(range.start)..][..half].copy_from_slice(&write.data[..half])
                }
                _ => {
                    node.disk[in_memory(range.start)..][..index(BLOCK)]
                        .copy_from_slice(&write.data);
                    node.versions.end_write(write.parts.remove(turn).id.unwrap());
                }
            }
        }
        if !write.parts.is_empty() {
            return Some(write);
        }
        self.pages[write.page.0][write.page.1].written = true;
        None
    }
}

/// A file as the resolver sees it. The rest of the world moves on between any two calls.
pub struct Open<'a> {
    storage: RefCell<&'a mut Storage>,
    file: usize,
    /// If set, it is given out instead of a new map.
    pub last_map: RefCell<Option<Vec<Extent>>>,
}

impl<'a> Open<'a> {
    pub fn new(storage: &'a mut Storage, file: usize, stale_map: Option<Vec<Extent>>) -> Self {
        Self { storage: RefCell::new(storage), file, last_map: RefCell::new(stale_map) }
    }
}

impl Mapped for Open<'_> {
    async fn stamp(&self) -> io::Result<Stamp> {
        let mut storage = self.storage.borrow_mut();
        storage.step();
        Ok(Stamp { size: FILE_BLOCKS as u64 * BLOCK, changed: (storage.changed[self.file], 0) })
    }

    async fn map(&self, _: FileOffset, _: u64) -> io::Result<Vec<Extent>> {
        let mut storage = self.storage.borrow_mut();
        storage.step();
        let extents = (0..).zip(&storage.pages[self.file]).filter_map(|(number, page)| {
            let flags = if page.written { 0 } else { Extent::UNWRITTEN };
            Some(Extent {
                logical: FileOffset(number * BLOCK),
                physical: storage.volume_offset(page.block?),
                len: BLOCK,
                flags,
            })
        });
        Ok(self.last_map.borrow_mut().get_or_insert_with(|| extents.collect()).clone())
    }

    async fn write_back(&self, FileOffset(offset): FileOffset, len: u64) -> io::Result<()> {
        let mut storage = self.storage.borrow_mut();
        storage.step();
        let skipped = storage.sabotage == Some(Sabotage::WriteBack);
        for page in
            (index(offset / BLOCK)..index((offset + len).div_ceil(BLOCK))).filter(|_| !skipped)
        {
            let is_dirty = storage.pages[self.file][page].dirty;
            let is_awaited =
                |write: &Write| write.page == (self.file, page) && (is_dirty || !write.is_direct);
            storage.await_writes(is_awaited);
            storage.start_write(self.file, page);
            storage.await_writes(is_awaited);
        }
        Ok(())
    }

    async fn await_copies(&self, _: &[MappedRange]) -> bool {
        let mut storage = self.storage.borrow_mut();
        if storage.sabotage != Some(Sabotage::WaitForCopies) {
            storage.await_writes(|write| write.is_direct);
        }
        true
    }
}
