//! A lab's directories.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use spiral_sys::dir::create_public_dir;

/// The directories of one lab. Dropping it removes them.
pub struct Files {
    pub dir: PathBuf,
    made_dir: bool,
    pub run_dir: PathBuf,
    pub mount_points: Vec<PathBuf>,
}

impl Files {
    pub fn make(dir: &Path, name: &str, volumes: usize) -> Result<Self> {
        let made_dir = !dir.exists();
        let dir = create_public_dir(dir)
            .and_then(|()| dir.canonicalize())
            .with_context(|| format!("cannot make {}", dir.display()))?;
        let mount_points: Vec<_> =
            (0..volumes).map(|index| dir.join(format!("vol{index}"))).collect();
        let cluster = dir.join("cluster");
        let run_dir = Path::new("/run").join(name);
        for path in mount_points.iter().chain([&cluster, &dir.join("lab.json")]) {
            ensure!(
                path.symlink_metadata().is_err(),
                "{} exists; is another lab running there? Use an empty directory",
                path.display()
            );
        }
        let files = Self { dir, made_dir, run_dir, mount_points };
        files
            .mount_points
            .iter()
            .chain([&cluster, &files.run_dir])
            .try_for_each(|path| create_public_dir(path))?;
        Ok(files)
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        for mount_point in &self.mount_points {
            // Only an attach that was killed leaves its mount.
            if spiral_volume::mounted_device(mount_point).is_some() {
                let _: Result<(), _> =
                    rustix::mount::unmount(mount_point, rustix::mount::UnmountFlags::DETACH);
            }
            drop(fs::remove_dir(mount_point));
        }
        drop(fs::remove_file(self.dir.join("lab.json")));
        drop(fs::remove_dir_all(self.dir.join("cluster")));
        drop(fs::remove_dir_all(&self.run_dir));
        if self.made_dir {
            drop(fs::remove_dir(&self.dir));
        }
    }
}
