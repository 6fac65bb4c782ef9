//! Files in the run directory that count only while their writer lives, since it keeps them locked.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::fs::OFlags;

/// A reader sees the old contents or the new ones. Returns the file, locked.
pub fn write(path: &Path, contents: &[u8]) -> io::Result<File> {
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    file.set_permissions(fs::Permissions::from_mode(0o644))?;
    file.try_lock()?;
    file.write_all(contents)?;
    fs::rename(draft, path).map(|()| file)
}

/// Also returns whether it is locked. One that was replaced just after it was opened has lost its lock, and says nothing.
pub fn open(path: &Path) -> Option<(File, bool)> {
    // Its writer may have fewer rights than its reader.
    let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits().cast_signed();
    loop {
        let file = File::options().read(true).custom_flags(flags).open(path).ok()?;
        match file.try_lock_shared() {
            Err(TryLockError::WouldBlock) => return Some((file, true)),
            Err(TryLockError::Error(_)) => return None,
            Ok(()) if file.metadata().ok()?.nlink() > 0 => return Some((file, false)),
            Ok(()) => {}
        }
    }
}
