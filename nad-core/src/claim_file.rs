//! The file in the state directory that names an export's last writer. This is a stored format:
//! one line of `spiral-claim 1`, the epoch in hexadecimal, and `attached` or `detached`.
//!
//! An empty line follows while the disk's checksums are kept. Every release ignores that line, and writes the file anew
//! when it opens a disk for writing. So the line's absence shows that an agent may have written without checksums.

use std::io;

use crate::claims::{Record, Store};
use crate::state_dir::{StateDir, StateFile};

const PREFIX: &str = "spiral-claim 1 ";

pub struct ClaimFile<S> {
    state_dir: S,
    /// Whether the file says that the checksums are kept.
    pub has_checksums: bool,
}

impl<S: StateDir> ClaimFile<S> {
    /// Reads the file. For a writable export, also proves that it can be written.
    pub fn open(state_dir: S, export: &str, writable: bool) -> io::Result<(Self, Record)> {
        let stored = state_dir.read(StateFile::Claim)?;
        let record = match &stored {
            None => Record::default(),
            Some(bytes) => parse(&String::from_utf8_lossy(bytes)).ok_or_else(|| {
                io::Error::other(format!("{export}.claim is damaged or from a later release (remove it once nothing is attached)"))
            })?,
        };
        let has_checksums = stored.is_some_and(|bytes| bytes.ends_with(b"\n\n"));
        let mut file = Self { state_dir, has_checksums };
        if writable {
            file.store(record)?;
        }
        Ok((file, record))
    }
}

impl<S: StateDir> Store for ClaimFile<S> {
    fn store(&mut self, record: Record) -> io::Result<()> {
        let state = if record.attached { "attached" } else { "detached" };
        let mark = if self.has_checksums { "\n" } else { "" };
        let text = format!("{PREFIX}{:032x} {state}\n{mark}", record.epoch);
        self.state_dir.replace(StateFile::Claim, text.as_bytes())
    }
}

fn parse(text: &str) -> Option<Record> {
    let (epoch, state) = text.strip_prefix(PREFIX)?.trim_end().split_once(' ')?;
    let attached = ["detached", "attached"].iter().position(|word| *word == state)? == 1;
    Some(Record { epoch: u128::from_str_radix(epoch, 16).ok()?, attached })
}
