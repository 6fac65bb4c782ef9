//! Where an exported directory lives, and whether that place is there.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use rustix::fs::CWD;
use spiral_config::Config;
use spiral_sys::budget::Budget;
use spiral_sys::file::is_mount_root;
use spiral_sys::lock;

use crate::attached::Attached;
use crate::condition::{self, Condition, Losses};

/// A volume, or any other place that a directory lies in. None of its checks reads a volume.
#[derive(Clone)]
pub struct Home {
    /// `None` if it is no volume.
    pub mount_point: Option<Arc<Path>>,
    /// The threads for all that may wait for it.
    pub budget: Budget,
    run_dir: Arc<Path>,
}

impl Home {
    /// A volume that is not in the configuration is known from the first time that it is seen attached. It may block.
    pub fn of(dir: &Path, config: &Config) -> Self {
        static SEEN: Mutex<BTreeMap<PathBuf, PathBuf>> = Mutex::new(BTreeMap::new());
        let mounts = config.volumes.iter().map(|volume| &volume.mount);
        let mount_point =
            mounts.filter(|mount| dir.starts_with(mount)).max().cloned().or_else(|| {
                let found = attached_above(dir, &config.run_dir);
                let mut seen = lock(&SEEN);
                seen.extend(found.map(|mount_point| (dir.into(), mount_point)));
                seen.get(dir).cloned()
            });
        Self {
            mount_point: mount_point.map(Arc::from),
            budget: Budget::default(),
            run_dir: config.run_dir.as_path().into(),
        }
    }

    /// False while its volume is not attached. The bare mount point must not be taken for an empty volume.
    pub fn is_mounted(&self) -> bool {
        self.mount_point.as_deref().is_none_or(|mount_point| is_mount_root(CWD, mount_point))
    }

    /// Whether its volume has gone, or is going, so that an error says nothing about the file.
    pub fn is_away(&self) -> bool {
        let is_dead = |device| {
            Attached::is_abandoned(&self.run_dir, device)
                || Losses::read(&self.run_dir, device).has_failed
        };
        self.device().is_some_and(is_dead) || !self.is_mounted()
    }

    /// Whether I/O on it can be expected to end soon.
    pub fn is_answering(&self) -> bool {
        let condition = self.device().and_then(|device| Condition::read(&self.run_dir, device));
        condition.is_none_or(|condition| condition.is_answering()) && !self.is_away()
    }

    /// Whether its volume is about to be unmounted, which an open file would prevent.
    pub fn is_leaving(&self) -> bool {
        self.device().is_some_and(|device| condition::is_leaving(&self.run_dir, device))
    }

    /// The number of the device that is at its mount point now.
    pub fn device(&self) -> Option<u64> {
        Some(self.mount_point.as_ref()?.metadata().ok()?.dev())
    }
}

fn attached_above(dir: &Path, run_dir: &Path) -> Option<PathBuf> {
    let real = dir.canonicalize().ok()?;
    Attached::find(run_dir, real.metadata().ok()?.dev())?;
    real.ancestors().find(|above| is_mount_root(CWD, *above)).map(Path::to_owned)
}
