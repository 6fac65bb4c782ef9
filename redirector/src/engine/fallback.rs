//! Remembers which nodes' packets do not reach which clients.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::NodeId;

const MAX_PATHS: usize = 65_536;
const MAX_BACKOFF: u32 = 64;
/// How long after its block has ended a path is reported, unless it is seen to work.
const REPORTED_FOR: Duration = Duration::from_secs(600);

/// What is known of the ways from nodes to clients.
pub struct Paths {
    /// Until when each path is avoided, and the backoff that led to that.
    blocked: HashMap<Path, (Instant, u32)>,
    /// A time after which each is known to have delivered something.
    delivered: HashMap<Path, Instant>,
    /// The same as `blocked`, for clients that neither a node nor the redirector could reach.
    unreachable: HashMap<IpAddr, (Instant, u32)>,
    retry_after: Duration,
}

type Path = (NodeId, IpAddr);

impl Paths {
    pub fn new(retry_after: Duration) -> Self {
        Self {
            blocked: HashMap::new(),
            delivered: HashMap::new(),
            unreachable: HashMap::new(),
            retry_after,
        }
    }

    pub fn retry_after(&self) -> Duration {
        self.retry_after
    }

    pub fn is_blocked(&self, path: Path, now: Instant) -> bool {
        let entries = [self.blocked.get(&path), self.unreachable.get(&path.1)];
        entries.into_iter().flatten().any(|(until, _)| now < *until)
    }

    /// The paths that were blocked lately, and have not delivered since.
    pub fn in_doubt(&self, now: Instant) -> impl Iterator<Item = Path> {
        let is_in_doubt = move |path: &Path, until: Instant| {
            now < until + REPORTED_FOR
                && self.delivered.get(path).is_none_or(|after| *after < until)
        };
        self.blocked
            .iter()
            .filter(move |(path, (until, _))| is_in_doubt(path, *until))
            .map(|(path, _)| *path)
    }

    pub fn note_delivery(&mut self, path: Path, after: Instant) {
        let latest = self.delivered.get(&path).map_or(after, |known| after.max(*known));
        insert_bounded(&mut self.delivered, path, latest);
    }

    /// Takes a stall that only the server's copy ended, and when it began. Returns until when its flow should avoid the
    /// nodes, and whether a blocked path is news: it has not failed before, or not for a long time.
    ///
    /// Many clients may share an address, so one flow's bad luck does not block a path that has
    /// delivered to another meanwhile.
    pub fn blame(&mut self, path: Path, stalled: Instant, now: Instant) -> (Instant, bool) {
        let has_delivered = self.delivered.get(&path).is_some_and(|after| *after > stalled);
        if has_delivered && self.blocked.get(&path).is_none_or(|(until, _)| now >= *until) {
            return (now + self.retry_after, false);
        }
        block(&mut self.blocked, path, self.retry_after, now)
    }

    /// Takes a stall that nothing ended. The client is then avoided by every node, or its next connection could
    /// end in the same way. Returns whether that is news.
    pub fn give_up(&mut self, client: IpAddr, now: Instant) -> bool {
        block(&mut self.unreachable, client, self.retry_after, now).1
    }
}

/// Blocks `key`, for four times as long as before if that was not long ago. Returns until when, and whether it is news.
fn block<K: Eq + Hash>(
    table: &mut HashMap<K, (Instant, u32)>,
    key: K,
    retry_after: Duration,
    now: Instant,
) -> (Instant, bool) {
    let backoff = match table.get(&key) {
        Some(&(until, _)) if now < until => return (until, false),
        Some(&(until, backoff)) if now < until + retry_after * MAX_BACKOFF => {
            (backoff * 4).min(MAX_BACKOFF)
        }
        _ => 1,
    };
    let until = now + retry_after * backoff;
    insert_bounded(table, key, (until, backoff));
    (until, backoff == 1)
}

/// Forgetting costs no more than finding out again.
fn insert_bounded<K: Eq + Hash, T>(table: &mut HashMap<K, T>, key: K, value: T) {
    if table.len() >= MAX_PATHS {
        table.clear();
    }
    table.insert(key, value);
}

#[cfg(test)]
mod tests {
    use super::*;

    const RETRY: Duration = Duration::from_secs(30);
    const PATH: Path = (NodeId(0), IpAddr::V4(std::net::Ipv4Addr::LOCALHOST));

    #[test]
    fn each_failure_quadruples_the_wait_and_only_the_first_is_news() {
        let mut paths = Paths::new(RETRY);
        let mut now = Instant::now();
        for backoff in [1, 4, 16, 64, 64] {
            assert!(!paths.is_blocked(PATH, now));
            assert_eq!(paths.blame(PATH, now, now), (now + RETRY * backoff, backoff == 1));
            assert!(paths.is_blocked(PATH, now));
            now += RETRY * backoff;
        }
    }

    #[test]
    fn a_path_is_in_doubt_until_it_delivers_or_is_forgotten() {
        let mut paths = Paths::new(RETRY);
        let start = Instant::now();
        paths.blame(PATH, start, start);
        let counts =
            [2 * RETRY, RETRY + REPORTED_FOR].map(|time| paths.in_doubt(start + time).count());
        assert_eq!(counts, [1, 0]);
        paths.note_delivery(PATH, start + RETRY);
        assert_eq!(paths.in_doubt(start + 2 * RETRY).count(), 0);
    }

    #[test]
    fn a_path_that_delivered_during_the_stall_is_not_blocked() {
        let mut paths = Paths::new(RETRY);
        let start = Instant::now();
        let [during, later] = [1, 2].map(|seconds| start + Duration::from_secs(seconds));
        paths.note_delivery(PATH, during);
        assert_eq!(paths.blame(PATH, start, later), (later + RETRY, false));
        assert!(!paths.is_blocked(PATH, later));
        assert_eq!(paths.blame(PATH, later, later), (later + RETRY, true));
    }
}
