//! What this server remembers of the volume at one mount point. A volume can be attached without it.
//!
//! This is a stored format: the line `spiral-history 1`, and then one JSON object.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spiral_daemon::logging::RateLimit;
use tokio::sync::Mutex;
use tracing::warn;

use crate::mirror::Version;
use crate::scrubs::ScrubLog;

const FIRST_LINE: &str = "spiral-history 1\n";
/// A longer name is cut. Two volumes that then share a file are told apart by their ids.
const MAX_NAME_BYTES: usize = 200;
const STORE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub struct History {
    pub versions: Versions,
    pub scrubs: ScrubLog,
}

/// A version that all current copies have stored, for each set. Records that are all older have been rolled back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Versions {
    /// The volume's id in those records.
    pub volume: u64,
    pub sets: Vec<Version>,
}

pub struct HistoryFile {
    path: PathBuf,
    /// What the file holds. The lock is held while it is written.
    stored: Mutex<History>,
}

impl Versions {
    pub fn of(&self, volume: u64, set: usize) -> Version {
        self.sets.get(set).filter(|_| volume == self.volume).copied().unwrap_or_default()
    }
}

impl History {
    fn encode(&self) -> Vec<u8> {
        (FIRST_LINE.to_owned() + &serde_json::to_string(self).expect("it has no map")).into()
    }

    fn decode(bytes: &[u8]) -> io::Result<Self> {
        let json = bytes.strip_prefix(FIRST_LINE.as_bytes());
        let json =
            json.ok_or_else(|| io::Error::other("it is damaged, or from a later release"))?;
        Ok(serde_json::from_slice(json)?)
    }
}

impl HistoryFile {
    /// Returns the file, and what it holds.
    pub fn open(state_dir: &Path, mount_point: &Path) -> (Arc<Self>, History) {
        let path = state_dir.join(file_name(mount_point));
        let history = std::fs::read(&path).and_then(|bytes| History::decode(&bytes));
        let history = history.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                warn!("{} is begun anew: {error}", path.display());
            }
            History::default()
        });
        (Arc::new(Self { path, stored: history.clone().into() }), history)
    }

    /// Stores each change of what `look` returns.
    pub async fn follow(&self, look: impl Fn() -> History) -> ! {
        loop {
            self.store(look()).await;
            tokio::time::sleep(STORE_INTERVAL).await;
        }
    }

    /// Stores a history that has changed. A failure is only logged, since the volume works without the file.
    pub async fn store(&self, history: History) {
        static LOG: RateLimit = RateLimit::new();
        let mut stored = self.stored.lock().await;
        if *stored == history {
            return;
        }
        let path = self.path.clone();
        let bytes = history.encode();
        let write =
            tokio::task::spawn_blocking(move || spiral_sys::stable_file::replace(&path, &bytes));
        if let Ok(Err(error)) = write.await {
            LOG.run(|| {
                warn!(
                    "cannot keep the volume's history in {}: {error}; see attach.state_dir",
                    self.path.display()
                )
            });
        }
        *stored = history;
    }
}

/// The mount point with `-` for each slash, and `%` and two digits for any other byte but a letter or a digit.
fn file_name(mount_point: &Path) -> String {
    let spell = |byte: &u8| match *byte {
        b'/' => "-".into(),
        byte if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        byte => format!("%{byte:02x}"),
    };
    let mut name: String = mount_point.as_os_str().as_bytes().iter().skip(1).map(spell).collect();
    name.truncate(MAX_NAME_BYTES);
    name + ".history"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_and_is_written_back_unchanged() {
        const STORED: &str = concat!(
            "spiral-history 1\n",
            r#"{"versions":{"volume":7,"sets":[{"overrides":0,"attaches":2,"stores":9}]},"#,
            r#""scrubs":{"disk_id":"ab","since":5,"last":{"ended":6,"repaired_bytes":1,"damaged_bytes":2},"#,
            r#""progress":{"offset":1073741824,"repaired_bytes":3,"damaged_bytes":4}}}"#
        );
        let history = History::decode(STORED.as_bytes()).unwrap();
        assert_eq!(history.versions.of(7, 0).stores, 9);
        assert_eq!(history.versions.of(8, 0), Version::default());
        assert_eq!(history.encode(), STORED.as_bytes());
        assert!(History::decode(STORED.replace("history 1", "history 2").as_bytes()).is_err());
    }

    #[test]
    fn any_mount_point_has_a_plain_name() {
        assert_eq!(file_name(Path::new("/srv/a-b/..\n")), "srv-a%2db-%2e%2e%0a.history");
    }
}
