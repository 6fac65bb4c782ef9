//! Makes directories, and tells whether they can be made.

use std::fs;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::{Access, AtFlags, CWD};

/// Creates a directory, and those above it, that other users can enter whatever the umask is.
pub fn create_public_dir(dir: &Path) -> io::Result<()> {
    if !dir.is_dir() && !dir.as_os_str().is_empty() {
        dir.parent().map(create_public_dir).transpose()?;
        fs::create_dir_all(dir)?;
        fs::set_permissions(dir, fs::Permissions::from_mode(0o755))?;
    }
    Ok(())
}

/// Whether this user can write in the folder, or make it.
pub fn writable_dir(dir: &Path) -> Result<(), String> {
    let existing = dir.ancestors().find(|above| above.exists()).unwrap_or(dir);
    rustix::fs::accessat(CWD, existing.join("."), Access::WRITE_OK, AtFlags::EACCESS)
        .map_err(|errno| format!("cannot write in {}: {errno}", existing.display()))
}
