//! Which clients may reclaim after a restart: one small file for each. docs/protocol.md has the format.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use spiral_host::logging::RateLimit;
use tracing::warn;

use super::state::{Action, Key};
use crate::error::Error;

const DIRECTORY: &str = "nfs-clients";
const PREFIX: &str = "spiral-nfs-client 1 ";

pub struct Records {
    dir: PathBuf,
    lease: Duration,
}

impl Records {
    /// Also returns the clients, and the longest lease that any of them goes by.
    pub fn open(state_dir: &Path, lease: Duration) -> Result<(Self, Vec<Key>, Duration), Error> {
        let records = Self { dir: state_dir.join(DIRECTORY), lease };
        let mut keys = Vec::new();
        let mut longest = lease;
        let mut read = || {
            fs::create_dir_all(&records.dir)?;
            File::open(state_dir)?.sync_all()?;
            for entry in fs::read_dir(&records.dir)? {
                let path = entry?.path();
                // Anything else is a record that was never finished.
                let Some(key) = path.file_name().and_then(|name| parse_key(name.to_str()?)) else {
                    continue;
                };
                let seconds = fs::read_to_string(path)
                    .ok()
                    .and_then(|text| text.strip_prefix(PREFIX)?.trim_end().parse::<u16>().ok());
                longest = longest.max(Duration::from_secs(seconds.unwrap_or(0).into()));
                keys.push(key);
            }
            Ok(())
        };
        read().map_err(|error| Error::State(records.dir.clone(), error))?;
        Ok((records, keys, longest))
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
            Action::Forget(key) => {
                removed = true;
                fs::remove_file(self.path(key)).or_else(|error| {
                    if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
                })
            }
            Action::CallBack(_) | Action::Repeat(_) => Ok(()),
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
        let (_, keys, lease) = Records::open(state_dir.path(), short).unwrap();
        assert_eq!((keys, lease), (vec![[0xCD; 32]], long));
    }
}
