//! Keeps a reload from opening to HTTP what nobody has asked to open.

use std::collections::HashSet;
use std::path::PathBuf;

use spiral_config::{Export, UrlPath};
use tracing::warn;

/// The exports that have been closed to HTTP since the start. Each is known by its path and by its directory, since one
/// reload may change either.
#[derive(Default)]
pub struct Closed {
    paths: HashSet<UrlPath>,
    dirs: HashSet<PathBuf>,
    /// Those that are open now stay so, even if a closed one shares their path or directory.
    open: HashSet<(UrlPath, PathBuf)>,
}

impl Closed {
    /// Closes the exports that were closed, and that would now be open only for want of an `http` key.
    pub fn withhold(&self, exports: &mut [Export]) {
        for export in
            exports.iter_mut().filter(|export| export.http.is_none() && export.is_for_http())
        {
            let Export { path, dir, .. } = &*export;
            if self.open.contains(&(path.clone(), dir.clone())) {
                continue;
            }
            if self.paths.contains(path) || self.dirs.contains(dir) {
                warn!(
                    "{path} stays closed to HTTP, but a restart would open it; give it http = true or http = false"
                );
                export.http = Some(false);
            } else {
                warn!(
                    "{path} is served over HTTP only because it has no NFS rule; give it http = true or http = false"
                );
            }
        }
    }

    /// Call it once these exports are in use.
    pub fn note(&mut self, exports: &[Export]) {
        self.open.clear();
        for Export { path, dir, .. } in exports.iter().filter(|export| export.is_for_http()) {
            self.open.insert((path.clone(), dir.clone()));
        }
        for export in exports.iter().filter(|export| !export.is_for_http()) {
            self.paths.insert(export.path.clone());
            self.dirs.insert(export.dir.clone());
        }
    }
}
