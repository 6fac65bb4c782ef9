//! Counts the calls of NFS itself, and remembers who has made them lately.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use spiral_nfs_proto::names::status;
use spiral_run_dir::service::NfsClient;
use spiral_run_dir::traffic::{Outcome, Protocol};
use spiral_sys::lock;

use crate::limits::LAST_MINOR_VERSION;
use crate::xdr::Writer;

/// An NFSv4 client renews its lease far more often. An idle NFSv3 client says nothing, and so drops out.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);
/// Further clients are served, and not counted.
const MAX_CLIENTS: usize = 16_384;
const MAX_LISTED: usize = 256;
const VERSIONS: [&str; LAST_MINOR_VERSION as usize + 2] = ["3", "4.0", "4.1", "4.2"];

#[derive(Default)]
pub struct Census(Mutex<HashMap<IpAddr, Seen>>);

struct Seen {
    versions: [bool; VERSIONS.len()],
    requests: u64,
    at: Instant,
}

impl Census {
    /// `minor` is `None` for NFSv3. There are no `results` if a node has sent them.
    pub fn count(
        &self,
        client: IpAddr,
        minor: Option<u32>,
        arrived: Instant,
        results: Option<&Writer>,
    ) {
        let now = Instant::now();
        let outcome = match results.and_then(Writer::first_word) {
            None | Some(status::OK) => Outcome::Served,
            Some(status::IO | status::NOSPC | status::SERVERFAULT | status::DELAY) => {
                Outcome::Failed
            }
            Some(_) => Outcome::Refused,
        };
        minor.map_or(Protocol::Nfs3, |_| Protocol::Nfs4).count(outcome, now - arrived);
        let mut clients = lock(&self.0);
        // Strangers get nothing but refusals.
        let may_enter = outcome != Outcome::Refused && clients.len() < MAX_CLIENTS;
        if may_enter || clients.contains_key(&client) {
            let new = Seen { versions: Default::default(), requests: 0, at: now };
            let seen = clients.entry(client).or_insert(new);
            let version = minor.map_or(0, |minor| (minor as usize).saturating_add(1));
            seen.versions.get_mut(version).into_iter().for_each(|is_used| *is_used = true);
            seen.requests += 1;
            seen.at = now;
        }
    }

    /// Those that were heard last, in the order of their addresses, and how many there are in all.
    pub fn clients(&self) -> (Vec<NfsClient>, usize) {
        let mut clients = lock(&self.0);
        clients.retain(|_, seen| seen.at.elapsed() < FORGOTTEN_AFTER);
        let mut latest: Vec<_> = clients.iter().collect();
        if latest.len() > MAX_LISTED {
            latest.select_nth_unstable_by_key(MAX_LISTED, |(_, seen)| std::cmp::Reverse(seen.at));
            latest.truncate(MAX_LISTED);
        }
        latest.sort_unstable_by_key(|(address, _)| **address);
        let describe = |(address, seen): (&IpAddr, &Seen)| {
            let used = VERSIONS.into_iter().zip(seen.versions).filter(|(_, is_used)| *is_used);
            NfsClient {
                address: *address,
                versions: used.map(|(version, _)| version.into()).collect(),
                requests: seen.requests,
                idle_seconds: seen.at.elapsed().as_secs(),
            }
        };
        (latest.into_iter().map(describe).collect(), clients.len())
    }
}
