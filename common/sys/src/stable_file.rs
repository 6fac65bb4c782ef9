//! Small private files that outlast a crash.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

/// After a crash the file has either its old contents or the new ones.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    replace_as(path, contents, 0o600)
}

/// The same, with a mode of the caller's.
pub fn replace_as(path: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    let dir = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    let draft = path.with_added_extension("new");
    fs::create_dir_all(dir)?;
    // In another user's directory, the draft's name could be a link to any file.
    drop(fs::remove_file(&draft));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    file.set_permissions(fs::Permissions::from_mode(mode))?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(dir)?.sync_all()
}
