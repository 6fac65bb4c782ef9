//! Keeps the checksums true while the disk is changed.

use std::io;
use std::ops::Range;
use std::sync::LazyLock;

use nbd_proto::checksums::checksum;
use nbd_proto::identity::HEAD_BYTES;
use spiral_range_locks::Locked;
use spiral_sys::lock;

use super::header::Header;
use super::page::{CHUNK_BYTES, Entry, chunks};
use super::slots::Ending;
use super::{Checksums, align, blocks_where, sum_without};
use crate::disk::Disk;
use crate::identity::{is_in_head, patch_head, read_raw_head};
use crate::index;
use crate::state_dir::StateDir;

/// The most checksums of the head that are on record at once.
const MAX_HEADS: usize = 16;

pub(super) static ZEROS_SUM: LazyLock<u32> =
    LazyLock::new(|| checksum(&vec![0; index(CHUNK_BYTES)]));

/// What a change leaves in its range.
#[derive(Clone, Copy)]
pub enum Content<'a> {
    Data(&'a [u8]),
    Zeros,
    /// Zeros that nobody needs. Their whole chunks get no checksum, so that an empty disk has an empty table.
    Unused,
}

/// A change that may now be made. Its chunks are locked until it is [ended](Checksums::end_change).
pub struct Change<'a> {
    _locked: Locked<'a>,
    /// The whole chunks whose entries change, and what those will be.
    pub whole: Range<u64>,
    entries: Vec<Entry>,
    /// Whether the change meets damage. It must then be flushed before it is ended.
    pub is_repair: bool,
}

impl<S: StateDir> Checksums<S> {
    /// Whether a write of the range will most likely wait neither for the disk nor for the state directory.
    pub fn is_quick_write(&self, disk: &impl Disk, range: &Range<u64>) -> bool {
        let whole = align(range, disk);
        let is_cached = |edge: Range<u64>| edge.is_empty() || disk.seems_cached(edge);
        self.table.is_ready_for_write(chunks(range))
            && !self
                .locks
                .ranges()
                .iter()
                .any(|held| held.start < whole.end && whole.start < held.end)
            && is_cached(whole.start..range.start)
            && is_cached(range.end..whole.end)
    }

