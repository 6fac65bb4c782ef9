//! A commit log: makes a flush one sequential append, whatever the writes before it.
//!
//! Every write goes to the image's cache at once, so reads and pins never look here. Small writes are also kept
//! until the next flush, which appends them as one record. A checkpoint syncs the image and ends all records.
//!
//! After a large write, a flush syncs the image instead. Replay would put an older record over any write that becomes
//! durable in that way, so if there is such a record, that flush is a checkpoint.

mod files;
mod format;

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Mutex;

use nbd_proto::batch::{self, MAX_SMALL_WRITE_BYTES};
use spiral_sys::lock;

pub(crate) use self::files::{Logged, names_device};
use self::format::{BLOCK_BYTES, FIRST_RECORD, Header, RECORD_HEADER_LEN};

/// More than this between two flushes counts as a large write.
const MAX_RECORD_BYTES: usize = MAX_SMALL_WRITE_BYTES;
/// So many small flushes after a large one leave an empty log empty. They are likely parts of a large commit, and the
/// next one would overwrite their blocks and so need a checkpoint.
const FLUSHES_AFTER_LARGE: u8 = 2;

/// An image or a log. A write is durable after the next sync.
pub trait Medium {
    fn size(&self) -> u64;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "it was not stopped cleanly, and flushed writes may be only in its commit log, {0}; give it that log again. If the log is lost for good, {1}, and check the file system"
    )]
    Missing(String, String),
    #[error(
        "its commit log holds writes for another image; start that image with it, or give this one another log"
    )]
    Foreign,
    #[error("its commit log holds other data; zero its first MiB if that may be destroyed")]
    HoldsData,
    #[error("its commit log is damaged, and flushed writes are lost")]
    Damaged,
    #[error("its commit log is from a later release")]
    Later,
    #[error("its commit log must be from 1MiB to 1GiB long")]
    Size,
    #[error("its commit log: {0}")]
    Io(#[from] io::Error),
}

pub struct CommitLog<M> {
    medium: M,
    /// This lock is held for a whole flush, and taken before `unflushed`.
    tail: Mutex<Tail>,
    unflushed: Mutex<Unflushed>,
}

struct Tail {
    header: Header,
    end: u64,
    /// Whether a flush has failed. What the log holds is unknown from then on.
    has_failed: bool,
    /// Whether the image no longer says that it has a log.
    is_closed: bool,
    /// What is left of [`FLUSHES_AFTER_LARGE`].
    after_large: u8,
}

#[derive(Default)]
struct Unflushed {
    /// The next record: no bytes, or room for its header and then the writes.
    record: Vec<u8>,
    has_large: bool,
    overlaps_logged: bool,
    /// The numbers of the image's blocks that live records write to.
    logged: BTreeSet<u64>,
}

/// What a log holds.
pub struct Contents {
    header: Header,
    records: Vec<Vec<u8>>,
}

impl Contents {
    /// `None` if the medium has no whole header.
    pub fn read(medium: &impl Medium) -> Result<Option<Self>, Error> {
        let mut log =
            vec![0; usize::try_from(medium.size().min(FIRST_RECORD)).map_err(io::Error::other)?];
        medium.read_at(&mut log, 0)?;
        let headers =
            log.chunks_exact(BLOCK_BYTES).map(Header::decode).collect::<Result<Vec<_>, _>>()?;
        let Some(header) = headers.into_iter().flatten().max_by_key(|header| header.generation)
        else {
            return Ok(None);
        };
        if header.size > medium.size() {
            return Err(Error::Damaged);
        }
        let size = usize::try_from(header.size).map_err(|_| Error::Damaged)?;
        log.resize(size, 0);
        medium.read_at(&mut log, 0)?;

        let mut records = Vec::new();
        let mut next = 2 * BLOCK_BYTES;
        for at in (next..size).step_by(BLOCK_BYTES) {
            match header
                .record(&log[at..], at as u64)
                .filter(|record| record.generation >= header.generation)
            {
                None => {}
                Some(record) if record.generation == header.generation && at == next => {
                    records.push(log[at + RECORD_HEADER_LEN..][..record.len].to_vec());
                    next += (RECORD_HEADER_LEN + record.len).next_multiple_of(BLOCK_BYTES);
                }
                // A record is written only when all before it is durable, so no power cut leaves a gap.
                Some(_) => return Err(Error::Damaged),
            }
        }
        Ok(Some(Self { header, records }))
    }

    /// Brings the image up to date, and makes that durable.
    pub fn replay(&self, image: &impl Medium) -> Result<(), Error> {
        if image.size() < self.header.image_size {
            return Err(Error::Foreign);
        }
        for record in &self.records {
            let writes = batch::decode(record, image.size()).map_err(|_| Error::Damaged)?;
            writes.into_iter().try_for_each(|(offset, data)| image.write_at(data, offset))?;
        }
        Ok(image.sync()?)
    }
}

