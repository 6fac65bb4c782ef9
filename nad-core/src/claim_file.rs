//! The file in the state directory that names an export's last writer. This is a stored format:
//! one line of `spiral-claim 1`, the epoch in hexadecimal, and `attached` or `detached`.

use std::io;

use crate::claims::{Record, Store};
use crate::state_dir::{StateDir, StateFile};

const PREFIX: &str = "spiral-claim 1 ";

pub struct ClaimFile<S>(S);

impl<S: StateDir> ClaimFile<S> {
    /// Reads the file. For a writable export, also proves that it can be written.
    pub fn open(state_dir: S, export: &str, writable: bool) -> io::Result<(Self, Record)> {
        let record = match state_dir.read(StateFile::Claim)? {
            None => Record::default(),
            Some(bytes) => parse(&String::from_utf8_lossy(&bytes)).ok_or_else(|| {
                io::Error::other(format!("{export}.claim is damaged or from a later release (remove it once nothing is attached)"))
            })?,
        };
        let mut file = Self(state_dir);
        if writable {
            file.store(record)?;
        }
        Ok((file, record))
    }
}

impl<S: StateDir> Store for ClaimFile<S> {
    fn store(&mut self, record: Record) -> io::Result<()> {
        let state = if record.attached { "attached" } else { "detached" };
        let line = format!("{PREFIX}{:032x} {state}\n", record.epoch);
        self.0.replace(StateFile::Claim, line.as_bytes())
    }
}

fn parse(text: &str) -> Option<Record> {
    let (epoch, state) = text.strip_prefix(PREFIX)?.trim_end().split_once(' ')?;
    let attached = ["detached", "attached"].iter().position(|word| *word == state)? == 1;
    Some(Record { epoch: u128::from_str_radix(epoch, 16).ok()?, attached })
}
