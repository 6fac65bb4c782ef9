//! The duplicate request cache: a call that is sent again gets its first reply, and is not run twice.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::OnceCell;

use crate::status::Status;
use spiral_nfs_proto::rpc::Call;

const MAX_ENTRIES: usize = 131_072;
/// More than the reply to any one change.
const MAX_KEPT_BYTES: usize = 2048;
/// Longer than a Linux client waits before it sends a call again over TCP.
const LIFETIME: Duration = Duration::from_secs(150);
/// As much of a call's arguments as tells it from another with the same xid.
const COMPARED_BYTES: usize = 512;

/// Whoever comes first fills it, and duplicates wait for that.
pub type Entry = Arc<OnceCell<Bytes>>;

/// The port is part of it, since two programs on one host may count their xids alike. A client that
/// reconnects to send a call again keeps its port.
type Key = (SocketAddr, u32, u64);

#[derive(Default)]
pub struct Duplicates {
    hasher: RandomState,
    entries: HashMap<Key, Entry>,
    /// Oldest first.
    order: VecDeque<(Key, Instant)>,
}

impl Duplicates {
    pub fn entry(&mut self, client: SocketAddr, call: &Call, now: Instant) -> Entry {
        while let Some(&(key, since)) = self.order.front()
            && (self.order.len() > MAX_ENTRIES || now - since > LIFETIME)
        {
            self.order.pop_front();
            self.entries.remove(&key);
        }
        let arguments = &call.arguments.0;
        let start = &arguments[..arguments.len().min(COMPARED_BYTES)];
        let digest = self.hasher.hash_one((
            call.program,
            call.version,
            call.procedure,
            &call.user,
            arguments.len(),
            start,
        ));
        let key = (client, call.xid, digest);
        let entry = self.entries.entry(key).or_insert_with(|| {
            self.order.push_back((key, now));
            Entry::default()
        });
        entry.clone()
    }
}

/// Sorts results for [`OnceCell::get_or_try_init`]. A client that is told to wait may come back with the same xid.
pub fn worth_keeping(results: Bytes) -> Result<Bytes, Bytes> {
    let is_wait = [Status::Delay, Status::Grace]
        .iter()
        .any(|status| results.starts_with(&(*status as u32).to_be_bytes()));
    if is_wait || results.len() > MAX_KEPT_BYTES {
        Err(results)
    } else {
        Ok(Bytes::copy_from_slice(&results))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::xdr::Reader;

    #[test]
    fn only_the_same_call_finds_its_entry_and_only_for_a_while() {
        let mut cache = Duplicates::default();
        let start = Instant::now();
        let mut find = |port, xid, arguments: &'static str, now| {
            let call = Call {
                xid,
                program: 1,
                version: 3,
                procedure: 12,
                user: None,
                arguments: Reader(arguments.into()),
                bytes: 0,
            };
            cache.entry(([192, 0, 2, 1], port).into(), &call, now).set(Bytes::new()).is_err()
        };
        assert!(!find(700, 1, "a", start));
        assert!(find(700, 1, "a", start + LIFETIME));
        assert!(
            !find(701, 1, "a", start) && !find(700, 2, "a", start) && !find(700, 1, "b", start)
        );
        let later = start + 2 * LIFETIME;
        assert!(!find(700, 1, "a", later));
        (0..).take(MAX_ENTRIES).for_each(|xid| assert!(!find(702, xid, "a", later)));
        assert!(!find(700, 1, "a", later));
    }
}