impl<M: Medium> CommitLog<M> {
    /// Begins an empty log of `size` bytes. What it `held` must be replayed.
    pub fn begin(
        medium: M,
        size: u64,
        image: &impl Medium,
        id: u128,
        held: Option<&Contents>,
    ) -> io::Result<Self> {
        let generation = held.map_or(0, |held| held.header.generation + 1);
        let header = Header {
            id,
            generation,
            size: size - size % BLOCK_BYTES as u64,
            image_size: image.size(),
        };
        medium.write_at(&header.encode(), header.offset()).and_then(|()| medium.sync())?;
        let tail =
            Tail { header, end: FIRST_RECORD, has_failed: false, is_closed: false, after_large: 0 };
        Ok(Self { medium, tail: tail.into(), unflushed: Mutex::default() })
    }

    /// Notes a write that the image has taken.
    pub fn wrote(&self, offset: u64, data: &[u8]) {
        let mut unflushed = lock(&self.unflushed);
        let is_small = unflushed.record.len() + data.len() <= MAX_RECORD_BYTES;
        unflushed.note(offset..offset + data.len() as u64, !is_small);
        if !unflushed.has_large && !data.is_empty() {
            let len = unflushed.record.len().max(RECORD_HEADER_LEN);
            unflushed.record.resize(len, 0);
            batch::put(&mut unflushed.record, offset, data);
        }
    }

    /// Notes a change that the image has taken, and that is not to be logged.
    pub fn bypassed(&self, range: Range<u64>) {
        lock(&self.unflushed).note(range, true);
    }

    /// Makes all that was noted before durable.
    pub fn flush(&self, image: &impl Medium) -> io::Result<()> {
        self.with_tail(|tail| {
            let mut unflushed = lock(&self.unflushed);
            let Unflushed { mut record, has_large, overlaps_logged, mut logged } =
                std::mem::take(&mut *unflushed);
            let is_full = tail.end + record.len() as u64 > tail.header.size;
            let follows_large =
                tail.after_large > 0 && tail.end == FIRST_RECORD && !record.is_empty();
            let bypasses = has_large || follows_large || tail.is_closed;
            tail.after_large =
                if has_large { FLUSHES_AFTER_LARGE } else { tail.after_large.saturating_sub(1) };
            let appends = !(bypasses || is_full || record.is_empty());
            if appends {
                let writes = batch::decode(&record[RECORD_HEADER_LEN..], u64::MAX)
                    .map_err(io::Error::other)?;
                logged.extend(
                    writes
                        .into_iter()
                        .flat_map(|(offset, data)| blocks(offset..offset + data.len() as u64)),
                );
            }
            unflushed.logged = logged;
            drop(unflushed);
            if appends {
                tail.header.finish_record(&mut record, tail.end);
                self.medium.write_at(&record, tail.end).and_then(|()| self.medium.sync())?;
                tail.end += record.len() as u64;
            } else if is_full || overlaps_logged {
                self.end_records(tail, image)?;
            } else if bypasses {
                image.sync()?;
            }
            Ok(())
        })
    }

    /// Leaves the image whole, and the log empty. With `close`, it stays so.
    pub fn checkpoint(&self, image: &impl Medium, close: bool) -> io::Result<()> {
        self.with_tail(|tail| {
            tail.is_closed |= close;
            self.end_records(tail, image)
        })
    }

    pub fn has_failed(&self) -> bool {
        lock(&self.tail).has_failed
    }

    /// How many bytes of records it holds.
    pub fn used(&self) -> u64 {
        lock(&self.tail).end - FIRST_RECORD
    }

    fn with_tail(&self, work: impl FnOnce(&mut Tail) -> io::Result<()>) -> io::Result<()> {
        let mut tail = lock(&self.tail);
        if tail.has_failed {
            return Err(io::Error::other(
                "an earlier flush failed; check the disk and the commit log, then reload or restart the agent",
            ));
        }
        work(&mut tail).inspect_err(|_| tail.has_failed = true)
    }

    fn end_records(&self, tail: &mut Tail, image: &impl Medium) -> io::Result<()> {
        image.sync()?;
        if tail.end > FIRST_RECORD {
            tail.header.generation += 1;
            tail.end = FIRST_RECORD;
            self.medium
                .write_at(&tail.header.encode(), tail.header.offset())
                .and_then(|()| self.medium.sync())?;
            lock(&self.unflushed).logged.clear();
        }
        Ok(())
    }
}

impl Unflushed {
    fn note(&mut self, range: Range<u64>, is_large: bool) {
        self.overlaps_logged |= self.logged.range(blocks(range)).next().is_some();
        if is_large {
            self.has_large = true;
            self.record = Vec::new();
        }
    }
}

fn blocks(bytes: Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES as u64..bytes.end.div_ceil(BLOCK_BYTES as u64)
}
