//! Extended attributes. Clients name only those of the `user` namespace, and without that prefix (RFC 8276, 5).

use rustix::buffer::spare_capacity;
use rustix::fs::{Access, XattrFlags};
use rustix::io::Errno;

use super::{Changed, Object};
use crate::limits::MAX_XATTR_BYTES;
use crate::status::{Outcome, Status};

const PREFIX: &[u8] = b"user.";
/// Linux's limit, which counts the prefix.
const MAX_NAME_BYTES: usize = 255;

impl Object {
    /// Whether its file system has them.
    pub fn supports_xattrs(&self) -> bool {
        rustix::fs::fgetxattr(&self.visit.root, "user.any", &mut [0; 0]) != Err(Errno::OPNOTSUPP)
    }

    pub fn xattr(&self, name: &[u8]) -> Outcome<Vec<u8>> {
        self.any_xattr(&prefixed(name)?)
    }

    /// The names, in order.
    pub fn xattr_names(&self) -> Outcome<Vec<Vec<u8>>> {
        let mut all = Vec::with_capacity(MAX_XATTR_BYTES as usize);
        self.as_caller(|| {
            self.probe(Access::READ_OK)?;
            rustix::fs::listxattr(self.proc_path(), spare_capacity(&mut all)).map_err(explain)
        })?;
        let users = all.split(|byte| *byte == 0).filter_map(|name| name.strip_prefix(PREFIX));
        let mut names: Vec<_> = users.map(Vec::from).collect();
        names.sort_unstable();
        Ok(names)
    }

    pub fn set_xattr(&self, name: &[u8], value: &[u8], flags: XattrFlags) -> Outcome<Changed> {
        let name = prefixed(name)?;
        self.change_xattrs(|path| rustix::fs::setxattr(path, &name[..], value, flags))
    }

    pub fn remove_xattr(&self, name: &[u8]) -> Outcome<Changed> {
        let name = prefixed(name)?;
        self.change_xattrs(|path| rustix::fs::removexattr(path, &name[..]))
    }

    /// Reads an attribute of any namespace, as the caller.
    pub(super) fn any_xattr(&self, name: &[u8]) -> Outcome<Vec<u8>> {
        let mut value = Vec::with_capacity(MAX_XATTR_BYTES as usize);
        self.as_caller(|| {
            rustix::fs::getxattr(self.proc_path(), name, spare_capacity(&mut value))
                .map_err(explain)
        })?;
        Ok(value)
    }

    /// Runs `work` as the caller, with a path to the file.
    pub(super) fn change_xattrs(
        &self,
        work: impl FnOnce(&str) -> Result<(), Errno>,
    ) -> Outcome<Changed> {
        self.require_writable()?;
        let ((), changed) =
            self.change(|_| self.as_caller(|| work(&self.proc_path()).map_err(explain)))?;
        self.sync().map(|()| changed)
    }
}

fn prefixed(name: &[u8]) -> Outcome<Vec<u8>> {
    match name {
        _ if name.is_empty() || name.contains(&0) => Err(Status::Inval),
        _ if PREFIX.len() + name.len() > MAX_NAME_BYTES => Err(Status::NameTooLong),
        _ => Ok([PREFIX, name].concat()),
    }
}

fn explain(errno: Errno) -> Status {
    match errno {
        Errno::NODATA => Status::NoXattr,
        Errno::TOOBIG | Errno::RANGE => Status::Xattr2Big,
        _ => errno.into(),
    }
}
