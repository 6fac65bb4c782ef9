//! Writes credentials so that only those who need them can read them.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use spiral_sys::stable_file;

use super::Error;

/// Each file's name and text. A certificate comes after its key, since it is what marks the folder as done.
pub(super) type Files = Vec<(&'static str, String)>;

/// The folder appears with all its files or not at all, and only its owner can read it.
pub(super) fn write_whole(dir: &Path, files: &[(&str, String)]) -> Result<(), Error> {
    let draft = dir.with_added_extension("unfinished");
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(&draft)?;
        files.iter().try_for_each(|(name, text)| {
            stable_file::replace(&draft.join(name), text.as_bytes())
        })?;
        fs::rename(&draft, dir)
    };
    write().map_err(|error| Error::Write(dir.into(), error))
}
