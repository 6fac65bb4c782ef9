//! Remembers what a name service has answered, and asks it again in the background.
//!
//! A service that is slow or down holds up only those who ask something new, and not for long. Its last answer stays in
//! use for as long as it gives no other.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use spiral_daemon::logging::RateLimit;
use spiral_sys::lock;
use tracing::warn;

const ASK_AGAIN_AFTER: Duration = Duration::from_secs(60);
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// An answer that nobody has needed for this long is waited for like a new one.
const OUTDATED_AFTER: Duration = Duration::from_secs(120);
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ENTRIES: usize = 16_384;
/// Each lookup under way has a thread.
const MAX_LOOKUPS: usize = 256;

/// The answers to one kind of question. Each is a list, which is empty if the service knows that there is nothing.
pub struct Lookups<K, V> {
    /// The words before a key in the log.
    subject: &'static str,
    look_up: fn(&K) -> io::Result<Vec<V>>,
    table: Mutex<Table<K, V>>,
    answered: Condvar,
}

struct Table<K, V> {
    entries: BTreeMap<K, Entry<V>>,
    under_way: usize,
}

struct Entry<V> {
    answer: Option<Arc<[V]>>,
    /// When the last lookup ended, and whether it failed. `None` if a new one must be waited for.
    ended: Option<(Instant, bool)>,
    /// When the lookup that is under way began.
    began: Option<Instant>,
}

impl<K: Clone + Display + Ord + Send, V: Send + Sync> Lookups<K, V> {
    pub const fn new(subject: &'static str, look_up: fn(&K) -> io::Result<Vec<V>>) -> Self {
        let table = Mutex::new(Table { entries: BTreeMap::new(), under_way: 0 });
        Self { subject, look_up, table, answered: Condvar::new() }
    }

    /// The latest answer, if there has been one. It never blocks.
    pub fn peek(&'static self, key: &K) -> Option<Arc<[V]>> {
        self.ask(key).entries.get(key)?.answer.clone()
    }

    /// Whether [`Self::wait`] would block.
    pub fn is_awaited(&'static self, key: &K) -> bool {
        self.ask(key).time_to_wait(key).is_some()
    }

    /// The same as [`Self::peek`], after a lookup if there is no recent answer.
    pub fn wait(&'static self, key: &K) -> Option<Arc<[V]>> {
        let mut table = self.ask(key);
        while let Some(left) = table.time_to_wait(key) {
            table = self.answered.wait_timeout(table, left).ok()?.0;
        }
        table.entries.get(key)?.answer.clone()
    }

    pub fn expire(&self) {
        lock(&self.table).entries.values_mut().for_each(|entry| entry.ended = None);
    }

    /// Begins a lookup if one is due.
    fn ask(&'static self, key: &K) -> MutexGuard<'static, Table<K, V>> {
        let mut table = lock(&self.table);
        let is_due = table.entries.get(key).is_none_or(Entry::is_due);
        if !is_due || table.under_way >= MAX_LOOKUPS || !table.make_room(key) {
            return table;
        }
        let owned = key.clone();
        if std::thread::Builder::new().name("lookup".into()).spawn(move || self.run(&owned)).is_ok()
        {
            let new = Entry { answer: None, ended: None, began: None };
            table.entries.entry(key.clone()).or_insert(new).began = Some(Instant::now());
            table.under_way += 1;
        }
        table
    }

    fn run(&self, key: &K) {
        static LOG: RateLimit = RateLimit::new();
        let answer = (self.look_up)(key).inspect_err(|error| {
            LOG.run(|| warn!("cannot look up {} {key}: {error}", self.subject))
        });
        let mut table = lock(&self.table);
        table.under_way -= 1;
        if let Some(entry) = table.entries.get_mut(key) {
            entry.began = None;
            entry.ended = Some((Instant::now(), answer.is_err()));
            entry.answer = answer.ok().map(Arc::from).or(entry.answer.take());
        }
        self.answered.notify_all();
    }
}

impl<K: Ord, V> Table<K, V> {
    fn time_to_wait(&self, key: &K) -> Option<Duration> {
        let entry = self.entries.get(key).filter(|entry| entry.is_outdated())?;
        TIMEOUT.checked_sub(entry.began?.elapsed())
    }

    /// Strangers can fill the table with empty answers, which therefore never push out a client's.
    fn make_room(&mut self, key: &K) -> bool {
        if self.entries.len() >= MAX_ENTRIES && !self.entries.contains_key(key) {
            self.entries.retain(|_, entry| {
                let is_useful = entry.answer.as_ref().is_some_and(|answer| !answer.is_empty());
                entry.began.is_some() || is_useful && !entry.is_outdated()
            });
            return self.entries.len() < MAX_ENTRIES;
        }
        true
    }
}

impl<V> Entry<V> {
    fn is_due(&self) -> bool {
        let is_old = |(ended, has_failed): (Instant, bool)| {
            ended.elapsed() > if has_failed { RETRY_AFTER } else { ASK_AGAIN_AFTER }
        };
        self.began.is_none() && self.ended.is_none_or(is_old)
    }

    fn is_outdated(&self) -> bool {
        self.ended.is_none_or(|(ended, _)| ended.elapsed() > OUTDATED_AFTER)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    use super::*;

    #[test]
    fn an_answer_is_remembered_until_it_expires_and_outlasts_a_failure() {
        static ASKED: AtomicU32 = AtomicU32::new(0);
        static LOOKUPS: Lookups<u32, u32> =
            Lookups::new("number", |key| match ASKED.fetch_add(1, SeqCst) {
                1 | 3 => Err(io::ErrorKind::TimedOut.into()),
                count => Ok(vec![key + count]),
            });
        let ask = |key| LOOKUPS.wait(&key).map(|answer| answer[0]);
        assert_eq!([ask(10), ask(10)], [Some(10); 2]);
        LOOKUPS.expire();
        assert_eq!(ask(10), Some(10), "the service failed");
        LOOKUPS.expire();
        assert_eq!([ask(10), ask(20), ask(20)], [Some(12), None, None]);
        assert_eq!(ASKED.load(SeqCst), 4);
    }
}
