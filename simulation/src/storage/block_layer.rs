//! The kernel's side of the block device: the requests under way, and the check of what each returns.

use std::ops::Range;

use bytes::Bytes;
use nbd_proto::transmission::{Command, Errno, Request, command_flag};

use super::attach::{Device, Job};
use super::blocks::Block;
use super::{BLOCK, Setup, VOLUME_BLOCKS};
use crate::tally::count;
use crate::{Verdict, index, percent, short};

pub struct BlockLayer {
    setup: Setup,
    pub device: Option<Device>,
    pub blocks: Vec<Block>,
    under_way: Vec<(Purpose, Job<Result<Bytes, Errno>>)>,
    /// How a write or a flush has failed. The file system then shuts down.
    pub error: Option<Errno>,
    /// Whether a read has failed.
    pub has_failed_read: bool,
}

enum Purpose {
    Write {
        block: usize,
        version: usize,
        is_durable: bool,
    },
    Trim {
        block: usize,
    },
    Read {
        block: usize,
        oldest: Option<usize>,
    },
    /// It has the version of each block that the flush makes durable.
    Flush(Vec<Option<usize>>),
}

impl BlockLayer {
    pub fn new(setup: Setup) -> Self {
        Self {
            setup,
            device: None,
            blocks: vec![Block::default(); VOLUME_BLOCKS],
            under_way: Vec::new(),
            error: None,
            has_failed_read: false,
        }
    }

    /// Forgets the device of an attach that has died. What was not flushed may be lost with it.
    pub fn lose_device(&mut self) {
        self.device = None;
        self.under_way.clear();
        self.error = None;
        for block in &mut self.blocks {
            block.note_crash();
        }
    }

    pub fn write(&mut self, block: usize, data: Bytes) {
        let version = self.blocks[block].allow(data.clone());
        let is_durable = percent(5);
        let flags = if is_durable { command_flag::FUA } else { 0 };
        let request = Request { flags, ..self.request(Command::Write, block) };
        self.submit(Purpose::Write { block, version, is_durable }, request, data);
    }

    pub fn trim(&mut self, block: usize) {
        self.blocks[block].allow(vec![0; index(BLOCK)].into());
        self.submit(Purpose::Trim { block }, self.request(Command::Trim, block), Bytes::new());
    }

    pub fn read(&mut self, block: usize) {
        let purpose = Purpose::Read { block, oldest: self.blocks[block].acknowledged };
        self.submit(purpose, self.request(Command::Read, block), Bytes::new());
    }

    pub fn flush(&mut self) {
        let purpose = Purpose::Flush(self.blocks.iter().map(|block| block.acknowledged).collect());
        self.submit(purpose, Request::new(Command::Flush, 0, 0), Bytes::new());
    }

    pub fn is_idle(&self) -> bool {
        self.under_way.is_empty()
    }

    /// Whether a write or a trim of the block is under way.
    pub fn is_changing(&self, block: usize) -> bool {
        self.under_way.iter().any(|(purpose, _)| purpose.changed_block() == Some(block))
    }

    /// Ends the requests that attach has answered, and returns the blocks that those have changed.
    pub fn take_answers(&mut self) -> Verdict<Vec<usize>> {
        let mut changed = Vec::new();
        for (purpose, mut job) in std::mem::take(&mut self.under_way) {
            match (job.outcome(), purpose) {
                (None, purpose) => self.under_way.push((purpose, job)),
                (Some(Err(_)), Purpose::Read { .. }) => self.has_failed_read = true,
                (Some(Err(errno)), _) => self.error = Some(errno),
                (Some(Ok(data)), purpose) => {
                    changed.extend(purpose.changed_block());
                    self.complete(purpose, &data)?;
                }
            }
        }
        Ok(changed)
    }

    fn complete(&mut self, purpose: Purpose, data: &[u8]) -> Verdict {
        match purpose {
            Purpose::Write { block, version, is_durable } => {
                self.blocks[block].acknowledged = Some(version);
                if is_durable {
                    self.blocks[block].durable = Some(version);
                }
            }
            Purpose::Trim { .. } => count("blocks trimmed"),
            Purpose::Read { block, oldest } if !self.blocks[block].may_hold(data, oldest) => {
                return Err(format!("lost write: the volume gives old bytes for block {block}"));
            }
            Purpose::Read { block, .. } => {
                count("blocks read");
                // Without checksums, the bytes may be one copy's rot.
                if self.setup.has_checksums {
                    self.blocks[block].note_read(data);
                }
            }
            Purpose::Flush(versions) => {
                for (block, version) in self.blocks.iter_mut().zip(versions) {
                    block.durable = block.durable.max(version);
                }
            }
        }
        Ok(())
    }

    fn request(&self, command: Command, block: usize) -> Request {
        let Range { start, .. } = self.setup.volume_range(block);
        Request::new(command, start, short(BLOCK))
    }

    fn submit(&mut self, purpose: Purpose, request: Request, data: Bytes) {
        let device = self.device.as_ref().expect("only a mounted file system makes requests");
        self.under_way.push((purpose, device.submit(request, data)));
    }
}

impl Purpose {
    fn changed_block(&self) -> Option<usize> {
        match self {
            Self::Write { block, .. } | Self::Trim { block } => Some(*block),
            Self::Read { .. } | Self::Flush(_) => None,
        }
    }
}
