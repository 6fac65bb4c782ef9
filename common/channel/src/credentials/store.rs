//! Writes credentials so that only those who need them can read them.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, chown, lchown};
use std::path::Path;

use nix::unistd::{Uid, User};
use spiral_sys::dir::create_public_dir;
use spiral_sys::stable_file;

use super::{AUTHORITY_CERT, Authority, Error, NODE_CERT, NODE_KEY};

/// The packaged redirector and agent run as this user.
const DAEMON_USER: &str = "spiral";

/// Each file's name and text. A certificate comes after its key, since it is what marks the folder as done.
pub(super) type Files = Vec<(&'static str, String)>;

/// Gives this host a file server's credentials.
pub fn store_for_server(dir: &Path, authority: &Authority) -> Result<(), Error> {
    add_for_daemons(dir, &authority.issue_server()?)
}

/// Gives this host a node's credentials, in place of any that it has. All three are in PEM.
pub fn store_for_node(
    dir: &Path,
    authority: String,
    key: String,
    certificate: String,
) -> Result<(), Error> {
    add_for_daemons(dir, &[(AUTHORITY_CERT, authority), (NODE_KEY, key), (NODE_CERT, certificate)])
}

/// Lets the packaged agent write an image file. It may write block devices anyway.
pub fn give_image(path: &Path) -> io::Result<()> {
    let user = daemon_user().filter(|_| path.is_file());
    user.map_or(Ok(()), |user| chown(path, Some(user.uid.as_raw()), None))
}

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

/// One host may be a server and a node, so the folder may have other files already.
fn add_for_daemons(dir: &Path, files: &[(&str, String)]) -> Result<(), Error> {
    let group = daemon_user().map(|user| user.gid.as_raw());
    let (dir_mode, file_mode) = if group.is_some() { (0o750, 0o640) } else { (0o700, 0o600) };
    let write = || {
        dir.parent().map(create_public_dir).transpose()?;
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        chown(dir, None, group)?;
        fs::set_permissions(dir, Permissions::from_mode(dir_mode))?;
        files.iter().try_for_each(|(name, text)| {
            stable_file::replace_as(&dir.join(name), text.as_bytes(), file_mode)?;
            lchown(dir.join(name), None, group)
        })
    };
    write().map_err(|error| Error::Write(dir.into(), error))
}

/// Only root can give files away.
fn daemon_user() -> Option<User> {
    User::from_name(DAEMON_USER).ok().flatten().filter(|_| Uid::effective().is_root())
}
