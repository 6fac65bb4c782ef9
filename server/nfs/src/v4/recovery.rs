//! Which clients may reclaim after a restart: one small file for each. docs/protocol.md has the format.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use spiral_daemon::logging::RateLimit;
use tracing::warn;

use super::state::{Action, Key, Route};
use crate::error::Error;

const DIRECTORY: &str = "nfs-clients";
const PREFIX: &str = "spiral-nfs-client 1 ";
const HOST_PREFIX: &str = "spiral-nlm-host 1 ";

/// What the run before has left.
pub struct Remembered {
    pub clients: Vec<Key>,
    /// The ways to those of them that must be told of the restart.
    pub hosts: Vec<Route>,
    pub longest_lease: Duration,
}

pub struct Records {
    dir: PathBuf,
    lease: Duration,
}

impl Records {
    pub fn open(state_dir: &Path, lease: Duration) -> Result<(Self, Remembered), Error> {
        let records = Self { dir: state_dir.join(DIRECTORY), lease };
        let mut found = Remembered { clients: Vec::new(), hosts: Vec::new(), longest_lease: lease };
        let mut read = || {
            fs::create_dir_all(&records.dir)?;
            File::open(state_dir)?.sync_all()?;
            for entry in fs::read_dir(&records.dir)? {
                let path = entry?.path();
                // Anything else is a record that was never finished.
                let Some(key) = path.file_name().and_then(|name| parse_key(name.to_str()?)) else {
                    continue;
                };
                let text = fs::read_to_string(path).unwrap_or_default();
                let seconds =
                    text.strip_prefix(PREFIX).and_then(|rest| rest.trim_end().parse::<u16>().ok());
                found.longest_lease =
                    found.longest_lease.max(Duration::from_secs(seconds.unwrap_or(0).into()));
                found.hosts.extend(parse_route(&text));
                found.clients.push(key);
            }
            Ok(())
        };
        read().map_err(|error| Error::State(records.dir.clone(), error))?;
        Ok((records, found))
    }

    /// Returns when the records are on the disk. It does nothing for other actions.
    pub fn apply(&self, actions: &[Action]) {
        static LOG: RateLimit = RateLimit::new();
        let mut removed = false;
        let results = actions.iter().map(|action| match action {
            Action::Remember(key) => spiral_sys::stable_file::replace(
                &self.path(key),
                format!("{PREFIX}{}\n", self.lease.as_secs()).as_bytes(),
            ),
            Action::Monitor(key, Route { client, local }) => spiral_sys::stable_file::replace(
                &self.path(key),
                format!("{HOST_PREFIX}{client} {local}\n").as_bytes(),
            ),
            Action::Forget(key) => {
                removed = true;
                fs::remove_file(self.path(key)).or_else(|error| {
                    if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
                })
            }
            Action::CallBack(_) | Action::Repeat(_) | Action::Unblock => Ok(()),
        });
        let failure = results.filter_map(Result::err).last();
        let synced =
            if removed { File::open(&self.dir).and_then(|dir| dir.sync_all()) } else { Ok(()) };
        if let Some(error) = failure.or(synced.err()) {
            LOG.run(|| {
                warn!(
                    "cannot update {}: {error}; locks may not survive a restart",
                    self.dir.display()
                )
            });
        }
    }

    fn path(&self, key: &Key) -> PathBuf {
        self.dir.join(key.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
    }
}

fn parse_route(text: &str) -> Option<Route> {
    let (client, local) = text.strip_prefix(HOST_PREFIX)?.trim_end().split_once(' ')?;
    Some(Route { client: client.parse().ok()?, local: local.parse().ok()? })
}

fn parse_key(name: &str) -> Option<Key> {
    let bytes = name
        .as_bytes()
        .chunks(2)
        .map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok());
    bytes.collect::<Option<Vec<u8>>>()?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read_and_written() {
        let state_dir = tempfile::tempdir().unwrap();
        let [short, long] = [30, 90].map(Duration::from_secs);
        let path = |digits: &str| state_dir.path().join("nfs-clients").join(digits.repeat(32));
        Records::open(state_dir.path(), short).unwrap().0.apply(&[Action::Remember([0xAB; 32])]);
        assert_eq!(fs::read_to_string(path("ab")).unwrap(), "spiral-nfs-client 1 30\n");
        fs::write(path("cd"), "spiral-nfs-client 1 90\n").unwrap();
        fs::write(path("ef").with_extension("new"), "").unwrap();
        Records::open(state_dir.path(), short).unwrap().0.apply(&[Action::Forget([0xAB; 32])]);
        let (_, found) = Records::open(state_dir.path(), short).unwrap();
        assert_eq!((found.clients, found.longest_lease), (vec![[0xCD; 32]], long));
    }

    #[test]
    fn a_host_record_of_format_1_is_written_and_read() {
        let state_dir = tempfile::tempdir().unwrap();
        let open = || Records::open(state_dir.path(), Duration::from_secs(30)).unwrap();
        let route = Route { client: "fd00::2".parse().unwrap(), local: "fd00::1".parse().unwrap() };
        open().0.apply(&[Action::Monitor([0xAB; 32], route)]);
        let text = fs::read_to_string(state_dir.path().join("nfs-clients").join("ab".repeat(32)));
        assert_eq!(text.unwrap(), "spiral-nlm-host 1 fd00::2 fd00::1\n");
        let (_, found) = open();
        assert_eq!((found.clients, found.hosts), (vec![[0xAB; 32]], vec![route]));
    }
}
