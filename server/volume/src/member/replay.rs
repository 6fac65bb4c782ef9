//! The writes that a node has acknowledged but not flushed. A node that restarts may have lost them,
//! while the file system above believes them written.

use std::collections::VecDeque;

use bytes::Bytes;
use nbd_proto::transmission::{Request, command_flag};

/// Each entry counts for at least this, which bounds the round trips of a replay.
const MIN_ENTRY_BYTES: usize = 8 << 10;

/// A point in the order of acknowledgements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

#[derive(Default)]
pub struct ReplayLog {
    entries: VecDeque<(Position, Request, Bytes)>,
    end: Position,
    bytes: usize,
}

impl ReplayLog {
    pub fn acknowledged(&mut self, request: Request, data: Bytes) {
        // What was acknowledged must be replayed, however long it takes then.
        let request = Request { flags: request.flags & !command_flag::FAST_ZERO, ..request };
        self.bytes += cost(&data);
        self.entries.push_back((self.end, request, data));
        self.end.0 += 1;
    }

    /// The position after the latest write. A flush that is sent now covers only what lies before it.
    pub fn end(&self) -> Position {
        self.end
    }

    /// Returns the writes that are durable now, in order.
    pub fn flushed(&mut self, covered: Position) -> Vec<(Request, Bytes)> {
        let mut durable = Vec::new();
        while let Some((_, request, data)) =
            self.entries.pop_front_if(|(position, ..)| *position < covered)
        {
            self.bytes -= cost(&data);
            durable.push((request, data));
        }
        durable
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns the writes in the order in which they must be made again.
    pub fn writes(&self) -> Vec<(Request, Bytes)> {
        self.entries.iter().map(|(_, request, data)| (*request, data.clone())).collect()
    }
}

fn cost(data: &Bytes) -> usize {
    data.len().max(MIN_ENTRY_BYTES)
}

#[cfg(test)]
mod tests {
    use nbd_proto::transmission::Command;

    use super::*;

    #[test]
    fn a_write_acknowledged_while_a_flush_is_under_way_is_kept() {
        let write = |offset| Request::new(Command::Write, offset, 1);
        let mut log = ReplayLog::default();
        log.acknowledged(write(1), "a".into());
        let covered = log.end();
        log.acknowledged(write(2), "b".into());
        log.flushed(covered);
        assert_eq!((log.writes(), log.bytes()), (vec![(write(2), "b".into())], MIN_ENTRY_BYTES));
    }
}
