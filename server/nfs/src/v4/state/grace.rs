//! The grace period, in which the clients of the run before take back their opens and locks.
//!
//! Only a client that stable storage names may reclaim. It is struck off there before anything of its is
//! given to another, so a reclaim never skips over someone else's use of the file (RFC 7530, 9.6.3.4).

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::{Action, Key, State};
use crate::status::{Outcome, Status};

/// How long the period waits for a volume that is not attached yet.
const MAX_WAIT: Duration = Duration::from_secs(300);

pub(super) struct Grace {
    /// The clients that may still reclaim.
    awaited: HashSet<Key>,
    started: Instant,
    until: Instant,
    length: Duration,
}

impl Grace {
    pub fn new(remembered: Vec<Key>, now: Instant, length: Duration) -> Option<Self> {
        let grace = Self {
            awaited: remembered.into_iter().collect(),
            started: now,
            until: now + length,
            length,
        };
        Some(grace).filter(|grace| !grace.awaited.is_empty())
    }
}

impl State {
    pub fn is_in_grace(&self) -> bool {
        self.grace.is_some()
    }

    /// Whether a client may take an open or a lock now, afresh or as a reclaim.
    pub fn may_take(&mut self, number: u32, is_reclaim: bool) -> Outcome<()> {
        let client = self.clients.get(&number).ok_or(Status::Expired)?;
        match &self.grace {
            Some(grace) if is_reclaim && !client.has_reclaimed_all => {
                grace.awaited.contains(&client.identity.key).then_some(()).ok_or(Status::ReclaimBad)
            }
            _ if is_reclaim => Err(Status::NoGrace),
            None if client.has_reclaimed_all || !client.uses_sessions => Ok(()),
            _ => Err(Status::Grace),
        }
    }

    /// RECLAIM_COMPLETE. The period ends with the last client's; version 4.0 has no way to say it.
    pub fn reclaim_complete(&mut self, number: u32) -> Outcome<()> {
        let client = self.client(number)?;
        if std::mem::replace(&mut client.has_reclaimed_all, true) {
            return Err(Status::CompleteAlready);
        }
        let key = client.identity.key;
        let remembered = client.remembered;
        if let Some(grace) = &mut self.grace
            && grace.awaited.remove(&key)
        {
            self.actions.extend((!remembered).then_some(Action::Forget(key)));
            self.grace.take_if(|grace| grace.awaited.is_empty());
        }
        Ok(())
    }

    pub(super) fn tick_grace(&mut self, can_reclaim: bool) {
        if let Some(grace) =
            self.grace.as_mut().filter(|grace| !can_reclaim && self.now - grace.started < MAX_WAIT)
        {
            grace.until = self.now + grace.length;
        }
        let Some(mut grace) = self.grace.take_if(|grace| self.now >= grace.until) else { return };
        for client in self.clients.values().filter(|client| client.remembered) {
            grace.awaited.remove(&client.identity.key);
        }
        self.actions.extend(grace.awaited.into_iter().map(Action::Forget));
    }
}
