//! The files that clients are in the middle of reading. They stay open for a moment, so that the next READ needs no
//! disk thread.
//!
//! A file is used again only by the caller who was allowed to read it, and only while it has the same settled
//! [`Stamp`]. A change of its mode, owner, ACL or links gives it another.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use spiral_sys::budget::Budget;
use spiral_sys::identity::User;
use spiral_sys::lock;
use spiral_sys::stamp::Stamp;

use super::{Caller, Object};

/// A volume cannot be unmounted for up to twice this after its last read.
const LIFETIME: Duration = Duration::from_millis(100);
const MAX_FILES: usize = 256;

/// A client, its user, and a file's handle.
type Key = (SocketAddr, Option<User>, Vec<u8>);

/// One export's. Clones share them.
#[derive(Clone, Default)]
pub struct RecentReads(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Each is open for reading, and has the time at which it was opened.
    files: HashMap<Key, (Object, Instant)>,
    is_tended: bool,
}

impl RecentReads {
    /// Keeps an object that the caller has just been allowed to read. It may block.
    pub fn keep(&self, caller: &Caller, object: Object) {
        if !Stamp::of(&object.metadata).is_settled() {
            return;
        }
        let key = key(caller, &object.handle());
        let budget = object.export().home.budget.clone();
        let mut state = lock(&self.0);
        if state.files.len() >= MAX_FILES {
            return;
        }
        let replaced = state.files.insert(key, (object, Instant::now()));
        if !std::mem::replace(&mut state.is_tended, true) {
            tokio::spawn(self.clone().tend(budget));
        }
        // Closing may wait for the disk, and so must not hold the lock.
        drop(state);
        drop(replaced);
    }

    /// Returns the object, if nothing about it has changed. It never blocks.
    pub fn find(&self, caller: &Caller, handle: &[u8]) -> Option<Object> {
        let state = lock(&self.0);
        let (object, opened) = state.files.get(&key(caller, handle))?;
        let is_current = opened.elapsed() < LIFETIME
            && Stamp::peek(&*object.path) == Some(Stamp::of(&object.metadata));
        is_current.then(|| object.clone())
    }

    /// Closes the files as they expire, until there are none.
    async fn tend(self, budget: Budget) {
        loop {
            tokio::time::sleep(LIFETIME).await;
            let reads = self.clone();
            if !budget.run(move || reads.close_expired()).await {
                return;
            }
        }
    }

    /// Returns whether any file is left. One that a call is using stays, or that call's thread might be the last to
    /// close it.
    fn close_expired(&self) -> bool {
        let is_expired = |_: &Key, (object, opened): &mut (Object, Instant)| {
            opened.elapsed() >= LIFETIME && Arc::strong_count(&object.path) == 1
        };
        let mut state = lock(&self.0);
        let expired: Vec<_> = state.files.extract_if(is_expired).collect();
        state.is_tended = !state.files.is_empty();
        let is_tended = state.is_tended;
        drop(state);
        drop(expired);
        is_tended
    }
}

fn key(caller: &Caller, handle: &[u8]) -> Key {
    (caller.address, caller.user.clone(), handle.into())
}