    pub async fn begin_change(
        &self,
        disk: &impl Disk,
        range: &Range<u64>,
        content: Content<'_>,
    ) -> io::Result<Change<'_>> {
        let whole = align(range, disk);
        let locked = self.lock(&whole).await;
        self.prepare_head(disk, range, content).await?;
        let is_unused = matches!(content, Content::Unused) && whole == *range;
        if is_unused && self.in_table(|table| table.is_blank(chunks(range)))? {
            return Ok(Change {
                _locked: locked,
                whole: 0..0,
                entries: Vec::new(),
                is_repair: false,
            });
        }
        let mut entries = Vec::new();
        for start in whole.clone().step_by(index(CHUNK_BYTES)) {
            let chunk = start..whole.end.min(start + CHUNK_BYTES);
            let is_covered = range.start <= chunk.start && chunk.end <= range.end;
            let len = index(chunk.end - start);
            entries.push(match content {
                _ if !is_covered => self.patched(disk, chunk, range, content).await?,
                Content::Data(data) => {
                    Entry::of(checksum(&data[index(start - range.start)..][..len]))
                }
                Content::Zeros if len == index(CHUNK_BYTES) => Entry::of(*ZEROS_SUM),
                Content::Zeros | Content::Unused => Entry::default(),
            });
        }
        self.begin(disk, locked, &whole, entries)
    }

    /// Takes the chunks around the range as the disk has them now, whatever their checksums say. Flush the disk before
    /// the change is ended.
    pub async fn begin_accepting(
        &self,
        disk: &impl Disk,
        range: &Range<u64>,
    ) -> io::Result<Change<'_>> {
        let whole = align(range, disk);
        let locked = self.lock(&whole).await;
        self.unverify(&whole);
        let mut bytes = vec![0; index(whole.end - whole.start)];
        disk.read(&mut bytes, whole.start).await?;
        let entries = bytes.chunks(index(CHUNK_BYTES)).map(|chunk| Entry::of(checksum(chunk)));
        Ok(Change { is_repair: true, ..self.begin(disk, locked, &whole, entries.collect())? })
    }

    /// `outcome` is whether the disk has made the change, has declined it, or has failed.
    pub fn end_change(&self, change: Change<'_>, outcome: &io::Result<bool>) -> io::Result<()> {
        let ending = match outcome {
            Ok(true) if change.is_repair => Ending::Durable(&change.entries),
            Ok(true) => Ending::Written(&change.entries),
            Ok(false) => Ending::Declined,
            Err(_) => Ending::Failed,
        };
        self.table.end_write(chunks(&change.whole), ending);
        match ending {
            Ending::Durable(_) => self.in_table(|table| table.store_durably(chunks(&change.whole))),
            _ => Ok(()),
        }
    }

    /// Leaves only the head's present checksum on record, once no crash can bring an earlier one back.
    pub(super) async fn forget_old_heads(&self, disk: &impl Disk) -> io::Result<()> {
        if lock(&self.header).heads.len() == 1 {
            return Ok(());
        }
        let _locked = self.lock(&(0..HEAD_BYTES as u64)).await;
        if self.table.is_flushed(0)
            && let Ok(head) = self.read_head(disk).await
            && self.is_own_head(&head)
        {
            self.change_header(|header| header.heads = vec![checksum(&head)])?;
        }
        Ok(())
    }

    fn begin<'a>(
        &self,
        disk: &impl Disk,
        locked: Locked<'a>,
        whole: &Range<u64>,
        entries: Vec<Entry>,
    ) -> io::Result<Change<'a>> {
        let chunks = chunks(whole);
        let is_repair = !self.entries(whole)?.iter().all(|entry| entry.is_sound());
        self.heed_visits(disk);
        let is_cached = |run: &Range<u64>| {
            disk.seems_cached(run.start * CHUNK_BYTES..disk.size().min(run.end * CHUNK_BYTES))
        };
        if let Err(error) =
            self.in_table(|table| table.begin_write(chunks.clone(), is_repair, is_cached))
        {
            self.table.end_write(chunks, Ending::Declined);
            return Err(error);
        }
        Ok(Change { _locked: locked, whole: whole.clone(), entries, is_repair })
    }

    /// The entry that a chunk will have after a change to a part of it.
    ///
    /// Fails if the rest cannot be read. That may pass, and the change would destroy the only proof that the rest is whole.
    async fn patched(
        &self,
        disk: &impl Disk,
        chunk: Range<u64>,
        range: &Range<u64>,
        content: Content<'_>,
    ) -> io::Result<Entry> {
        let mut bytes = vec![0; index(chunk.end - chunk.start)];
        let shared = range.start.max(chunk.start)..range.end.min(chunk.end);
        let is_kept = |block: Range<u64>| {
            block.start < chunk.end
                && (block.start < shared.start || shared.end < block.end.min(chunk.end))
        };
        let kept = blocks_where(chunk.start, is_kept);
        let old = match self.sum(disk, &mut bytes, chunk.start).await {
            Ok(entries) => entries[0],
            Err(_) => match self.entries(&chunk)?[0] {
                unknown @ Entry { sum: None, .. } if unknown.is_sound() => return Ok(unknown),
                known => {
                    if kept & !known.wrong_blocks() != 0 {
                        require_readable(disk, [chunk.start..shared.start, shared.end..chunk.end])
                            .await?;
                    }
                    self.sum_or_condemn(disk, &mut bytes, chunk.start, known).await?
                }
            },
        };
        let part = &mut bytes[index(shared.start - chunk.start)..index(shared.end - chunk.start)];
        match content {
            Content::Data(data) => {
                part.copy_from_slice(&data[index(shared.start - range.start)..][..part.len()])
            }
            Content::Zeros | Content::Unused => part.fill(0),
        }
        let lost = old.wrong_blocks() & kept;
        Ok(Entry { lost, ..Entry::of(sum_without(&mut bytes, lost)) })
    }

    /// Reads a chunk once more, since the disk may have just recovered, and returns its entry. If it still cannot be
    /// read, it goes on record as damaged: nothing will be left by which to verify it.
    async fn sum_or_condemn(
        &self,
        disk: &impl Disk,
        bytes: &mut [u8],
        offset: u64,
        known: Entry,
    ) -> io::Result<Entry> {
        if let Ok(entries) = self.sum(disk, bytes, offset).await {
            return Ok(entries[0]);
        }
        let damaged = Entry { is_damaged: true, ..known };
        self.in_table(|table| table.note_reads(offset / CHUNK_BYTES, &[damaged]))?;
        Ok(damaged)
    }

    /// Puts the checksum on record that a change will give the disk's head.
    async fn prepare_head(
        &self,
        disk: &impl Disk,
        range: &Range<u64>,
        content: Content<'_>,
    ) -> io::Result<()> {
        if range.is_empty() || !is_in_head(range) {
            return Ok(());
        }
        let mut head = self.read_head(disk).await.unwrap_or_else(|_| vec![0; HEAD_BYTES]);
        patch_head(
            &mut head,
            range,
            if let Content::Data(data) = content { Some(data) } else { None },
        );
        let sum = checksum(&head);
        self.change_header(|Header { heads, .. }| {
            if !heads.contains(&sum) {
                heads.drain(..heads.len().saturating_sub(MAX_HEADS - 1));
                heads.push(sum);
            }
        })
    }

    /// The caller holds the first chunk's lock.
    pub(super) async fn read_head(&self, disk: &impl Disk) -> io::Result<Vec<u8>> {
        self.unverify(&(0..1));
        read_raw_head(disk).await
    }
}

async fn require_readable(disk: &impl Disk, ranges: [Range<u64>; 2]) -> io::Result<()> {
    for range in ranges.into_iter().filter(|range| !range.is_empty()) {
        disk.read(&mut vec![0; index(range.end - range.start)], range.start).await?;
    }
    Ok(())
}
