//! An export, and the volumes that its files lie on.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use spiral_host::home::Home;
use spiral_host::{Config, Export};
use tracing::warn;

use crate::Error;

pub struct Site {
    pub export: Export,
    home: Home,
    /// The volumes that are mounted inside it, deepest first.
    inner: Vec<Home>,
}

impl Site {
    /// It may block.
    pub fn check(export: &Export, config: &Config) -> Result<Self, Error> {
        let home = Home::of(&export.dir, config);
        if home.is_answering() {
            crate::files::open_root(&export.dir, true)
                .map_err(|errno| Error::Export(export.dir.clone(), errno.into()))?;
        } else {
            warn!(
                "the volume under {} is away; HTTP clients are asked to try later",
                export.dir.display()
            );
        }
        let mounts = config.volumes.iter().map(|volume| &volume.mount);
        let inside = mounts.filter(|mount| mount.starts_with(&export.dir) && **mount != export.dir);
        let mut inner: Vec<_> = inside.map(|mount| Home::of(mount, config)).collect();
        inner.sort_by(|a, b| b.mount_point.cmp(&a.mount_point));
        Ok(Self { export: export.clone(), home, inner })
    }

    /// `names` lead from the export's directory to the file.
    pub fn home_of(&self, names: &[Vec<u8>]) -> &Home {
        let holds = |mount_point: &Path| {
            let mut names = names.iter().map(|name| Component::Normal(OsStr::from_bytes(name)));
            let below = mount_point.strip_prefix(&self.export.dir);
            below.is_ok_and(|below| below.components().all(|part| names.next() == Some(part)))
        };
        self.inner
            .iter()
            .find(|home| home.mount_point.as_deref().is_some_and(holds))
            .unwrap_or(&self.home)
    }
}
