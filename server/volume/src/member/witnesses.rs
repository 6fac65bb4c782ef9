//! Bytes that a member's disk is known to hold for good, by which attach recognises it after a reconnection.
//!
//! The disk's id tells it from another disk, and the latest flushed writes from an older copy of itself.

use std::collections::VecDeque;

use bytes::Bytes;
use nbd_proto::batch;
use nbd_proto::transmission::{Command, Request};

const MAX_RECENT: usize = 8;
const WITNESS_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Witness {
    pub offset: u64,
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Witnesses {
    pub id: Option<Witness>,
    recent: VecDeque<Witness>,
    /// The mirror record that the node has last stored, unless a later store has failed.
    pub record: Option<Bytes>,
}

impl Witnesses {
    /// Takes a change that has become durable, or has failed half-way. The witnesses that it contradicts are forgotten.
    pub fn outdate(&mut self, request: &Request, data: &[u8]) {
        if request.command == Command::StoreRecord {
            self.record = None;
        }
        self.id.take_if(|id| id.is_changed_by(request, data));
        self.recent.retain(|witness| !witness.is_changed_by(request, data));
    }

    /// Takes the last change that a flush has made durable.
    pub fn add(&mut self, request: &Request, data: &[u8]) {
        if let Some((offset, data)) = writes(request, data).pop() {
            self.recent.push_front(Witness {
                offset,
                bytes: data[..data.len().min(WITNESS_BYTES)].into(),
            });
            self.recent.truncate(MAX_RECENT);
        }
    }

    pub fn all(&self) -> Vec<Witness> {
        self.id.iter().chain(&self.recent).cloned().collect()
    }
}

impl Witness {
    /// The request that reads its place.
    pub fn read(&self) -> Request {
        let len = self.bytes.len().try_into().expect("a witness is short");
        Request::new(Command::Read, self.offset, len)
    }

    pub fn is_changed_by(&self, request: &Request, data: &[u8]) -> bool {
        let end = self.offset + self.bytes.len() as u64;
        if matches!(request.command, Command::Trim | Command::WriteZeroes | Command::Pull) {
            return request.offset < end && self.offset < request.offset + u64::from(request.len);
        }
        writes(request, data).into_iter().any(|(offset, data)| {
            let shared = self.offset.max(offset)..end.min(offset + data.len() as u64);
            let from = |start: u64| usize::try_from(shared.start - start).unwrap_or(usize::MAX);
            let pairs = || self.bytes[from(self.offset)..].iter().zip(&data[from(offset)..]);
            !shared.is_empty() && pairs().any(|(known, written)| known != written)
        })
    }
}

fn writes<'a>(request: &Request, data: &'a [u8]) -> Vec<(u64, &'a [u8])> {
    match request.command {
        Command::Write if !data.is_empty() => vec![(request.offset, data)],
        Command::Batch => batch::decode(data, u64::MAX).unwrap_or_default(),
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_witness_outlasts_a_write_of_the_same_bytes_and_no_other_change() {
        let witness = Witness { offset: 10, bytes: b"abc".into() };
        let changes = |command, offset, data: &[u8]| {
            witness
                .is_changed_by(&Request::new(command, offset, data.len().try_into().unwrap()), data)
        };
        for (offset, data) in [(8, &b"..abc.."[..]), (11, b"b"), (7, b"..."), (13, b".")] {
            assert!(!changes(Command::Write, offset, data));
        }
        assert!(changes(Command::Write, 12, b"x.") && changes(Command::Trim, 9, b".."));
        let mut batch = Vec::new();
        batch::put(&mut batch, 0, b"x");
        assert!(!changes(Command::Batch, 0, &batch));
        batch::put(&mut batch, 10, b"x");
        assert!(changes(Command::Batch, 0, &batch));
    }
}
